//! Lists which bytes of an image a filesystem uses, and for what.
//!
//! In a QNX6 volume a block goes to the first that claims it: the active snapshot, then the previous
//! one, then the old records from the newest to the oldest.

use std::ops::Range;

use super::find::old_items;
use super::item::Item;
use super::locator::State;
use super::side::{Named, Paths, Reporter, Snapshots};
use crate::format::{BlockNumber, Owner};
use crate::read::Bitmap;
use crate::span::Span;
use crate::tree::{BitSet, Flow, Node};
use crate::{File, Files, InodeNumber, Kind, Metadata, Result, Volume, inspect};

/// Whose bytes a run has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holder {
    Nobody,
    Active(InodeNumber),
    Previous(InodeNumber),
    /// An index into [`Layout::items`].
    Old(u32),
}

/// Bytes of the image that lie in one piece and have one use.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub bytes: Span,
    pub state: State,
    pub holder: Holder,
    /// Where it starts in the holder's file. It counts only for content and slack.
    pub file_offset: u64,
}

impl Run {
    pub fn unowned(bytes: Span, state: State) -> Self {
        Self { bytes, state, holder: Holder::Nobody, file_offset: 0 }
    }

    /// The same run, cut down to a part of it.
    pub fn part(self, bytes: Span) -> Self {
        let file_offset = self.file_offset.saturating_add(self.bytes.offset_of(bytes.start()));
        Self { bytes: self.bytes.intersection(bytes), file_offset, ..self }
    }

    pub fn is_content(&self) -> bool {
        matches!(self.state, State::Live | State::Previous | State::Deleted)
    }
}

/// The files of one snapshot, and their names in order of inode.
#[derive(Debug)]
pub(super) struct Names {
    pub files: Files,
    pub by_inode: Vec<Named>,
}

impl Names {
    fn of(paths: Paths) -> Self {
        let Paths { files, entries: mut by_inode, .. } = paths;
        by_inode.sort_by_key(|named| named.inode);
        by_inode.dedup_by_key(|named| named.inode);
        Self { files, by_inode }
    }

    pub fn path(&self, inode: InodeNumber) -> Option<&[u8]> {
        let position = self.by_inode.binary_search_by_key(&inode, |named| named.inode).ok()?;
        Some(&self.by_inode.get(position)?.path)
    }

    pub fn open(&self, inode: InodeNumber) -> Result<File> {
        File::new(&self.files, self.files.metadata_of(inode)?)
    }
}

/// One filesystem's part of an image.
#[derive(Debug)]
pub(super) struct Layout {
    pub bytes: Span,
    /// What the bytes are that no run has.
    pub rest: State,
    /// In order, and apart.
    pub runs: Vec<Run>,
    pub active: Names,
    pub previous: Option<Names>,
    pub items: Vec<Item>,
    /// The files that have no place in the image, as in a compressed boot image.
    #[cfg_attr(not(feature = "grep"), expect(dead_code))]
    pub unplaced: Vec<InodeNumber>,
}

impl Layout {
    pub fn of(files: &Files, region: Span, reporter: &mut Reporter<'_>) -> Result<Self> {
        let mut layout = match files.volume() {
            Some(volume) => Self::of_volume(&volume, region, reporter)?,
            None => Self::of_other(files, region, reporter),
        };
        layout.runs.sort_by_key(|run| run.bytes.start());
        let (mut rest, bytes) = (layout.bytes, layout.bytes);
        layout.runs.retain_mut(|run| {
            *run = run.part(rest.intersection(run.bytes));
            rest = if run.bytes.is_empty() { rest } else { bytes.after(run.bytes.end()) };
            !run.bytes.is_empty()
        });
        Ok(layout)
    }

    fn of_volume(volume: &Volume, region: Span, reporter: &mut Reporter<'_>) -> Result<Self> {
        let snapshots = Snapshots::of(volume, reporter)?;
        let mut items = old_items(&snapshots, reporter);
        items.sort_by_key(|item| std::cmp::Reverse(item.metadata.changed()));
        let Snapshots { active, previous } = snapshots;
        let view = active.volume.view();
        let mut blocks =
            BlockRuns { volume: &active.volume, claimed: BitSet::default(), runs: Vec::new() };
        blocks.add_unowned(0..view.floor);
        blocks.add_snapshot(&active.volume, State::Live, Holder::Active, reporter);
        let marked = Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks);
        for run in
            reporter.survive(marked).iter().flat_map(|marked| marked.runs(0..view.blocks.present))
        {
            blocks.add_unowned(run);
        }
        if let Some(previous) = &previous {
            blocks.add_snapshot(&previous.volume, State::Previous, Holder::Previous, reporter);
        }
        (0..).zip(&items).for_each(|(index, item)| blocks.add_item(item, Holder::Old(index)));

        let data = blocks.bytes_of(0..view.superblock.blocks);
        let bytes = region.before(data.end().saturating_add(view.blocks.geometry.tail_size()));
        let mut runs = blocks.runs;
        runs.extend(
            bytes.without([data]).into_iter().map(|part| Run::unowned(part, State::Metadata)),
        );
        let (active, previous) =
            (Names::of(active.paths), previous.map(|side| Names::of(side.paths)));
        Ok(Self { bytes, rest: State::Free, runs, active, previous, items, unplaced: Vec::new() })
    }

    fn of_other(files: &Files, bytes: Span, reporter: &mut Reporter<'_>) -> Self {
        let active = Names::of(Paths::of(files, &mut |error| reporter.report(error)));
        let (mut runs, mut unplaced, mut claims) = (Vec::new(), Vec::new(), files.new_claims());
        let block_size = u64::from(files.usage().block_size());
        for named in &active.by_inode {
            let claimed = active.open(named.inode).and_then(|file| {
                files.filesystem().claim(file.metadata(), &mut claims).map(|_| file)
            });
            let Some(file) = reporter.survive(claimed).filter(|file| !file.metadata().is_dir())
            else {
                continue;
            };
            if file.extents().any(|extent| {
                extent.kind == crate::ExtentKind::Data && extent.image_offset.is_none()
            }) {
                unplaced.push(named.inode);
            }
            for extent in file.extents() {
                let Some(start) = extent.image_offset else { continue };
                let is_last = extent.range().end == file.len() && files.kind() == Kind::Qnx4;
                let len =
                    if is_last { extent.size.next_multiple_of(block_size) } else { extent.size };
                let bytes = Span::between(start, start.saturating_add(len));
                let run = Run {
                    bytes,
                    state: State::Live,
                    holder: Holder::Active(named.inode),
                    file_offset: extent.offset,
                };
                runs.extend(with_slack(run, file.metadata()));
            }
        }
        if files.kind() == Kind::Qnx4 {
            runs.extend(free_in_qnx4(files, bytes));
        }
        Self {
            bytes,
            rest: State::Metadata,
            runs,
            active,
            previous: None,
            items: Vec::new(),
            unplaced,
        }
    }
}

/// Cuts a run at the end of its file. What follows is slack, or free if the file is not live.
fn with_slack(run: Run, file: &Metadata) -> impl Iterator<Item = Run> + use<> {
    let content = run.bytes.first(file.len().saturating_sub(run.file_offset));
    let slack = Run { state: State::Slack, ..run.part(run.bytes.after(content.end())) };
    let slack = Some(slack).filter(|slack| run.state == State::Live && !slack.bytes.is_empty());
    [run.part(content)].into_iter().chain(slack)
}

/// QNX4 keeps its bitmap as a file. Without it, nothing is called free.
fn free_in_qnx4(files: &Files, volume: Span) -> Vec<Run> {
    let (bitmap, mut marked) = (files.read("/.bitmap").unwrap_or_default(), BitSet::default());
    let words = (0..).zip(bitmap.chunks(8));
    words.for_each(|(index, bytes)| {
        let mut raw = [0xFF; 8];
        raw.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
        marked.set_word(index, u64::from_le_bytes(raw));
    });
    let blocks = u32::try_from((bitmap.len() as u64) << 3).unwrap_or(u32::MAX);
    let bytes = |run: Range<u32>| {
        volume.part(Span::between(u64::from(run.start) << 9, u64::from(run.end) << 9))
    };
    let free = marked.split(0..blocks).filter(|(_, is_marked)| !is_marked);
    free.map(|(run, _)| Run::unowned(bytes(run), State::Free)).collect()
}

struct BlockRuns<'a> {
    volume: &'a Volume,
    claimed: BitSet,
    runs: Vec<Run>,
}

impl BlockRuns<'_> {
    fn bytes_of(&self, blocks: Range<u32>) -> Span {
        let offset = |block| inspect::block_offset(self.volume, BlockNumber(block));
        Span::between(offset(blocks.start), offset(blocks.end))
    }

    /// Claims blocks, and returns the parts of `run` that are new.
    fn claim(&mut self, blocks: Range<u32>, run: Run) -> Vec<Run> {
        let new = self.claimed.split(blocks.clone()).filter(|(_, is_claimed)| !is_claimed);
        let new = new.map(|(part, _)| run.part(self.bytes_of(part))).collect();
        self.claimed.insert_range(blocks);
        new
    }

    fn add_unowned(&mut self, blocks: Range<u32>) {
        let new = self.claim(blocks.clone(), Run::unowned(self.bytes_of(blocks), State::Metadata));
        self.runs.extend(new);
    }

    /// `state` is that of content. Directories and pointer blocks are metadata.
    fn add_node(&mut self, node: &Node, file: &Metadata, state: State, holder: Holder) {
        let Some(blocks) = node.stored() else { return };
        let (bytes, file_offset) =
            (self.bytes_of(blocks.clone()), self.volume.block_size().bytes(node.index));
        let is_content = !node.is_pointers && !file.is_dir();
        let state = if is_content { state } else { State::Metadata };
        for run in self.claim(blocks, Run { bytes, state, holder, file_offset }) {
            if is_content { self.runs.extend(with_slack(run, file)) } else { self.runs.push(run) }
        }
    }

    fn add_snapshot(
        &mut self,
        snapshot: &Volume,
        state: State,
        holder: fn(InodeNumber) -> Holder,
        reporter: &mut Reporter<'_>,
    ) {
        let damage = inspect::visit_trees(snapshot, &mut |owner, node| match owner {
            Owner::Inode(number) => {
                if let Ok(record) = snapshot.view().inode(number) {
                    self.add_node(node, &Metadata::new(number, record), state, holder(number));
                }
            }
            _ => self.add_unowned(node.stored().unwrap_or(0..0)),
        });
        reporter.survive(damage.map_or(Ok(()), Err));
    }

    /// Nothing below a pointer block that something else has claimed can be trusted.
    fn add_item(&mut self, item: &Item, holder: Holder) {
        let volume = self.volume;
        let (Some(_), Ok(tree)) = (&item.file, volume.view().tree(&item.metadata.record.root))
        else {
            return;
        };
        tree.visit(&mut |node| {
            if node.is_pointers && node.stored().is_some_and(|block| self.claimed.intersects(block))
            {
                return Flow::Skip;
            }
            self.add_node(&node, &item.metadata, State::Deleted, holder);
            Flow::Continue
        });
    }
}
