//! Compares the names of one directory: in the active snapshot, in the previous one, and after the
//! repair.

use std::collections::BTreeSet;

use super::Audit;
use super::directory::{Directory, Link};
use super::version::{Run, Version};
use crate::Result;
use crate::format::InodeNumber;
use crate::repair::Effect;
use crate::repair::amend::Name;

/// One name, and the inode that it stands for at each of the three times.
struct Row {
    name: Name,
    active: Option<Link>,
    /// `None` too if the last commit is shown to have removed the name.
    previous: Option<InodeNumber>,
    after: Option<InodeNumber>,
}

impl Row {
    fn active_inode(&self) -> Option<InodeNumber> {
        self.active.map(|link| link.inode)
    }
}

impl Audit<'_> {
    pub(super) fn compare_directory(&mut self, dir: InodeNumber) -> Result<()> {
        let evidence = self.evidence;
        let (active, mut after) = (evidence.current_directory(dir)?, Directory::default());
        let survivor = self.surviving_version(dir)?.filter(|version| version.record.is_dir());
        if let Some(survivor) = &survivor {
            // A directory's new blocks are written in a rehearsal, so they are read where they are.
            for (index, block) in
                self.after.walk(&survivor.record.root)?.runs.into_iter().flat_map(Run::each_block)
            {
                after.add_block(self.after.view, index, block);
            }
        }
        let previous = match survivor.is_some() && !evidence.is_deleted(dir)? {
            true => evidence.previous_directory(dir)?,
            false => Directory::default(),
        };
        let names: BTreeSet<&Vec<u8>> = [&active, &previous, &after]
            .into_iter()
            .flat_map(|listed| listed.links.keys())
            .collect();
        for name in names {
            let (now, before) = (active.links.get(name).copied(), previous.links.get(name));
            let repaired = after.links.get(name).map(|link| link.inode);
            let mut row = Row {
                name: Name { dir, name: name.clone() },
                active: now,
                previous: None,
                after: repaired,
            };
            if let Some(before) = before.filter(|before| before.is_verified) {
                let is_restored = repaired == Some(before.inode);
                let is_removed = now.is_none()
                    && (active.accounts_for(before.slot)
                        || self.has_lost_its_name(before.inode)?);
                row.previous = (is_restored || !is_removed).then_some(before.inode);
            }
            self.compare_name(&row)?;
        }
        Ok(())
    }

    /// Whether a file's own inode shows that a name of it, whose slot is lost, was removed.
    fn has_lost_its_name(&self, number: InodeNumber) -> Result<bool> {
        let was_dir =
            self.evidence.previous_version(number)?.is_some_and(|before| before.record.is_dir());
        // A program that saves a file often gives the old name to a new inode.
        let may_be_replaced = !was_dir && self.evidence.has_new_file_without_name;
        Ok(!may_be_replaced && (self.evidence.is_deleted(number)? || self.has_all_names(number)))
    }

    /// How many names an inode should have, by its record in the active snapshot.
    fn stated_names(&self, number: InodeNumber) -> Option<u32> {
        let record = self.evidence.proposed_record(number)?;
        Some(if record.is_dir() {
            (number != InodeNumber::ROOT).into()
        } else {
            record.links.into()
        })
    }

    fn has_all_names(&self, number: InodeNumber) -> bool {
        let is_named_enough = |stated: u32| self.evidence.names_of(number) >= stated.max(1);
        self.evidence.active.inodes.contains(number.get())
            && self.stated_names(number).is_some_and(is_named_enough)
    }

    /// Whether more entries name an inode than it counts, so that one of them is damage.
    fn has_too_many_names(&self, number: InodeNumber) -> bool {
        self.stated_names(number).is_some_and(|stated| self.evidence.names_of(number) > stated)
    }

    fn compare_name(&mut self, row: &Row) -> Result<()> {
        let is_file = |number: &InodeNumber| {
            self.after.record(*number).is_some_and(|record| !record.is_dir())
        };
        let named = row.active_inode().or(row.previous).into_iter().chain(row.after);
        let possible_dirs: Vec<InodeNumber> = named.filter(|number| !is_file(number)).collect();
        possible_dirs.into_iter().for_each(|number| self.paths.add_directory(number, &row.name));
        if let Some(link) = row.active.filter(|link| self.readable.contains(link.inode.get())) {
            let is_kept = row.after == Some(link.inode);
            if self.harmed.contains(link.inode.get())
                || !(is_kept || self.may_lose_name(link, row.name.dir))
            {
                self.verdict.is_rejected = true;
                self.paths
                    .add_at_risk(&row.name, if is_kept { Effect::Older } else { Effect::Dropped });
                return Ok(());
            }
        }
        match row.after {
            Some(number)
                if row.active_inode() == row.after && self.current.contains(number.get()) =>
            {
                Ok(())
            }
            Some(number) => self.compare_content(row, number),
            None => self.compare_missing(row),
        }
    }

    /// Whether an entry that can be read is itself the damage.
    fn may_lose_name(&self, link: Link, dir: InodeNumber) -> bool {
        // A ring of directories that the root does not lead to must be cut somewhere.
        !link.is_verified || self.has_too_many_names(link.inode) || self.lies_below(dir, link.inode)
    }

    /// Whether a directory is another one or lies below it, after the repair.
    fn lies_below(&self, dir: InodeNumber, ancestor: InodeNumber) -> bool {
        let parent = |&dir: &InodeNumber| {
            self.after.view.listing(dir).ok()?.parent.filter(|&parent| parent != dir)
        };
        std::iter::successors(Some(dir), parent)
            .take(crate::limits::DEPTH)
            .any(|dir| dir == ancestor)
    }

    /// A directory's name that the active snapshot does not show may be from another's block.
    fn compare_directory_name(&mut self, row: &Row, number: InodeNumber) {
        let is_new = self.ledger.created.contains(number.get())
            || self.ledger.reconnected.contains_key(&number);
        if is_new || row.active_inode() == Some(number) || number == InodeNumber::BOOT {
            return;
        }
        if self.evidence.names_of(number) > 0 && row.previous != Some(number) {
            self.paths.add_at_risk(&row.name, Effect::Doubtful);
            self.verdict.amendments.unlinked.push(row.name.clone());
        } else {
            self.report(row, Effect::Older);
        }
    }

    /// The version that the previous snapshot can give of a name's file.
    fn older_version(&self, row: &Row) -> Result<Option<Version>> {
        let Some(number) = row.previous else { return Ok(None) };
        // What is left of a directory is worth having, since each of its names is judged alone.
        let older = self
            .evidence
            .previous_version(number)?
            .filter(|older| older.is_sound() || older.record.is_dir());
        // Where both snapshots have the same record, they have the same damage.
        let stated =
            self.evidence.active.record(number).filter(|_| !self.readable.contains(number.get()));
        Ok(older.filter(|older| stated.is_none_or(|stated| stated != older.record)))
    }

    fn compare_content(&mut self, row: &Row, number: InodeNumber) -> Result<()> {
        let is_new_name = row.active.is_none() && row.previous.is_none();
        let Some(after) = self.repaired_version(number)?.filter(|after| !after.record.is_dir())
        else {
            self.compare_directory_name(row, number);
            return Ok(());
        };
        if is_new_name && self.ledger.reconnected.contains_key(&number) {
            return Ok(());
        }
        let is_its_inode = !self.ledger.created.contains(number.get())
            && (row.active_inode() == Some(number)
                || (row.previous == Some(number) && self.evidence.is_same_file(number, &after)?));
        if is_its_inode && self.current.contains(number.get()) {
            // The content is current, but the last commit may have removed this name.
            if row.active.is_none() {
                self.report(row, Effect::Older);
            }
            return Ok(());
        }
        let older = self.older_version(row)?;
        if older.as_ref().is_some_and(|older| after.has_content_of(older) && after.is_whole) {
            self.report(row, Effect::Older);
            return Ok(());
        }
        let is_own = after.runs.is_empty()
            || (is_its_inode && self.evidence.unproved(number, &after.runs)?.is_empty())
            || row.previous.map_or(Ok(false), |before| self.is_previous_content(before, &after))?;
        if is_own && older.is_none() {
            let is_damaged = !after.is_whole || self.evidence.active.record(number).is_some();
            self.report(row, if is_damaged { Effect::Incomplete } else { Effect::Older });
            return Ok(());
        }
        self.paths
            .add_at_risk(&row.name, if is_own { Effect::Incomplete } else { Effect::Doubtful });
        self.verdict.amendments.unlinked.push(row.name.clone());
        if !is_own {
            self.mark_doubtful(number, &row.name.name);
        }
        if let (Some(older), Some(number)) = (older, row.previous) {
            self.verdict.amendments.reinstate(row.name.clone(), number, older.record);
        }
        Ok(())
    }

    fn compare_missing(&mut self, row: &Row) -> Result<()> {
        if row.active.is_none() && row.previous.is_none() {
            return Ok(());
        }
        if self.ask_for_active_name(row)
            || self.ask_for_previous_name(row)?
            || self.ask_for_previous_inode(row)?
        {
            self.paths.add_at_risk(&row.name, Effect::Dropped);
            return Ok(());
        }
        let is_doubtful = row
            .active_inode()
            .or(row.previous)
            .is_some_and(|number| self.ledger.doubtful.contains(number.get()));
        self.report(row, if is_doubtful { Effect::Doubtful } else { Effect::Dropped });
        Ok(())
    }

    /// Asks for a directory's current name back, if it went to `/lost+found`. Says whether it did.
    fn ask_for_active_name(&mut self, row: &Row) -> bool {
        let is_set_aside = |number: &InodeNumber| {
            self.ledger.reconnected.contains_key(number)
                && !self.ledger.doubtful.contains(number.get())
                && self.after.record(*number).is_some_and(|record| record.is_dir())
                && !self.lies_below(row.name.dir, *number)
        };
        let wanted =
            row.active.filter(|link| link.is_verified).map(|link| link.inode).filter(is_set_aside);
        self.verdict.amendments.linked.extend(wanted.map(|number| (row.name.clone(), number)));
        wanted.is_some()
    }

    /// Asks for a missing name back, if the previous snapshot can give its file. Says whether it did.
    fn ask_for_previous_name(&mut self, row: &Row) -> Result<bool> {
        // An entry that both snapshots have, for an inode in use, was dropped as damage.
        let is_damage = |number: &InodeNumber| {
            row.active_inode() == Some(*number)
                && self.evidence.active.inodes.contains(number.get())
        };
        let Some(number) = row.previous.filter(|number| !is_damage(number)) else {
            return Ok(false);
        };
        let survivor = self.surviving_version(number)?;
        let can_link = match &survivor {
            // The name stands for another inode now.
            _ if row.active_inode().is_some_and(|now| now != number) => false,
            Some(dir) if dir.record.is_dir() => {
                self.ledger.reconnected.contains_key(&number)
                    && !self.ledger.doubtful.contains(number.get())
            }
            Some(file) => {
                self.current.contains(number.get()) && self.evidence.is_same_file(number, file)?
            }
            None => false,
        };
        let older = self.older_version(row)?;
        if can_link {
            self.verdict.amendments.linked.push((row.name.clone(), number));
        } else if let Some(older) =
            older.filter(|older| !older.record.is_dir() || survivor.is_none())
        {
            self.verdict.amendments.reinstate(row.name.clone(), number, older.record);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A live entry names an inode that is lost. The file that had its number before may have been
    /// renamed or may be another, so it is kept as doubtful. Says whether there is one.
    fn ask_for_previous_inode(&mut self, row: &Row) -> Result<bool> {
        let Some(number) = row.active_inode() else { return Ok(false) };
        if self.surviving_version(number)?.is_some() || self.evidence.is_deleted(number)? {
            return Ok(false);
        }
        let Some(older) = self.evidence.previous_version(number)?.filter(Version::is_sound) else {
            return Ok(false);
        };
        self.verdict.amendments.restore(number, older.record);
        self.verdict.amendments.unlinked.push(row.name.clone());
        self.mark_doubtful(number, &row.name.name);
        Ok(true)
    }

    fn report(&mut self, row: &Row, effect: Effect) {
        let had_the_name =
            row.active_inode().or(row.previous).filter(|&number| row.after != Some(number));
        let kept_as = had_the_name.and_then(|number| self.ledger.reconnected.get(&number));
        self.paths.add_affected(&row.name, effect, kept_as.cloned());
    }
}
