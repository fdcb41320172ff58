//! Changes pointer trees: copies the path to a leaf, and adds and removes levels.
//!
//! Afterwards a tree has the fewest levels that fit its size, and the pointers past its end are
//! marked as unused.

use crate::Result;
use crate::bytes::to_usize;
use crate::format::{BlockNumber, Pointer, ROOT_POINTERS, Root, UNUSED};
use crate::span::Span;
use crate::tree::{Flow, RunLocation};
use crate::write::store::{Store, Zone};

/// What holds a row of pointers: a pointer block, or with `None` the root.
type Holder = Option<BlockNumber>;

impl Store {
    /// The slot in a holder of the pointer that leads to block `index` of the content.
    fn slot(&self, holder: Holder, index: u64, level: u8) -> usize {
        let size = self.view.block_size();
        if holder.is_some() {
            size.slot(index, level)
        } else {
            to_usize(index >> size.reach_shift(level))
        }
    }

    fn pointers(&self, root: &Root, holder: Holder, slot: usize, most: usize) -> Result<Vec<u32>> {
        Ok(match holder {
            None => root.pointers.iter().copied().skip(slot).take(most).collect(),
            Some(block) => self
                .view
                .order()
                .pointers(&self.view.blocks.cached(block)?, slot)
                .take(most)
                .collect(),
        })
    }

    fn pointer(&self, root: &Root, holder: Holder, slot: usize) -> Result<Pointer> {
        let raw = match holder {
            None => root.pointers.get(slot).copied(),
            Some(block) => {
                self.view.order().pointers(&self.view.blocks.cached(block)?, slot).next()
            }
        };
        raw.map(Pointer::from).ok_or_else(|| error!(Corrupt, "a pointer tree has no slot {slot}"))
    }

    fn set_pointers(
        &mut self,
        root: &mut Root,
        holder: Holder,
        slot: usize,
        new: impl IntoIterator<Item = u32>,
    ) -> Result<()> {
        let order = self.view.order();
        match holder {
            None => root.pointers.iter_mut().skip(slot).zip(new).for_each(|(old, new)| *old = new),
            Some(block) => order.set_pointers(self.edit(block)?, slot, new),
        }
        Ok(())
    }

    /// Returns a writable copy of the block that a pointer names. A hole becomes a new block,
    /// filled with `blank`.
    fn writable_child(
        &mut self,
        root: &mut Root,
        holder: Holder,
        slot: usize,
        zone: Zone,
        blank: u8,
    ) -> Result<BlockNumber> {
        let old = self.pointer(root, holder, slot)?;
        let new = match (old, zone) {
            (Pointer::Block(block), _) => self.copy_on_write(block, zone)?,
            (Pointer::Hole, Zone::Data) => self.new_block(blank)?,
            (Pointer::Hole, Zone::System) => fail!(Corrupt, "a system tree lacks a block"),
        };
        if old != Pointer::Block(new) {
            self.set_pointers(root, holder, slot, [new.get()])?;
        }
        Ok(new)
    }

    /// Makes the pointer blocks above block `index` writable, down to level `lowest`.
    fn writable_path(
        &mut self,
        root: &mut Root,
        index: u64,
        lowest: u8,
        zone: Zone,
    ) -> Result<Holder> {
        let mut holder = None;
        for level in (lowest..=root.levels).skip(1).rev() {
            let slot = self.slot(holder, index, level);
            holder = Some(self.writable_child(root, holder, slot, zone, 0xFF)?);
        }
        Ok(holder)
    }

    /// The bytes of block `index` of the content, ready to be changed.
    pub fn edit_leaf(&mut self, root: &mut Root, index: u64, zone: Zone) -> Result<&mut [u8]> {
        let holder = self.writable_path(root, index, 0, zone)?;
        let leaf = self.writable_child(root, holder, self.slot(holder, index, 0), zone, 0)?;
        self.edit(leaf)
    }

    /// Points `count` blocks of content at a run, or at nothing, and frees what was there.
    pub fn map(
        &mut self,
        root: &mut Root,
        index: u64,
        mut first: Option<BlockNumber>,
        count: u64,
    ) -> Result<()> {
        let mut rest = Span::between(index, index.saturating_add(count));
        while !rest.is_empty() {
            let index = rest.start();
            let holder = self.writable_path(root, index, 0, Zone::Data)?;
            let slot = self.slot(holder, index, 0);
            let old = self.pointers(root, holder, slot, to_usize(rest.len()))?;
            if old.is_empty() {
                fail!(Corrupt, "block {index} is beyond the pointer tree");
            }
            for &pointer in &old {
                if let Pointer::Block(block) = Pointer::from(pointer) {
                    self.release(block.span(1))?;
                }
            }
            let done = old.len() as u64;
            let new = (0..done).map(|step| first.map_or(UNUSED, |first| first.plus(step).get()));
            self.set_pointers(root, holder, slot, new)?;
            first = first.map(|first| first.plus(done));
            rest = rest.skip(done);
        }
        Ok(())
    }

    /// Enlarges a tree with holes, which the caller fills.
    pub fn grow(&mut self, root: &mut Root, size: u64) -> Result<()> {
        let block_size = self.view.block_size();
        if block_size.blocks_for(size) > block_size.blocks_for(root.size) {
            self.clear_tail(root)?;
        }
        for levels in (root.levels..=Root::levels_for(block_size, size)).skip(1) {
            if root.pointers != Root::EMPTY.pointers {
                let block = self.new_block(0xFF)?;
                let old = std::mem::replace(&mut root.pointers, Root::EMPTY.pointers);
                self.set_pointers(root, Some(block), 0, old)?;
                self.set_pointers(root, None, 0, [block.get()])?;
            }
            root.levels = levels;
        }
        root.size = root.size.max(size);
        Ok(())
    }

    /// Cuts a tree to `size` bytes and to the smallest level that holds them.
    pub fn shrink(&mut self, root: &mut Root, size: u64) -> Result<()> {
        let block_size = self.view.block_size();
        let keep = block_size.blocks_for(size);
        let mut spans = Vec::new();
        self.view.tree(root)?.visit(&mut |node| {
            let (kept, cut) = (node.indexes().before(keep).len(), node.indexes().after(keep).len());
            match node.place {
                _ if cut == 0 => return Flow::Skip,
                RunLocation::Stored(block) if !node.is_pointers => {
                    spans.push(block.plus(kept).span(cut));
                }
                RunLocation::Stored(block) if kept == 0 => spans.push(block.span(1)),
                _ => {}
            }
            Flow::Continue
        });
        spans.into_iter().try_for_each(|span| self.release(span))?;
        root.size = size;
        let fewest = if keep > 0 { Root::levels_for(block_size, size) } else { root.levels };
        for levels in (fewest..root.levels).rev() {
            if let Pointer::Block(block) = self.pointer(root, None, 0)? {
                let children = self.pointers(root, Some(block), 0, ROOT_POINTERS)?;
                self.set_pointers(root, None, 0, children)?;
                self.release(block.span(1))?;
            } else {
                root.pointers = Root::EMPTY.pointers;
            }
            root.levels = levels;
        }
        self.clear_tail(root)
    }

    /// Marks the pointers past the end as unused. They may hold stale numbers, but own no blocks.
    fn clear_tail(&mut self, root: &mut Root) -> Result<()> {
        let Some(last) = self.view.block_size().blocks_for(root.size).checked_sub(1) else {
            *root = Root::EMPTY;
            return Ok(());
        };
        let mut holder = None;
        for level in (0..=root.levels).rev() {
            let slot = self.slot(holder, last, level);
            let is_clear = match holder {
                None => root.pointers.iter().skip(slot).skip(1).all(|&pointer| pointer == UNUSED),
                Some(block) => {
                    let bytes = self.view.blocks.cached(block)?;
                    let after = bytes.get(slot << 2..).and_then(|from_slot| from_slot.get(4..));
                    after.is_some_and(|after| crate::bytes::is_all(after, 0xFF))
                }
            };
            if !is_clear {
                holder = self.writable_path(root, last, level, Zone::Data)?;
                let last_pointer = self.pointers(root, holder, slot, 1)?;
                self.set_pointers(
                    root,
                    holder,
                    slot,
                    last_pointer.into_iter().chain(std::iter::repeat(UNUSED)),
                )?;
            }
            match self.pointer(root, holder, slot)? {
                Pointer::Block(block) => holder = Some(block),
                Pointer::Hole => break,
            }
        }
        Ok(())
    }
}
