//! Finds the active blocks of a directory whose inode is lost, among the blocks that have no owner.
//!
//! A changed block is a copy of its older self, and removed entries keep their names, so it still
//! starts with the same name. Two blocks that start alike prove nothing, and neither is used.

use std::collections::HashMap;

use super::copies::Copies;
use crate::format::entry::{self, Name};
use crate::format::{BlockNumber, InodeNumber};
use crate::read::View;
use crate::tree::BitSet;

pub(super) struct Successors {
    first_blocks: HashMap<InodeNumber, Option<BlockNumber>>,
    by_first_name: HashMap<entry::Raw, Option<BlockNumber>>,
}

/// An entry without its inode number, which a removal clears.
fn name_of(raw: &entry::Raw, view: &View) -> entry::Raw {
    let mut name = *raw;
    entry::set_inode(&mut name, InodeNumber::NONE, view.order());
    name
}

impl Successors {
    pub fn find(view: &View, copies: &Copies) -> Self {
        let (mut first_blocks, mut by_first_name) = (HashMap::new(), HashMap::new());
        let leaked = copies.marked.words().flat_map(|(index, bits)| {
            BitSet::runs_of_word(index, bits & !copies.owned.word(index))
        });
        for block in leaked.flatten().map(BlockNumber) {
            let mut raw = [0; entry::SIZE];
            if view.blocks.read(block, 0, &mut raw).is_err() {
                continue;
            }
            let found = match entry::decode(&raw, view.order()) {
                (inode, _) if inode.get() > view.superblock.inodes => continue,
                (inode, Name::Short(b".")) => first_blocks.entry(inode).or_insert(Some(block)),
                (_, Name::Short(name)) if !entry::is_legal_name(name) => continue,
                (_, Name::Short(_) | Name::Long { .. }) => {
                    by_first_name.entry(name_of(&raw, view)).or_insert(Some(block))
                }
                _ => continue,
            };
            found.take_if(|first| *first != block);
        }
        Self { first_blocks, by_first_name }
    }

    pub fn first_block_of(&self, dir: InodeNumber) -> Option<BlockNumber> {
        *self.first_blocks.get(&dir)?
    }

    /// The block that has most of an older block's names in their places.
    pub fn of(&self, view: &View, older: BlockNumber) -> Option<BlockNumber> {
        let before = view.blocks.cached(older).ok()?;
        let (old_entries, _) = before.as_chunks();
        let block = (*self.by_first_name.get(&name_of(old_entries.first()?, view))?)?;
        let now = view.blocks.cached(block).ok()?;
        let (new_entries, _) = now.as_chunks();
        let used = old_entries.iter().zip(new_entries).filter(|(old, _)| **old != [0; entry::SIZE]);
        let (same, changed): (Vec<_>, Vec<_>) =
            used.partition(|(old, new)| name_of(old, view) == name_of(new, view));
        (same.len() > changed.len()).then_some(block)
    }
}
