//! Finds out what became of an old file's blocks.

use std::collections::HashSet;
use std::ops::Range;

use super::item::{Item, Source, Verdict, push_range};
use crate::format::BlockNumber;
use crate::tree::{BitSet, Claims, Flow, Node, Place, Tree};
use crate::{File, Metadata, Result, Volume};

/// How many times over the old files may claim the volume's blocks. History does repeat them.
const REPEATS: u64 = 8;

pub(super) struct Assessor {
    /// The blocks that some item claims, and those that several do.
    claimed: BitSet,
    contested: BitSet,
    repeats_left: u64,
    later_versions: Claims,
}

/// The same file in a later snapshot, with which an item may share unchanged blocks.
struct Later<'a> {
    tree: Tree<'a>,
    /// Its pointer blocks, each with the first index below it.
    pointers: HashSet<(u64, u32)>,
}

/// Ranges of block indexes.
#[derive(Default)]
struct Ranges {
    reused: Vec<Range<u64>>,
    unreadable: Vec<Range<u64>>,
    unchanged: Vec<Range<u64>>,
    withheld: Vec<Range<u64>>,
}

impl Ranges {
    fn withhold(&mut self, range: Range<u64>, is_reused: bool) {
        push_range(if is_reused { &mut self.reused } else { &mut self.unreadable }, range.clone());
        push_range(&mut self.withheld, range);
    }

    /// Sorts out a run of data whose blocks are in use.
    fn taken(&mut self, mut indexes: Range<u64>, first: BlockNumber, later: Option<&Later<'_>>) {
        let start = indexes.start;
        while !indexes.is_empty() {
            let (index, left) = (indexes.start, indexes.end.saturating_sub(indexes.start));
            let tree = later.map(|it| it.tree).filter(|tree| index < tree.len());
            let run =
                tree.map(|tree| tree.run_at(index, left.min(tree.len().saturating_sub(index))));
            indexes.start = index.saturating_add(run.as_ref().map_or(left, |run| run.count));
            match run.map(|run| run.place) {
                Some(Place::Stored(block)) if block == first.plus(index.saturating_sub(start)) => {
                    push_range(&mut self.unchanged, index..indexes.start);
                }
                _ => self.withhold(index..indexes.start, true),
            }
        }
    }
}

impl Assessor {
    pub fn new(volume: &Volume) -> Self {
        let blocks = &volume.view().blocks;
        let (claimed, contested) = Default::default();
        let repeats_left = u64::from(blocks.present).saturating_mul(REPEATS);
        Self { claimed, contested, repeats_left, later_versions: Claims::new(blocks) }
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
        let (path, name, reused, unreadable, unchanged, contested, cause, file) =
            Default::default();
        let (is_deleted, verdict) = (true, Verdict::Free);
        let mut item = Item {
            source,
            path,
            name,
            is_deleted,
            metadata,
            verdict,
            reused,
            unreadable,
            unchanged,
            contested,
            cause,
            file,
        };
        if let Err(error) = self.examine(volume, &mut item, taken, later) {
            item.unreadable = std::iter::once(0..metadata.len()).collect();
            item.cause = Some(error);
        }
        item.judge();
        item
    }

    fn later<'a>(&mut self, volume: &'a Volume, metadata: &'a Metadata) -> Option<Later<'a>> {
        let tree = volume.view().tree(&metadata.record.root).ok()?;
        self.later_versions.claim(&tree).ok()?;
        let mut pointers = HashSet::new();
        tree.visit(&mut |node| {
            pointers.extend(
                node.stored().filter(|_| node.is_pointers).map(|span| (node.index, span.start)),
            );
            Flow::Continue
        });
        Some(Later { tree, pointers })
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
        let later = later.and_then(|metadata| self.later(volume, metadata));
        // Where files have no holes, a hole in a deleted one is a pointer block that was overwritten.
        let may_have_holes = item.source == Source::Previous || volume.superblock().allows_holes();
        let (mut ranges, mut cause, mut is_over) = (Ranges::default(), None, false);
        volume.view().tree(&metadata.record.root)?.visit(&mut |node: Node| {
            let indexes = node.index..node.index.saturating_add(node.count);
            let Some(span) = node.stored() else {
                match node.place {
                    Place::Lost(fault) => _ = cause.get_or_insert_with(|| fault.into()),
                    _ if may_have_holes => return Flow::Continue,
                    _ => {
                        _ = cause
                            .get_or_insert_with(|| error!(Corrupt, "some of its pointers are gone"))
                    }
                }
                ranges.withhold(indexes, false);
                return Flow::Continue;
            };
            if !self.claim(span.clone(), item.source == Source::DeletedInode) {
                is_over = true;
                return Flow::Stop;
            }
            if !node.is_pointers {
                for (run, _) in taken.split(span.clone()).filter(|run| run.1) {
                    let index = |block: u32| {
                        node.index.saturating_add(block.saturating_sub(span.start).into())
                    };
                    ranges.taken(
                        index(run.start)..index(run.end),
                        BlockNumber(run.start),
                        later.as_ref(),
                    );
                }
            } else if taken.contains(span.start)
                && !later.as_ref().is_some_and(|it| it.pointers.contains(&(node.index, span.start)))
            {
                ranges.withhold(indexes, true);
                return Flow::Skip;
            }
            Flow::Continue
        });
        if is_over {
            fail!(LimitExceeded, "old files claim the same blocks more than {REPEATS} times over");
        }
        let size = volume.block_size();
        let bytes = |ranges: &[Range<u64>]| {
            ranges
                .iter()
                .map(|it| size.bytes(it.start)..size.bytes(it.end).min(metadata.len()))
                .collect()
        };
        (item.reused, item.unreadable, item.unchanged) =
            (bytes(&ranges.reused), bytes(&ranges.unreadable), bytes(&ranges.unchanged));
        item.cause = cause;
        item.file = Some(File::new(volume, metadata)?.withholding(ranges.withheld.into()));
        Ok(())
    }

    /// Notes a claim, and says whether the bound on repeats still holds.
    fn claim(&mut self, span: Range<u32>, contests: bool) -> bool {
        if contests {
            let repeated: Vec<_> = self.claimed.split(span.clone()).filter(|run| run.1).collect();
            repeated.into_iter().for_each(|(run, _)| _ = self.contested.insert_range(run));
        }
        let left = self.repeats_left.checked_sub(self.claimed.insert_range(span));
        self.repeats_left = left.unwrap_or(0);
        left.is_some()
    }

    /// Once every item is assessed, marks where deleted inodes claim the same free blocks.
    pub fn mark_contested(&self, item: &mut Item) {
        let Some(file) = item.file.as_ref().filter(|_| item.source == Source::DeletedInode) else {
            return;
        };
        let size = file.volume.block_size();
        for (extent, first) in file.extents().filter_map(|extent| Some((extent, extent.block?))) {
            for (run, _) in
                self.contested.split(first.span(size.blocks_for(extent.size))).filter(|run| run.1)
            {
                let offset = |block: u32| {
                    extent.offset.saturating_add(size.bytes(block.saturating_sub(first.0)))
                };
                push_range(&mut item.contested, offset(run.start)..offset(run.end).min(file.len()));
            }
        }
        item.judge();
    }
}
