//! Pass 1: every inode in use and every tree. It learns which blocks have an owner.

use std::collections::BTreeMap;

use super::leaks::Leaks;
use super::trees::{Segment, TreeChecker};
use super::{Code, Report};
use crate::format::{FileType, Inode, InodeNumber, Owner, Root, entry};
use crate::read::View;
use crate::tree::BitSet;
use crate::{ErrorKind, Result};

/// What the later passes know of an inode in use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Known {
    pub number: InodeNumber,
    pub is_dir: bool,
    pub links: u16,
    /// The link count that it should have. It stays 0 until the inode is reached.
    pub found: u32,
    /// The directory and slot of its first name.
    pub parent: InodeNumber,
    pub slot: u32,
}

/// A tree that must be built anew from its segments.
#[derive(Debug)]
pub(crate) struct Rebuild {
    pub owner: Owner,
    pub size: u64,
    pub segments: Vec<Segment>,
}

#[derive(Debug, Default)]
pub(crate) struct Scan {
    /// In order of number.
    pub inodes: Vec<Known>,
    pub used: BitSet,
    /// Records as they should be, where that is not as they are.
    pub corrected: BTreeMap<InodeNumber, Inode>,
    pub corrected_roots: Vec<(Owner, Root)>,
    pub rebuilds: Vec<Rebuild>,
    /// How many new blocks the rebuilds need, if that could be counted.
    pub to_write: Option<u64>,
}

impl Scan {
    fn position(&self, number: InodeNumber) -> Option<usize> {
        // Inodes are mostly taken in order, so try where that would put it.
        let guess = crate::bytes::to_usize(number.0.saturating_sub(1));
        if self.inodes.get(guess).is_some_and(|it| it.number == number) {
            return Some(guess);
        }
        self.inodes.binary_search_by_key(&number, |it| it.number).ok()
    }

    pub fn known(&self, number: InodeNumber) -> Option<Known> {
        self.inodes.get(self.position(number)?).copied()
    }

    pub fn known_mut(&mut self, number: InodeNumber) -> Option<&mut Known> {
        self.position(number).and_then(|position| self.inodes.get_mut(position))
    }

    pub fn inode(&self, view: &View, number: InodeNumber) -> Result<Inode> {
        self.corrected.get(&number).map_or_else(|| view.inode(number), |inode| Ok(*inode))
    }
}

pub(crate) fn scan(view: &View, report: &mut Report, for_repair: bool) -> Result<Scan> {
    let before = report.clone();
    let (first, shared) =
        round(view, report, TreeChecker::new(view, for_repair), Leaks::default())?;
    let leaks = Leaks::find(view, &first.used);
    if shared.len() == 0 && !leaks.any() {
        return Ok(first);
    }
    // Only now can the first owners of shared blocks be named, and those of leaked ones be found.
    drop(first);
    *report = before;
    let mut trees = TreeChecker::new(view, for_repair);
    trees.contested = shared;
    Ok(round(view, report, trees, leaks)?.0)
}

/// A scan in the middle of a repair, when the bitmap is out of date.
pub(crate) fn rescan(view: &View) -> Result<Scan> {
    Ok(round(view, &mut Report::default(), TreeChecker::new(view, true), Leaks::default())?.0)
}

fn round(
    view: &View,
    report: &mut Report,
    trees: TreeChecker<'_>,
    leaks: Leaks,
) -> Result<(Scan, BitSet)> {
    let mut pass = Pass { view, report, trees, leaks, scan: Scan::default() };
    let superblock = &view.superblock;
    for (owner, stored) in [
        (Owner::LongNames, superblock.long_names),
        (Owner::Iclaim, superblock.iclaim),
        (Owner::Iextra, superblock.iextra),
    ] {
        let root = pass.tree(owner, stored, false);
        pass.scan.corrected_roots.extend((root != stored).then_some((owner, root)));
    }
    pass.inode(InodeNumber::ROOT, &view.inode(InodeNumber::ROOT)?);
    view.scan_inodes(&mut |number, inode| {
        if number != InodeNumber::ROOT && (inode.in_use() || pass.leaks.revives(view, inode)) {
            pass.inode(number, inode);
        }
    })?;
    let Pass { trees, mut scan, .. } = pass;
    scan.to_write = (!trees.gave_up()).then_some(trees.to_write);
    scan.used = trees.used;
    Ok((scan, trees.shared))
}

struct Pass<'a> {
    view: &'a View,
    report: &'a mut Report,
    trees: TreeChecker<'a>,
    leaks: Leaks,
    scan: Scan,
}

impl Pass<'_> {
    fn inode(&mut self, number: InodeNumber, stored: &Inode) {
        let mut inode = *stored;
        if number == InodeNumber::ROOT && !(inode.in_use() && inode.is_dir()) {
            let detail = || format!("it has mode {:#o} and status {}", stored.mode, stored.status);
            self.report.add(Code::RootMissing, Some(number), None, detail);
            let mode = FileType::Directory.with_permissions(0o775);
            inode = Inode::new(mode, 2, self.view.superblock.commit_time);
            if self.looks_like_dir(number, stored) {
                inode.root = stored.root;
            }
        } else if let Some(file_type) = self.truer_type(number, stored) {
            self.report.add(Code::InodeType, Some(number), None, || {
                format!("its mode is {:#o}", stored.mode)
            });
            inode.mode = file_type.with_permissions(inode.mode);
        }
        if !inode.in_use() {
            self.report.add(Code::InodeUnmarked, Some(number), None, || {
                format!("its status is {}", stored.status)
            });
            inode.revive();
        }
        inode.root = self.tree(Owner::Inode(number), inode.root, inode.is_dir());
        if inode.file_type() == FileType::Symlink
            && let Err(error) = self.view.link_target(&inode)
            && error.kind() != ErrorKind::Encrypted
        {
            self.report.add(Code::SymlinkTarget, Some(number), None, || error.to_string());
            inode.mode = FileType::File.with_permissions(0o644);
        }
        if inode != *stored {
            self.scan.corrected.insert(number, inode);
        }
        let (is_dir, links, parent) = (inode.is_dir(), inode.links, InodeNumber(0));
        self.scan.inodes.push(Known { number, is_dir, links, found: 0, parent, slot: 0 });
    }

    /// The type that the content shows, where the mode says otherwise. Only an inode whose size or
    /// link count is odd for its type has its content looked at.
    fn truer_type(&self, number: InodeNumber, inode: &Inode) -> Option<FileType> {
        let size = inode.root.size;
        let is_dir_shaped =
            inode.links >= 2 && size > 0 && self.view.block_size().within(size) == 0;
        let shown = || {
            if self.looks_like_dir(number, inode) { FileType::Directory } else { FileType::File }
        };
        match inode.file_type() {
            FileType::Unknown => Some(shown()),
            _ if inode.encryption != 0 || number == InodeNumber::ROOT => None,
            FileType::Directory if is_dir_shaped || size == 0 => None,
            FileType::Directory => Some(shown()).filter(|&it| it == FileType::File),
            _ if is_dir_shaped => Some(shown()).filter(|&it| it == FileType::Directory),
            _ => None,
        }
    }

    fn looks_like_dir(&self, number: InodeNumber, inode: &Inode) -> bool {
        // The size may be what is damaged.
        let root = Root { size: 1, ..inode.root };
        let mut raw = [[0; entry::SIZE]; 2];
        let first = self.view.tree(&root).and_then(|tree| tree.block_at(0));
        let read = first.and_then(|block| self.view.blocks.read(block, 0, raw.as_flattened_mut()));
        let [dot, dot_dot] = raw.each_ref().map(|raw| entry::decode(raw, self.view.order()));
        let is_dir = inode.is_dir() && dot_dot.1 == entry::Name::Short(b"..");
        read.is_ok() && (dot == (number, entry::Name::Short(b".")) || is_dir)
    }

    fn tree(&mut self, owner: Owner, stored: Root, is_dir: bool) -> Root {
        let mut root = stored;
        if let Some(longer) = self.leaks.longer_size(self.view, &stored) {
            let detail =
                || format!("its size is {}, and it has blocks for {longer} bytes", stored.size);
            owner.report(self.report, Code::SizeShort, None, detail);
            root.size = longer;
        }
        let mut verdict = self.trees.check(owner, root, self.report);
        let size = self.view.block_size();
        if verdict.has_holes
            && !verdict.needs_rebuild
            && !is_dir
            && self.leaks.any()
            && matches!(owner, Owner::Inode(_))
            && !self.view.superblock.allows_holes()
        {
            owner.report(self.report, Code::BlocksMissing, None, || {
                "some of its pointers name no block".into()
            });
            verdict.needs_rebuild = true;
            self.trees.fill_holes(size.blocks_for(verdict.root.size));
        }
        if let Owner::Inode(number) = owner
            && is_dir
            && (verdict.has_holes || size.within(verdict.root.size) != 0)
        {
            let detail =
                || format!("it claims {} bytes, which its blocks do not match", stored.size);
            self.report.add(Code::DirSize, Some(number), None, detail);
            (verdict.root.size, verdict.needs_rebuild) = (size.bytes(verdict.end), true);
        }
        if verdict.needs_rebuild
            && let Some(segments) = self.trees.segments.clone()
        {
            self.scan.rebuilds.push(Rebuild { owner, size: verdict.root.size, segments });
        }
        verdict.root
    }
}
