//! Finds the long names of an inferred volume, whose root was in the superblock.
//!
//! They lie in the blocks that are in use and have no other owner. An entry's checksum tells which
//! is its own. Without checksums only a pointer block does, so some names may stay unknown.

use std::collections::HashMap;
use std::sync::Arc;

use super::LongNames;
use super::twins::Survey;
use crate::Result;
use crate::device::Device;
use crate::format::{BlockNumber, Pointer, Superblock, checksum, entry};
use crate::read::View;

/// How many blocks without an owner are read, beyond those that the names need.
const MOST_OTHER_BLOCKS: usize = 1 << 16;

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
    let by_checksum: HashMap<u32, &[u8]> =
        names.values().map(|name| (checksum::long_name(name), &**name)).collect();
    let mut found: LongNames = wanted
        .iter()
        .filter_map(|(&index, sum)| Some((index, (*by_checksum.get(sum)?).into())))
        .collect();
    if found.is_empty() {
        found = by_position(&view, survey, &names, &others);
    }
    let unnamed = wanted.len().saturating_sub(found.len());
    for &index in wanted.keys() {
        found.entry(index).or_insert_with(|| format!("qnx6-long-name-{index}").into_bytes().into());
    }
    Ok((found, unnamed))
}

/// A pointer block belongs to the one range of indexes whose entries use exactly its slots.
fn by_position(
    view: &View,
    survey: &Survey,
    names: &HashMap<u32, Box<[u8]>>,
    others: &[BlockNumber],
) -> LongNames {
    if let ([index], [name]) =
        (&Vec::from_iter(survey.long_names.keys())[..], &Vec::from_iter(names.values())[..])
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
        if let ([range], [blocks]) = (&ranges[..], &candidates[..]) {
            let named = range
                .iter()
                .zip(blocks)
                .filter_map(|(&index, block)| Some((index, names.get(block)?.clone())));
            found.extend(named);
        }
    }
    found
}
