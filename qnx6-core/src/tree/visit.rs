//! Visits every block of a tree, pointer blocks included.

use std::ops::ControlFlow;

use super::{Fault, Run, RunLocation, SECTOR_POINTERS, Tree};
use crate::bytes::to_usize;
use crate::format::BlockNumber;
use crate::span::Span;

/// A part of a tree, covering `count` blocks of content from `index`.
#[derive(Debug)]
pub(crate) struct Node {
    pub index: u64,
    pub count: u64,
    pub place: RunLocation,
    /// Whether a stored place is one pointer block, and not data.
    pub is_pointers: bool,
}

impl Node {
    fn new(indexes: Span, place: RunLocation, level: u8) -> Self {
        let is_pointers = level > 0 && matches!(place, RunLocation::Stored(_));
        Self { index: indexes.start(), count: indexes.len(), place, is_pointers }
    }

    /// The indexes of the blocks of content that it covers.
    pub fn indexes(&self) -> Span {
        Span::between(self.index, self.index.saturating_add(self.count))
    }

    /// Why the device could not give the pointers to this part, if that is why it is lost.
    pub fn read_error(&self) -> Option<crate::Error> {
        match &self.place {
            RunLocation::Lost(Fault::Unreadable(error)) => Some(error.clone()),
            _ => None,
        }
    }

    /// The blocks that the node itself takes up.
    pub fn stored(&self) -> Option<std::ops::Range<u32>> {
        match self.place {
            RunLocation::Stored(block) => {
                Some(block.span(if self.is_pointers { 1 } else { self.count }))
            }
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
        let _ = self.visit_pointers(from, self.root.levels, self.indexes(), visitor);
    }

    /// Visits what a row of pointers leads to. `from` gives the row from a slot on.
    fn visit_pointers<I: Iterator<Item = u32>>(
        &self,
        from: impl Fn(usize) -> I,
        level: u8,
        covered: Span,
        visitor: &mut dyn FnMut(Node) -> Flow,
    ) -> ControlFlow<()> {
        let shift = self.blocks.size().reach_shift(level);
        let mut rest = covered;
        while !rest.is_empty() {
            let slot = to_usize(covered.offset_of(rest.start()) >> shift);
            let Run { count, place } = self.step(from(slot), level, rest);
            let indexes = rest.take(count);
            let child = match place {
                RunLocation::Stored(block) => level.checked_sub(1).map(|below| (block, below)),
                _ => None,
            };
            match (visitor(Node::new(indexes, place, level)), child) {
                (Flow::Stop, _) => return ControlFlow::Break(()),
                (Flow::Continue, Some((block, below))) => {
                    self.visit_block(block, below, indexes, visitor)?
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn visit_block(
        &self,
        block: BlockNumber,
        level: u8,
        covered: Span,
        visitor: &mut dyn FnMut(Node) -> Flow,
    ) -> ControlFlow<()> {
        let (size, order) = (self.blocks.size(), self.blocks.geometry.order);
        if let Ok(bytes) = self.blocks.cached(block) {
            return self.visit_pointers(
                |slot| order.pointers(&bytes, slot),
                level,
                covered,
                visitor,
            );
        }
        // Sector by sector, so that this reaches all that `run_at` does.
        let mut by_pointer = covered.pieces(size.reach_shift(level));
        for offset in (0..size.len()).step_by(512) {
            let pieces = by_pointer.by_ref().take(SECTOR_POINTERS);
            let joined = pieces.reduce(|first, last| Span::between(first.start(), last.end()));
            let Some(indexes) = joined else { break };
            let mut sector = [0; 512];
            if let Err(error) = self.blocks.read(block, offset, &mut sector) {
                let lost = Node::new(indexes, RunLocation::Lost(Fault::Unreadable(error)), level);
                if visitor(lost) == Flow::Stop {
                    return ControlFlow::Break(());
                }
            } else {
                self.visit_pointers(|slot| order.pointers(&sector, slot), level, indexes, visitor)?;
            }
        }
        ControlFlow::Continue(())
    }
}
