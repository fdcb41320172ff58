//! Finds the blocks of the inode table again, where its pointers are lost or it cannot be read.
//!
//! Each block has only two homes, so once its position is known no pointer is needed. The question
//! is which home is the newer. The active bitmap answers it: the older one names blocks that were
//! freed since. Without such evidence the previous snapshot's home is taken, which is at most one
//! commit old.

use std::sync::Arc;

use super::Hypothesis;
use super::copies::Copies;
use super::positions::Positions;
use crate::Result;
use crate::format::{BlockNumber, Geometry, INODE_SIZE, Inode, Root, Timestamp, flags};
use crate::read::View;
use crate::read::system::{Half, SystemPlan, TreePlan};
use crate::repair::system_leaves::SystemLeaves;
use crate::repair::{Origin, Restoration};
use crate::tree::{BitSet, RunLocation};
use crate::write::store::Store;
use crate::write::trees::layout::{LeafContent, Placement, write_system_tree};

#[derive(Clone, Debug)]
struct Leaf {
    home: BlockNumber,
    /// What can be read of it, if that is not all.
    salvaged: Option<Arc<[u8]>>,
}

#[derive(Debug)]
pub(crate) struct Table {
    leaves: Vec<Leaf>,
    /// Positions for its pointer blocks.
    spare: Vec<BlockNumber>,
    pub assumes_order: bool,
}

/// One home of a leaf, and the evidence that it is the current one.
struct Candidate {
    leaf: Leaf,
    /// How many of its records are in use.
    files: usize,
    blocks: Vec<std::ops::Range<u32>>,
    score: Score,
    /// Whether the previous snapshot is known to use the other home.
    is_changed: bool,
    /// The last change of any of its records.
    latest: Option<Timestamp>,
}

/// The evidence that needs no other leaves. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    /// Whether the active bitmap marks all its blocks, or cannot tell.
    is_marked: bool,
    /// Whether it is the previous snapshot's home, or shows a sign of the commit after that.
    is_recent: bool,
    /// How many records were ever used. That number never falls, so the newer home has no fewer.
    ever_used: usize,
    has_no_noise: bool,
}

/// Whether a pointer of a root is in the home that the formatter's order gives it.
fn follows(plan: &TreePlan, stored: &Root, half: Half) -> bool {
    let Ok(planned) = plan.build(plan.leaves.clone(), &mut |position, _| Ok(BlockNumber(position)))
    else {
        return false;
    };
    let is_home = |(&planned, &stored): (&u32, &u32)| {
        planned < half.get() && [planned, half.twin(BlockNumber(planned)).get()].contains(&stored)
    };
    planned.pointers.iter().zip(&stored.pointers).any(is_home)
}

/// Refuses a volume that was made to grow, if its system area may be larger than its trees show.
pub(super) fn check_area_is_known(view: &View) -> Result<()> {
    let superblock = &view.superblock;
    let plan = SystemPlan::new(superblock, view.block_size())?;
    if superblock.flags & flags::LARGE_BITMAP != 0
        && !follows(&plan.table, &superblock.inode_table, plan.half(superblock.blocks)?)
    {
        fail!(
            Unsupported,
            "the volume was formatted with room to grow, and the size of its system area cannot be determined"
        );
    }
    Ok(())
}

impl Table {
    /// `None` if every leaf is in a home of its own, and can be read.
    pub(super) fn find(
        view: &View,
        copies: &mut Copies,
        hypothesis: Hypothesis,
        restorations: &mut Vec<Restoration>,
    ) -> Result<Option<Self>> {
        let half = copies.half;
        if half.end() == 0 || half.end() > view.blocks.present {
            fail!(
                Unsupported,
                "the inode table is damaged, and part of the system area is missing"
            );
        }
        let Positions { leaves: positions, spare, assumes_order } =
            Positions::find(view, half, hypothesis == Hypothesis::OtherOrder)?;
        let before =
            copies.previous.as_deref().map(|previous| SystemLeaves::of(previous, half).table);
        let stated = view.system_tree(&view.superblock.inode_table)?;
        let mut claimed = BitSet::default();
        let (mut candidates, mut guessed) = (Vec::new(), 0u64);
        for (index, position) in positions.into_iter().enumerate() {
            let mut homes = vec![position, half.twin(position)];
            let previous = before.as_ref().and_then(|before| *before.get(index)?);
            let previous = previous.filter(|previous| homes.contains(previous));
            let pointer = match stated.run_at(index as u64, 1).place {
                RunLocation::Stored(home) => Some(home),
                _ => None,
            };
            // A wiped pointer block names block 0, which is also some leaf's home.
            let is_wiped = pointer == Some(BlockNumber(0))
                && matches!(
                    stated.run_at(index as u64 ^ 1, 1).place,
                    RunLocation::Stored(BlockNumber(0))
                );
            match pointer.filter(|_| !is_wiped) {
                Some(home) if homes.contains(&home) => homes = vec![home],
                other => {
                    guessed = guessed.saturating_add(1);
                    homes.extend(other.filter(|home| home.get() >= half.end()));
                    homes.retain(|&home| {
                        hypothesis != Hypothesis::PreviousPointers
                            || previous.is_none_or(|previous| previous == home)
                    });
                }
            }
            candidates.push(best_of(view, copies, homes, previous, &mut claimed));
        }
        let leaves: Vec<Leaf> = candidates
            .into_iter()
            .filter_map(|candidates| break_tie(candidates, &claimed))
            .collect();
        if guessed > 0 {
            let detail = format!("the places of {guessed} blocks of the inode table");
            restorations.push(Restoration::new(Origin::Twin, None, detail));
        }
        let is_needed = guessed > 0 || leaves.iter().any(|leaf| leaf.salvaged.is_some());
        Ok(is_needed.then_some(Self { leaves, spare, assumes_order }))
    }

    /// Makes it the table of a view, with its new blocks staged in their homes.
    pub(super) fn stage_at_home(&self, view: &mut View) -> Result<()> {
        let plan = SystemPlan::new(&view.superblock, view.block_size())?.table;
        let salvaged = self.leaves.iter().filter(|leaf| leaf.salvaged.is_some());
        let homes = &mut salvaged.map(|leaf| leaf.home).chain(self.spare.iter().copied());
        view.superblock.inode_table = self.write(&mut FoundHomes { view, homes }, &plan)?;
        Ok(())
    }

    /// Moves the staged blocks to free ones, since either home may be needed after a power cut.
    pub(crate) fn move_to_free_blocks(&self, store: &mut Store) -> Result<()> {
        store.view.blocks.take_staged();
        let plan = SystemPlan::new(&store.view.superblock, store.view.block_size())?.table;
        store.view.superblock.inode_table = self.write(store, &plan)?;
        Ok(())
    }

    fn write(&self, placement: &mut impl Placement, plan: &TreePlan) -> Result<Root> {
        let mut leaves = self.leaves.iter();
        write_system_tree(placement, plan, |_, index, _| match leaves.next() {
            Some(Leaf { salvaged: Some(bytes), .. }) => Ok(LeafContent::New(Arc::clone(bytes))),
            Some(leaf) => Ok(LeafContent::Stored(leaf.home)),
            None => fail!(Corrupt, "block {index} of the inode table was not found"),
        })
    }
}

/// Stages blocks in the homes that were found for them, which need not be the formatter's.
struct FoundHomes<'a> {
    view: &'a mut View,
    homes: &'a mut dyn Iterator<Item = BlockNumber>,
}

impl Placement for FoundHomes<'_> {
    fn geometry(&self) -> Geometry {
        self.view.blocks.geometry
    }

    fn place(&mut self, _: BlockNumber, bytes: Arc<[u8]>) -> Result<BlockNumber> {
        let Some(home) = self.homes.next() else {
            fail!(Corrupt, "the system area has no room for the inode table's pointers");
        };
        self.view.blocks.stage(home, bytes);
        Ok(home)
    }
}

/// The homes with the highest score. The blocks that all of them name are added to `claimed`.
fn best_of(
    view: &View,
    copies: &mut Copies,
    homes: Vec<BlockNumber>,
    previous: Option<BlockNumber>,
    claimed: &mut BitSet,
) -> Vec<Candidate> {
    let mut candidates: Vec<Candidate> =
        homes.into_iter().map(|home| Candidate::read(view, copies, home)).collect();
    if let Some(at) = candidates.iter().position(|candidate| Some(candidate.leaf.home) == previous)
    {
        let before = candidates.swap_remove(at);
        for candidate in &mut candidates {
            candidate.is_changed = true;
            candidate.score.is_recent = candidate.may_follow(&before, view, copies);
        }
        candidates.push(before);
        // What is left to decide is whether the sign was false, and only other leaves can show that.
        for candidate in &mut candidates {
            (candidate.score.ever_used, candidate.score.has_no_noise) = (0, true);
        }
    }
    let best = candidates.iter().map(|candidate| candidate.score).max();
    candidates.retain(|candidate| Some(candidate.score) == best);
    if let [first, others @ ..] = candidates.as_mut_slice() {
        let mut own = std::collections::HashSet::<_>::from_iter(first.blocks.iter().cloned());
        for other in others {
            let theirs = std::collections::HashSet::<_>::from_iter(other.blocks.iter().cloned());
            own.retain(|run| theirs.contains(run));
        }
        candidates
            .iter_mut()
            .for_each(|candidate| candidate.blocks.retain(|run| !own.contains(run)));
        own.into_iter().for_each(|run| _ = claimed.insert_range(run));
    }
    candidates
}

fn break_tie(candidates: Vec<Candidate>, claimed: &BitSet) -> Option<Leaf> {
    let best = candidates.into_iter().max_by_key(|candidate| {
        let is_unshared = !candidate.blocks.iter().any(|run| claimed.intersects(run.clone()));
        let blocks: usize = candidate.blocks.iter().map(ExactSizeIterator::len).sum();
        (is_unshared, candidate.is_changed, candidate.latest, blocks, candidate.files)
    });
    best.map(|candidate| candidate.leaf)
}

impl Candidate {
    fn read(view: &View, copies: &mut Copies, home: BlockNumber) -> Self {
        let (mut bytes, mut is_whole) = (view.blocks.filled(0), true);
        view.blocks
            .read_around_errors(home, Arc::make_mut(&mut bytes), &mut |_, _| is_whole = false);
        let (raws, _) = bytes.as_chunks::<INODE_SIZE>();
        let used = raws
            .iter()
            .filter(|raw| **raw != [0; INODE_SIZE])
            .map(|raw| Inode::decode(raw, view.order()));
        let (noise, mut records): (Vec<_>, Vec<_>) =
            used.partition(|record| record.is_noise(view.superblock.blocks));
        let ever_used = records.len();
        let latest = records.iter().map(|record| record.changed).max();
        records.retain(Inode::in_use);
        let tree_blocks: Vec<_> =
            records.iter().map(|record| copies.tree_blocks(view, &record.root)).collect();
        let blocks: Vec<_> =
            tree_blocks.into_iter().flat_map(|tree_blocks| tree_blocks.runs).collect();
        let is_marked =
            !copies.is_bitmap_sound || blocks.iter().all(|run| copies.marked.covers(run.clone()));
        let score = Score { is_marked, is_recent: true, ever_used, has_no_noise: noise.is_empty() };
        Self {
            leaf: Leaf { home, salvaged: (!is_whole).then_some(bytes) },
            files: records.len(),
            blocks,
            score,
            is_changed: false,
            latest,
        }
    }

    /// Whether this home shows a sign of being written after the previous snapshot's.
    fn may_follow(&self, before: &Self, view: &View, copies: &Copies) -> bool {
        let then = copies.previous.as_ref().map(|previous| previous.superblock.commit_time);
        let by_clock = self.latest > before.latest.max(then)
            && self.latest <= Some(view.superblock.commit_time);
        let is_new = |run: &std::ops::Range<u32>| !copies.marked_before.intersects(run.clone());
        let by_bitmap = copies.is_bitmap_sound
            && (!before.score.is_marked
                || (copies.marked_before.len() > 0 && self.blocks.iter().any(is_new)));
        let by_records = self.score.ever_used > before.score.ever_used;
        // A commit takes only free blocks, so a block that another file had speaks against it.
        let is_before_whole =
            before.score.has_no_noise && before.score.is_marked && before.score.ever_used > 0;
        let takes_used_block = further(self, before).iter().any(|run| !is_new(run));
        // And a commit frees the blocks that it stops naming.
        let drops_used_block =
            further(before, self).into_iter().any(|run| copies.marked.intersects(run));
        let is_refuted = is_before_whole && (takes_used_block || drops_used_block);
        self.score.ever_used > 0 && !is_refuted && (by_clock || by_bitmap || by_records)
    }
}

/// The blocks that one home names and the other does not.
fn further(home: &Candidate, other: &Candidate) -> Vec<std::ops::Range<u32>> {
    let mut theirs = BitSet::default();
    other.blocks.iter().for_each(|run| _ = theirs.insert_range(run.clone()));
    let parts = home.blocks.iter().flat_map(|run| theirs.split(run.clone()));
    parts.filter_map(|(run, is_theirs)| (!is_theirs).then_some(run)).collect()
}
