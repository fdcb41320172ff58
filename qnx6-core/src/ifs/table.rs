//! Makes a tree of a boot image's table, which is a flat list of paths.
//!
//! The paths are untrusted, and odd in healthy images too. Parents are implied, `..` cannot leave
//! the root, and of two records with one path the last counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::header::{Fields, Image};
use crate::bytes::{slice, to_usize, until_nul};
use crate::count::Budget;
use crate::device::{Device, read_around_errors};
use crate::format::{FileType, Inode, InodeNumber, Timestamp, entry};
use crate::fs::catalog::{Catalog, Content, Directory, Piece};
use crate::span::Span;
use crate::{Diagnostic, Error, Escaped, Result, limits};

/// The fields that every record has.
const COMMON: usize = 24;
/// The flags in the top of an inode word.
const INODE_FLAGS: u32 = 0xE000_0000;
const MOST_TABLE_BYTES: u32 = 16 << 20;
/// The memory that a file or directory takes, without its name.
const NODE_BYTES: u64 = 512;
const MOST_NOTES: usize = 100;
/// What lies below a link or a file is shown in a directory with this after its name.
const HIDDEN: &[u8] = b".hidden";

#[derive(Default)]
struct Node {
    /// `None` for a directory that is only implied.
    record: Option<(Inode, Content)>,
    children: BTreeMap<Vec<u8>, usize>,
}

pub(super) struct Table<'a> {
    /// The memory that all of the disk's boot images may still take.
    memory: &'a mut Budget,
    /// The root comes first.
    nodes: Vec<Node>,
    notes: Vec<Error>,
    /// Why records may be missing.
    damage: Option<Error>,
    /// Where the boot script lies in the image.
    pub script: Option<Span>,
}

impl<'a> Table<'a> {
    pub fn read(device: &dyn Device, image: &Image, memory: &'a mut Budget) -> Self {
        let (nodes, notes) = (vec![Node::default()], Vec::new());
        let mut table = Self { memory, nodes, notes, damage: None, script: None };
        let stated = Span::from(image.table.start.into()..image.table.end.into());
        let mut bytes =
            vec![0; to_usize(stated.before(device.size()).first(MOST_TABLE_BYTES.into()).len())];
        let mut readable = bytes.len();
        read_around_errors(device, &mut bytes, stated.start(), &mut |start, _, _| {
            readable = readable.min(start)
        });
        bytes.truncate(readable);
        let parsed = table.parse(&bytes, image, stated.len());
        table.damage = parsed.err().map(|error| error.within("records are lost"));
        table
    }

    fn parse(&mut self, bytes: &[u8], image: &Image, stated_len: u64) -> Result<()> {
        let mut rest = bytes;
        loop {
            let offset = bytes.len().saturating_sub(rest.len()) as u64;
            let size = usize::from(Fields { bytes: rest, order: image.order }.u16(0));
            // The table ends with a size of 0, or at its stated end.
            if size == 0 && (rest.len() >= 2 || bytes.len() as u64 == stated_len) {
                return Ok(());
            }
            let Some((record, after)) = rest.split_at_checked(size).filter(|_| size > COMMON)
            else {
                if bytes.len() == to_usize(MOST_TABLE_BYTES) {
                    fail!(
                        LimitExceeded,
                        "the table is longer than the limit of {MOST_TABLE_BYTES} bytes"
                    );
                }
                let missing = stated_len.saturating_sub(offset);
                fail!(Corrupt, "the table breaks off {missing} bytes before its end");
            };
            let address = offset.saturating_add(image.table.start.into());
            self.add(Fields { bytes: record, order: image.order }, address, image)?;
            rest = after;
        }
    }

    /// Adds the record that lies at `address` in the image.
    fn add(&mut self, fields: Fields<'_>, address: u64, image: &Image) -> Result<()> {
        let word = fields.u32(4);
        if word == 0 {
            return Ok(());
        }
        let mode = u16::try_from(fields.u32(8) & 0xFFFF).unwrap_or_default();
        let mut record = Inode::new(mode, 1, Timestamp::default());
        (record.gid, record.uid, record.modified) =
            (fields.u32(12), fields.u32(16), Timestamp::new(fields.u32(20)));
        let tail = |start: usize| fields.bytes.get(start..).unwrap_or(&[]);
        let (path, content) = match record.file_type() {
            FileType::Directory => (tail(COMMON), Content::Directory(Arc::default())),
            FileType::File => {
                let (address, size) = (u64::from(fields.u32(COMMON)), u64::from(fields.u32(28)));
                record.root.size = size;
                if word & !INODE_FLAGS == image.script_inode & !INODE_FLAGS {
                    self.script = Span::new(address, size);
                }
                (
                    tail(32),
                    Content::Stored(vec![Piece { bytes: Span::from(0..size), address }], None),
                )
            }
            FileType::Symlink => {
                let (offset, len) = (fields.u16(COMMON), fields.u16(26));
                let target = slice(tail(28), offset.into(), len.into()).unwrap_or(&[]);
                record.root.size = target.len() as u64;
                let address = address.saturating_add(28).saturating_add(offset.into());
                let piece = Piece { bytes: Span::from(0..record.root.size), address };
                (tail(28), Content::Stored(vec![piece], None))
            }
            _ => (tail(32), Content::Stored(Vec::new(), None)),
        };
        let path = until_nul(path);
        let index = self.node_at(path, record.is_dir())?;
        let replaced =
            self.nodes.get_mut(index).and_then(|node| node.record.replace((record, content)));
        if replaced.is_some_and(|(earlier, _)| !(earlier.is_dir() && record.is_dir())) {
            self.note(
                error!(
                    InvalidInput,
                    "the boot image has this path twice, and the last one is shown"
                )
                .at(path),
            );
        }
        Ok(())
    }

    fn note(&mut self, note: Error) {
        if self.notes.len() < MOST_NOTES {
            self.notes.push(note);
        } else if self.notes.len() == MOST_NOTES {
            self.notes.push(error!(InvalidInput, "further odd or repeated paths are not listed"));
        }
    }

    /// The node of a path, made with its parents if need be.
    fn node_at(&mut self, path: &[u8], is_dir: bool) -> Result<usize> {
        let (mut names, mut is_changed) = (Vec::new(), false);
        for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            is_changed |= name == b".." || name.len() > entry::MAX_NAME;
            match name {
                b".." => drop(names.pop()),
                name => names.push(name.get(..entry::MAX_NAME).unwrap_or(name)),
            }
        }
        if names.is_empty() && !is_dir {
            names.push(b"unnamed");
            is_changed = true;
        }
        if is_changed {
            let shown = names.join(&b'/');
            let note = error!(
                InvalidInput,
                "this path cannot be kept, and is shown as \"/{}\"",
                Escaped::new(&shown)
            );
            self.note(note.at(path).with_diagnostic(Diagnostic::Renamed(shown)));
        }
        let mut index = 0;
        for name in names {
            let new = self.nodes.len();
            if new >= limits::BOOT_IMAGE_FILES {
                fail!(
                    LimitExceeded,
                    "it has more than the limit of {} files",
                    limits::BOOT_IMAGE_FILES
                );
            }
            let Some(parent) = self.nodes.get_mut(index) else { break };
            if let Some(&child) = parent.children.get(name) {
                index = child;
                continue;
            } else if !self.memory.spend(NODE_BYTES) {
                fail!(LimitExceeded, "the disk's boot images together pass the limit on memory");
            }
            parent.children.insert(name.to_vec(), new);
            self.nodes.push(Node::default());
            index = new;
        }
        Ok(index)
    }

    fn take(&mut self, index: usize) -> Node {
        self.nodes.get_mut(index).map(std::mem::take).unwrap_or_default()
    }

    pub fn fill(mut self, catalog: &mut Catalog) -> Result<()> {
        let implied = || {
            (
                Inode::new(FileType::Directory.with_permissions(0o755), 1, Timestamp::default()),
                Content::Directory(Arc::default()),
            )
        };
        let root = self.take(0);
        let (record, content) = root.record.unwrap_or_else(implied);
        let mut queue = vec![(catalog.add(record, content)?, root.children)];
        while let Some((dir, children)) = queue.pop() {
            let mut entries = Directory::default();
            for (name, &index) in &children {
                let node = self.take(index);
                let (record, content) = node.record.unwrap_or_else(implied);
                let mut number = catalog.add(record, content)?;
                entries.add(name, number);
                if !record.is_dir() && !node.children.is_empty() {
                    let substitute = vacant_name(name, index, &children);
                    let (record, content) = implied();
                    number = catalog.add(record, content)?;
                    entries.add(&substitute, number);
                    self.note(hidden_below(name, substitute));
                } else if !record.is_dir() {
                    continue;
                }
                queue.push((number, node.children));
            }
            // A lost record may belong anywhere, and every walk starts at the root.
            if let Some(damage) = self.damage.clone().filter(|_| dir == InodeNumber::ROOT) {
                entries.add_damage(damage);
            }
            catalog.set_entries(dir, entries);
        }
        catalog.warnings.extend(self.damage);
        catalog.notes = self.notes;
        Ok(())
    }
}

/// A name for the directory that shows what lies below `name`, whose node has this index.
fn vacant_name(name: &[u8], index: usize, siblings: &BTreeMap<Vec<u8>, usize>) -> Vec<u8> {
    let stem = name.get(..400).unwrap_or(name);
    let plain = [stem, HIDDEN].concat();
    if stem == name && !siblings.contains_key(&plain) {
        return plain;
    }
    // The index keeps apart two long names that were cut to the same stem.
    let mut numbered =
        (1..=u32::MAX).map(|count| [&plain, format!("-{index}.{count}").as_bytes()].concat());
    numbered.find(|vacant| !siblings.contains_key(vacant)).unwrap_or_default()
}

fn hidden_below(name: &[u8], substitute: Vec<u8>) -> Error {
    let note = error!(
        InvalidInput,
        "entries lie below \"{}\", which is a symbolic link or a file, so QNX hides them; they are shown in \"{}\"",
        Escaped::new(name),
        Escaped::new(&substitute)
    );
    note.with_diagnostic(Diagnostic::Renamed(substitute))
}
