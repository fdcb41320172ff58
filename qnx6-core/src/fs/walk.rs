//! Visits a tree of directories, and ends on any image.

use std::sync::Arc;

use super::{Entries, Files, Metadata, path};
use crate::bytes::to_usize;
use crate::count::Budget;
use crate::tree::{BitSet, Claims};
use crate::{Result, limits};

/// What the paths of one walk may add up to, beyond twice the size of the volume. Tiny volumes
/// get less, because an image can hold hundreds of them.
const PATH_SLACK: u64 = 16 << 20;

/// Every entry below a path, each directory before its contents.
///
/// Damage is an `Err`, after which the walk goes on. No directory is entered twice.
///
/// ```
/// # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
/// let mut bytes = 0;
/// for entry in volume.walk("/etc")? {
///     let entry = entry?;
///     bytes += if entry.metadata().is_file() { entry.metadata().len() } else { 0 };
/// }
/// assert_eq!(bytes, 18);
/// # Ok::<(), qnx6_core::Error>(())
/// ```
#[derive(Debug)]
pub struct Walk {
    files: Files,
    start: Option<WalkEntry>,
    /// The directory that was yielded last, and is entered next.
    pending: Option<WalkEntry>,
    stack: Vec<Frame>,
    /// The path of the top frame.
    path: Vec<u8>,
    entered: BitSet,
    pub(crate) claims: Claims,
    path_bytes: Budget,
    sorted: bool,
    max_depth: usize,
}

#[derive(Debug)]
struct Frame {
    entries: Arc<dyn Entries>,
    order: std::vec::IntoIter<u32>,
    path_len: usize,
}

record! {
    /// One step of a [`Walk`].
    #[derive(Clone, Debug)]
    pub struct WalkEntry {
        /// The path from the volume's root, starting with `/`.
        path: Vec<u8> => as_slice -> &[u8],
        /// How far it lies below the start of the walk, which is at 0.
        depth: usize,
        /// Its attributes. A symbolic link is not followed.
        metadata: Metadata => borrow -> &Metadata,
    }
}

impl WalkEntry {
    /// The last component of the path; empty for the root.
    pub fn file_name(&self) -> &[u8] {
        path::file_name(&self.path)
    }
}

impl Walk {
    pub(crate) fn new(files: &Files, path: Vec<u8>, metadata: Metadata) -> Self {
        let capacity = files.capacity();
        let slack = (capacity << 5).min(PATH_SLACK);
        let mut walk = Self {
            files: files.clone(),
            start: None,
            pending: None,
            stack: Vec::new(),
            path: Vec::new(),
            entered: BitSet::default(),
            claims: files.new_claims(),
            path_bytes: Budget::new(capacity.saturating_mul(2).saturating_add(slack)),
            sorted: false,
            max_depth: usize::MAX,
        };
        walk.restart(path, metadata);
        walk
    }

    /// Starts on another path, within what is left of the limits.
    pub(crate) fn restart(&mut self, path: Vec<u8>, metadata: Metadata) {
        self.entered.insert(metadata.number.get());
        self.start = Some(WalkEntry { path, depth: 0, metadata });
    }

    /// Yields each directory's entries in the order of their bytes, not as they lie on disk.
    #[must_use]
    pub fn sorted(self) -> Self {
        Self { sorted: true, ..self }
    }

    /// Goes no deeper than this below the start.
    #[must_use]
    pub fn max_depth(self, max_depth: usize) -> Self {
        Self { max_depth, ..self }
    }

    /// Counts bytes of path against the limit.
    pub(crate) fn charge(&mut self, bytes: u64) -> Result<()> {
        // A charge that is refused takes nothing, so smaller directories are still walked.
        let mut after = self.path_bytes;
        if !after.spend(bytes) {
            fail!(
                LimitExceeded,
                "the paths add up to more than the limit of twice the volume's size"
            );
        }
        self.path_bytes = after;
        Ok(())
    }

    fn enter(&mut self, dir: &WalkEntry) -> Result<()> {
        if dir.depth >= limits::DEPTH {
            fail!(LimitExceeded, "directories nest deeper than the limit of {}", limits::DEPTH);
        }
        let filesystem = self.files.filesystem();
        let repeats = filesystem.claim(&dir.metadata, &mut self.claims)?;
        let entries = filesystem.list_once(dir.metadata.number)?;
        let names: u64 =
            (0..entries.count()).map(|position| entries.name_at(position).len() as u64).sum();
        self.charge(entries.slots().saturating_mul(dir.path.len() as u64).saturating_add(names))?;
        let mut order: Vec<u32> = (0..).take(entries.count()).collect();
        if self.sorted {
            order.sort_by_key(|&position| entries.name_at(to_usize(position)));
        }
        self.path.clone_from(&dir.path);
        self.stack.push(Frame { entries, order: order.into_iter(), path_len: dir.path.len() });
        if repeats > 0 {
            fail!(
                Corrupt,
                "{repeats} of the directory's blocks are used twice, so it may be wrong"
            );
        }
        Ok(())
    }

    fn next_entry(&mut self) -> Option<Result<WalkEntry>> {
        loop {
            let depth = self.stack.len();
            let frame = self.stack.last_mut()?;
            self.path.truncate(frame.path_len);
            let Some(position) = frame.order.next().map(to_usize) else {
                self.stack.pop();
                continue;
            };
            let number = match frame.entries.inode_at(position) {
                Ok(number) => number,
                Err(error) => return Some(Err(error.at(&self.path))),
            };
            let path = path::join(&self.path, frame.entries.name_at(position));
            return Some(match self.files.metadata_of(number) {
                Ok(metadata) if metadata.is_dir() && !self.entered.insert(number.get()) => {
                    let cause = "was reached before: this is a loop or a second link to it";
                    Err(error!(Corrupt, "directory inode {number} {cause}").at(&path))
                }
                Ok(metadata) => Ok(WalkEntry { path, depth, metadata }),
                Err(error) => Err(error.at(&path)),
            });
        }
    }
}

impl Iterator for Walk {
    type Item = Result<WalkEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(dir) = self.pending.take()
            && let Err(error) = self.enter(&dir)
        {
            return Some(Err(error.at(&dir.path)));
        }
        let next = self.start.take().map(Ok).or_else(|| self.next_entry())?;
        if let Ok(entry) = &next
            && entry.metadata.is_dir()
            && entry.depth < self.max_depth
        {
            self.pending = Some(entry.clone());
        }
        Some(next)
    }
}
