//! Checks one pointer tree: its level against its size, its pointers, and who else owns its blocks.

use super::Code;
use super::report::{self, Report};
use crate::format::{BlockNumber, MAX_LEVELS, Owner, Root};
use crate::read::View;
use crate::tree::{BitSet, Fault, Flow, Node, Place};

impl Owner {
    pub(crate) fn report(
        self,
        report: &mut Report,
        code: Code,
        block: Option<u32>,
        detail: impl FnOnce() -> String,
    ) {
        match self {
            Self::Inode(inode) => report.add(code, Some(inode), block, detail),
            _ => report.add(code, None, block, || format!("{}: {}", self.describe(), detail())),
        }
    }
}

/// Where a rebuilt tree gets a run of its content.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source {
    Keep(BlockNumber),
    Copy(BlockNumber),
    Zeros,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub index: u64,
    pub count: u64,
    pub source: Source,
}

#[derive(Debug)]
pub(crate) struct Verdict {
    /// With a level and a size that fit.
    pub root: Root,
    pub needs_rebuild: bool,
    pub has_holes: bool,
    /// The number of blocks up to the last that is not a hole.
    pub end: u64,
}

#[derive(Debug)]
pub(crate) struct TreeChecker<'a> {
    view: &'a View,
    pub used: BitSet,
    /// Blocks that were met twice.
    pub shared: BitSet,
    /// The blocks that an earlier round met twice, so that this one can name both owners.
    pub contested: BitSet,
    /// Pointer blocks that may still be read again or on trial. It bounds the work.
    spare: u64,
    /// The content of the tree that was checked last, if a repair wants it.
    pub segments: Option<Vec<Segment>>,
    /// How many new blocks a repair would have to write.
    pub to_write: u64,
}

impl<'a> TreeChecker<'a> {
    pub fn new(view: &'a View, for_repair: bool) -> Self {
        let mut used = BitSet::default();
        used.insert_range(0..view.floor.min(view.blocks.present));
        let (shared, contested) = Default::default();
        let (spare, segments) = (view.blocks.present.into(), for_repair.then(Vec::new));
        Self { view, used, shared, contested, spare, segments, to_write: 0 }
    }

    fn spend(&mut self) -> bool {
        self.spare = self.spare.saturating_sub(1);
        self.spare > 0
    }

    /// Whether parts of the volume were passed over to keep the work bounded.
    pub fn gave_up(&self) -> bool {
        self.spare == 0
    }

    /// Whether every pointer of a tree leads to a block.
    fn is_whole(&mut self, root: &Root) -> bool {
        let Ok(tree) = self.view.tree(root) else { return false };
        let mut whole = true;
        tree.visit(&mut |node| {
            whole = node.stored().is_some() && (!node.is_pointers || self.spend());
            if whole { Flow::Continue } else { Flow::Stop }
        });
        whole
    }

    /// The root with a level and a size that fit, and whether the size is a mere upper bound.
    fn fit(&mut self, owner: Owner, stored: Root, report: &mut Report) -> (Root, bool) {
        let size = self.view.block_size();
        let smallest = Root { levels: Root::levels_for(size, stored.size), ..stored };
        let fits = stored.check(size);
        if fits.is_ok() && (stored.levels == smallest.levels || self.is_whole(&stored)) {
            return (stored, false);
        } else if self.is_whole(&smallest) {
            let Root { size, levels, .. } = stored;
            let detail = || format!("{size} bytes have level {}, not {levels}", smallest.levels);
            owner.report(report, Code::TreeLevel, None, detail);
            return (smallest, false);
        }
        let Err(error) = fits else { return (stored, false) };
        owner.report(report, Code::TreeSize, None, || error.to_string());
        let levels = match stored.levels {
            levels @ ..=MAX_LEVELS => levels,
            _ if stored.size <= self.view.blocks.present_bytes() => smallest.levels,
            _ => 0,
        };
        let most = size.bytes(Root::capacity(size, levels)).min(1 << 62);
        (Root { levels, size: stored.size.min(most), ..stored }, true)
    }

    pub fn check(&mut self, owner: Owner, stored: Root, report: &mut Report) -> Verdict {
        let (root, is_upper_bound) = self.fit(owner, stored, report);
        let mut verdict = Verdict { root, needs_rebuild: is_upper_bound, has_holes: false, end: 0 };
        if let Some(segments) = &mut self.segments {
            segments.clear();
        }
        if let Ok(tree) = self.view.tree(&root) {
            tree.visit(&mut |node| self.visit(owner, &node, &mut verdict, report));
        }
        if is_upper_bound {
            verdict.root.size = root.size.min(self.view.block_size().bytes(verdict.end));
        }
        verdict
    }

    fn visit(
        &mut self,
        owner: Owner,
        node: &Node,
        verdict: &mut Verdict,
        report: &mut Report,
    ) -> Flow {
        let (size, end) = (self.view.block_size(), node.index.saturating_add(node.count));
        let bytes = || {
            let last = size.bytes(end).min(verdict.root.size).saturating_sub(1);
            format!("bytes {}-{last}", size.bytes(node.index))
        };
        let Some(span) = node.stored() else {
            let Place::Lost(fault) = &node.place else {
                verdict.has_holes = true;
                return Flow::Continue;
            };
            let (code, block) = match fault {
                Fault::OutOfRange(block) | Fault::InSystemArea(block) => {
                    (Code::PointerRange, Some(block.0))
                }
                Fault::CutOff(block) => (Code::Unreadable, Some(block.0)),
                Fault::Unreadable(_) => (Code::Unreadable, None),
            };
            let cause = || crate::Error::from(fault.clone());
            owner.report(report, code, block, || format!("{} are lost: {}", bytes(), cause()));
            (verdict.needs_rebuild, verdict.end) = (true, end);
            self.record(node.index, node.count, Source::Zeros);
            return Flow::Continue;
        };
        if self.contested.intersects(span.clone()) {
            let (first, _) =
                self.contested.split(span.clone()).find(|run| run.1).unwrap_or_default();
            let detail = || format!("it shares {}, within its {}", report::blocks(&first), bytes());
            owner.report(report, Code::BlockShared, Some(first.start), detail);
        }
        let is_repeat = self.used.intersects(span.clone());
        if is_repeat {
            verdict.needs_rebuild = true;
            for (run, repeated) in self.used.split(span.clone()).collect::<Vec<_>>() {
                if repeated {
                    self.shared.insert_range(run.clone());
                }
                if !node.is_pointers {
                    let index =
                        node.index.saturating_add(run.start.saturating_sub(span.start).into());
                    let source = if repeated { Source::Copy } else { Source::Keep };
                    self.record(index, run.len() as u64, source(BlockNumber(run.start)));
                }
            }
        } else if !node.is_pointers {
            self.record(node.index, node.count, Source::Keep(BlockNumber(span.start)));
        }
        self.used.insert_range(span);
        if !node.is_pointers {
            verdict.end = end;
        }
        if node.is_pointers && is_repeat && !self.spend() { Flow::Skip } else { Flow::Continue }
    }

    /// Has a repair write zeros in the holes of the tree that was checked last, if they would fit.
    pub fn fill_holes(&mut self, len: u64) {
        let fits = len <= self.view.blocks.present.into();
        let Some(segments) = self.segments.as_mut().filter(|_| fits).map(std::mem::take) else {
            return;
        };
        let mut end = 0;
        for Segment { index, count, source } in
            segments.into_iter().chain([Segment { index: len, count: 0, source: Source::Zeros }])
        {
            if index > end {
                self.record(end, index.saturating_sub(end), Source::Zeros);
            }
            self.record(index, count, source);
            end = index.saturating_add(count);
        }
    }

    fn record(&mut self, index: u64, count: u64, source: Source) {
        let Some(segments) = &mut self.segments else { return };
        if !matches!(source, Source::Keep(_)) {
            self.to_write = self.to_write.saturating_add(count);
        }
        // Past this a repair is declined, so the list need not grow.
        if self.to_write <= self.view.blocks.present.into() {
            segments.push(Segment { index, count, source });
        }
    }
}
