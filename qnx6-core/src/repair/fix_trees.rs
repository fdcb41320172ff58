//! Repairs inodes, and builds damaged trees anew around the blocks that are sound.

use super::ledger::{Fill, Ledger};
use crate::Result;
use crate::bytes::prefix_mut;
use crate::format::{BlockNumber, FileType, Owner, Root};
use crate::passes::inodes::{Rebuild, Scan};
use crate::passes::trees::{Segment, Source};
use crate::span::Span;
use crate::write::InodeEditor;

const PIECE: u64 = 128 << 10;

pub(super) fn fix(change: &mut InodeEditor, scan: &Scan, ledger: &mut Ledger) -> Result<()> {
    match scan.to_write {
        Some(blocks) if blocks <= change.view().blocks.present.into() => {}
        _ => fail!(NoSpace, "the damaged files claim more blocks than the volume has"),
    }
    for (number, inode) in &scan.corrected {
        change.put_inode(*number, inode)?;
    }
    for &(owner, root) in &scan.corrected_roots {
        set_root(change, owner, root)?;
    }
    for rebuild in &scan.rebuilds {
        let root = build(change, rebuild, ledger)
            .map_err(|error| error.within(rebuild.owner.describe()))?;
        set_root(change, rebuild.owner, root)?;
    }
    // The next passes read the copies.
    change.store.write_staged()
}

fn set_root(change: &mut InodeEditor, owner: Owner, root: Root) -> Result<()> {
    if let Owner::Inode(number) = owner {
        let mut inode = change.view().inode(number)?;
        inode.root = root;
        change.put_inode(number, &inode)?;
    } else if let Some(stored) = owner.root_in(&mut change.store.view.superblock) {
        *stored = root;
    }
    Ok(())
}

pub(super) fn build(
    change: &mut InodeEditor,
    rebuild: &Rebuild,
    ledger: &mut Ledger,
) -> Result<Root> {
    let file_type = match rebuild.owner {
        Owner::Inode(number) => change.view().inode(number)?.file_type(),
        _ => FileType::Unknown,
    };
    let mut segments = rebuild.segments.clone();
    let mut size = rebuild.size;
    let is_dir = file_type == FileType::Directory;
    if is_dir || rebuild.owner == Owner::LongNames {
        // Blocks of zeros would hold no entries or names, so leave them out.
        segments.retain(|segment| !matches!(segment.source, Source::Zeros));
    }
    if is_dir {
        let mut rest = Span::between(0, u64::MAX);
        segments.iter_mut().for_each(|segment| segment.indexes = rest.take(segment.indexes.len()));
        size = change.view().block_size().bytes(rest.start());
    }
    let mut root = Root::EMPTY;
    change.store.grow(&mut root, size)?;
    let is_rehearsal = change.store.skips_content();
    // The later passes read directories and links, so even a rehearsal writes those.
    change.store.set_skips_content(is_rehearsal && file_type == FileType::File);
    let built =
        segments.into_iter().try_for_each(|segment| place(change, &mut root, segment, ledger));
    change.store.set_skips_content(is_rehearsal);
    built.map(|()| root)
}

fn place(
    change: &mut InodeEditor,
    root: &mut Root,
    segment: Segment,
    ledger: &mut Ledger,
) -> Result<()> {
    let Segment { indexes: mut rest, source } = segment;
    let mut from: Option<BlockNumber> = match source {
        Source::Keep(block) => {
            return change.store.map(root, rest.start(), Some(block), rest.len());
        }
        Source::Copy(block) => Some(block),
        Source::Zeros => None,
    };
    let size = change.view().block_size();
    let mut buf = vec![0; crate::bytes::to_usize(size.bytes(rest.len()).min(PIECE))];
    while !rest.is_empty() {
        let (first, taken) = change.store.take(rest.len().min(size.index(PIECE)))?;
        let piece = prefix_mut(&mut buf, size.bytes(taken));
        if let Some(from) = from {
            // A copy with silent zeros in it would pass for the file. A rehearsal reads it too, so
            // that a bad sector declines the repair and does not stop it halfway.
            change.view().blocks.read(from, 0, piece)?;
        }
        change.store.map(root, rest.take(taken).start(), Some(first), taken)?;
        change.store.stream(first, piece.len() as u64, &mut &*piece)?;
        ledger.add_fill(Fill { blocks: first.span(taken), source: from });
        from = from.map(|from| from.plus(taken));
    }
    Ok(())
}
