//! Replays a change backwards, so that the image passes only through states that it had before.

use super::file::{self, Index, UndoEntry};
use super::image::{PIECE_SHIFT, pieces_with_data, read_image};
use super::verify::{History, spend, work_allowed};
use crate::Result;
use crate::bytes::to_usize;
use crate::device::WritableDevice;
use crate::span::Span;
use crate::write::device_io;

record! {
    /// What an undo did.
    #[derive(Clone, Copy, Debug)]
    pub struct Undone {
        /// Whether the image differed from what it was. If not, nothing was written.
        has_changed: bool,
        /// Whether the change created the image, which is now empty and can be removed.
        was_new_file: bool,
        /// The bytes that were unreadable when the change overwrote them, and so are not given
        /// back. They now hold the text `UNREADABLESECTOR`.
        lost_bytes: u64,
    }
}

/// Gives an image back as it was when a [`Recorder`](super::Recorder) started on `file`.
///
/// It writes nothing if the file is damaged, is of another image, or the image has changed since.
/// Past 1 GiB of data, only the changed sectors, the superblocks and samples are compared. While it
/// runs the file is a little longer, unless it is read-only.
///
/// # Errors
///
/// `InvalidInput` if `file` is not an undo file or does not match the image, `Corrupt` if it is
/// damaged, `Unsupported` if its version is unknown, and `Io` if either device fails.
pub fn undo(image: &dyn WritableDevice, file: &dyn WritableDevice) -> Result<Undone> {
    let index = Index::of(file)?;
    let history = History::read(file, &index)?;
    history.verify(image, file, &index)?;
    let has_changed = !history.is_undone(image, file)?;
    // Mark the file as in use, so that a second run accepts torn sectors. An undo also works if the
    // mark cannot be written.
    let is_marked = has_changed
        && index.open_length().is_some_and(|length| file::set_length(file, length).is_ok());
    if has_changed {
        replay_backwards(image, file, &index, history.size)?;
    }
    if let Some(length) = index.closed_length.filter(|_| is_marked) {
        file::set_length(file, length)?;
    }
    Ok(Undone { has_changed, was_new_file: history.is_new_file, lost_bytes: history.lost_bytes() })
}

fn replay_backwards(
    image: &dyn WritableDevice,
    file: &dyn WritableDevice,
    index: &Index,
    size: u64,
) -> Result<()> {
    if image.size() < size {
        device_io::set_size(image, size)?;
        device_io::flush(image)?;
    }
    let mut work = work_allowed(image, file);
    for &place in index.records.iter().rev() {
        for entry in UndoEntry::all_in(&file::read(file, place)?)? {
            match entry {
                UndoEntry::Old { bytes, content } => restore_range(image, bytes, content)?,
                UndoEntry::OldZeros(bytes) => {
                    for piece in pieces_with_data(image, bytes.before(size)) {
                        spend(&mut work, piece)?;
                        restore_range(image, piece, &vec![0; to_usize(piece.len())])?;
                    }
                }
                _ => {}
            }
        }
        device_io::flush(image)?;
    }
    if image.size() != size {
        device_io::set_size(image, size)?;
    }
    device_io::flush(image)
}

/// Writes what differs, so that holes stay holes.
fn restore_range(image: &dyn WritableDevice, bytes: Span, content: &[u8]) -> Result<()> {
    for piece in bytes.before(image.size()).pieces(PIECE_SHIFT) {
        let Some(old) = content.get(bytes.place_of(piece)) else {
            return Err(file::damaged("an entry is short"));
        };
        if !read_image(image, piece).is_ok_and(|now| now == old) {
            device_io::write(image, old, piece.start())?;
        }
    }
    Ok(())
}
