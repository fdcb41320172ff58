//! The bytes that no file owns: free blocks, and the slack after each file's end.
//!
//! A block counts as free only if the bitmap says so and no tree names it.

use std::fmt;
use std::io::{self, Write};

use super::side::{Reporter, taken_blocks};
use crate::bytes::{prefix_mut, to_usize};
use crate::device::{Device, image_offset, read_around_errors};
use crate::span::Span;
use crate::tree::{BitSet, RunLocation};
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
    let reporter = &mut Reporter::new(damage);
    let taken = taken_blocks(volume, reporter);
    let mut written = 0u64;
    let mut copy =
        |block, within: Span, inode: Option<InodeNumber>, reporter: &mut Reporter<'_>| {
            let device = &view.blocks.device;
            let bytes = Span::between(view.blocks.geometry.address(block), u64::MAX).part(within);
            copy_range(device, bytes.range(), out, &mut |error| reporter.report(error))?;
            let kind = if inode.is_some() { AreaKind::Slack } else { AreaKind::Free };
            let (offset, image_offset) = (written, image_offset(device, bytes.start()));
            written = written.saturating_add(bytes.len());
            map(Area { kind, offset, image_offset, size: bytes.len(), block, inode })
                .map_err(cannot_write)
        };
    for (run, _) in taken.split(0..view.blocks.present).filter(|(_, is_taken)| !is_taken) {
        let bytes = Span::between(0, size.bytes(run.len() as u64));
        copy(BlockNumber::new(run.start), bytes, None, reporter)?;
    }
    let (mut result, mut seen) = (Ok(()), BitSet::default());
    if slack {
        let mut in_use = 0u64;
        let scanned = view.scan_inodes(&mut |number, inode| {
            in_use = in_use.saturating_add(inode.in_use().into());
            let tail = Span::between(size.within(inode.root.size) as u64, size.get().into());
            if result.is_err()
                || !inode.in_use()
                || tail.start() == 0
                || inode.file_type() == FileType::Directory
            {
                return;
            }
            match view
                .tree(&inode.root)
                .map(|tree| tree.run_at(size.index(inode.root.size), 1).place)
            {
                Ok(RunLocation::Stored(block)) if seen.insert(block.get()) => {
                    result = copy(block, tail, Some(number), reporter)
                }
                // The file has no last block of its own.
                Ok(RunLocation::Stored(_) | RunLocation::Hole) => {}
                Ok(RunLocation::Lost(fault)) => {
                    reporter.report(without_slack(number, fault.into()))
                }
                Err(error) => reporter.report(without_slack(number, error)),
            }
        });
        let counted = view.superblock.counted_inodes();
        if reporter.survive(scanned).is_some() && in_use < counted.into() {
            let found = in_use;
            reporter.report(error!(
                Corrupt,
                "only {found} of the {counted} inodes in use were found, so slack may be missing"
            ));
        }
    }
    result.map(|()| written)
}

fn without_slack(inode: InodeNumber, cause: Error) -> Error {
    cause.within(format_args!("the slack of inode {inode} is left out"))
}

fn cannot_write(error: io::Error) -> Error {
    Error::io("cannot write", error)
}

/// Writes a range of a device to `out`, with zeros for what cannot be read. That goes to `damage`.
pub fn copy_range(
    device: &dyn Device,
    range: std::ops::Range<u64>,
    out: &mut dyn Write,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    let mut rest = Span::from(range);
    let mut buf = vec![0; to_usize(rest.len().min(PIECE))];
    let (mut lost, mut first_loss) = (0u64, None);
    while !rest.is_empty() {
        let piece = rest.take(PIECE);
        let bytes = prefix_mut(&mut buf, piece.len());
        read_around_errors(device, bytes, piece.start(), &mut |start, len, error| {
            first_loss
                .get_or_insert((image_offset(device, piece.skip(start as u64).start()), error));
            lost = lost.saturating_add(len as u64);
        });
        out.write_all(bytes).map_err(cannot_write)?;
    }
    if let Some((offset, error)) = first_loss {
        damage(error!(
            Unreadable,
            "{lost} bytes, the first at image offset {offset}, are given as zeros: {error}"
        ));
    }
    Ok(())
}
