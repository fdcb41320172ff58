//! Says whose each byte of a disk is.

use std::fmt;
use std::sync::Arc;

use super::item::Verdict;
use super::runs::{Holder, Layout, Run};
use super::side::Reporter;
use crate::device::Device;
use crate::disk::{Disk, Region};
use crate::span::Span;
use crate::{Error, File, Files, InodeNumber, Result};

/// Whose a byte is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// Content of a file that exists.
    Live,
    /// Content that only the previous snapshot has.
    Previous,
    /// Content of a deleted file or an older version, which an old record still points to.
    Deleted,
    /// After the end of a live file, in its last block.
    Slack,
    /// In a volume, and not in use.
    Free,
    /// A directory, a pointer block or another structure of a filesystem.
    Metadata,
    /// In no filesystem that was read.
    Outside,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Live => "live",
            Self::Previous => "previous",
            Self::Deleted => "deleted",
            Self::Slack => "slack",
            Self::Free => "free",
            Self::Metadata => "metadata",
            Self::Outside => "outside",
        })
    }
}

record! {
    /// Where a byte lies, and whose it is.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Place {
        /// Its offset in the image. The content of a compressed boot image has none.
        image_offset: Option<u64>,
        /// Whose it is.
        state: State,
        /// Its filesystem, counted from 0 in the order of [`Locator::add`].
        filesystem: Option<usize>,
        /// The path of its file or directory, if that is known. A file with several names has one.
        path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// The inode of its file or directory.
        inode: Option<InodeNumber>,
        /// Its offset in the file. For slack that lies past the file's end.
        file_offset: Option<u64>,
        /// Whether other files may have had the block since, or the path rests on weak evidence.
        is_doubtful: bool,
    }
}

/// A map from the bytes of a disk to their owners. It reads all metadata, and no content.
///
/// ```
/// use qnx6_core::disk::Disk;
/// use qnx6_core::recover::{Locator, State};
///
/// let disk = Disk::open("../fixtures/demo.img")?;
/// let mut locator = Locator::new(&disk);
/// for region in disk.volumes(&mut |_| {})?.regions() {
///     locator.add(region, &disk.files(region)?, &mut |damage| eprintln!("{damage}"))?;
/// }
/// let place = locator.locate(0x7400)?;
/// assert_eq!((place.state(), place.path()), (State::Live, Some(&b"/etc/version"[..])));
/// # Ok::<(), qnx6_core::Error>(())
/// ```
#[derive(Debug)]
pub struct Locator {
    pub(super) device: Arc<dyn Device>,
    pub(super) layouts: Vec<Layout>,
}

/// A run, and the index of its filesystem.
#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub run: Run,
    pub filesystem: Option<usize>,
}

impl Locator {
    /// A map in which every byte is outside, until filesystems are added.
    pub fn new(disk: &Disk) -> Self {
        Self { device: Arc::new(disk.whole()), layouts: Vec::new() }
    }

    /// Adds the filesystem of a region. Where two overlap, the first has the bytes.
    ///
    /// # Errors
    ///
    /// Fails if its active snapshot cannot be opened, or if it is read through a file of another
    /// volume and so has no one place in the image. All other damage goes to `damage`.
    pub fn add(
        &mut self,
        region: &Region,
        files: &Files,
        damage: &mut dyn FnMut(Error),
    ) -> Result<()> {
        if region.is_scattered() {
            fail!(Unsupported, "it is a file of another volume; extract it, and search that file");
        }
        let bytes = Span::between(region.offset(), self.device.size()).first(region.size());
        self.layouts.push(Layout::of(files, bytes, &mut Reporter::new(damage))?);
        Ok(())
    }

    /// Says whose a byte is.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if the offset is past the end of the image.
    pub fn locate(&self, offset: u64) -> Result<Place> {
        let size = self.device.size();
        if offset >= size {
            fail!(
                InvalidInput,
                "offset {offset} is past the end of the image, which has {size} bytes"
            );
        }
        let segment = self.segment(Span::between(offset, size));
        Ok(self.place(&segment, Some(offset), segment.run.file_offset))
    }

    /// The first part of a range that has one use.
    pub(super) fn segment(&self, mut range: Span) -> Segment {
        let offset = range.start();
        for (index, layout) in self.layouts.iter().enumerate() {
            if layout.bytes.contains(offset) {
                let range = range.intersection(layout.bytes);
                let run = match layout
                    .runs
                    .get(layout.runs.partition_point(|run| run.bytes.end() <= offset))
                {
                    Some(run) if run.bytes.contains(offset) => run.part(range),
                    next => Run::unowned(
                        range.before(next.map_or(u64::MAX, |run| run.bytes.start())),
                        layout.rest,
                    ),
                };
                return Segment { run, filesystem: Some(index) };
            } else if layout.bytes.start() > offset {
                range = range.before(layout.bytes.start());
            }
        }
        Segment { run: Run::unowned(range, State::Outside), filesystem: None }
    }

    fn layout(&self, segment: &Segment) -> Option<&Layout> {
        self.layouts.get(segment.filesystem?)
    }

    pub(super) fn place(
        &self,
        segment: &Segment,
        image_offset: Option<u64>,
        file_offset: u64,
    ) -> Place {
        let Segment { run, filesystem } = *segment;
        let (mut path, mut inode, mut is_doubtful) = (None, None, false);
        match (self.layout(segment), run.holder) {
            (Some(layout), Holder::Active(number)) => {
                (path, inode) = (layout.active.path(number), Some(number))
            }
            (Some(layout), Holder::Previous(number)) => {
                (path, inode) =
                    (layout.previous.as_ref().and_then(|names| names.path(number)), Some(number));
            }
            (Some(layout), Holder::Old(index)) => {
                if let Some(item) = layout.items.get(crate::bytes::to_usize(index)) {
                    (path, inode) = (item.path(), Some(item.metadata.number));
                    is_doubtful = item.verdict != Verdict::Free
                        || (path.is_some() && !item.is_name_confirmed);
                }
            }
            _ => {}
        }
        let file_offset = (run.is_content() || run.state == State::Slack).then_some(file_offset);
        Place {
            image_offset,
            state: run.state,
            filesystem,
            path: path.map(Vec::from),
            inode,
            file_offset,
            is_doubtful,
        }
    }

    /// The file whose content a segment is.
    #[cfg_attr(not(feature = "grep"), expect(dead_code))]
    pub(super) fn file(&self, segment: &Segment) -> Option<File> {
        let layout = self.layout(segment).filter(|_| segment.run.is_content())?;
        match segment.run.holder {
            Holder::Active(number) => layout.active.open(number).ok(),
            Holder::Previous(number) => layout.previous.as_ref()?.open(number).ok(),
            Holder::Old(index) => layout.items.get(crate::bytes::to_usize(index))?.file.clone(),
            Holder::Nobody => None,
        }
    }
}
