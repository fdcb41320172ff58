//! The bytes that no file owns: free blocks, and the slack after each file's end.

use std::fmt;
use std::io::{self, Write};

use super::index::taken_blocks;
use crate::bytes::{split_mut, to_usize};
use crate::device::read_around_errors;
use crate::tree::BitSet;
use crate::{BlockNumber, Error, FileType, InodeNumber, Result, Volume};

const PIECE: u64 = 256 << 10;

/// Why no file owns an [`Area`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AreaKind {
    /// The bitmap calls its blocks free, and no tree names them.
    Free,
    /// It lies after the end of a file, in that file's last block.
    Slack,
}

impl fmt::Display for AreaKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Free { "free" } else { "slack" })
    }
}

record! {
    /// A range of the output, and where in the image it came from.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Area {
        /// Why no file owns it.
        kind: AreaKind,
        /// Its offset in the output.
        offset: u64,
        /// Its offset in the image.
        image_offset: u64,
        /// Its size in bytes.
        size: u64,
        /// The block that it starts in.
        block: BlockNumber,
        /// The file whose slack it is.
        inode: Option<InodeNumber>,
    }
}

struct Copier<'a> {
    volume: &'a Volume,
    out: &'a mut dyn Write,
    map: &'a mut dyn FnMut(Area) -> io::Result<()>,
    damage: &'a mut dyn FnMut(Error),
    written: u64,
    buf: Vec<u8>,
}

/// Writes the free blocks to `out` in order, and then with `slack` the slack of every file. Each
/// area goes to `map` once it is written. Returns the bytes written; unreadable ones are zeros.
pub fn unallocated(
    volume: &Volume,
    slack: bool,
    out: &mut dyn Write,
    map: &mut dyn FnMut(Area) -> io::Result<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<u64> {
    let (view, size) = (volume.view(), volume.block_size());
    let taken = taken_blocks(volume, damage);
    let mut copier = Copier { volume, out, map, damage, written: 0, buf: vec![0; to_usize(PIECE)] };
    for (run, _) in taken.split(0..view.blocks.present).filter(|(_, taken)| !taken) {
        copier.copy(BlockNumber(run.start), 0, size.bytes(run.len() as u64), None)?;
    }
    let (mut result, mut seen) = (Ok(()), BitSet::default());
    if slack {
        // What the table lacks was reported when the taken blocks were listed.
        let _ = view.scan_inodes(&mut |number, inode| {
            let used = size.within(inode.root.size) as u64;
            if result.is_ok()
                && inode.in_use()
                && used > 0
                && inode.file_type() != FileType::Directory
                && let Ok(block) =
                    view.tree(&inode.root).and_then(|tree| tree.block_at(inode.root.size))
                && seen.insert(block.0)
            {
                result =
                    copier.copy(block, used, size.bytes(1u32).saturating_sub(used), Some(number));
            }
        });
    }
    result.map(|()| copier.written)
}

impl Copier<'_> {
    fn copy(
        &mut self,
        block: BlockNumber,
        skip: u64,
        size: u64,
        inode: Option<InodeNumber>,
    ) -> Result<()> {
        let blocks = &self.volume.view().blocks;
        let address = blocks.geometry.address(block).saturating_add(skip);
        let image_offset = blocks.image_offset(block).saturating_add(skip);
        let failed = |error| Error::io("cannot write", error);
        let (mut done, mut lost, mut first_loss) = (0, 0u64, None);
        while done < size {
            let piece = split_mut(&mut self.buf, size.saturating_sub(done)).0;
            read_around_errors(
                &blocks.device,
                piece,
                address.saturating_add(done),
                &mut |start, len, error| {
                    first_loss.get_or_insert((
                        image_offset.saturating_add(done).saturating_add(start as u64),
                        error,
                    ));
                    lost = lost.saturating_add(len as u64);
                },
            );
            self.out.write_all(piece).map_err(failed)?;
            done = done.saturating_add(piece.len() as u64);
        }
        if let Some((offset, error)) = first_loss {
            (self.damage)(error!(
                Unreadable,
                "{lost} bytes from image offset {offset} are given as zeros: {error}"
            ));
        }
        let kind = if inode.is_some() { AreaKind::Slack } else { AreaKind::Free };
        (self.map)(Area { kind, offset: self.written, image_offset, size, block, inode })
            .map_err(failed)?;
        self.written = self.written.saturating_add(size);
        Ok(())
    }
}
