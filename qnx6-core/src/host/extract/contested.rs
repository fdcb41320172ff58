//! Finds siblings that differ only in case, in Unicode form or in final dots and spaces.

use std::hash::{BuildHasher, RandomState};

use super::batch::Step;
use super::dirs::{DirId, Dirs};
use super::names::folded;

/// The names of a batch that some filesystem would take for that of a sibling.
pub(super) struct Contested {
    sorted: Vec<u64>,
    hasher: RandomState,
}

impl Contested {
    pub fn among(dirs: &Dirs, steps: &[Step]) -> Self {
        let mut contested = Self { sorted: Vec::new(), hasher: RandomState::new() };
        let keys = steps.iter().filter_map(|step| match step {
            Step::Dir(id) => Some(contested.key(dirs.get(*id).parent, &dirs.get(*id).name)),
            Step::Leaf(leaf) => Some(contested.key(leaf.dir, &leaf.name)),
            Step::Damage(_) => None,
        });
        let mut keys: Vec<u64> = keys.collect();
        keys.sort_unstable();
        let repeated = keys.chunk_by(u64::eq).filter_map(|equal| equal.get(1).copied());
        contested.sorted = repeated.collect();
        contested
    }

    fn key(&self, dir: DirId, name: &[u8]) -> u64 {
        self.hasher.hash_one((dir, folded(name)))
    }

    pub fn includes(&self, dir: DirId, name: &[u8]) -> bool {
        !self.sorted.is_empty() && self.sorted.binary_search(&self.key(dir, name)).is_ok()
    }
}
