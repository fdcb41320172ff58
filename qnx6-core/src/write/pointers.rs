//! Changes pointer trees: copies the path to a leaf, and adds and removes levels.

use super::store::{Store, Zone};
use crate::Result;
use crate::bytes::to_usize;
use crate::format::{BlockNumber, Pointer, ROOT_POINTERS, Root, UNUSED};
use crate::tree::{Flow, Place};

/// What holds a row of pointers: a pointer block, or with `None` the root.
type Holder = Option<BlockNumber>;

impl Store {
    /// The slot in a holder of the pointer that leads to block `index` of the content.
    fn slot(&self, holder: Holder, index: u64, level: u8) -> usize {
        let size = self.view.block_size();
        let slot = index >> size.reach_shift(level);
        if holder.is_some() { size.within(slot << 2) / 4 } else { to_usize(slot) }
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
        Ok(Pointer::from(match holder {
            None => root.pointers.get(slot).copied().unwrap_or(UNUSED),
            Some(block) => self.view.order().pointer(&self.view.blocks.cached(block)?, slot),
        }))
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

    /// Makes what a pointer names changeable. A hole becomes a block full of `blank`.
    fn own_child(
        &mut self,
        root: &mut Root,
        holder: Holder,
        slot: usize,
        zone: Zone,
        blank: u8,
    ) -> Result<BlockNumber> {
        let old = self.pointer(root, holder, slot)?;
        let new = match (old, zone) {
            (Pointer::Block(block), _) => self.own(block, zone)?,
            (Pointer::Hole, Zone::Data) => self.new_block(blank)?,
            (Pointer::Hole, Zone::System) => fail!(Corrupt, "a system tree lacks a block"),
        };
        if old != Pointer::Block(new) {
            self.set_pointers(root, holder, slot, [new.0])?;
        }
        Ok(new)
    }

    /// Makes the pointer blocks above block `index` changeable, down to the one at `lowest` level.
    fn own_path(&mut self, root: &mut Root, index: u64, lowest: u8, zone: Zone) -> Result<Holder> {
        let mut holder = None;
        for level in (lowest.saturating_add(1)..=root.levels).rev() {
            holder =
                Some(self.own_child(root, holder, self.slot(holder, index, level), zone, 0xFF)?);
        }
        Ok(holder)
    }

    /// Block `index` of the content, for changing.
    pub fn edit_leaf(&mut self, root: &mut Root, index: u64, zone: Zone) -> Result<&mut [u8]> {
        let holder = self.own_path(root, index, 0, zone)?;
        let leaf = self.own_child(root, holder, self.slot(holder, index, 0), zone, 0)?;
        self.edit(leaf)
    }

    /// Points `count` blocks of content at a run, or at nothing, and frees what was there.
    pub fn map(
        &mut self,
        root: &mut Root,
        mut index: u64,
        mut first: Option<BlockNumber>,
        mut count: u64,
    ) -> Result<()> {
        while count > 0 {
            let holder = self.own_path(root, index, 0, Zone::Data)?;
            let slot = self.slot(holder, index, 0);
            let old = self.pointers(root, holder, slot, to_usize(count))?;
            if old.is_empty() {
                fail!(Corrupt, "block {index} is beyond the pointer tree");
            }
            for &pointer in &old {
                if let Pointer::Block(block) = Pointer::from(pointer) {
                    self.release(block.span(1))?;
                }
            }
            let done = old.len() as u64;
            let new = (0..done).map(|step| first.map_or(UNUSED, |first| first.plus(step).0));
            self.set_pointers(root, holder, slot, new)?;
            first = first.map(|first| first.plus(done));
            (index, count) = (index.saturating_add(done), count.saturating_sub(done));
        }
        Ok(())
    }

    /// Enlarges a tree with holes, which the caller fills.
    pub fn grow(&mut self, root: &mut Root, size: u64) -> Result<()> {
        let block_size = self.view.block_size();
        if block_size.blocks_for(size) > block_size.blocks_for(root.size) {
            self.clear_tail(root)?;
        }
        while root.levels < Root::levels_for(block_size, size) {
            if root.pointers != Root::EMPTY.pointers {
                let block = self.new_block(0xFF)?;
                let old = std::mem::replace(&mut root.pointers, Root::EMPTY.pointers);
                self.set_pointers(root, Some(block), 0, old)?;
                self.set_pointers(root, None, 0, [block.0])?;
            }
            root.levels = root.levels.saturating_add(1);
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
            let kept = keep.saturating_sub(node.index);
            match node.place {
                _ if kept >= node.count => return Flow::Skip,
                Place::Stored(block) if !node.is_pointers => {
                    spans.push(block.plus(kept).span(node.count.saturating_sub(kept)));
                }
                Place::Stored(block) if kept == 0 => spans.push(block.span(1)),
                _ => {}
            }
            Flow::Continue
        });
        spans.into_iter().try_for_each(|span| self.release(span))?;
        root.size = size;
        while keep > 0 && root.levels > Root::levels_for(block_size, size) {
            if let Pointer::Block(block) = self.pointer(root, None, 0)? {
                let children = self.pointers(root, Some(block), 0, ROOT_POINTERS)?;
                self.set_pointers(root, None, 0, children)?;
                self.release(block.span(1))?;
            } else {
                root.pointers = Root::EMPTY.pointers;
            }
            root.levels = root.levels.saturating_sub(1);
        }
        self.clear_tail(root)
    }

    /// Marks the pointers past the end as unused. They own nothing, whatever they say.
    fn clear_tail(&mut self, root: &mut Root) -> Result<()> {
        let Some(last) = self.view.block_size().blocks_for(root.size).checked_sub(1) else {
            *root = Root::EMPTY;
            return Ok(());
        };
        let mut holder = None;
        for level in (0..=root.levels).rev() {
            let slot = self.slot(holder, last, level);
            let after = slot.saturating_add(1);
            let is_clear = match holder {
                None => root.pointers.iter().skip(after).all(|&it| it == UNUSED),
                Some(block) => {
                    let bytes = self.view.blocks.cached(block)?;
                    crate::bytes::is_all(bytes.get(after << 2..).unwrap_or_default(), 0xFF)
                }
            };
            if !is_clear {
                holder = self.own_path(root, last, level, Zone::Data)?;
                self.set_pointers(root, holder, after, std::iter::repeat(UNUSED))?;
            }
            match self.pointer(root, holder, slot)? {
                Pointer::Block(block) => holder = Some(block),
                Pointer::Hole => break,
            }
        }
        Ok(())
    }
}
