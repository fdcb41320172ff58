//! Finds the blocks of the inode table again, where its pointers are lost or it cannot be read.
//!
//! Each block has only two homes, which the formatter's order gives, so no pointer is needed. The
//! question is which home is the newer. The active bitmap answers it: the older one names blocks
//! that were freed since, or that other files own by now.

use std::sync::Arc;

use super::copies::Copies;
use crate::Result;
use crate::format::{BlockNumber, INODE_SIZE, Inode, Root, Timestamp, flags};
use crate::read::View;
use crate::read::system::{Half, SystemPlan, TreePlan};
use crate::repair::{Origin, Restoration};
use crate::tree::{BitSet, Place};
use crate::write::store::Store;

#[derive(Clone, Debug)]
struct Leaf {
    home: BlockNumber,
    /// What can be read of it, if that is not all.
    salvaged: Option<Arc<[u8]>>,
}

#[derive(Debug)]
pub(crate) struct Table {
    leaves: Vec<Leaf>,
}

/// One home of a leaf, and what speaks for it.
struct Candidate {
    leaf: Leaf,
    in_use: Vec<Inode>,
    blocks: Vec<std::ops::Range<u32>>,
    merit: Merit,
}

/// What tells two homes apart without a look at other leaves, the weightiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    has_no_noise: bool,
    is_marked: bool,
    /// A record that was ever used stays in its block.
    ever_used: usize,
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
            "the volume was made to grow, and the size of its system area cannot be told"
        );
    }
    Ok(())
}

impl Table {
    /// `None` if every leaf is in a home of its own, and can be read.
    pub(super) fn find(
        view: &View,
        copies: &mut Copies,
        restorations: &mut Vec<Restoration>,
    ) -> Result<Option<Self>> {
        let superblock = &view.superblock;
        let plan = SystemPlan::new(superblock, view.block_size())?;
        let half = plan.half(superblock.blocks)?;
        let is_in_order = follows(&plan.table, &superblock.inode_table, half)
            || follows(&plan.bitmap, &superblock.bitmap, half);
        if half != copies.half || half.end() > view.blocks.present || !is_in_order {
            fail!(
                Unsupported,
                "the inode table is damaged, and is not where the formatter puts it"
            );
        }
        let stated = view.system_tree(&superblock.inode_table)?;
        let mut claimed = BitSet::default();
        let (mut rivals, mut guessed) = (Vec::new(), 0..u64::MAX);
        for (index, position) in (0..).zip(plan.table.leaves.map(BlockNumber)) {
            let mut homes = vec![position, half.twin(position)];
            match stated.run_at(index, 1).place {
                Place::Stored(home) if homes.contains(&home) => homes = vec![home],
                Place::Stored(home) if home.get() >= half.end() => homes.push(home),
                _ => {}
            }
            if homes.len() > 1 {
                guessed.next();
            }
            rivals.push(best_of(view, copies, homes, &mut claimed));
        }
        let previous = copies.previous.as_deref();
        let chosen = (0..).zip(rivals).filter_map(|(index, rivals)| {
            break_tie(rivals, &claimed, previous.and_then(|previous| home_in(previous, index)))
        });
        let table = Self { leaves: chosen.collect() };
        if guessed.start > 0 {
            let detail = format!("the places of {} blocks of the inode table", guessed.start);
            restorations.push(Restoration::new(Origin::Twin, None, detail));
        }
        Ok(Some(table).filter(|table| {
            guessed.start > 0 || table.leaves.iter().any(|leaf| leaf.salvaged.is_some())
        }))
    }

    /// Makes it the table of a view, with its new blocks staged in their homes.
    pub(super) fn stage_at_home(&self, view: &mut View) -> Result<()> {
        let (size, superblock) = (view.block_size(), view.superblock.clone());
        view.superblock.inode_table = self.build(
            &SystemPlan::new(&superblock, size)?.table,
            view.blocks.filled(0xFF),
            view.order(),
            &mut |home, bytes| {
                view.blocks.stage(home, bytes);
                Ok(home)
            },
        )?;
        Ok(())
    }

    /// Moves those blocks to free ones, since either home may be needed if the power goes.
    pub(crate) fn spill(&self, store: &mut Store) -> Result<()> {
        let view = &mut store.view;
        view.blocks.take_staged();
        let (plan, blank, order) = (
            SystemPlan::new(&view.superblock, view.block_size())?,
            view.blocks.filled(0xFF),
            view.order(),
        );
        store.view.superblock.inode_table =
            self.build(&plan.table, blank, order, &mut |_, bytes| {
                let home = store.spill()?;
                store.view.blocks.stage(home, bytes);
                Ok(home)
            })?;
        Ok(())
    }

    fn build(
        &self,
        plan: &TreePlan,
        blank: Arc<[u8]>,
        order: crate::ByteOrder,
        place: &mut dyn FnMut(BlockNumber, Arc<[u8]>) -> Result<BlockNumber>,
    ) -> Result<Root> {
        let placed = self.leaves.iter().map(|leaf| {
            leaf.salvaged.clone().map_or(Ok(leaf.home), |bytes| place(leaf.home, bytes))
        });
        let homes = placed.collect::<Result<Vec<_>>>()?;
        plan.build(homes.into_iter().map(BlockNumber::get), &mut |position, pointers| {
            let mut bytes = Arc::clone(&blank);
            order.set_pointers(Arc::make_mut(&mut bytes), 0, pointers.iter().copied());
            place(BlockNumber(position), bytes)
        })
    }
}

fn home_in(view: &View, index: u64) -> Option<BlockNumber> {
    view.system_tree(&view.superblock.inode_table)
        .and_then(|table| table.block_at(view.block_size().bytes(index)))
        .ok()
}

/// The homes of the highest merit. The blocks that all of them name are claimed.
fn best_of(
    view: &View,
    copies: &mut Copies,
    homes: Vec<BlockNumber>,
    claimed: &mut BitSet,
) -> Vec<Candidate> {
    let mut candidates: Vec<Candidate> =
        homes.into_iter().map(|home| Candidate::read(view, copies, home)).collect();
    let best = candidates.iter().map(|candidate| candidate.merit).max();
    candidates.retain(|candidate| Some(candidate.merit) == best);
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
    if let [only] = candidates.as_mut_slice() {
        only.in_use = Vec::new();
    }
    candidates
}

fn break_tie(
    rivals: Vec<Candidate>,
    claimed: &BitSet,
    previous_home: Option<BlockNumber>,
) -> Option<Leaf> {
    let best = rivals.into_iter().max_by_key(|candidate| {
        let is_unshared = !candidate.blocks.iter().any(|run| claimed.intersects(run.clone()));
        let blocks: usize = candidate.blocks.iter().map(ExactSizeIterator::len).sum();
        let latest: Option<Timestamp> = candidate.in_use.iter().map(|record| record.changed).max();
        (
            is_unshared,
            blocks,
            latest,
            candidate.in_use.len(),
            Some(candidate.leaf.home) == previous_home,
        )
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
        records.retain(Inode::in_use);
        let holdings: Vec<_> =
            records.iter().map(|record| copies.holdings(view, &record.root)).collect();
        let is_sound = holdings.iter().all(|holdings| holdings.is_whole);
        let blocks: Vec<_> = holdings.into_iter().flat_map(|holdings| holdings.runs).collect();
        let is_marked = !copies.is_bitmap_sound
            || (is_sound && blocks.iter().all(|run| copies.marked.covers(run.clone())));
        let merit = Merit { has_no_noise: noise.is_empty(), is_marked, ever_used };
        Self {
            leaf: Leaf { home, salvaged: (!is_whole).then_some(bytes) },
            in_use: records,
            blocks,
            merit,
        }
    }
}
