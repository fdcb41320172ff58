//! The folders above the volumes of a mount: its top, and those on the way to `disk.img/p5`.

use std::collections::HashMap;

use fuser::INodeNo;

use crate::namespace::{NamedVolume, Namespace};

/// Their nodes are numbered from the top's, which is 1.
pub(crate) struct Folders {
    entries: HashMap<INodeNo, Vec<(String, INodeNo)>>,
    parents: HashMap<INodeNo, INodeNo>,
}

impl Folders {
    pub fn of(volumes: &[NamedVolume]) -> Self {
        let entries = HashMap::from([(INodeNo::ROOT, Vec::new())]);
        let mut folders = Self { entries, parents: HashMap::new() };
        for (index, volume) in volumes.iter().enumerate() {
            let mut names = volume.folder.split('/');
            let own_name = names.next_back().unwrap_or_default();
            let parent = names.fold(INodeNo::ROOT, |parent, name| folders.enter(parent, name));
            folders.add(parent, own_name, Namespace::volume_root(index));
        }
        folders
    }

    /// The folder of this name, which is added if it is new.
    fn enter(&mut self, parent: INodeNo, name: &str) -> INodeNo {
        let mut siblings = self.entries(parent).into_iter().flatten();
        if let Some(&(_, node)) =
            siblings.find(|(own, node)| own == name && self.entries.contains_key(node))
        {
            return node;
        }
        let node = INodeNo(self.entries.len() as u64 + 1);
        self.entries.insert(node, Vec::new());
        self.add(parent, name, node);
        node
    }

    fn add(&mut self, parent: INodeNo, name: &str, node: INodeNo) {
        self.entries.entry(parent).or_default().push((name.to_owned(), node));
        self.parents.insert(node, parent);
    }

    pub fn entries(&self, node: INodeNo) -> Option<&[(String, INodeNo)]> {
        self.entries.get(&node).map(Vec::as_slice)
    }

    pub fn parent(&self, node: INodeNo) -> INodeNo {
        self.parents.get(&node).copied().unwrap_or(INodeNo::ROOT)
    }
}
