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

/// What a repair believes to have found of the active snapshot. The audit looks for a proof of
/// each part before it relies on it.
pub(crate) struct Proposal<'a> {
    /// The active snapshot with another inode table, if that had to be searched for.
    pub table: Option<&'a View>,
    /// Whether the order of the system area had to be assumed for that.
    pub assumes_order: bool,
    /// Records that the repair puts in place of those in the table.
    pub records: BTreeMap<InodeNumber, Inode>,
    /// For directories whose inodes are lost, blocks by their indexes. The bitmap can show that such
    /// a block is in use, but only its likeness to the older block says whose it is.
    pub directory_blocks: BTreeMap<InodeNumber, Vec<(u64, BlockNumber)>>,
}

pub(crate) struct Evidence<'a> {
    pub(super) half: Half,
    pub(super) active: Inventory<'a>,
    pub(super) previous: Option<Inventory<'a>>,
    proposed_table: Option<Inventory<'a>>,
    pub(super) proposal: Proposal<'a>,
    /// The leaves of a proposed table that are shown to be the active snapshot's.
    pub(super) proved_leaves: BitSet,
    /// The leaf that holds every missing inode, if there is one and no other owner is missing.
    pub(super) only_lost_leaf: Option<u64>,
    /// Whether the proposed files add up to the superblock's counts of inodes and of blocks.
    pub(super) has_all_inodes: bool,
    pub(super) has_all_blocks: bool,
    /// How many entries of the active snapshot name each inode.
    names: BTreeMap<InodeNumber, u32>,
    /// Whether the last commit may have made a file whose name is lost.
    pub(super) has_new_file_without_name: bool,
    /// Whether a commit after the active one was cut short, and so has written to blocks that only
    /// the previous snapshot uses.
    is_previous_overwritten: bool,
}

impl<'a> Evidence<'a> {
    /// Fails if the volume contradicts the place of its blocks or of the proposed table.
    pub fn gather(active: &'a View, half: Half, proposal: Proposal<'a>) -> Result<Self> {
        let take = |view| Inventory::take(view, half);
        let mut this = Self {
            half,
            active: take(active)?,
            previous: active.earlier.as_deref().map(take).transpose()?,
            proposed_table: proposal.table.map(take).transpose()?,
            proposal,
            proved_leaves: BitSet::default(),
            only_lost_leaf: None,
            has_all_inodes: false,
            has_all_blocks: false,
            names: BTreeMap::new(),
            has_new_file_without_name: false,
            is_previous_overwritten: false,
        };
        this.check_geometry()?;
        this.is_previous_overwritten = this
            .previous
            .as_ref()
            .is_some_and(|previous| previous.shows_later_commit(&this.active));
        this.add_up()?;
        this.proved_leaves = this.prove_leaves()?;
        this.count_names()?;
        this.check_table_order()?;
        this.only_lost_leaf = this.find_only_lost_leaf();
        if this.only_lost_leaf.is_some() {
            // That proof may show further directories.
            this.count_names()?;
        }
        this.has_new_file_without_name = this.find_new_file_without_name()?;
        Ok(this)
    }

    /// The active snapshot with the table that the repair uses.
    pub(super) fn proposed(&self) -> &Inventory<'a> {
        self.proposed_table.as_ref().unwrap_or(&self.active)
    }

    pub(super) fn proposed_record(&self, number: InodeNumber) -> Option<Inode> {
        let replaced = self.proposal.records.get(&number).copied();
        replaced.or_else(|| self.proposed().record(number)).filter(Inode::in_use)
    }

    pub(super) fn active_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        self.active.version(number, self.previous.as_ref())
    }

    pub(super) fn previous_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        let Some(previous) = &self.previous else { return Ok(None) };
        let mut version = previous.version(number, None)?;
        // A directory's entries are checked one by one, but any bytes can pass for a file's.
        if let Some(file) =
            version.as_mut().filter(|file| self.is_previous_overwritten && !file.record.is_dir())
        {
            file.own = self.active.marked_parts(&file.own);
        }
        Ok(version)
    }

    /// Whether the proposed files have exactly the inodes and blocks that the superblock counts.
    pub(super) fn adds_up(&self) -> bool {
        self.has_all_inodes && self.has_all_blocks
    }

    fn find_new_file_without_name(&self) -> Result<bool> {
        let nameless = self
            .proposed()
            .inodes
            .members()
            .map(InodeNumber)
            .filter(|&number| number != InodeNumber::ROOT && self.names_of(number) == 0);
        for number in nameless {
            let version =
                self.proposed().version(number, None)?.filter(|file| !file.record.is_dir());
            if let Some(file) = version
                && (self.previous_version(number)?.is_none()
                    || !self.is_same_file(number, &file)?)
            {
                return Ok(true);
            }
        }
        Ok(!self.has_all_inodes)
    }

    pub(super) fn names_of(&self, number: InodeNumber) -> u32 {
        self.names.get(&number).copied().unwrap_or(0)
    }

    fn add_up(&mut self) -> Result<()> {
        let proposed = self.proposed();
        let (mut inodes, mut blocks) = (proposed.inodes.clone(), proposed.all.owned.clone());
        for (number, record) in self.proposal.records.iter().filter(|(_, record)| record.in_use()) {
            inodes.insert(number.get());
            let walk = proposed.walk(&record.root)?;
            for run in walk.runs.iter().map(|run| run.blocks()).chain(walk.pointer_blocks()) {
                blocks.insert_range(run);
            }
        }
        let superblock = &proposed.view.superblock;
        let fits_bitmap =
            proposed.bitmap.as_ref().is_none_or(|marked| blocks.words().eq(marked.words()));
        let has_all_blocks = blocks.len() == superblock.counted_blocks().into()
            && fits_bitmap
            && proposed.all.shared.len() == 0;
        self.has_all_inodes = inodes.len() == superblock.counted_inodes().into();
        self.has_all_blocks = has_all_blocks;
        Ok(())
    }

    /// The directories of the active snapshot, as far as the snapshot or the repair names them.
    pub(super) fn directories(&self) -> BitSet {
        let replaced = self.proposal.records.iter().filter(|(_, record)| record.is_dir());
        let listed = self.active.directories.iter().chain(&self.proposed().directories);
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
        // The first proof: the active snapshot's own record names the block.
        let rest = without(runs, stated.as_ref().map_or(&[], |stated| &stated.own));
        if rest.is_empty() {
            return Ok(rest);
        }
        // The second: a block of the previous version that is still in use has kept its owner.
        let before = self.previous_version(number)?.map(|before| before.own).unwrap_or_default();
        let mut rest = without(&rest, &self.active.marked_parts(&before));
        // The third: a record from elsewhere is shown to be current. It cannot help a block that
        // the active record names too, since that one has just failed the first proof.
        let has_failed = stated.is_some_and(|stated| without(&rest, &stated.runs) != rest);
        if !has_failed && self.is_proposed_record_current(number) {
            rest.retain(|&run| self.has_other_owner(run, &before));
        }
        Ok(rest)
    }

    /// Whether a run is free or another file's. `before` are the file's own previous blocks.
    fn has_other_owner(&self, run: Run, before: &[Run]) -> bool {
        let was_anothers = |previous: &Inventory<'_>| {
            without(&[run], before).iter().any(|new| previous.intact.owned.intersects(new.blocks()))
        };
        self.active.calls_any_free(&[run])
            || self.active.intact.owned.intersects(run.blocks())
            || self.proposed().intact.shared.intersects(run.blocks())
            || self.previous.as_ref().is_some_and(was_anothers)
    }

    /// Whether it is proven that the inode record which the repair chose belongs to the active
    /// snapshot, and is not an older copy.
    pub(super) fn is_proposed_record_current(&self, number: InodeNumber) -> bool {
        let Some(proposed) = self.proposed_record(number) else { return false };
        let leaf = self.active.view.leaf_index(number);
        let in_table = self.proposed().any_record(number).filter(|record| {
            *record != Inode::unused() && record.root.pointers == proposed.root.pointers
        });
        if let Some(in_table) = in_table.filter(|_| self.is_leaf_current(leaf)) {
            // Pointers past the stated size may be left from long ago, and name a lost file's blocks.
            return proposed.root.size <= in_table.root.size || self.has_all_inodes;
        }
        let is_from_previous = self
            .previous
            .as_ref()
            .and_then(|previous| previous.record(number))
            .is_some_and(|before| before.root == proposed.root);
        // An older record names another file's blocks only if that file is missing too.
        !is_from_previous
            && self.active.bitmap.is_some()
            && proposed.root.size > 0
            && (self.adds_up() || self.only_lost_leaf == Some(leaf))
    }

    pub(super) fn is_leaf_current(&self, index: u64) -> bool {
        let stated = self.active.leaf(index);
        (stated.is_some() && stated == self.proposed().leaf(index))
            || u32::try_from(index).is_ok_and(|index| self.proved_leaves.contains(index))
    }

    /// The entries of a directory that are shown to be those of the active snapshot.
    pub(super) fn current_directory(&self, dir: InodeNumber) -> Result<Directory> {
        let (view, mut directory) = (self.active.view, Directory::default());
        let mut blocks = BTreeMap::new();
        let proposed = self.proposed_record(dir).filter(Inode::is_dir);
        // The content of a file whose mode is damaged holds no entries.
        let stated =
            self.active.record(dir).filter(|stated| stated.is_dir() && Some(*stated) != proposed);
        for record in stated.iter().chain(&proposed) {
            let runs = self.active.walk(&record.root)?.runs;
            let has_dot = runs.first().is_some_and(|run| dot_of(view, run.first) == Some(dir));
            if !has_dot && proposed.is_none() {
                continue;
            }
            let unproved = self.unproved(dir, &runs)?;
            blocks.extend(without(&runs, &unproved).into_iter().flat_map(Run::each_block));
            // Its `.` settles a first block that another file names too.
            if has_dot
                && self.active.record(dir).is_some()
                && let Some(&first) = runs.first()
                && !self.active.calls_any_free(&[first])
            {
                blocks.extend(first.each_block().take(1));
            }
            let is_whole = blocks.len() as u64 == view.block_size().blocks_for(record.root.size);
            directory.size = (has_dot && is_whole).then_some(record.root.size);
        }
        for &(index, block) in self.proposal.directory_blocks.get(&dir).into_iter().flatten() {
            let is_marked =
                self.active.bitmap.as_ref().is_some_and(|marked| marked.contains(block.get()));
            if is_marked && !self.proposed().all.owned.contains(block.get()) {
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
        let keeps_a_block = now.runs.iter().any(|&run| previous.has_in_use(run));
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
        Ok(match self.proposed().any_record(number).filter(|_| is_current) {
            _ if is_still_marked => false,
            Some(now) if now.in_use() => {
                before.is_some_and(|before| !before.record.has_birth_of(&now))
            }
            Some(now) if now != Inode::unused() => true,
            // Some units zero a deleted inode, and so does damage. Only the count tells.
            _ => self.has_all_inodes && self.proposed_record(number).is_none(),
        })
    }
}
