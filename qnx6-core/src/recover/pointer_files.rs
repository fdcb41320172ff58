//! Turns the pointer blocks in free space into files, and judges them.
//!
//! Such a file has no times, and whatever overwrote its blocks may have left no record. So its
//! content is held against it as well. It never changes the verdict on a file that has a record.

use std::ops::Range;

use super::assess::Assessor;
use super::contest::contest;
use super::file_type;
use super::item::{Item, Source};
use super::lookalike::is_structure;
use super::pointer_search::{self, Chain};
use super::side::Reporter;
use crate::bytes::{is_all, prefix_mut};
use crate::format::{Inode, InodeNumber, ROOT_POINTERS};
use crate::span::Span;
use crate::tree::{BitSet, Flow};
use crate::{File, FileType, Metadata, Timestamp, Volume};

/// A block that ends with so many zeros may be the last one of another file.
const PADDING: usize = 6;

/// The files that are not among `known`, whose blocks are free unless they are `taken`.
pub(super) fn find(
    volume: &Volume,
    taken: &BitSet,
    known: &[Item],
    reporter: &mut Reporter<'_>,
) -> Vec<Item> {
    let (mut explained, mut claimed) = (BitSet::default(), BitSet::default());
    for item in known.iter().filter(|item| item.source != Source::Previous && item.file.is_some()) {
        visit(volume, item, taken, |blocks, is_pointers| {
            if is_pointers {
                explained.insert_range(blocks);
            } else if item.verdict == super::Verdict::Free {
                claimed.insert_range(blocks);
            }
        });
    }
    let mut assessor = Assessor::new(volume);
    let chains = pointer_search::chains(volume.view(), taken, &explained, reporter);
    let mut items: Vec<Item> = chains
        .into_iter()
        .filter_map(|chain| examine(volume, &mut assessor, chain, taken))
        .collect();
    drop_earlier_states(volume, &mut items, taken);

    // A file that shows signs of overwriting is taken to be the older of two that share a block.
    let mut twice = BitSet::default();
    for item in items.iter().filter(|item| item.verdict == super::Verdict::Free) {
        visit(volume, item, taken, |blocks, _| {
            claimed.runs(blocks.clone()).for_each(|run| _ = twice.insert_range(run));
            claimed.insert_range(blocks);
        });
    }
    for item in items.iter_mut().filter(|item| item.verdict == super::Verdict::Free) {
        contest(item, &[&twice]);
    }
    items
}

/// Visits the runs of an item's blocks, but not below a pointer block that is in use.
fn visit(volume: &Volume, item: &Item, taken: &BitSet, mut each: impl FnMut(Range<u32>, bool)) {
    let Ok(tree) = volume.view().tree(&item.metadata.record.root) else { return };
    tree.visit(&mut |node| match node.stored() {
        Some(blocks) if node.is_pointers && taken.contains(blocks.start) => Flow::Skip,
        blocks => {
            blocks.into_iter().for_each(|blocks| each(blocks, node.is_pointers));
            Flow::Continue
        }
    });
}

/// `None` for the tree of a directory or of the long names, or if too little of it is left.
fn examine(volume: &Volume, assessor: &mut Assessor, chain: Chain, taken: &BitSet) -> Option<Item> {
    let mut record = Inode::new(FileType::File.with_permissions(0o644), 0, Timestamp::default());
    (record.root, record.status) = (chain.root, 0);
    let metadata = Metadata::new(InodeNumber::NONE, record);
    let mut item = assessor.assess(volume, metadata, Source::PointerBlock, taken, None);
    let (file, size) = (item.file.clone()?, volume.block_size());
    let extension = file_type::extension(&file);
    let (mut block, mut structures, mut suspects, mut read) =
        (vec![0; size.len()], 0u64, Vec::new(), 0u64);
    let mut end = file.len();
    let stored = file.extents().filter(|extent| extent.block.is_some());
    for piece in stored.flat_map(|extent| Span::from(extent.range()).pieces(size.get().ilog2())) {
        let block = prefix_mut(&mut block, piece.len());
        if file.read_at(block, piece.start()).is_err() {
            continue;
        }
        read = read.saturating_add(1);
        if is_structure(volume.view(), block, piece.len()) {
            structures = structures.saturating_add(1);
            suspects.push(piece);
        } else if piece.end() == file.len() {
            let within = file_type::end_in(block, extension).filter(|&within| within > 0);
            suspects
                .extend((within.is_none() && file_type::shows_its_end(extension)).then_some(piece));
            end = within.map_or(end, |within| piece.first(within as u64).end());
        } else if is_foreign(block, piece, extension) {
            suspects.push(piece);
        }
    }
    // Most pointer blocks in free space are old copies of those of live files.
    let content = read.saturating_sub(structures);
    if content <= ROOT_POINTERS as u64 && content <= size.blocks_for(file.len()) / 2 {
        return None;
    }
    if !chain.is_whole {
        item.cause.get_or_insert_with(|| {
            error!(
                Corrupt,
                "its other pointer blocks were not found, so it may be part of a larger file"
            )
        });
    }
    suspects.extend(Some(Span::between(chain.sure_len, end)).filter(|guess| !guess.is_empty()));
    let [head, ..] = chain.root.pointers;
    item.name = format!("block-{head}").into_bytes();
    item.contested =
        Span::merged(suspects).into_iter().map(|piece| piece.before(end).range()).collect();
    cut(&mut item, &file, end);
    item.judge();
    Some(item)
}

/// Whether a block before the last looks like part of another file.
fn is_foreign(block: &[u8], piece: Span, extension: &str) -> bool {
    let ends_early = block.last_chunk::<PADDING>().is_some_and(|end| is_all(end, 0));
    let starts_another = piece.start() > 0 && file_type::starts_picture(block);
    match extension {
        _ if file_type::is_padded(extension) => false,
        "txt" => !file_type::is_text(block),
        _ => ends_early || starts_another,
    }
}

/// Gives an item its real size, which lies within its last block.
fn cut(item: &mut Item, file: &File, len: u64) {
    item.metadata.record.root.size = len;
    item.file = Some(file.with_metadata(item.metadata));
}

/// A file that grew has left a pointer block for each of its sizes. Only the longest is kept.
fn drop_earlier_states(volume: &Volume, items: &mut Vec<Item>, taken: &BitSet) {
    let mut seen = BitSet::default();
    items.sort_by_key(|item| std::cmp::Reverse(item.metadata.len()));
    let mut starts = std::collections::HashSet::new();
    items.retain(|item| {
        let (mut first, mut new) = (None, 0u64);
        visit(volume, item, taken, |blocks, is_pointers| {
            if !is_pointers {
                first.get_or_insert(blocks.start);
                let count = blocks.len() as u64;
                new = new.saturating_add(count.saturating_sub(seen.insert_range(blocks)));
            }
        });
        // Its last block was copied when it grew, and so is not shared. One that shares every block
        // may be another file that had the same place, so it is kept and contests the longer one.
        starts.insert(first) || new != 1
    });
    items.sort_by_key(|item| item.metadata.record.root.pointers);
}
