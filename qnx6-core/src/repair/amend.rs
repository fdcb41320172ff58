//! The changes that the audit asks of a repair, and how the commit makes them.

use std::collections::BTreeMap;

use super::ledger::Ledger;
use crate::Result;
use crate::format::{Inode, InodeNumber, Root};
use crate::write::InodeEditor;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Name {
    pub dir: InodeNumber,
    pub name: Vec<u8>,
}

/// A file of the previous snapshot that comes back in a new inode.
#[derive(Debug)]
pub(super) struct Reinstated {
    pub record: Inode,
    names: Vec<Name>,
}

#[derive(Debug, Default)]
pub(super) struct Amendments {
    /// Names to remove. A file that loses its last one goes to `/lost+found`.
    pub unlinked: Vec<Name>,
    /// Names to add for inodes that are there.
    pub linked: Vec<(Name, InodeNumber)>,
    /// Files to mark as doubtful in `/lost+found`, each with the name that it had.
    pub doubtful: BTreeMap<InodeNumber, Vec<u8>>,
    /// Records of the previous snapshot that come back under their own numbers.
    pub restored: BTreeMap<InodeNumber, Inode>,
    /// By their numbers in the previous snapshot.
    pub reinstated: BTreeMap<InodeNumber, Reinstated>,
}

impl Amendments {
    pub fn is_empty(&self) -> bool {
        self.unlinked.is_empty()
            && self.linked.is_empty()
            && self.doubtful.is_empty()
            && self.restored.is_empty()
            && self.reinstated.is_empty()
    }

    /// A directory comes back empty, and the next audit asks for each of its names.
    pub fn restore(&mut self, number: InodeNumber, mut record: Inode) {
        if record.is_dir() {
            record.root = Root::EMPTY;
        }
        self.restored.insert(number, record);
    }

    /// Gives a name the file that it had in the previous snapshot. A directory needs its own number.
    pub fn reinstate(&mut self, name: Name, number: InodeNumber, record: Inode) {
        if record.is_dir() {
            self.restore(number, record);
            self.linked.push((name, number));
        } else {
            self.reinstated
                .entry(number)
                .or_insert(Reinstated { record, names: Vec::new() })
                .names
                .push(name);
        }
    }

    pub fn extend(&mut self, more: Self) {
        self.unlinked.extend(more.unlinked);
        self.linked.extend(more.linked);
        self.doubtful.extend(more.doubtful);
        self.restored.extend(more.restored);
        for (number, Reinstated { record, names }) in more.reinstated {
            names.into_iter().for_each(|name| self.reinstate(name, number, record));
        }
    }

    /// Changes the names. The directories must be sound, and the records restored already.
    pub fn apply(&self, change: &mut InodeEditor, ledger: &mut Ledger) -> Result<()> {
        for Name { dir, name } in &self.unlinked {
            if change.view().listing(*dir)?.find(name).is_some() {
                change.checked_inodes.insert(dir.get());
                change.remove_entry(*dir, name)?;
            }
        }
        for (name, number) in &self.linked {
            link(change, name, *number)?;
        }
        for Reinstated { record, names } in self.reinstated.values() {
            let number = change.take_inode()?;
            ledger.created.insert(number.get());
            change.put_inode(number, record)?;
            names.iter().try_for_each(|name| link(change, name, number))?;
        }
        Ok(())
    }
}

fn link(change: &mut InodeEditor, Name { dir, name }: &Name, number: InodeNumber) -> Result<()> {
    if change.view().listing(*dir)?.find(name).is_some() {
        return Ok(());
    }
    change.checked_inodes.insert(dir.get());
    change.add_entry(*dir, name, number)?;
    if change.view().inode(number)?.is_dir() { change.set_parent(number, *dir) } else { Ok(()) }
}
