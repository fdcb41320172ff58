//! Proofs of where things are: block 0, and the leaves of an inode table that had to be searched for.
//!
//! `mend::table` weighs the same signs, the bitmap and the clock, to choose a home. It must choose
//! one and this may find neither proved, so they share no code on purpose.

use std::collections::BTreeSet;

use super::directory::dot_of;
use super::evidence::Evidence;
use super::inventory::Inventory;
use super::version::Run;
use crate::Result;
use crate::format::{BlockNumber, Inode, InodeNumber, Timestamp};
use crate::tree::BitSet;

/// One home of a leaf of the inode table.
#[derive(Default)]
struct Home {
    records: Vec<(InodeNumber, Inode)>,
    has_noise: bool,
    /// The blocks of the records in use, in the order of their numbers.
    runs: Vec<Run>,
}

impl Home {
    fn blocks(&self) -> BitSet {
        let mut blocks = BitSet::default();
        for run in &self.runs {
            blocks.insert_range(run.blocks());
        }
        blocks
    }

    fn latest_change(&self) -> Option<Timestamp> {
        self.records.iter().map(|(_, record)| record.changed).max()
    }

    fn files(&self) -> usize {
        self.records.iter().filter(|(_, record)| record.in_use()).count()
    }
}

/// The inode that the first block of a directory says it belongs to.
fn dot_of_directory(inventory: &Inventory<'_>, dir: InodeNumber) -> Option<InodeNumber> {
    let record = inventory.record(dir)?;
    dot_of(inventory.view, inventory.view.tree(&record.root).ok()?.block_at(0).ok()?)
}

impl Evidence<'_> {
    /// With block 0 in the wrong place everything looks like noise, and a repair would erase it all.
    pub(super) fn check_geometry(&self) -> Result<()> {
        let confirms = |inventory: &Inventory<'_>| {
            let is_dir = |number| inventory.record(number).is_some_and(|record| record.is_dir());
            inventory.bitmap.is_some()
                || (is_dir(InodeNumber::ROOT) && is_dir(InodeNumber::BOOT))
                || inventory
                    .directories
                    .iter()
                    .any(|&dir| dot_of_directory(inventory, dir) == Some(dir))
        };
        if !(confirms(self.proposed()) || self.previous.as_ref().is_some_and(confirms)) {
            fail!(
                Corrupt,
                "no directory and no bitmap is where the superblock says: either the volume's blocks start elsewhere, or nothing is left to repair"
            );
        }
        Ok(())
    }

    /// A table that is shifted by a leaf gives every name another file, and passes any check.
    pub(super) fn check_table_order(&self) -> Result<()> {
        let is_guessed = |number: &InodeNumber| {
            let leaf = self.active.view.leaf_index(*number);
            let stated = [Some(&self.active), self.previous.as_ref()].into_iter().flatten();
            stated.filter_map(|inventory| inventory.leaf(leaf)).next().is_none()
        };
        let proposed = self.proposed();
        let dirs = proposed.directories.iter().copied().filter(is_guessed);
        let dots: Vec<bool> =
            dirs.filter_map(|dir| Some(dot_of_directory(proposed, dir)? == dir)).collect();
        let all_are_named = || {
            let mut guessed = proposed.inodes.members().map(InodeNumber).filter(is_guessed);
            self.has_all_inodes
                && guessed.all(|number| number == InodeNumber::ROOT || self.names_of(number) > 0)
        };
        if dots.contains(&false)
            || (self.proposal.assumes_order && dots.is_empty() && !all_are_named())
        {
            fail!(
                Corrupt,
                "the inode table's pointers are lost, and the order of its blocks cannot be shown"
            );
        }
        Ok(())
    }

    fn read_home(&self, index: u64, block: BlockNumber) -> Result<Home> {
        let (view, mut home) = (self.active.view, Home::default());
        let is_whole = view.scan_leaf(index, block, &mut |number, record| {
            if record.is_noise(view.superblock.blocks) {
                home.has_noise = true;
            } else {
                home.records.push((number, *record));
            }
        });
        home.has_noise |= !is_whole;
        for (_, record) in home.records.iter().filter(|(_, record)| record.in_use()) {
            home.runs.extend(self.active.walk(&record.root)?.runs);
        }
        Ok(home)
    }

    pub(super) fn prove_leaves(&self) -> Result<BitSet> {
        let (view, mut proved) = (self.active.view, BitSet::default());
        let count = view.block_size().blocks_for(view.superblock.inode_table.size);
        for (member, index) in (0..).zip(0..count) {
            let proposed =
                self.proposed().leaf(index).filter(|block| block.get() < self.half.end());
            if let Some(block) = proposed.filter(|_| !self.is_leaf_current(index))
                && self.is_newer_home(index, block)?
            {
                proved.insert(member);
            }
        }
        Ok(proved)
    }

    /// Whether one of a leaf's two homes is shown to be the one that the active snapshot uses.
    fn is_newer_home(&self, index: u64, block: BlockNumber) -> Result<bool> {
        let twin = self.half.twin(block);
        let (home, other) = (self.read_home(index, block)?, self.read_home(index, twin)?);
        let adds_up = self.adds_up();
        let has_bitmap = self.active.bitmap.is_some();
        if self.active.calls_any_free(&home.runs) {
            return Ok(false);
        } else if home.records == other.records && !home.has_noise {
            return Ok(true);
        }
        let stated_before =
            self.previous.as_ref().and_then(|previous| Some((previous, previous.leaf(index)?)));
        Ok(match stated_before {
            Some((previous, before)) if before == twin => {
                self.follows_previous(previous, &home, &other)
            }
            Some((_, before)) => before == block && has_bitmap && adds_up,
            None => {
                // A blank twin was never written, or was wiped. If wiped, inodes are missing as a rule.
                let is_other_intact =
                    !other.has_noise && (!other.records.is_empty() || self.has_all_inodes);
                // The first commit fills one home, and the second the other, with no block reused.
                let is_by_serial = match self.active.view.superblock.serial {
                    1 => true,
                    2 => has_bitmap || block > twin,
                    _ => false,
                };
                let is_superseded = other.latest_change() > home.latest_change()
                    && !self.active.calls_any_free(&other.runs);
                (adds_up && (has_bitmap || !other.has_noise))
                    || (!is_superseded && (is_by_serial || (has_bitmap && is_other_intact)))
            }
        })
    }

    /// Whether the last commit wrote `home`. If not, it is older than the previous snapshot's leaf.
    fn follows_previous(&self, previous: &Inventory<'_>, home: &Home, before: &Home) -> bool {
        let old_blocks = before.blocks();
        let new_parts = home.runs.iter().flat_map(|run| run.split(&old_blocks));
        let new_runs: Vec<Run> =
            new_parts.filter_map(|(run, is_old)| (!is_old).then_some(run)).collect();
        let was_in_use = |&run: &Run| previous.has_in_use(run);
        // A damaged leaf of the previous snapshot does not list all the blocks that it had.
        let is_before_whole = previous.missing_inodes() == 0 && !previous.has_lost_pointers;
        if is_before_whole && new_runs.iter().any(was_in_use) {
            return false;
        }
        let (then, last) =
            (previous.view.superblock.commit_time, self.active.view.superblock.commit_time);
        // If the last commit freed none of the leaf's blocks, it can only have added some.
        let blocks = home.blocks();
        let has_grown = before.runs.iter().all(|run| blocks.covers(run.blocks()))
            && !new_runs.is_empty()
            && !new_runs.iter().any(was_in_use)
            && (is_before_whole
                || (previous.bitmap.is_some() && !before.records.is_empty() && !before.has_noise));
        let by_bitmap =
            self.active.calls_any_free(&before.runs) || (self.active.bitmap.is_some() && has_grown);
        let by_clock =
            home.records.iter().any(|(_, record)| then < record.changed && record.changed <= last)
                && before.records.iter().all(|(_, record)| record.changed <= then);
        // If the totals are right with this home, they would be wrong with one that differs in sum.
        let is_before_intact = is_before_whole || (!before.has_noise && !before.records.is_empty());
        let differs_in_sum = is_before_intact
            && (home.files() != before.files() || blocks.len() != old_blocks.len());
        let adds_up = self.adds_up();
        by_bitmap
            || by_clock
            || (adds_up && (differs_in_sum || blocks.words().eq(old_blocks.words())))
    }

    /// The leaf of the inode table that holds every missing inode, in either snapshot.
    ///
    /// Its twin is from the commit before the one that last changed it. A block that the twin names
    /// can have a new owner only through a later commit, so in another leaf. If no other leaf and no
    /// pointer is lost, a block in use that has no owner is still the one that the twin says.
    /// A leaf that the last commit did not change has the same names in both snapshots, so the
    /// active names serve to count its inodes in either.
    pub(super) fn find_only_lost_leaf(&self) -> Option<u64> {
        let view = self.active.view;
        [Some(self.proposed()), self.previous.as_ref()].into_iter().flatten().find_map(
            |inventory| {
                let named = (1..=view.superblock.inodes)
                    .map(InodeNumber)
                    .filter(|&number| number == InodeNumber::ROOT || self.names_of(number) > 0);
                let absent: Vec<InodeNumber> =
                    named.filter(|number| !inventory.inodes.contains(number.get())).collect();
                let leaves: BTreeSet<u64> =
                    absent.iter().map(|&number| view.leaf_index(number)).collect();
                let is_all = absent.len() as u64 >= inventory.missing_inodes()
                    && !inventory.has_lost_pointers;
                leaves.first().copied().filter(|_| is_all && leaves.len() == 1)
            },
        )
    }
}
