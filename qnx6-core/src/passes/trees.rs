//! Checks one pointer tree: its level against its size, its pointers, and who else owns its blocks.

use super::Code;
use super::report::{self, Report};
use crate::count::Budget;
use crate::format::{BlockNumber, MAX_LEVELS, Owner, Root};
use crate::read::View;
use crate::span::Span;
use crate::tree::{BitSet, Fault, Flow, Node, RunLocation};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Check,
    /// It also notes how to build each damaged tree anew.
    Repair,
}

/// Where a rebuilt tree gets a run of its content.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Source {
    Keep(BlockNumber),
    Copy(BlockNumber),
    Zeros,
}

impl Source {
    /// The first block that it reads.
    pub fn block(self) -> Option<BlockNumber> {
        match self {
            Self::Keep(block) | Self::Copy(block) => Some(block),
            Self::Zeros => None,
        }
    }

    /// The source of what follows the first `count` blocks.
    pub fn after(self, count: u64) -> Self {
        match self {
            Self::Keep(block) => Self::Keep(block.plus(count)),
            Self::Copy(block) => Self::Copy(block.plus(count)),
            Self::Zeros => Self::Zeros,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub indexes: Span,
    pub source: Source,
}

#[derive(Debug)]
pub(crate) struct Verdict {
    /// With a level and a size that fit.
    pub root: Root,
    pub needs_rebuild: bool,
    /// How many blocks of content are holes.
    pub holes: u64,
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
    /// How many more pointer blocks may be read repeatedly or speculatively. It bounds the work.
    read_budget: Budget,
    /// The content of the tree that was checked last, if a repair wants it.
    pub segments: Option<Vec<Segment>>,
    /// It bounds the memory for segments. A sound volume has at most one for each block.
    room_for_segments: Budget,
}

impl<'a> TreeChecker<'a> {
    pub fn new(view: &'a View, purpose: Purpose) -> Self {
        let mut used = BitSet::default();
        used.insert_range(0..view.floor.min(view.blocks.present));
        let (shared, contested) = Default::default();
        let read_budget = Budget::new(view.blocks.present);
        let segments = (purpose == Purpose::Repair).then(Vec::new);
        Self {
            view,
            used,
            shared,
            contested,
            read_budget,
            segments,
            room_for_segments: Budget::new(u64::from(view.blocks.present) << 2),
        }
    }

    /// Whether parts of the volume were passed over to keep the work bounded.
    pub fn gave_up(&self) -> bool {
        self.read_budget.is_overdrawn() || self.room_for_segments.is_overdrawn()
    }

    /// Whether every pointer of a tree leads to a block.
    fn is_whole(&mut self, root: &Root) -> bool {
        let Ok(tree) = self.view.tree(root) else { return false };
        let mut whole = true;
        tree.visit(&mut |node| {
            whole = node.stored().is_some() && (!node.is_pointers || self.read_budget.spend(1));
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
        let most = Root::most_bytes(size, levels).min(1 << 62);
        (Root { levels, size: stored.size.min(most), ..stored }, true)
    }

    pub fn check(&mut self, owner: Owner, stored: Root, report: &mut Report) -> Verdict {
        let (root, is_upper_bound) = self.fit(owner, stored, report);
        let mut verdict = Verdict { root, needs_rebuild: is_upper_bound, holes: 0, end: 0 };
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
        let indexes = node.indexes();
        let content = self.view.block_size().bytes_of(indexes).before(verdict.root.size);
        let bytes =
            || format!("bytes {}-{}", content.start(), content.last().unwrap_or(content.start()));
        let Some(span) = node.stored() else {
            let RunLocation::Lost(fault) = &node.place else {
                verdict.holes = verdict.holes.saturating_add(indexes.len());
                return Flow::Continue;
            };
            let (code, block) = match fault {
                Fault::OutOfRange(block) | Fault::InSystemArea(block) => {
                    (Code::PointerRange, Some(block.get()))
                }
                Fault::CutOff(block) => (Code::Unreadable, Some(block.get())),
                Fault::Unreadable(_) => (Code::Unreadable, None),
            };
            let cause = || crate::Error::from(fault.clone());
            owner.report(report, code, block, || format!("{} are lost: {}", bytes(), cause()));
            (verdict.needs_rebuild, verdict.end) = (true, indexes.end());
            self.record(indexes, Source::Zeros);
            return Flow::Continue;
        };
        if self.contested.intersects(span.clone())
            && let Some(first) = self.contested.runs(span.clone()).next()
        {
            let detail = || format!("it shares {}, within its {}", report::blocks(&first), bytes());
            owner.report(report, Code::BlockShared, Some(first.start), detail);
        }
        let is_repeat = self.used.intersects(span.clone());
        if is_repeat {
            verdict.needs_rebuild = true;
            let mut rest = indexes;
            for (run, repeated) in self.used.split(span.clone()).collect::<Vec<_>>() {
                if repeated {
                    self.shared.insert_range(run.clone());
                }
                if !node.is_pointers {
                    let source = if repeated { Source::Copy } else { Source::Keep };
                    self.record(rest.take(run.len() as u64), source(BlockNumber(run.start)));
                }
            }
        } else if !node.is_pointers {
            self.record(indexes, Source::Keep(BlockNumber(span.start)));
        }
        self.used.insert_range(span);
        if !node.is_pointers {
            verdict.end = indexes.end();
        }
        if node.is_pointers && is_repeat && !self.read_budget.spend(1) {
            Flow::Skip
        } else {
            Flow::Continue
        }
    }

    /// Makes a repair fill the holes of the last checked tree with zeros, if the volume is large
    /// enough.
    pub fn fill_holes(&mut self, len: u64) {
        let fits = len <= self.view.blocks.present.into();
        let Some(segments) = self.segments.as_mut().filter(|_| fits).map(std::mem::take) else {
            return;
        };
        let mut rest = Span::between(0, len);
        for Segment { indexes, source } in segments {
            self.record(rest.before(indexes.start()), Source::Zeros);
            self.record(indexes, source);
            rest = rest.after(indexes.end());
        }
        self.record(rest, Source::Zeros);
    }

    fn record(&mut self, indexes: Span, source: Source) {
        if let Some(segments) = &mut self.segments
            && !indexes.is_empty()
            && self.room_for_segments.spend(1)
        {
            segments.push(Segment { indexes, source });
        }
    }
}
