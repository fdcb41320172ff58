//! Pass 1: every inode in use and every tree. It learns which blocks have an owner.

use std::collections::BTreeMap;

use super::trees::{Segment, TreeChecker};
use super::{Code, Report};
use crate::format::{FileType, Inode, InodeNumber, Owner, Root, entry};
use crate::read::View;
use crate::tree::BitSet;
use crate::{ErrorKind, Result};

/// What the later passes know of an inode in use.
#[derive(Clone, Copy, Debug)]
pub(super) struct Known {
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
pub(super) struct Rebuild {
    pub owner: Owner,
    pub size: u64,
    pub segments: Vec<Segment>,
}

#[derive(Debug, Default)]
pub(super) struct Scan {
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

pub(super) fn scan(view: &View, report: &mut Report, for_repair: bool) -> Result<Scan> {
    let before = report.clone();
    let (first, shared) = round(view, report, TreeChecker::new(view, for_repair))?;
    if shared.len() == 0 || for_repair {
        return Ok(first);
    }
    // Only now are the shared blocks known, and their first owners can be named too.
    drop(first);
    *report = before;
    let mut trees = TreeChecker::new(view, false);
    trees.contested = shared;
    Ok(round(view, report, trees)?.0)
}

fn round(view: &View, report: &mut Report, trees: TreeChecker<'_>) -> Result<(Scan, BitSet)> {
    let mut pass = Pass { view, report, trees, scan: Scan::default() };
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
        if inode.in_use() && number != InodeNumber::ROOT {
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
        } else if inode.file_type() == FileType::Unknown {
            self.report.add(Code::InodeType, Some(number), None, || {
                format!("its mode is {:#o}", stored.mode)
            });
            let is_dir = self.looks_like_dir(number, stored);
            inode.mode = if is_dir { FileType::Directory } else { FileType::File }
                .with_permissions(inode.mode);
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

    fn looks_like_dir(&self, number: InodeNumber, inode: &Inode) -> bool {
        let mut raw = [0; entry::SIZE];
        let first = self.view.tree(&inode.root).and_then(|tree| tree.block_at(0));
        first.and_then(|block| self.view.blocks.read(block, 0, &mut raw)).is_ok()
            && entry::decode(&raw, self.view.order()) == (number, entry::Name::Short(b"."))
    }

    fn tree(&mut self, owner: Owner, stored: Root, is_dir: bool) -> Root {
        let mut verdict = self.trees.check(owner, stored, self.report);
        let size = self.view.block_size();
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
