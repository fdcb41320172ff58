//! Writes into a folder through directory handles, one component at a time, never through a link.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::ExtractOptions;
use super::folder_file::Writer;
use super::output::{Body, DirId, Dirs, Leaf, Observer, Output, Written};
use crate::bytes::{lock, to_usize};
use crate::{Error, Result};

const BATCH_FILES: usize = 128;
const BATCH_BYTES: u64 = 4 << 20;
const MOST_WORKERS: usize = 4;
const MOST_WAITING_LINKS: usize = 8192;
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Files of one directory, with its handle and its path in the output.
struct Batch {
    handle: Arc<OwnedFd>,
    path: Vec<u8>,
    leaves: Vec<Leaf>,
    bytes: u64,
}

/// The handles from the top down to one directory.
struct Cursor {
    top: Arc<OwnedFd>,
    open: Vec<(DirId, Arc<OwnedFd>)>,
}

impl Cursor {
    fn go(&mut self, dirs: &Dirs, id: DirId, writer: &Writer) -> Result<Arc<OwnedFd>> {
        let is_open =
            |id, depth: usize| self.open.get(depth.saturating_sub(1)).is_some_and(|it| it.0 == id);
        let missing: Vec<_> =
            dirs.ancestry(id).take_while(|(id, dir)| !is_open(*id, dir.depth)).collect();
        self.open.truncate(dirs.depth(id).saturating_sub(missing.len()));
        for (id, dir) in missing.into_iter().rev() {
            let opened = rustix::fs::openat(
                self.here(),
                dir.name.as_slice(),
                DIRECTORY | OFlags::NOFOLLOW,
                Mode::empty(),
            );
            self.open.push((
                id,
                Arc::new(opened.map_err(|it| writer.failed(&dirs.path(id, b""), "open it", it))?),
            ));
        }
        Ok(Arc::clone(self.here()))
    }

    fn here(&self) -> &Arc<OwnedFd> {
        self.open.last().map_or(&self.top, |it| &it.1)
    }
}

pub(super) struct Folder {
    writer: Arc<Writer>,
    cursor: Cursor,
    /// Directories that were there before, and keep their attributes.
    kept: Vec<DirId>,
    /// Hard links wait until their files are written.
    links: Vec<Leaf>,
    batch: Option<Batch>,
    queue: Option<SyncSender<Batch>>,
    workers: Vec<JoinHandle<()>>,
    failure: Arc<Mutex<Option<Error>>>,
}

impl Folder {
    pub fn new(path: &Path, options: &ExtractOptions, observer: Observer) -> Result<Self> {
        let kept = if path.exists() { vec![Dirs::TOP] } else { Vec::new() };
        std::fs::create_dir_all(path)
            .map_err(|error| Error::at_host(path, "create the folder", error))?;
        let top = rustix::fs::open(path, DIRECTORY, Mode::empty())
            .map_err(|it| Error::at_host(path, "open it", it))?;
        let mut folder = Self {
            writer: Arc::new(Writer::new(path, options, observer)),
            cursor: Cursor { top: Arc::new(top), open: Vec::new() },
            kept,
            links: Vec::new(),
            batch: None,
            queue: None,
            workers: Vec::new(),
            failure: Arc::default(),
        };
        // Records must come in order, so they are made on one thread.
        if !options.records {
            folder.start_workers();
        }
        Ok(folder)
    }

    fn start_workers(&mut self) {
        let count = thread::available_parallelism().map_or(1, usize::from).min(MOST_WORKERS);
        let (queue, batches) = mpsc::sync_channel::<Batch>(count);
        let batches = Arc::new(Mutex::new(batches));
        for _ in 0..count {
            let (batches, writer, failure) =
                (Arc::clone(&batches), Arc::clone(&self.writer), Arc::clone(&self.failure));
            let next = move || lock(&batches).recv().ok();
            let work = move || {
                while let Some(Batch { handle, path, leaves, .. }) = next() {
                    for leaf in leaves.iter().take_while(|_| lock(&failure).is_none()) {
                        if let Err(error) = writer.write(&handle, &path, leaf) {
                            lock(&failure).get_or_insert(error);
                        }
                    }
                }
            };
            self.workers.extend(thread::Builder::new().spawn(work));
        }
        self.queue = Some(queue).filter(|_| !self.workers.is_empty());
    }

    fn send_batch(&mut self) -> Result<()> {
        if let (Some(batch), Some(queue)) = (self.batch.take(), &self.queue) {
            queue.send(batch).map_err(|_| error!(Io, "the threads that write files have ended"))?;
        }
        lock(&self.failure).clone().map_or(Ok(()), Err)
    }

    /// Whether every worker ended well.
    fn join_workers(&mut self) -> bool {
        self.queue = None;
        self.workers.drain(..).filter_map(|worker| worker.join().err()).count() == 0
    }

    /// Waits for every file that is queued, and then gives them their further names.
    fn settle(&mut self, dirs: &Dirs) -> Result<()> {
        self.send_batch()?;
        if !self.join_workers() {
            fail!(Io, "a thread that writes files failed");
        }
        self.send_batch()?;
        for leaf in std::mem::take(&mut self.links) {
            if let Body::Link(from, name) = &leaf.body {
                self.link(dirs, &leaf, *from, name)?;
            }
        }
        Ok(())
    }

    fn link(&mut self, dirs: &Dirs, leaf: &Leaf, from: DirId, name: &[u8]) -> Result<()> {
        let mut other =
            Cursor { top: Arc::clone(&self.cursor.top), open: self.cursor.open.clone() };
        let (from, to) =
            (other.go(dirs, from, &self.writer)?, self.cursor.go(dirs, leaf.dir, &self.writer)?);
        let link = || rustix::fs::linkat(&from, name, &to, leaf.name.as_slice(), AtFlags::empty());
        self.writer.create(&to, &dirs.path(leaf.dir, b""), &leaf.name, link)
    }
}

impl Output for Folder {
    fn longest_name(&self) -> usize {
        self.writer.longest_name(|| {
            rustix::fs::fstatvfs(&self.cursor.top).map_or(0, |it| to_usize(it.f_namemax))
        })
    }

    fn dir(&mut self, dirs: &Dirs, id: DirId) -> Result<()> {
        let Some(dir) = dirs.get(id).filter(|_| id != Dirs::TOP) else { return Ok(()) };
        let (parent, name) = (self.cursor.go(dirs, dir.parent, &self.writer)?, dir.name.as_slice());
        // It stays private until its own mode is set, after everything in it.
        let mode = if dir.metadata.is_some() { Mode::RWXU } else { Mode::from_raw_mode(0o777) };
        let mut existed = false;
        self.writer.create(
            &parent,
            &dirs.path(dir.parent, b""),
            name,
            || match rustix::fs::mkdirat(&parent, name, mode) {
                Err(Errno::EXIST) if Writer::is_dir(&parent, name) => {
                    existed = true;
                    Ok(())
                }
                result => result,
            },
        )?;
        if existed && !self.writer.overwrite {
            self.kept.push(id);
        } else if existed && dir.metadata.is_some() {
            // An earlier extraction may have left it read-only. If this fails, so will the next write.
            let _ = rustix::fs::fchmod(self.cursor.go(dirs, id, &self.writer)?, mode);
        }
        Ok(())
    }

    fn leaf(&mut self, dirs: &Dirs, leaf: Leaf) -> Result<Option<Written>> {
        if matches!(leaf.body, Body::Link(..)) {
            self.links.push(Leaf { path: Vec::new(), ..leaf });
            if self.links.len() >= MOST_WAITING_LINKS {
                let had_workers = self.queue.is_some();
                self.settle(dirs)?;
                if had_workers {
                    self.start_workers();
                }
            }
            return Ok(Some(Written::default()));
        }
        let handle = self.cursor.go(dirs, leaf.dir, &self.writer)?;
        // Whether a file with further names was written must be known before they are.
        if self.queue.is_none() || (leaf.metadata.links() > 1 && !Writer::is_routine(&leaf)) {
            return self.writer.write(&handle, &dirs.path(leaf.dir, b""), &leaf);
        }
        let has_room = |it: &Batch| {
            Arc::ptr_eq(&it.handle, &handle)
                && it.leaves.len() < BATCH_FILES
                && it.bytes < BATCH_BYTES
        };
        if !self.batch.as_ref().is_some_and(has_room) {
            self.send_batch()?;
        }
        let batch = self.batch.get_or_insert_with(|| Batch {
            handle,
            path: dirs.path(leaf.dir, b""),
            leaves: Vec::new(),
            bytes: 0,
        });
        batch.bytes = batch.bytes.saturating_add(leaf.metadata.len());
        batch.leaves.push(leaf);
        Ok(Some(Written::default()))
    }

    fn finish(&mut self, dirs: &Dirs) -> Result<()> {
        self.settle(dirs)?;
        let kept: std::collections::HashSet<DirId> = self.kept.drain(..).collect();
        for (id, dir) in dirs.children_first().filter(|(id, _)| !kept.contains(id)) {
            if let Some(metadata) = &dir.metadata {
                let handle = self.cursor.go(dirs, id, &self.writer)?;
                self.writer.set_attributes(&*handle, metadata, || dirs.path(id, b""));
            }
        }
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        lock(&self.failure).get_or_insert_with(|| error!(Io, "the extraction was abandoned"));
        self.join_workers();
    }
}
