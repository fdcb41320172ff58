//! Finds out what became of an old file's blocks.
//!
//! A block that a snapshot has given to something else is withheld: no read of the item returns it.

use std::collections::HashSet;
use std::ops::Range;

use super::item::{Item, Source};
use crate::count::Budget;
use crate::format::BlockNumber;
use crate::span::{Span, append_range};
use crate::tree::{BitSet, Claims, Flow, Node, RunLocation, Tree};
use crate::{Error, File, Metadata, Result, Volume};

/// How many times over the old files may claim the volume's blocks. History does repeat them.
const REPEATS: u64 = 8;

pub(super) struct Assessor {
    claimed: BitSet,
    repeats: Budget,
    later_versions: Claims,
}

/// The same file at the commit after, with which an item may share unchanged blocks.
struct Later<'a> {
    tree: Tree<'a>,
    pointer_blocks: HashSet<Position>,
}

/// A block, and the first index of the content that it holds or leads to.
#[derive(PartialEq, Eq, Hash)]
struct Position {
    index: u64,
    block: u32,
}

/// What a walk over an item's tree finds. The ranges are of block indexes.
#[derive(Default)]
struct Findings {
    reused: Vec<Range<u64>>,
    unreadable: Vec<Range<u64>>,
    unchanged: Vec<Range<u64>>,
    withheld: Vec<Range<u64>>,
    cause: Option<Error>,
    /// The blocks that it names and no snapshot has, pointer blocks included.
    free_blocks: Vec<Range<u32>>,
}

impl Findings {
    fn reuse(&mut self, indexes: Span) {
        append_range(&mut self.reused, indexes.range());
        append_range(&mut self.withheld, indexes.range());
    }

    fn lose(&mut self, indexes: Span, cause: Error) {
        self.cause.get_or_insert(cause);
        append_range(&mut self.unreadable, indexes.range());
        append_range(&mut self.withheld, indexes.range());
    }

    /// Sorts out a run of data from the block `first` on, whose blocks are in use.
    fn sort_taken(&mut self, indexes: Span, first: BlockNumber, later: Option<&Later<'_>>) {
        let mut rest = indexes;
        let shared = later.map(|later| later.tree.extents(indexes.before(later.tree.len())));
        for (run, place) in shared.into_iter().flatten() {
            let own = first.plus(indexes.offset_of(run.start()));
            match place {
                RunLocation::Stored(block) if block == own => {
                    append_range(&mut self.unchanged, run.range())
                }
                _ => self.reuse(run),
            }
            rest = rest.after(run.end());
        }
        if !rest.is_empty() {
            self.reuse(rest);
        }
    }

    fn sort_stored(
        &mut self,
        node: &Node,
        blocks: Range<u32>,
        taken: &BitSet,
        later: Option<&Later<'_>>,
    ) -> Flow {
        let mut indexes = node.indexes();
        for (run, is_taken) in taken.split(blocks) {
            let position = Position { index: node.index, block: run.start };
            let run_indexes =
                if node.is_pointers { indexes } else { indexes.take(run.len() as u64) };
            if !is_taken {
                self.free_blocks.push(run);
            } else if !node.is_pointers {
                self.sort_taken(run_indexes, BlockNumber::new(run.start), later);
            } else if !later.is_some_and(|later| later.pointer_blocks.contains(&position)) {
                self.reuse(run_indexes);
                return Flow::Skip;
            }
        }
        Flow::Continue
    }
}

impl Assessor {
    pub fn new(volume: &Volume) -> Self {
        let blocks = &volume.view().blocks;
        let repeats = Budget::new(u64::from(blocks.present).saturating_mul(REPEATS));
        Self { claimed: BitSet::default(), repeats, later_versions: Claims::new(blocks) }
    }

    /// An item without a name. `taken` holds the blocks that were given out since.
    pub fn assess(
        &mut self,
        volume: &Volume,
        metadata: Metadata,
        source: Source,
        taken: &BitSet,
        later: Option<&Metadata>,
    ) -> Item {
        let mut item = Item::new(metadata, source);
        if let Err(error) = self.examine(volume, &mut item, taken, later) {
            item.unreadable = std::iter::once(0..metadata.len()).collect();
            item.cause = Some(error);
        }
        item.judge();
        item
    }

    fn later<'a>(&mut self, volume: &'a Volume, metadata: &'a Metadata) -> Result<Later<'a>> {
        let tree = volume.view().tree(&metadata.record.root)?;
        self.later_versions.claim(&tree)?;
        let mut pointer_blocks = HashSet::new();
        tree.visit(&mut |node| {
            let stored = node.stored().filter(|_| node.is_pointers);
            pointer_blocks
                .extend(stored.map(|blocks| Position { index: node.index, block: blocks.start }));
            Flow::Continue
        });
        Ok(Later { tree, pointer_blocks })
    }

    fn examine(
        &mut self,
        volume: &Volume,
        item: &mut Item,
        taken: &BitSet,
        later: Option<&Metadata>,
    ) -> Result<()> {
        let metadata = item.metadata;
        if metadata.is_encrypted() {
            fail!(Encrypted, "its content is encrypted");
        }
        // If the later version is damaged, all that it may share counts as reused.
        let later = later.into_iter().flat_map(|metadata| self.later(volume, metadata)).next();
        // Where files have no holes, a hole in an old one is a pointer block that was overwritten.
        // The previous snapshot has a bitmap of its own, which tells whether blocks were lost.
        let may_have_holes = || match item.source {
            Source::Previous => !volume.view().are_holes_losses(),
            _ => volume.superblock().allows_holes(),
        };
        let (mut findings, mut is_over) = (Findings::default(), false);
        volume.view().tree(&metadata.record.root)?.visit(&mut |node: Node| {
            if let Some(blocks) = node.stored() {
                is_over = !self.repeats.spend(self.claimed.insert_range(blocks.clone()));
                return if is_over {
                    Flow::Stop
                } else {
                    findings.sort_stored(&node, blocks, taken, later.as_ref())
                };
            }
            let indexes = node.indexes();
            match node.place {
                RunLocation::Lost(fault) => findings.lose(indexes, fault.into()),
                _ if may_have_holes() => {}
                _ => findings.lose(indexes, error!(Corrupt, "some of its pointers are gone")),
            }
            Flow::Continue
        });
        if is_over {
            fail!(LimitExceeded, "old files claim the same blocks more than {REPEATS} times over");
        }
        let bytes = |ranges: Vec<Range<u64>>| {
            let bytes_of = |indexes: Range<u64>| volume.block_size().bytes_of(indexes.into());
            ranges
                .into_iter()
                .map(|indexes| bytes_of(indexes).before(metadata.len()).range())
                .collect()
        };
        item.reused = bytes(findings.reused);
        item.unreadable = bytes(findings.unreadable);
        item.unchanged = bytes(findings.unchanged);
        item.cause = findings.cause;
        item.free_blocks = findings.free_blocks;
        item.file =
            Some(File::new(volume.files(), metadata)?.withholding(bytes(findings.withheld)));
        Ok(())
    }
}
