//! Visits every block of a tree, pointer blocks included.

use std::ops::ControlFlow;

use super::{Fault, Place, Run, Tree};
use crate::bytes::to_usize;
use crate::format::BlockNumber;

/// A part of a tree, covering `count` blocks of content from `index`.
#[derive(Debug)]
pub(crate) struct Node {
    pub index: u64,
    pub count: u64,
    pub place: Place,
    /// Whether a stored place is one pointer block, and not data.
    pub is_pointers: bool,
}

impl Node {
    /// The blocks that the node itself takes up.
    pub fn stored(&self) -> Option<std::ops::Range<u32>> {
        match self.place {
            Place::Stored(block) => Some(block.span(if self.is_pointers { 1 } else { self.count })),
            _ => None,
        }
    }
}

/// What a visitor wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Continue,
    /// Do not look below this pointer block.
    Skip,
    Stop,
}

impl Tree<'_> {
    /// Visits the nodes in order, a pointer block before what is below it.
    ///
    /// A tree can name one pointer block many times, so the visitor must bound the work: by
    /// skipping blocks that it has seen, or by stopping.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node) -> Flow) {
        let from = |slot| self.root.pointers.iter().copied().skip(slot);
        let _ = self.visit_pointers(from, self.root.levels, 0..self.len(), visitor);
    }

    fn visit_pointers<I: Iterator<Item = u32>>(
        &self,
        from: impl Fn(usize) -> I,
        level: u8,
        range: std::ops::Range<u64>,
        visitor: &mut dyn FnMut(Node) -> Flow,
    ) -> ControlFlow<()> {
        let shift = self.blocks.size().reach_shift(level);
        let mut index = range.start;
        while index < range.end {
            let slot = to_usize(index.saturating_sub(range.start) >> shift);
            let Run { count, place } =
                self.step(from(slot), level, index, range.end.saturating_sub(index));
            let end = index.saturating_add(count);
            let below = match (&place, level.checked_sub(1)) {
                (Place::Stored(block), Some(below)) => Some((*block, below)),
                _ => None,
            };
            match (visitor(Node { index, count, place, is_pointers: below.is_some() }), below) {
                (Flow::Stop, _) => return ControlFlow::Break(()),
                (Flow::Continue, Some((block, below))) => {
                    self.visit_block(block, below, index..end, visitor)?;
                }
                _ => {}
            }
            index = end;
        }
        ControlFlow::Continue(())
    }

    fn visit_block(
        &self,
        block: BlockNumber,
        level: u8,
        range: std::ops::Range<u64>,
        visitor: &mut dyn FnMut(Node) -> Flow,
    ) -> ControlFlow<()> {
        let order = self.blocks.geometry.order;
        if let Ok(bytes) = self.blocks.cached(block) {
            return self.visit_pointers(|slot| order.pointers(&bytes, slot), level, range, visitor);
        }
        // Sector by sector, so that this reaches all that `run_at` does.
        let per_sector = self.blocks.size().reach(level).saturating_mul(128);
        let mut index = range.start;
        for offset in (0..self.blocks.size().len()).step_by(512) {
            let end = index.saturating_add(per_sector).min(range.end);
            if index == end {
                break;
            }
            let mut sector = [0; 512];
            if let Err(error) = self.blocks.read(block, offset, &mut sector) {
                let (count, place) =
                    (end.saturating_sub(index), Place::Lost(Fault::Unreadable(error)));
                if visitor(Node { index, count, place, is_pointers: false }) == Flow::Stop {
                    return ControlFlow::Break(());
                }
            } else {
                self.visit_pointers(
                    |slot| order.pointers(&sector, slot),
                    level,
                    index..end,
                    visitor,
                )?;
            }
            index = end;
        }
        ControlFlow::Continue(())
    }
}
