//! What the damaged volume proves about its last commit.
//!
//! Every proof follows from copy on write. A block keeps its content while a file owns it, a commit
//! does not reuse the blocks that it frees, and a changed leaf of the inode table goes to its twin.

use std::collections::BTreeMap;

use super::directory::{Directory, dot_of};
use super::inventory::Inventory;
use super::version::{Run, Version, without};
use crate::Result;
use crate::format::{BlockNumber, Inode, InodeNumber};
use crate::read::View;
use crate::read::system::Half;
use crate::tree::BitSet;

/// What a repair believes to have found of the active snapshot. The audit takes none of it on trust.
pub(crate) struct Claims<'a> {
    /// The active snapshot with another inode table, if that had to be searched for.
    pub table: Option<&'a View>,
    /// Whether the order of the system area had to be assumed for that.
    pub assumes_order: bool,
    /// Records that the repair puts in place of those in the table.
    pub records: BTreeMap<InodeNumber, Inode>,
    /// For directories whose inodes are lost, blocks by their indexes.
    pub directory_blocks: BTreeMap<InodeNumber, Vec<(u64, BlockNumber)>>,
}

pub(crate) struct Evidence<'a> {
    pub(super) half: Half,
    pub(super) active: Inventory<'a>,
    pub(super) previous: Option<Inventory<'a>>,
    claimed_table: Option<Inventory<'a>>,
    pub(super) claims: Claims<'a>,
    /// The leaves of a claimed table that are shown to be the active snapshot's.
    pub(super) proved_leaves: BitSet,
    /// The leaf that holds every missing inode, if there is one and no other owner is missing.
    pub(super) only_lost_leaf: Option<u64>,
    /// Whether the claimed files add up to the superblock's counts of inodes and of blocks.
    pub(super) has_all_inodes: bool,
    pub(super) has_all_blocks: bool,
    /// How many entries of the active snapshot name each inode.
    names: BTreeMap<InodeNumber, u32>,
}

impl<'a> Evidence<'a> {
    /// Fails if the volume contradicts the place of its blocks or of the claimed table.
    pub fn gather(active: &'a View, half: Half, claims: Claims<'a>) -> Result<Self> {
        let take = |view| Inventory::take(view, half);
        let mut this = Self {
            half,
            active: take(active)?,
            previous: active.earlier.as_deref().map(take).transpose()?,
            claimed_table: claims.table.map(take).transpose()?,
            claims,
            proved_leaves: BitSet::default(),
            only_lost_leaf: None,
            has_all_inodes: false,
            has_all_blocks: false,
            names: BTreeMap::new(),
        };
        this.check_geometry()?;
        this.add_up()?;
        this.proved_leaves = this.prove_leaves()?;
        this.count_names()?;
        this.check_table_order()?;
        this.only_lost_leaf = this.find_only_lost_leaf();
        if this.only_lost_leaf.is_some() {
            // That proof may show further directories.
            this.count_names()?;
        }
        Ok(this)
    }

    /// The active snapshot with the table that the repair uses.
    pub(super) fn claimed(&self) -> &Inventory<'a> {
        self.claimed_table.as_ref().unwrap_or(&self.active)
    }

    pub(super) fn claimed_record(&self, number: InodeNumber) -> Option<Inode> {
        let replaced = self.claims.records.get(&number).copied();
        replaced.or_else(|| self.claimed().record(number)).filter(Inode::in_use)
    }

    pub(super) fn active_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        self.active.version(number, self.previous.as_ref())
    }

    pub(super) fn previous_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        self.previous.as_ref().map_or(Ok(None), |previous| previous.version(number, None))
    }

    pub(super) fn names_of(&self, number: InodeNumber) -> u32 {
        self.names.get(&number).copied().unwrap_or(0)
    }

    fn add_up(&mut self) -> Result<()> {
        let claimed = self.claimed();
        let (mut inodes, mut blocks) = (claimed.inodes.clone(), claimed.all.owned.clone());
        for (number, record) in self.claims.records.iter().filter(|(_, record)| record.in_use()) {
            inodes.insert(number.get());
            let walk = claimed.walk(&record.root)?;
            for run in walk.runs.iter().map(|run| run.blocks()).chain(walk.pointer_blocks()) {
                blocks.insert_range(run);
            }
        }
        let superblock = &claimed.view.superblock;
        let fits_bitmap =
            claimed.bitmap.as_ref().is_none_or(|marked| blocks.words().eq(marked.words()));
        let has_all_blocks = blocks.len() == superblock.counted_blocks().into()
            && fits_bitmap
            && claimed.all.shared.len() == 0;
        self.has_all_inodes = inodes.len() == superblock.counted_inodes().into();
        self.has_all_blocks = has_all_blocks;
        Ok(())
    }

    /// The directories of the active snapshot, as far as anything claims them.
    pub(super) fn directories(&self) -> BitSet {
        let replaced = self.claims.records.iter().filter(|(_, record)| record.is_dir());
        let listed = self.active.directories.iter().chain(&self.claimed().directories);
        let mut all = BitSet::default();
        for number in listed.chain(replaced.map(|(number, _)| number)) {
            all.insert(number.get());
        }
        all
    }

    fn count_names(&mut self) -> Result<()> {
        let mut names = BTreeMap::<InodeNumber, u32>::new();
        for dir in self.directories().members().map(InodeNumber) {
            for link in self.current_directory(dir)?.links.values() {
                let count = names.entry(link.inode).or_default();
                *count = count.saturating_add(1);
            }
        }
        self.names = names;
        Ok(())
    }

    /// The part of `runs` that is not shown to be this inode's content in the active snapshot.
    pub(super) fn unproved(&self, number: InodeNumber, runs: &[Run]) -> Result<Vec<Run>> {
        let stated = self.active_version(number)?;
        let mut rest = without(runs, stated.as_ref().map_or(&[], |stated| &stated.own));
        if rest.is_empty() {
            return Ok(rest);
        }
        // A block of the previous version that is still in use has not changed its owner.
        let before = self.previous_version(number)?.map(|before| before.own).unwrap_or_default();
        if let Some(marked) = &self.active.bitmap {
            let parts = before.iter().flat_map(|run| run.split(marked));
            let kept: Vec<Run> =
                parts.filter_map(|(run, is_marked)| is_marked.then_some(run)).collect();
            rest = without(&rest, &kept);
        }
        let is_refuted = stated.is_some_and(|stated| without(&rest, &stated.runs) != rest);
        if rest.is_empty() || is_refuted || !self.is_claimed_record_current(number) {
            return Ok(rest);
        }
        let mut taken = without(&rest, &before);
        taken.retain(|run| {
            self.previous
                .as_ref()
                .is_some_and(|previous| previous.intact.owned.intersects(run.blocks()))
        });
        let is_contested = |run: &Run| {
            self.active.frees(&[*run])
                || self.active.intact.owned.intersects(run.blocks())
                || self.claimed().intact.shared.intersects(run.blocks())
                || taken.iter().any(|taken| taken.indexes.overlaps(run.indexes))
        };
        rest.retain(is_contested);
        Ok(rest)
    }

    /// Whether the record that the repair uses for an inode is shown to be the active snapshot's.
    pub(super) fn is_claimed_record_current(&self, number: InodeNumber) -> bool {
        let Some(claimed) = self.claimed_record(number) else { return false };
        let leaf = self.active.view.leaf_index(number);
        let in_table = self.claimed().any_record(number).filter(|record| {
            *record != Inode::unused() && record.root.pointers == claimed.root.pointers
        });
        if let Some(in_table) = in_table.filter(|_| self.is_leaf_current(leaf)) {
            // Pointers past the stated size may be left from long ago, and name a lost file's blocks.
            return claimed.root.size <= in_table.root.size || self.has_all_inodes;
        }
        let is_from_previous = self
            .previous
            .as_ref()
            .and_then(|previous| previous.record(number))
            .is_some_and(|before| before.root == claimed.root);
        // An older record names another file's blocks only if that file is missing too.
        !is_from_previous
            && self.active.bitmap.is_some()
            && claimed.root.size > 0
            && ((self.has_all_inodes && self.has_all_blocks) || self.only_lost_leaf == Some(leaf))
    }

    pub(super) fn is_leaf_current(&self, index: u64) -> bool {
        let stated = self.active.leaf(index);
        (stated.is_some() && stated == self.claimed().leaf(index))
            || u32::try_from(index).is_ok_and(|index| self.proved_leaves.contains(index))
    }

    /// The entries of a directory that are shown to be those of the active snapshot.
    pub(super) fn current_directory(&self, dir: InodeNumber) -> Result<Directory> {
        let (view, mut directory) = (self.active.view, Directory::default());
        let mut blocks = BTreeMap::new();
        let claimed = self.claimed_record(dir).filter(Inode::is_dir);
        // The content of a file whose mode is damaged holds no entries.
        let stated =
            self.active.record(dir).filter(|stated| stated.is_dir() && Some(*stated) != claimed);
        for record in stated.iter().chain(&claimed) {
            let runs = self.active.walk(&record.root)?.runs;
            let has_dot = runs.first().is_some_and(|run| dot_of(view, run.first) == Some(dir));
            if !has_dot && claimed.is_none() {
                continue;
            }
            let unproved = self.unproved(dir, &runs)?;
            blocks.extend(without(&runs, &unproved).into_iter().flat_map(Run::each_block));
            // Its `.` settles a first block that another file names too.
            if has_dot
                && self.active.record(dir).is_some()
                && let Some(&first) = runs.first()
                && !self.active.frees(&[first])
            {
                blocks.extend(first.each_block().take(1));
            }
            let is_whole = blocks.len() as u64 == view.block_size().blocks_for(record.root.size);
            directory.size = (has_dot && is_whole).then_some(record.root.size);
        }
        for &(index, block) in self.claims.directory_blocks.get(&dir).into_iter().flatten() {
            let is_marked =
                self.active.bitmap.as_ref().is_some_and(|marked| marked.contains(block.get()));
            if is_marked && !self.claimed().all.owned.contains(block.get()) {
                blocks.insert(index, block);
            }
        }
        blocks.into_iter().for_each(|(index, block)| directory.add_block(view, index, block));
        Ok(directory)
    }

    pub(super) fn previous_directory(&self, dir: InodeNumber) -> Result<Directory> {
        let mut directory = Directory::default();
        let version = self.previous_version(dir)?.filter(|version| version.record.is_dir());
        if let (Some(previous), Some(version)) = (&self.previous, version) {
            for (index, block) in version.own.into_iter().flat_map(Run::each_block) {
                directory.add_block(previous.view, index, block);
            }
        }
        Ok(directory)
    }

    /// Whether an inode of the active snapshot is the file that had its number in the previous one.
    pub(super) fn is_same_file(&self, number: InodeNumber, now: &Version) -> Result<bool> {
        let Some(previous) = &self.previous else { return Ok(false) };
        let before = self.previous_version(number)?;
        if before.as_ref().is_some_and(|before| !before.record.has_birth_of(&now.record)) {
            return Ok(false);
        }
        let keeps_a_block = now.runs.iter().any(|run| {
            previous.all.owned.intersects(run.blocks())
                || previous.bitmap.as_ref().is_some_and(|marked| marked.intersects(run.blocks()))
        });
        // A file that the last commit made is younger than the commit before, if the clock ran.
        let (then, last) =
            (previous.view.superblock.commit_time, self.active.view.superblock.commit_time);
        Ok(keeps_a_block || now.runs.is_empty() || (then < last && now.record.created <= then))
    }

    /// Whether the last commit deleted a file of the previous snapshot.
    pub(super) fn is_deleted(&self, number: InodeNumber) -> Result<bool> {
        let before = self.previous_version(number)?;
        let is_still_marked = before
            .as_ref()
            .is_some_and(|before| !before.runs.is_empty() && self.active.marks(&before.runs));
        let is_current = self.is_leaf_current(self.active.view.leaf_index(number));
        Ok(match self.claimed().any_record(number).filter(|_| is_current) {
            _ if is_still_marked => false,
            Some(now) if now.in_use() => {
                before.is_some_and(|before| !before.record.has_birth_of(&now))
            }
            Some(now) if now != Inode::unused() => true,
            // Some units zero a deleted inode, and so does damage. Only the count tells.
            _ => self.has_all_inodes && self.claimed_record(number).is_none(),
        })
    }
}
