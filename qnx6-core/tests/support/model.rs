//! A filesystem in memory, to hold the writer against.

use std::collections::BTreeMap;
use std::sync::Arc;

use qnx6_core::device::{MemoryDevice, WritableDevice};
use qnx6_core::resize::{ResizeOptions, Room};
use qnx6_core::write::{Editor, FormatOptions, Times, Transaction};
use qnx6_core::{ByteOrder, ErrorKind, FileType, Layout, Result, Snapshot, Timestamp, Volume};

use super::{Entry, LONG, TIME, Tree, assert_clean, pattern, tree};

/// An operation in the form that a fuzzer can make up: what, two paths, a size and an offset.
pub type Op = [u8; 5];

/// One of every layout, byte order and block size.
pub fn geometry(choice: u8) -> (FormatOptions, usize) {
    let block_size = [512, 512, 512, 1024, 2048, 4096, 8192, 16384, 32768][usize::from(choice) % 9];
    let layout = [Layout::Standard, Layout::NoBootArea, Layout::Mmi][usize::from(choice) / 9 % 3];
    let order = if choice >= 128 { ByteOrder::Big } else { ByteOrder::Little };
    (super::options(block_size).layout(layout).byte_order(order).inodes(96), block_size as usize)
}

#[derive(Clone, Debug)]
pub struct Model {
    paths: BTreeMap<String, usize>,
    nodes: Vec<Entry>,
    block_size: usize,
    /// The largest write.
    most: usize,
    seed: u32,
}

fn path(choice: u8) -> String {
    let dir = ["", "", "/a", "/b", "/a/b", &format!("/{LONG}"), "", "/a"]
        [usize::from(choice) / 8 % 8]
        .to_owned();
    let name = [
        "a",
        "b",
        "c",
        "f",
        "twenty-seven-bytes-exactly.",
        LONG,
        "twenty-eight-bytes-exactly..",
        &"é".repeat(255),
    ];
    format!("{dir}/{}", name[usize::from(choice) % 8])
}

fn parent(path: &str) -> &str {
    Some(&path[..path.rfind('/').unwrap()]).filter(|dir| !dir.is_empty()).unwrap_or("/")
}

impl Model {
    pub fn new(block_size: usize, most: usize) -> Self {
        let mut model =
            Self { paths: BTreeMap::new(), nodes: Vec::new(), block_size, most, seed: 0 };
        model.add("/", FileType::Directory, 0o775);
        model.add("/.boot", FileType::Directory, 0o700);
        model
    }

    pub fn tree(&self) -> Tree {
        let entry = |(path, &node): (&String, &usize)| {
            let mut entry = self.nodes[node].clone();
            entry.links = if entry.file_type == FileType::Directory {
                entry.modified = 0;
                2 + self
                    .paths
                    .keys()
                    .filter(|child| *child != "/" && parent(child) == path && self.is_dir(child))
                    .count()
            } else {
                self.paths.values().filter(|&&it| it == node).count()
            } as u16;
            (path.clone(), entry)
        };
        self.paths.iter().map(entry).collect()
    }

    fn kind(&self, path: &str) -> Option<FileType> {
        self.paths.get(path).map(|&node| self.nodes[node].file_type)
    }

    fn is_dir(&self, path: &str) -> bool {
        self.kind(path) == Some(FileType::Directory)
    }

    fn is_vacant(&self, path: &str) -> bool {
        self.is_dir(parent(path)) && self.kind(path).is_none()
    }

    fn below(&self, dir: &str) -> Vec<String> {
        self.paths.keys().filter(|path| path.starts_with(&format!("{dir}/"))).cloned().collect()
    }

    fn add(&mut self, path: &str, file_type: FileType, permissions: u16) -> &mut Entry {
        self.paths.insert(path.into(), self.nodes.len());
        self.nodes.push(Entry {
            file_type,
            permissions,
            owner: (0, 0),
            links: 0,
            modified: TIME.get(),
            content: Vec::new(),
        });
        self.nodes.last_mut().unwrap()
    }

    fn node(&mut self, path: &str) -> Option<&mut Entry> {
        self.paths.get(path).map(|&node| &mut self.nodes[node])
    }

    fn content(&mut self, path: &str) -> Option<&mut Vec<u8>> {
        let file = self.node(path).filter(|node| node.file_type == FileType::File)?;
        file.modified = TIME.get();
        Some(&mut file.content)
    }

    /// Sizes around the edges of blocks and levels.
    fn size(&self, choice: u8) -> usize {
        let blocks = [0, 0, 1, 1, 2, 3, 15, 16, 16, 17, 40, 128, 129, 300, 2048, 2100]
            [usize::from(choice) / 16];
        let edge = [0, 0, 0, 1, -1, 7, -100, 333][usize::from(choice) % 8];
        (blocks * self.block_size).saturating_add_signed(edge) % (self.most + 1)
    }

    /// Mostly a path that exists, so that most operations do something.
    fn existing(&self, choice: u8) -> String {
        let usable = |path: &&String| {
            !matches!(path.as_str(), "/" | "/.boot") && self.kind(path) != Some(FileType::Symlink)
        };
        let paths: Vec<_> = self.paths.keys().filter(usable).collect();
        if choice > 230 || paths.is_empty() {
            path(choice)
        } else {
            paths[usize::from(choice) % paths.len()].clone()
        }
    }

    /// Applies an operation to both, and insists that they agree on whether it is allowed. Only
    /// lack of space is an error.
    pub fn apply(&mut self, change: &mut Transaction<'_>, op: Op) -> Result<()> {
        let (result, expected) = self.both(change, op);
        match result {
            Err(error) if error.kind() == ErrorKind::NoSpace => return Err(error),
            result => assert_eq!(result.is_ok(), expected.is_some(), "{op:?}: {result:?}"),
        }
        Ok(())
    }

    fn both(
        &mut self,
        it: &mut Transaction<'_>,
        [kind, a, b, size, offset]: Op,
    ) -> (Result<()>, Option<()>) {
        self.seed += 1;
        let (old, new, link) =
            (self.existing(a), path(b), format!("{}.link", &path(b % 4 + b / 8 * 8)));
        let (data, offset) = (pattern(self.seed, self.size(size)), self.size(offset));
        match kind % 20 {
            0..=3 => {
                if self.is_vacant(&new) {
                    self.add(&new, FileType::File, 0o644);
                }
                (it.write(&new, &data), self.content(&new).map(|content| *content = data))
            }
            4..=6 => (
                it.create_dir(&new),
                self.is_vacant(&new).then(|| _ = self.add(&new, FileType::Directory, 0o755)),
            ),
            7 | 8 => (
                it.write_at(&old, &data, offset as u64),
                self.content(&old).map(|content| {
                    if !data.is_empty() {
                        content.resize(content.len().max(offset + data.len()), 0);
                        content[offset..offset + data.len()].copy_from_slice(&data);
                    }
                }),
            ),
            9 => (it.append(&old, &data), self.content(&old).map(|content| content.extend(data))),
            10 | 11 => (
                it.set_len(&old, offset as u64),
                self.content(&old).map(|content| content.resize(offset, 0)),
            ),
            12 | 13 => (it.rename(&old, &new), self.rename(&old, &new)),
            14 => {
                let node = self
                    .paths
                    .get(&old)
                    .copied()
                    .filter(|_| !self.is_dir(&old) && self.is_vacant(&new));
                (it.hard_link(&old, &new), node.map(|node| _ = self.paths.insert(new, node)))
            }
            15 if self.kind(&link).is_some() => {
                (it.remove_file(&link), self.paths.remove(&link).map(drop))
            }
            15 => {
                let target = "t".repeat(usize::from(size) * 2 + 2);
                (
                    it.symlink(&target, &link),
                    self.is_vacant(&link)
                        .then(|| self.add(&link, FileType::Symlink, 0o777).content = target.into()),
                )
            }
            16 | 17 if !self.is_dir(&old) => {
                (it.remove_file(&old), self.paths.remove(&old).map(drop))
            }
            16 => (
                it.remove_dir(&old),
                self.below(&old).is_empty().then(|| _ = self.paths.remove(&old)),
            ),
            17 => {
                self.below(&old).iter().chain([&old]).for_each(|path| _ = self.paths.remove(path));
                (it.remove_dir_all(&old), Some(()))
            }
            18 => (
                it.create_fifo(&new),
                self.is_vacant(&new).then(|| _ = self.add(&new, FileType::Fifo, 0o644)),
            ),
            _ => {
                let (mode, time) = (u16::from(size) << 4, u32::MAX - u32::from(b));
                let result = it
                    .set_permissions(&old, mode)
                    .and_then(|()| it.set_owner(&old, Some(time), Some(b.into())));
                let result = result
                    .and_then(|()| it.set_times(&old, Times::new().modified(Timestamp::new(time))));
                (
                    result,
                    self.node(&old).map(|node| {
                        (node.permissions, node.owner, node.modified) =
                            (mode, (time, b.into()), time)
                    }),
                )
            }
        }
    }

    fn rename(&mut self, old: &str, new: &str) -> Option<()> {
        let node = *self.paths.get(old).filter(|_| self.is_dir(parent(new)))?;
        if self.paths.get(new) == Some(&node) {
            return Some(());
        }
        let fits = self.kind(new).is_none()
            || (self.is_dir(old) == self.is_dir(new) && self.below(new).is_empty());
        (fits && !new.starts_with(&format!("{old}/"))).then(|| {
            for path in self.below(old).iter().map(String::as_str).chain([old]) {
                let node = self.paths.remove(path).unwrap();
                self.paths.insert(format!("{new}{}", &path[old.len()..]), node);
            }
        })
    }

    /// Runs operations as one transaction, and says whether it was committed.
    pub fn commit(&mut self, device: Arc<dyn WritableDevice>, ops: &[Op]) -> bool {
        let (mut editor, mut next) = (Editor::from_device(device).time(TIME), self.clone());
        let mut change = editor.transaction().unwrap();
        let is_dropped = ops.first().is_some_and(|op| op[0] >= 240);
        if ops.iter().try_for_each(|&op| next.apply(&mut change, op)).is_err() || is_dropped {
            self.seed = next.seed;
            return false;
        }
        change.commit().unwrap();
        *self = next;
        true
    }
}

/// Resizes or trims a volume. Only a lack of space may stop that, and a resize then writes nothing.
fn reshape(device: &Arc<MemoryDevice>, how: u8, amount: u8) {
    let (mut editor, before) = (Editor::from_device(device.clone()).time(TIME), device.to_vec());
    let options = ResizeOptions::new().room(Room::File);
    let options = match how % 4 {
        0 => {
            return editor
                .trim()
                .map(drop)
                .unwrap_or_else(|error| assert_eq!(error.kind(), ErrorKind::NoSpace));
        }
        1 => options.minimum(),
        2 => options.inodes(8 * u32::from(amount)),
        _ => options.size(u64::from(amount) * 12_345),
    };
    if let Err(error) = options.resize(&mut editor) {
        assert!(error.kind() == ErrorKind::NoSpace && device.to_vec() == before, "{error}");
    }
}

/// Holds a volume against the model through a history of commits.
pub fn run_history(geometry_choice: u8, size: usize, commits: &[&[Op]]) {
    let (options, block_size) = geometry(geometry_choice);
    let device = super::formatted(&options, size);
    let mut model = Model::new(block_size, size / 4);
    for ops in commits {
        let before = model.tree();
        let is_committed = model.commit(device.clone(), ops);
        let volume = Volume::from_device(device.clone()).unwrap();
        assert_eq!(tree(&volume), model.tree());
        assert_clean(&volume);
        let previous = volume.with_snapshot(Snapshot::Previous).unwrap();
        assert_clean(&previous);
        if is_committed {
            assert_eq!(tree(&previous), before);
        }
        if let Some(&[.., how @ 224..=255, amount]) = ops.last() {
            reshape(&device, how, amount);
            let volume = Volume::from_device(device.clone()).unwrap();
            assert_eq!(tree(&volume), model.tree());
            assert_clean(&volume);
        }
    }
}
