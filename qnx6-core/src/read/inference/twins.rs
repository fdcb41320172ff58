//! Chooses one home for each leaf of the inode table and of the bitmap.
//!
//! It starts with the later version of each block of inodes. Then it takes the bitmap that fits
//! those best, and changes each choice that the bitmap or the directories speak against. That
//! corrects a clock that went back, and the leaves of a commit that never ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::area::Area;
use crate::Result;
use crate::bytes::is_all;
use crate::device::Device;
use crate::format::{Inode, InodeNumber, Pointer, Superblock, Timestamp, entry};
use crate::read::View;
use crate::tree::{BitSet, Claims, Flow};

const MOST_ROUNDS: usize = 6;

/// What the chosen inodes and the chosen bitmap say.
#[derive(Default)]
pub(super) struct Survey {
    pub owned: BitSet,
    owned_twice: BitSet,
    pub marked: BitSet,
    /// The inodes that a directory names.
    named: BitSet,
    /// The checksum that an entry has for each long name.
    pub long_names: BTreeMap<u32, u32>,
    inodes_in_use: u32,
    last_change: Timestamp,
}

/// The records in both homes of a leaf. A home that cannot be read has none.
fn versions(area: &Area, position: u32) -> [Vec<Inode>; 2] {
    area.homes(position).map(|home| {
        let Ok(bytes) = area.blocks.cached(home) else { return Vec::new() };
        let decode = |raw| Inode::decode(raw, area.blocks.geometry.order);
        // A home that was never written is zeros, or whatever the medium held before.
        let records: Vec<Inode> = bytes.as_chunks().0.iter().map(decode).collect();
        let is_noise = records.iter().any(|record| record.is_noise(area.blocks.geometry.blocks));
        if is_noise || is_all(&bytes, 0) { Vec::new() } else { records }
    })
}

fn top_blocks(record: &Inode) -> impl Iterator<Item = u32> {
    let is_own = |&pointer: &u32| record.in_use() && Pointer::from(pointer) != Pointer::Hole;
    record.root.pointers.into_iter().filter(is_own)
}

/// Orders the two versions of a leaf. Within one second, an inode is created before it is deleted,
/// and blocks are usually taken in rising order.
fn recency(own: &[Inode], other: &[Inode]) -> impl Ord + use<> {
    let differing = || own.iter().zip(other).filter(|(own, other)| own != other);
    let is_later_state = |(own, other): &(&Inode, &Inode)| {
        other.mode == 0 || (other.in_use() && !own.in_use() && own.mode != 0)
    };
    (
        !own.is_empty(),
        differing().map(|(own, _)| own.changed).max(),
        differing().filter(is_later_state).count(),
        differing().flat_map(|(own, _)| top_blocks(own)).max(),
    )
}

pub(super) fn choose(device: &Arc<dyn Device>, area: &Area) -> Result<(Superblock, Survey)> {
    let (mut upper, mut differing) = (BitSet::default(), Vec::new());
    for position in area.table.clone() {
        let [lower_version, upper_version] = versions(area, position);
        if recency(&upper_version, &lower_version) > recency(&lower_version, &upper_version) {
            upper.insert(position);
        }
        differing.extend((lower_version != upper_version).then_some(position));
    }
    let size = area.blocks.size();
    let bits = u32::try_from(size.bytes(area.bitmap.len() as u64) << 3).unwrap_or(u32::MAX);
    let most_blocks = bits.min(crate::format::MAX_BLOCKS);
    let mut survey = Survey::default();
    for rounds_left in (0..MOST_ROUNDS).rev() {
        survey = Survey::of(&View::new(Arc::clone(device), area.superblock(&upper, most_blocks)?)?);
        survey.choose_bitmap(area, &mut upper);
        let is_wrong = |&position: &u32| {
            let [mut chosen, mut other] = versions(area, position);
            if upper.contains(position) {
                std::mem::swap(&mut chosen, &mut other);
            }
            survey.prefers(area, position, &other, &chosen)
        };
        let wrong: Vec<u32> = differing.iter().copied().filter(is_wrong).collect();
        if wrong.is_empty() || rounds_left == 0 {
            break;
        }
        for position in wrong {
            if !upper.insert(position) {
                upper.remove(position);
            }
        }
    }
    let mut superblock = area.superblock(&upper, survey.block_count(area, most_blocks))?;
    superblock.free_blocks =
        superblock.blocks.saturating_sub(survey.marked.count(0..superblock.blocks));
    superblock.free_inodes = superblock.inodes.saturating_sub(survey.inodes_in_use);
    superblock.commit_time = survey.last_change;
    Ok((superblock, survey))
}

impl Survey {
    /// Damage only leaves blocks without an owner and inodes without a name.
    fn of(view: &View) -> Self {
        let (mut survey, mut claims) = (Self::default(), Claims::new(&view.blocks));
        let _damage = view.scan_inodes(&mut |_, inode| {
            if inode.is_noise(view.superblock.blocks) {
                return;
            }
            survey.last_change = survey.last_change.max(inode.changed);
            if !inode.in_use() {
                return;
            }
            survey.inodes_in_use = survey.inodes_in_use.saturating_add(1);
            let Ok(tree) = view.tree(&inode.root) else { return };
            if claims.claim(&tree).is_err() {
                return;
            }
            tree.visit(&mut |node| {
                let blocks = node.stored().unwrap_or(0..0);
                survey
                    .owned
                    .runs(blocks.clone())
                    .for_each(|run| _ = survey.owned_twice.insert_range(run));
                survey.owned.insert_range(blocks);
                Flow::Continue
            });
            if inode.is_dir() {
                let _damage = view.scan_entries(inode, &mut |slot, target, name| {
                    survey.add_entry(slot, target, name)
                });
            }
        });
        survey.named.insert(InodeNumber::ROOT.get());
        survey
    }

    fn add_entry(&mut self, slot: u32, target: InodeNumber, name: entry::Name<'_>) {
        // The first two are `.` and `..`.
        if slot >= 2 && target != InodeNumber::NONE {
            self.named.insert(target.get());
            if let entry::Name::Long { index, checksum } = name {
                self.long_names.insert(index, checksum);
            }
        }
    }

    /// An owned block that is not marked rules a leaf out. A marked one may hold a long name.
    fn choose_bitmap(&mut self, area: &Area, upper: &mut BitSet) {
        let words_per_leaf = area.blocks.size().get() / 8;
        let first_words = (0..).step_by(crate::bytes::to_usize(words_per_leaf));
        for (position, first_word) in area.bitmap.clone().zip(first_words) {
            let words = |home| -> Vec<u64> {
                let bytes = area.blocks.cached(home).unwrap_or_else(|_| area.blocks.filled(0));
                bytes.as_chunks().0.iter().map(|&raw| u64::from_le_bytes(raw)).collect()
            };
            let misfit = |words: &[u64]| {
                let expected =
                    |index| self.owned.word(index) | !BitSet::bits_from(area.half.end(), index);
                let count = |differ: fn(u64, u64) -> u64| -> u32 {
                    (first_word..)
                        .zip(words)
                        .map(|(index, &word)| differ(expected(index), word).count_ones())
                        .sum()
                };
                let is_unwritten = position.checked_add(1) == Some(area.bitmap.end)
                    && words.iter().all(|&word| word == 0);
                (
                    is_unwritten,
                    count(|owned, marked| owned & !marked),
                    count(|owned, marked| marked & !owned),
                )
            };
            let [mut chosen, in_upper] = area.homes(position).map(words);
            upper.remove(position);
            if misfit(&in_upper) < misfit(&chosen) {
                upper.insert(position);
                chosen = in_upper;
            }
            (first_word..).zip(chosen).for_each(|(index, word)| self.marked.set_word(index, word));
        }
    }

    /// Whether the other version of a leaf contradicts less than the chosen one.
    fn prefers(&self, area: &Area, position: u32, other: &[Inode], chosen: &[Inode]) -> bool {
        let per_leaf = area.blocks.size().get() >> 7;
        let first = position.saturating_sub(area.table.start).saturating_mul(per_leaf);
        let own: BTreeSet<u32> = chosen.iter().flat_map(top_blocks).collect();
        let conflicts = |version: &[Inode]| {
            let is_not_free_for_it = |block: u32| {
                let of_others = if own.contains(&block) { &self.owned_twice } else { &self.owned };
                !self.marked.contains(block) || of_others.contains(block)
            };
            let with_blocks =
                version.iter().filter(|record| top_blocks(record).any(is_not_free_for_it));
            let in_use = version.iter().map(Inode::in_use).chain(std::iter::repeat(false));
            let named = (first..)
                .take(crate::bytes::to_usize(per_leaf))
                .map(|index| self.named.contains(InodeNumber::of_record(index).get()));
            with_blocks
                .count()
                .saturating_add(in_use.zip(named).filter(|(in_use, named)| in_use != named).count())
        };
        conflicts(other) < conflicts(chosen)
    }

    /// The bits after the last block are ones. So the volume ends after its last block that is free
    /// or has an owner.
    fn block_count(&self, area: &Area, most: u32) -> u32 {
        let last_free = self.marked.split(0..most).filter(|(_, is_marked)| !is_marked).last();
        let after_free = last_free.map_or(area.half.end(), |(run, _)| run.end);
        let after_owned = self.owned.runs(0..most).last().map_or(0, |run| run.end);
        let per_page = (4096 >> area.blocks.size().get().ilog2()).max(1);
        after_free
            .max(after_owned)
            .checked_next_multiple_of(per_page)
            .map_or(most, |count| count.min(most))
    }
}
