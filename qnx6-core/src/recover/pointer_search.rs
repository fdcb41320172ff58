//! Finds the pointer blocks in free space, and joins those of one file.
//!
//! A file of over 16 blocks lists its blocks in pointer blocks, which stay when its inode is gone.
//! Only the inode said in which order those come. So a full one is taken to go on in the one whose
//! content, or failing that whose own place, follows it most closely.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Mutex;

use super::side::Reporter;
use crate::bytes::{lock, to_usize};
use crate::format::{BlockNumber, ROOT_POINTERS, Root, UNUSED};
use crate::read::View;
use crate::span::Span;
use crate::tree::BitSet;
use crate::{Error, threads};

const PIECE_BYTES: u64 = 1 << 20;
/// The most pointer blocks that are considered, which bounds the memory.
const MOST_FOUND: usize = 1 << 20;
/// How many blocks may lie between two parts of a file that are taken to follow each other.
const WIDEST_GAP: u32 = 64;
/// QNX makes no deeper trees.
const MOST_LEVELS: u8 = 3;

/// A block that may hold pointers.
#[derive(Clone, Copy)]
struct Found {
    count: u32,
    /// The first and the last block of content below it.
    first: u32,
    last: u32,
    levels: u8,
    /// How many blocks of content lie below it.
    len: u64,
}

/// What is left of one file's tree.
pub(super) struct Chain {
    /// Its size is that of whole blocks.
    pub root: Root,
    /// Whether it starts and ends as a whole file's tree does.
    pub is_whole: bool,
    /// The bytes from here on were joined to it only because they lie near.
    pub sure_len: u64,
}

/// Different blocks of the data area, and then only unused pointers.
fn pointers_in(view: &View, block: &[u8]) -> Option<Found> {
    let data_area = view.floor.max(1)..view.superblock.blocks;
    let first = view.order().pointers(block, 0).next().filter(|first| data_area.contains(first))?;
    let mut used: Vec<u32> =
        view.order().pointers(block, 0).take_while(|block| data_area.contains(block)).collect();
    if !view.order().pointers(block, used.len()).all(|pointer| pointer == UNUSED) {
        return None;
    }
    let (last, count) = (*used.last()?, u32::try_from(used.len()).ok()?);
    used.sort_unstable();
    let are_distinct = used.array_windows().all(|[one, next]| one != next);
    are_distinct.then_some(Found { count, first, last, levels: 1, len: count.into() })
}

fn search(
    view: &View,
    free: impl Iterator<Item = Range<u32>> + Send,
    reporter: &mut Reporter<'_>,
) -> BTreeMap<u32, Found> {
    let (size, blocks) = (view.block_size(), &view.blocks);
    let (found, first_loss) = (Mutex::new(BTreeMap::new()), Mutex::new(None::<(u64, Error)>));
    let pieces = free.flat_map(|run| {
        let mut rest = Span::between(run.start.into(), run.end.into());
        std::iter::from_fn(move || {
            // A hole in the image holds no pointers.
            let address = blocks.geometry.address(BlockNumber(0).plus(rest.start()));
            rest = rest.skip(size.index(blocks.device.next_data(address).saturating_sub(address)));
            Some(rest.take(size.index(PIECE_BYTES))).filter(|piece| !piece.is_empty())
        })
    });
    let searched = threads::share(pieces, |piece| {
        let (first, mut bytes) =
            (BlockNumber(0).plus(piece.start()), vec![0; to_usize(size.bytes(piece.len()))]);
        blocks.read_around_errors(first, &mut bytes, &mut |_, error| {
            let mut first_loss = lock(&first_loss);
            if first_loss.as_ref().is_none_or(|(start, _)| piece.start() < *start) {
                *first_loss = Some((piece.start(), error));
            }
        });
        let numbered = (first.get()..).zip(bytes.chunks(size.len()));
        let own: Vec<_> = numbered
            .filter_map(|(number, block)| Some((number, pointers_in(view, block)?)))
            .collect();
        let mut found = lock(&found);
        found.extend(own);
        if found.len() > MOST_FOUND { Err(()) } else { Ok(()) }
    });
    if let Some((_, error)) = lock(&first_loss).take() {
        reporter.report(error.within("some free space was not searched for pointer blocks"));
    }
    if searched.is_err() {
        reporter.report(error!(
            LimitExceeded,
            "the search of free space stopped after {MOST_FOUND} pointer blocks"
        ));
    }
    std::mem::take(&mut lock(&found))
}

/// Gives a level to each block that points at pointer blocks, and removes those from the list.
fn stack(view: &View, found: &mut BTreeMap<u32, Found>) {
    for below in 1..MOST_LEVELS {
        let capacity = view.block_size().reach(below);
        let is_child =
            |block: &u32| found.get(block).filter(|child| child.levels == below).copied();
        let mut parents = Vec::new();
        for (&block, own) in found.iter().filter(|(_, own)| own.levels == 1) {
            let (Some(first), Ok(bytes)) =
                (is_child(&own.first), view.blocks.cached(BlockNumber(block)))
            else {
                continue;
            };
            let numbers: Vec<u32> =
                view.order().pointers(&bytes, 0).take(to_usize(own.count)).collect();
            let Some(children) = numbers.iter().map(is_child).collect::<Option<Vec<Found>>>()
            else {
                continue;
            };
            if let Some((last, others)) = children.split_last()
                && others.iter().all(|child| child.len == capacity)
            {
                let len = children.iter().map(|child| child.len).sum();
                let parent = Found {
                    first: first.first,
                    last: last.last,
                    levels: below.saturating_add(1),
                    len,
                    ..*own
                };
                parents.push((block, parent, numbers));
            }
        }
        for (block, parent, children) in parents {
            children.iter().for_each(|child| _ = found.remove(child));
            found.insert(block, parent);
        }
    }
}

/// How many free blocks lie between two. Those that other files use now may have been in the way then.
fn gap(taken: &BitSet, after: u32, before: u32) -> u64 {
    let between = after.saturating_add(1)..before;
    (between.len() as u64).saturating_sub(taken.count(between).into())
}

/// The block that follows each full one.
fn successors(view: &View, found: &BTreeMap<u32, Found>, taken: &BitSet) -> BTreeMap<u32, u32> {
    let is_full = |own: &Found| own.len == view.block_size().reach(own.levels);
    let by_content: BTreeSet<(u32, u32)> =
        found.iter().map(|(&block, own)| (own.first, block)).collect();
    let gap = |after, before| gap(taken, after, before);
    let mut links = Vec::new();
    for (&block, own) in found.iter().filter(|(_, own)| is_full(own)) {
        let near = |from: u32| from.saturating_add(1)..=from.saturating_add(WIDEST_GAP << 8);
        let (start, end) = near(own.last).into_inner();
        let content_follows = by_content
            .range((start, 0)..=(end, u32::MAX))
            .map(|&(first, next)| (gap(own.last, first), next));
        let place_follows =
            found.range(near(block)).map(|(&next, _)| (gap(block, next).saturating_add(1), next));
        let candidates = content_follows.take(8).chain(place_follows.take(1));
        for (distance, next) in
            candidates.filter(|&(distance, next)| distance <= WIDEST_GAP.into() && next != block)
        {
            let Some(other) = found.get(&next).filter(|other| other.levels == own.levels) else {
                continue;
            };
            // A file that ends with a full pointer block must not take in its neighbour.
            let first = view.blocks.cached(BlockNumber(other.first));
            if first.is_ok_and(|first| super::file_type::starts_picture(&first)) {
                continue;
            }
            // Of the versions of a growing file's last block, the longest is the last.
            links.push((distance, std::cmp::Reverse(other.len), block.abs_diff(next), block, next));
        }
    }
    links.sort_unstable();
    let (mut successors, mut has_predecessor) = (BTreeMap::new(), BTreeSet::new());
    for (.., block, next) in links {
        if !successors.contains_key(&block) && has_predecessor.insert(next) {
            successors.insert(block, next);
        }
    }
    successors
}

/// The trees in the blocks that are not `taken`. `explained` are those that a known file points to.
pub(super) fn chains(
    view: &View,
    taken: &BitSet,
    explained: &BitSet,
    reporter: &mut Reporter<'_>,
) -> Vec<Chain> {
    let free = taken
        .split(0..view.blocks.present)
        .filter_map(|(run, is_taken)| (!is_taken).then_some(run));
    let mut found = search(view, free, reporter);
    found.retain(|&block, _| !explained.contains(block));
    stack(view, &mut found);
    let successors = successors(view, &found, taken);
    let followers: BTreeSet<u32> = successors.values().copied().collect();
    let size = view.block_size();
    let mut chains = Vec::new();
    for &head in found.keys().filter(|block| !followers.contains(block)) {
        let all = std::iter::successors(Some(head), |block| successors.get(block).copied());
        let all: Vec<(u32, Found)> =
            all.filter_map(|block| Some((block, *found.get(&block)?))).collect();
        for parts in all.chunks(ROOT_POINTERS) {
            let Some(&(_, last)) = parts.last() else { continue };
            let blocks: u64 = parts.iter().map(|(_, part)| part.len).sum();
            let mut root = Root { size: size.bytes(blocks), levels: last.levels, ..Root::EMPTY };
            root.pointers.iter_mut().zip(parts).for_each(|(pointer, (block, _))| *pointer = *block);
            let is_whole = all.len() == parts.len()
                && Root::levels_for(size, root.size) == root.levels
                && last.len < size.reach(last.levels);
            // Only the pointer blocks themselves lie between parts that were written in one go.
            let is_adjacent = |(one, next): &(&(u32, Found), &(u32, Found))| {
                one.1.last < next.1.first
                    && gap(taken, one.1.last, next.1.first) <= MOST_LEVELS.into()
            };
            let adjacent = parts.iter().zip(parts.iter().skip(1)).take_while(is_adjacent).count();
            let sure_len = size.bytes(
                parts
                    .iter()
                    .take(adjacent.saturating_add(1))
                    .map(|(_, part)| part.len)
                    .sum::<u64>(),
            );
            chains.push(Chain { root, is_whole, sure_len });
        }
    }
    chains
}
