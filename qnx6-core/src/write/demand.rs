//! Adds up what a new volume must hold, for every block size at once.

use std::collections::BTreeMap;

use crate::format::{BlockSize, MAX_SIZE, Root, entry};

/// What a new volume must have room for.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    blocks: BTreeMap<BlockSize, u64>,
    inodes: u64,
    long_names: u64,
    bytes: u64,
}

impl Demand {
    /// Counts a file or a symbolic link of `len` bytes, or a FIFO of none.
    pub fn add_file(&mut self, len: u64) {
        self.bytes = self.bytes.saturating_add(len);
        self.add_tree(len);
    }

    /// Counts a directory with so many entries.
    pub fn add_dir(&mut self, entries: u64) {
        let slots = u32::try_from(entries.saturating_add(2));
        self.add_tree(slots.map_or(MAX_SIZE, entry::offset));
    }

    /// Counts a name, which takes a block of its own if it is long.
    pub fn add_name(&mut self, name: &[u8]) {
        self.long_names =
            self.long_names.saturating_add((name.len() > entry::MAX_SHORT_NAME).into());
    }

    /// The sum of the files' sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn add_tree(&mut self, len: u64) {
        self.inodes = self.inodes.saturating_add(1);
        for size in BlockSize::all() {
            let blocks = self.blocks.entry(size).or_default();
            *blocks = blocks.saturating_add(Root::blocks_to_store(size, len));
        }
    }

    pub(super) fn inodes(&self) -> u64 {
        self.inodes
    }

    pub(super) fn blocks(&self, size: BlockSize) -> u64 {
        let names = u32::try_from(self.long_names).map_or(MAX_SIZE, |names| size.bytes(names));
        let files = self.blocks.get(&size).copied().unwrap_or(0);
        files.saturating_add(Root::blocks_to_store(size, names))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pointer_blocks_dots_and_long_names_count() {
        let mut demand = Demand::default();
        demand.add_file(17 * 1024);
        demand.add_dir(31);
        [27, 28].map(|len| vec![b'n'; len]).iter().for_each(|name| demand.add_name(name));
        assert_eq!(demand.blocks(BlockSize::KIB_1), (17 + 1) + 2 + 1);
        assert_eq!(demand.blocks(BlockSize::KIB_4), 5 + 1 + 1);
        assert_eq!((demand.inodes(), demand.bytes()), (2, 17 * 1024));
    }
}
