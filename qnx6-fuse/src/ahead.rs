//! Puts the small files that follow one in its directory into the kernel's cache, so that a reader
//! who goes through a tree needs few requests.
//!
//! Only a file that was read whole is pushed, so damage still shows when it is asked for. The number
//! of files grows with what the reader has used so far, which bounds the wasted work.
//!
//! The kernel makes a push wait for any page that has a request under way. So one thread pushes at
//! a time, and the other stays free to answer; and it does so before its own answer, while its
//! reader can ask for nothing new.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use fuser::{FileAttr, FileType, INodeNo, Notifier};
use qnx6_core::{Files, InodeNumber};

use crate::namespace::{Namespace, Node};

/// A larger file takes several requests anyway, and the kernel reads ahead in it.
const LARGEST_PUSHED: u64 = 64 << 10;
const MOST_SIBLINGS: usize = 128;
const REMEMBERED_FILES: usize = 1 << 16;

/// A small file that was listed, and neither read nor pushed since.
#[derive(Clone, Copy)]
struct Unread {
    node: INodeNo,
    dir: INodeNo,
    /// Its index in its directory's listing.
    position: usize,
}

/// The reads of small files so far.
#[derive(Default)]
struct History {
    last_dir: Option<INodeNo>,
    siblings: usize,
    /// After a failed read nothing more is pushed, to spare a failing disk.
    has_failed: bool,
}

impl History {
    /// How many of the entries that follow a file are worth pushing.
    fn after_read_in(&mut self, dir: INodeNo) -> usize {
        let stays = self.last_dir.replace(dir) == Some(dir);
        self.siblings =
            if stays { (self.siblings * 2).clamp(2, MOST_SIBLINGS) } else { self.siblings / 2 };
        self.siblings
    }
}

pub(crate) struct Ahead {
    /// Set once the session exists.
    pub kernel: Arc<OnceLock<Notifier>>,
    /// A direct-mapped table: a later node replaces an earlier one with the same index.
    unread: Mutex<Vec<Option<Unread>>>,
    history: Mutex<History>,
    /// Whether the metadata is still to be prefetched.
    wants_metadata: AtomicBool,
}

fn place_of(node: INodeNo) -> usize {
    u64::from(node) as usize % REMEMBERED_FILES
}

impl Ahead {
    pub fn new(wants_metadata: bool) -> Self {
        let unread = Mutex::new(vec![None; REMEMBERED_FILES]);
        Self {
            kernel: Arc::default(),
            unread,
            history: Mutex::default(),
            wants_metadata: wants_metadata.into(),
        }
    }

    /// Call it before a directory is listed. The first below a root suggests a walk of its volume.
    pub fn note_listing(&self, Node { files, inode }: &Node<'_>) {
        if *inode != InodeNumber::ROOT && self.wants_metadata.swap(false, Ordering::Relaxed) {
            let files = Files::clone(files);
            // Without the thread the walk is only slower.
            let _ = std::thread::Builder::new().spawn(move || files.prefetch_metadata());
        }
    }

    /// The state holds only hints, so a poisoned lock is harmless.
    fn unread(&self) -> MutexGuard<'_, Vec<Option<Unread>>> {
        self.unread.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take_unread(&self, node: INodeNo) -> Option<Unread> {
        self.unread()[place_of(node)].take_if(|unread| unread.node == node)
    }

    pub fn note_listed(&self, dir: INodeNo, position: usize, listed: &FileAttr) {
        if listed.kind == FileType::RegularFile && (1..=LARGEST_PUSHED).contains(&listed.size) {
            self.unread()[place_of(listed.ino)] = Some(Unread { node: listed.ino, dir, position });
        }
    }

    /// Call it before a read of a node is answered.
    pub fn note_read(&self, names: &Namespace, node: INodeNo) {
        if let Some(read) = self.take_unread(node)
            && let Some(kernel) = self.kernel.get()
            && let Ok(dir) = names.resolve(read.dir)
            && let Ok(mut history) = self.history.try_lock()
            && !history.has_failed
        {
            let count = history.after_read_in(read.dir);
            history.has_failed = self.push_after(read, count, dir, kernel).is_err();
        }
    }

    fn push_after(
        &self,
        read: Unread,
        count: usize,
        Node { files, inode: dir }: Node<'_>,
        kernel: &Notifier,
    ) -> io::Result<()> {
        let mut content = vec![0; LARGEST_PUSHED as usize];
        // A damaged entry has nothing to push, and the listing has shown it.
        for entry in files.read_dir_of(dir)?.skip(read.position + 1).take(count).flatten() {
            let node = Namespace::node_beside(read.dir, entry.inode());
            if self.take_unread(node).is_some() {
                let len = files.open_file_of(entry.inode())?.read_at(&mut content, 0)?;
                kernel.store(node, 0, &content[..len])?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pushed_after_reads_in(dirs: &[u64]) -> Vec<usize> {
        let mut history = History::default();
        dirs.iter().map(|&dir| history.after_read_in(INodeNo(dir))).collect()
    }

    #[test]
    fn a_reader_who_stays_in_a_directory_gets_ever_more() {
        assert_eq!(pushed_after_reads_in(&[1; 9]), [0, 2, 4, 8, 16, 32, 64, 128, 128]);
    }

    #[test]
    fn one_who_takes_a_single_file_from_each_soon_gets_none() {
        assert_eq!(pushed_after_reads_in(&[1, 1, 1, 2, 3, 4, 5]), [0, 2, 4, 2, 1, 0, 0]);
    }
}
