//! Finds free blocks that several old records claim. At most one of them still has its content there.
//!
//! A block has one owner at a time, so the record that changed last is the later owner, and only the
//! others are contested. Where the clock cannot tell, or both are deleted inodes, all are.

use std::ops::Range;

use super::item::{Item, Source};
use crate::span::{Span, append_range};
use crate::tree::{BitSet, Flow};
use crate::{Superblock, Timestamp};

/// An earlier time is from a clock that was never set.
const CLOCK_WAS_SET: u32 = 365 * 86400;

/// Whether a time can be compared with others of this volume.
pub(super) fn is_credible(time: Timestamp, active: &Superblock) -> bool {
    (CLOCK_WAS_SET..=active.commit_time.get()).contains(&time.get())
}

/// The records of one file, which may share blocks with each other.
struct Claimant<'a> {
    items: &'a mut [Item],
    blocks: Vec<Range<u32>>,
    /// When it last owned its blocks. `None` sorts first, and conflicts with every other claim.
    time: Option<std::cmp::Reverse<Timestamp>>,
}

#[derive(Default)]
struct Ledger {
    once: BitSet,
    twice: BitSet,
}

impl Ledger {
    fn claim(&mut self, claimant: &Claimant<'_>) {
        for blocks in &claimant.blocks {
            for repeated in self.once.runs(blocks.clone()) {
                self.twice.insert_range(repeated);
            }
            self.once.insert_range(blocks.clone());
        }
    }
}

/// Marks what is contested. The items of one file must be adjacent.
pub(super) fn mark(items: &mut [Item], active: &Superblock) {
    let is_same_file = |left: &Item, right: &Item| {
        left.metadata.number == right.metadata.number
            && left.metadata.record.is_same_file(&right.metadata.record)
    };
    let mut claimants: Vec<Claimant<'_>> =
        items.chunk_by_mut(is_same_file).map(|items| Claimant::new(items, active)).collect();
    claimants.sort_by_key(|claimant| claimant.time);

    let mut deleted = Ledger::default();
    claimants
        .iter()
        .filter(|claimant| claimant.is_deleted_inode())
        .for_each(|claimant| deleted.claim(claimant));
    let mut all = Ledger::default();
    for peers in claimants.chunk_by_mut(|left, right| left.time == right.time) {
        peers.iter().for_each(|claimant| all.claim(claimant));
        for claimant in peers.iter_mut().filter(|claimant| claimant.time.is_some()) {
            claimant.lose(&all, &deleted);
        }
    }
    for claimant in claimants.iter_mut().filter(|claimant| claimant.time.is_none()) {
        claimant.lose(&all, &deleted);
    }
}

impl<'a> Claimant<'a> {
    fn new(items: &'a mut [Item], active: &Superblock) -> Self {
        let claimed = items.iter_mut().flat_map(|item| std::mem::take(&mut item.free_blocks));
        let spans =
            Span::merged(claimed.map(|run| Span::between(run.start.into(), run.end.into())));
        let narrow = |span: Span| {
            Ok::<_, std::num::TryFromIntError>(span.start().try_into()?..span.end().try_into()?)
        };
        let time = items.iter().map(|item| item.metadata.changed()).max();
        let time = time.filter(|&time| is_credible(time, active)).map(std::cmp::Reverse);
        Self { items, blocks: spans.into_iter().flat_map(narrow).collect(), time }
    }

    fn is_deleted_inode(&self) -> bool {
        self.items.iter().any(|item| item.source == Source::DeletedInode)
    }

    fn lose(&mut self, all: &Ledger, deleted: &Ledger) {
        let ledgers = [Some(all), self.is_deleted_inode().then_some(deleted)];
        let lost: Vec<&BitSet> =
            ledgers.into_iter().flatten().map(|ledger| &ledger.twice).collect();
        let is_hit = |blocks: &Range<u32>| lost.iter().any(|lost| lost.intersects(blocks.clone()));
        if self.blocks.iter().any(is_hit) {
            self.items.iter_mut().for_each(|item| contest(item, &lost));
        }
    }
}

/// All that lies below a contested pointer block is contested too.
pub(super) fn contest(item: &mut Item, lost: &[&BitSet]) {
    let Some(volume) = item.file.as_ref().and_then(|file| file.files.volume()) else { return };
    let Ok(tree) = volume.view().tree(&item.metadata.record.root) else { return };
    let size = volume.block_size();
    let reused: Vec<Span> = item.reused.iter().cloned().map(Span::from).collect();
    let is_lost = |index| lost.iter().fold(0, |word, lost| word | lost.word(index));
    let mut contested = Vec::new();
    tree.visit(&mut |node| {
        let (Some(blocks), mut indexes) = (node.stored(), node.indexes()) else {
            return Flow::Continue;
        };
        let bytes = |indexes| size.bytes_of(indexes).before(item.metadata.len());
        // The assessment did not look below a pointer block that is in use again.
        let covered = bytes(indexes);
        if node.is_pointers
            && covered
                .first_overlap(&reused)
                .is_some_and(|run| run.intersection(covered) == covered)
        {
            return Flow::Skip;
        }
        for (run, is_lost) in BitSet::split_words(blocks, is_lost) {
            let run_indexes =
                if node.is_pointers { indexes } else { indexes.take(run.len() as u64) };
            if is_lost {
                append_range(&mut contested, bytes(run_indexes).range());
            }
            if is_lost && node.is_pointers {
                return Flow::Skip;
            }
        }
        Flow::Continue
    });
    item.contested = contested;
    item.judge();
}
