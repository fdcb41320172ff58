//! The members of an archive as files that containers can open.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::sync::{Arc, Mutex};

use super::Member;
use crate::bytes::lock;
use crate::container::folder::{Folder, Location};
use crate::device::Device;
use crate::{Error, Result};

/// Unpacks members on demand, and records which were used and which are damaged.
pub(super) struct Members {
    pub by_path: BTreeMap<String, Member>,
    unpacked: Mutex<BTreeMap<String, Arc<dyn Device>>>,
    damage: Mutex<BTreeMap<String, Error>>,
    opened: Mutex<BTreeSet<String>>,
}

impl Members {
    pub fn new(by_path: BTreeMap<String, Member>) -> Arc<Self> {
        let (unpacked, damage, opened) = Default::default();
        Arc::new(Self { by_path, unpacked, damage, opened })
    }

    pub fn device(&self, path: &str) -> Result<Arc<dyn Device>> {
        if let Some(device) = lock(&self.unpacked).get(path) {
            return Ok(Arc::clone(device));
        }
        let Some(member) = self.by_path.get(path) else {
            fail!(NotFound, "the archive has no member \"{path}\"");
        };
        let unpacked = (member.unpack)()?;
        lock(&self.damage).extend(unpacked.damage.map(|damage| (path.to_owned(), damage)));
        lock(&self.unpacked).insert(path.to_owned(), Arc::clone(&unpacked.device));
        Ok(unpacked.device)
    }

    /// Forgets a member that was examined. Its index or temporary file is freed unless it is in use.
    pub fn release(&self, path: &str) {
        lock(&self.unpacked).remove(path);
    }

    /// The members that containers have opened as their other files since the last call.
    pub fn take_opened(&self) -> BTreeSet<String> {
        std::mem::take(&mut lock(&self.opened))
    }

    pub fn take_damage(&self) -> BTreeMap<String, Error> {
        std::mem::take(&mut lock(&self.damage))
    }

    pub fn location(self: &Arc<Self>, path: &str) -> Location {
        let (prefix, name) = path.split_at(path.rfind('/').map_or(0, |at| at.saturating_add(1)));
        let folder = Directory { members: Arc::clone(self), prefix: prefix.to_owned() };
        Location { folder: Arc::new(folder), name: name.into() }
    }
}

/// One directory of an archive.
struct Directory {
    members: Arc<Members>,
    /// Empty, or with a final slash.
    prefix: String,
}

impl Directory {
    fn path_of(&self, name: &OsStr) -> String {
        format!("{}{}", self.prefix, name.to_string_lossy())
    }
}

impl Folder for Directory {
    fn names(&self) -> Result<Vec<OsString>> {
        let later = self.members.by_path.range(self.prefix.clone()..);
        let below = later.map_while(|(path, _)| path.strip_prefix(&self.prefix));
        Ok(below.filter(|name| !name.contains('/')).map(OsString::from).collect())
    }

    fn resolve(&self, name: &OsStr) -> Result<Option<OsString>> {
        let name = OsString::from(super::safe_path(name.as_encoded_bytes()));
        let is_here = !name.as_encoded_bytes().contains(&b'/');
        Ok((is_here && self.members.by_path.contains_key(&self.path_of(&name))).then_some(name))
    }

    fn open(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        lock(&self.members.opened).insert(self.path_of(name));
        self.peek(name)
    }

    fn peek(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        self.members.device(&self.path_of(name))
    }
}
