//! The long-name tree. A freed slot is an unused pointer, and the next long name fills it.

use std::ops::Range;

use super::InodeEditor;
use super::store::Zone;
use crate::Result;
use crate::format::entry;
use crate::tree::{Blocks, RunLocation};

impl InodeEditor {
    fn free_name_slots(&mut self) -> Result<&mut Vec<Range<u64>>> {
        if self.free_names.is_none() {
            let holes = self.holes(&self.view().superblock.long_names);
            self.free_names = Some(holes.map_err(|error| error.within("the long-name tree"))?);
        }
        Ok(self.free_names.get_or_insert_default())
    }

    /// Stores a name, and returns its index.
    pub(crate) fn add_long_name(&mut self, name: &[u8]) -> Result<u32> {
        let (size, order) = (self.view().block_size(), self.view().order());
        let mut root = self.view().superblock.long_names;
        let free = self.free_name_slots()?;
        let reused = free.last_mut().and_then(Iterator::next);
        free.pop_if(|range| range.is_empty());
        let index = reused.unwrap_or(size.blocks_for(root.size));
        let Ok(stored_index) = u32::try_from(index) else {
            fail!(Corrupt, "the long-name tree claims {} bytes", root.size);
        };
        let Some(record) = entry::encode_long_name(name, order) else {
            fail!(
                InvalidInput,
                "the name has {} bytes, and the limit is {}",
                name.len(),
                entry::MAX_NAME
            );
        };
        self.store.grow(&mut root, size.end_of_block(size.bytes(index)))?;
        let block = self.store.edit_leaf(&mut root, index, Zone::Data)?;
        block.fill(0);
        *Blocks::record_mut(block, 0)? = record;
        self.store.view.superblock.long_names = root;
        Ok(stored_index)
    }

    pub(super) fn free_long_name(&mut self, index: u32) -> Result<()> {
        let (index, mut root) = (u64::from(index), self.view().superblock.long_names);
        self.free_name_slots()?;
        if !matches!(self.view().tree(&root)?.run_at(index, 1).place, RunLocation::Stored(_)) {
            fail!(Corrupt, "two entries share long name {index}");
        }
        self.store.map(&mut root, index, None, 1)?;
        self.store.view.superblock.long_names = root;
        self.free_name_slots()?.push(index..index.saturating_add(1));
        Ok(())
    }

    /// Cuts the freed slots off the end of the tree.
    pub(super) fn trim_long_names(&mut self) -> Result<()> {
        let Some(mut free) = self.free_names.take() else { return Ok(()) };
        let (size, mut root) = (self.view().block_size(), self.view().superblock.long_names);
        let mut len = size.blocks_for(root.size);
        free.sort_unstable_by_key(|range| range.start);
        while let Some(range) = free.pop_if(|range| range.end >= len) {
            len = range.start;
        }
        if len < size.blocks_for(root.size) {
            self.store.shrink(&mut root, size.bytes(len))?;
            self.store.view.superblock.long_names = root;
        }
        self.free_names = Some(free);
        Ok(())
    }
}
