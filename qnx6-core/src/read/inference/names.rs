//! Finds the long names of an inferred volume, whose root was in the superblock.
//!
//! They lie in the blocks that are in use and have no other owner. A pointer block, or else a checksum
//! that no other name has, tells which is an entry's own. So some names may stay unknown.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::LongNames;
use super::twins::Survey;
use crate::Result;
use crate::device::Device;
use crate::format::{BlockNumber, Pointer, Superblock, checksum, entry};
use crate::read::View;

/// How many blocks without an owner are read, beyond those that the names need.
const MOST_OTHER_BLOCKS: usize = 1 << 16;

/// Each range of indexes is held against every pointer block, so their number must be bounded.
const MOST_RANGES: usize = 1024;

/// Returns a name for each index that an entry has, and how many of them are only numbers.
pub(super) fn find(
    device: &Arc<dyn Device>,
    superblock: &Superblock,
    survey: &Survey,
) -> Result<(LongNames, usize)> {
    let view = View::new(Arc::clone(device), superblock.clone())?;
    let wanted = &survey.long_names;
    let marked = survey.marked.runs(view.floor..view.blocks.geometry.blocks).flatten();
    let unowned = marked.filter(|&block| !wanted.is_empty() && !survey.owned.contains(block));
    let (mut names, mut others) = (HashMap::<u32, Box<[u8]>>::new(), Vec::new());
    for block in unowned.take(wanted.len().saturating_add(MOST_OTHER_BLOCKS)) {
        let Ok(bytes) = view.blocks.cached(BlockNumber(block)) else { continue };
        let name =
            bytes.first_chunk().and_then(|record| entry::decode_long_name(record, view.order()));
        match name.filter(|name| name.len() > entry::MAX_SHORT_NAME && entry::is_legal_name(name)) {
            Some(name) => _ = names.insert(block, name.into()),
            None => others.push(BlockNumber(block)),
        }
    }
    let mut by_checksum = HashMap::<u32, BTreeSet<&[u8]>>::new();
    for name in names.values() {
        by_checksum.entry(checksum::long_name(name)).or_default().insert(name);
    }
    let mut found = by_position(&view, survey, &names, &others);
    for (&index, sum) in wanted {
        // Names that differ only in their digits often have one checksum.
        if let Some(only) =
            by_checksum.get(sum).filter(|names| names.len() == 1).and_then(BTreeSet::first)
        {
            found.entry(index).or_insert_with(|| (*only).into());
        }
    }
    let unnamed = wanted.len().saturating_sub(found.len());
    for &index in wanted.keys() {
        found.entry(index).or_insert_with(|| format!("qnx6-long-name-{index}").into_bytes().into());
    }
    Ok((found, unnamed))
}

/// A pointer block belongs to the one range of indexes whose entries use exactly its slots, and
/// whose checksums its names have.
fn by_position(
    view: &View,
    survey: &Survey,
    names: &HashMap<u32, Box<[u8]>>,
    others: &[BlockNumber],
) -> LongNames {
    let fits = |index: &u32, name: &[u8]| {
        survey
            .long_names
            .get(index)
            .is_some_and(|&sum| sum == 0 || sum == checksum::long_name(name))
    };
    if let ([index], [name]) =
        (&Vec::from_iter(survey.long_names.keys())[..], &Vec::from_iter(names.values())[..])
        && fits(index, name)
    {
        return LongNames::from([(**index, (*name).clone())]);
    }
    let slot_bits = view.block_size().reach_shift(1);
    let indexes: Vec<u32> = survey.long_names.keys().copied().collect();
    let mut by_slots = HashMap::<Vec<u32>, (Vec<&[u32]>, Vec<Vec<u32>>)>::new();
    for range in indexes.chunk_by(|one, next| one >> slot_bits == next >> slot_bits) {
        let slots = range.iter().map(|index| index & !(u32::MAX << slot_bits)).collect();
        by_slots.entry(slots).or_default().0.push(range);
    }
    for bytes in others.iter().flat_map(|&block| view.blocks.cached(block)) {
        let used = (0..)
            .zip(view.order().pointers(&bytes, 0))
            .filter(|&(_, pointer)| Pointer::from(pointer) != Pointer::Hole);
        let (slots, blocks): (Vec<u32>, Vec<u32>) = used.unzip();
        if let Some((_, candidates)) = by_slots
            .get_mut(&slots)
            .filter(|_| blocks.iter().all(|block| names.contains_key(block)))
        {
            candidates.push(blocks);
        }
    }
    let mut found = LongNames::new();
    for (ranges, candidates) in by_slots.values() {
        let is_pair = |range: &[u32], blocks: &[u32]| {
            range
                .iter()
                .zip(blocks)
                .all(|(index, block)| names.get(block).is_some_and(|name| fits(index, name)))
        };
        for range in ranges.iter().take(MOST_RANGES) {
            let mut fitting = candidates.iter().filter(|blocks| is_pair(range, blocks));
            let (Some(blocks), None) = (fitting.next(), fitting.next()) else { continue };
            if ranges.iter().filter(|other| is_pair(other, blocks)).count() > 1 {
                continue;
            }
            let named = range
                .iter()
                .zip(blocks)
                .filter_map(|(&index, block)| Some((index, names.get(block)?.clone())));
            found.extend(named);
        }
    }
    found
}
