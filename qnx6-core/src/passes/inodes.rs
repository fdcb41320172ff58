//! Pass 1: every inode in use and every tree. It learns which blocks have an owner.

use std::collections::BTreeMap;

use super::leaks::Leaks;
use super::trees::{Purpose, Segment, Source, TreeChecker, Verdict};
use super::{Code, Report};
use crate::count::Budget;
use crate::format::{BlockSize, FileType, Inode, InodeNumber, Owner, Root, Superblock, entry};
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

impl Known {
    pub fn is_reached(&self) -> bool {
        self.found != 0
    }

    pub fn is_miscounted(&self) -> bool {
        self.found != u32::from(self.links)
    }

    /// The directory by which it was reached. The top of a lost tree has none.
    pub fn parent(&self) -> Option<InodeNumber> {
        Some(self.parent).filter(|&parent| parent != InodeNumber::NONE)
    }
}

/// A tree that must be built anew from its segments.
#[derive(Clone, Debug)]
pub(crate) struct Rebuild {
    pub owner: Owner,
    pub size: u64,
    pub segments: Vec<Segment>,
}

impl Rebuild {
    /// Limits the zeros that replace lost blocks. Lost blocks are still counted as used, so a file
    /// cannot have lost more than the `unowned` ones. If it seems to have, its size is wrong too,
    /// and it is cut after its last real block before that point.
    fn limit_zeros(&mut self, unowned: u64, block_size: BlockSize) {
        let mut zeros = Budget::new(unowned);
        let is_zeros = |segment: &Segment| matches!(segment.source, Source::Zeros);
        let excess = self
            .segments
            .iter()
            .position(|segment| is_zeros(segment) && !zeros.spend(segment.indexes.len()));
        let (Some(excess), Owner::Inode(_)) = (excess, self.owner) else { return };
        self.segments.truncate(excess);
        while self.segments.pop_if(|segment| is_zeros(segment)).is_some() {}
        let end = self.segments.last().map_or(0, |last| last.indexes.end());
        self.size = self.size.min(block_size.bytes(end));
    }
}

#[derive(Debug, Default)]
pub(crate) struct Scan {
    /// In order of number.
    pub inodes: Vec<Known>,
    pub used: BitSet,
    /// The blocks that have more than one owner.
    pub shared: BitSet,
    /// The blocks that the holes in files stand for.
    pub hole_blocks: u64,
    /// The corrected records of the inodes that are wrong.
    pub corrected: BTreeMap<InodeNumber, Inode>,
    pub corrected_roots: Vec<(Owner, Root)>,
    pub rebuilds: Vec<Rebuild>,
    /// How many new blocks the rebuilds need, if that could be counted.
    pub to_write: Option<u64>,
}

impl Scan {
    fn position(&self, number: InodeNumber) -> Option<usize> {
        // Inodes are mostly taken in order, so try where that would put it.
        let guess = crate::bytes::to_usize(number.get().checked_sub(1)?);
        if self.inodes.get(guess).is_some_and(|known| known.number == number) {
            return Some(guess);
        }
        self.inodes.binary_search_by_key(&number, |known| known.number).ok()
    }

    #[expect(
        clippy::cast_possible_truncation,
        reason = "there is at most one for each inode number"
    )]
    pub fn inodes_in_use(&self) -> u32 {
        self.inodes.len() as u32
    }

    pub fn free_inodes(&self, superblock: &Superblock) -> u32 {
        superblock.inodes.saturating_sub(self.inodes_in_use())
    }

    pub fn free_blocks(&self, superblock: &Superblock) -> u32 {
        superblock.blocks.saturating_sub(self.used.count_all())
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

pub(crate) fn scan(view: &View, report: &mut Report, purpose: Purpose) -> Result<Scan> {
    let before = report.clone();
    let mut first = round(view, report, TreeChecker::new(view, purpose), Leaks::default())?;
    let leaks = Leaks::find(view, &first.used, first.inodes_in_use());
    if first.shared.len() == 0 && !leaks.any() {
        return Ok(first);
    }
    // Only now can the first owners of shared blocks be named, and those of leaked ones be found.
    let shared = std::mem::take(&mut first.shared);
    drop(first);
    *report = before;
    let mut trees = TreeChecker::new(view, purpose);
    trees.contested = shared;
    round(view, report, trees, leaks)
}

/// A scan in the middle of a repair, when the bitmap is out of date.
pub(crate) fn rescan(view: &View) -> Result<Scan> {
    let trees = TreeChecker::new(view, Purpose::Repair);
    round(view, &mut Report::default(), trees, Leaks::default())
}

fn round(view: &View, report: &mut Report, trees: TreeChecker<'_>, leaks: Leaks) -> Result<Scan> {
    let mut pass = Pass { view, report, trees, leaks, scan: Scan::default() };
    let superblock = &view.superblock;
    for (owner, stored) in [
        (Owner::LongNames, superblock.long_names),
        (Owner::Iclaim, superblock.iclaim),
        (Owner::Iextra, superblock.iextra),
    ] {
        let root = pass.tree(owner, stored, FileType::Unknown);
        pass.scan.corrected_roots.extend((root != stored).then_some((owner, root)));
    }
    pass.inode(InodeNumber::ROOT, &view.inode(InodeNumber::ROOT)?);
    view.scan_inodes(&mut |number, inode| {
        if number != InodeNumber::ROOT && (inode.in_use() || pass.leaks.revives(view, inode)) {
            pass.inode(number, inode);
        }
    })?;
    let Pass { trees, mut scan, .. } = pass;
    let unowned = u64::from(superblock.counted_blocks()).saturating_sub(trees.used.len());
    if !superblock.allows_holes() {
        scan.rebuilds
            .iter_mut()
            .for_each(|rebuild| rebuild.limit_zeros(unowned, view.block_size()));
    }
    let segments = scan.rebuilds.iter().flat_map(|rebuild| &rebuild.segments);
    let new = segments.filter(|segment| !matches!(segment.source, Source::Keep(_)));
    let to_write = new.map(|segment| segment.indexes.len()).fold(0, u64::saturating_add);
    scan.to_write = (!trees.gave_up()).then_some(to_write);
    Ok(Scan { used: trees.used, shared: trees.shared, ..scan })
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
        self.view.gauge.advance(1);
        let mut inode = *stored;
        let is_noise = stored.is_noise(self.view.superblock.blocks);
        if is_noise && number != InodeNumber::ROOT {
            self.report.add(Code::InodeNoise, Some(number), None, || {
                "most of its fields are impossible".into()
            });
            self.scan.corrected.insert(number, Inode::unused());
            return;
        } else if number == InodeNumber::ROOT && (is_noise || !inode.in_use() || !inode.is_dir()) {
            let detail = || format!("it has mode {:#o} and status {}", stored.mode, stored.status);
            self.report.add(Code::RootMissing, Some(number), None, detail);
            let mode = FileType::Directory.with_permissions(0o775);
            inode = Inode::new(mode, 2, self.view.superblock.commit_time);
            if self.looks_like_dir(number, stored) {
                inode.root = stored.root;
            }
        } else if let Some(file_type) = self.type_from_content(number, stored) {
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
        let bad_pointers = self.report.count(Code::PointerRange);
        inode.root = self.tree(Owner::Inode(number), inode.root, inode.file_type());
        let lacked_marks = |before: Inode| (before.encryption, before.acl) == (0, 0);
        let is_damaged = inode != *stored || self.report.count(Code::PointerRange) > bad_pointers;
        if (inode.encryption != 0 || inode.acl != 0)
            && !self.view.superblock.has_iextra()
            && (is_damaged
                || inode.marks() > 1
                || self.untouched_before(number).is_some_and(lacked_marks))
        {
            let detail = || {
                "it is marked as encrypted or as having an ACL, and the volume has neither".into()
            };
            self.report.add(Code::InodeNoise, Some(number), None, detail);
            (inode.encryption, inode.acl) = (0, 0);
        }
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
        let (is_dir, links, parent) = (inode.is_dir(), inode.links, InodeNumber::NONE);
        self.scan.inodes.push(Known { number, is_dir, links, found: 0, parent, slot: 0 });
    }

    /// An inode's record in the previous snapshot, if it has the same times and pointers. Whatever
    /// else differs was then changed by no commit.
    fn untouched_before(&self, number: InodeNumber) -> Option<Inode> {
        let (now, before) =
            (self.view.inode(number).ok()?, self.view.earlier.as_ref()?.inode(number).ok()?);
        let kept = |record: &Inode| {
            (record.created, record.changed, record.modified, record.root.pointers)
        };
        (before.in_use() && kept(&before) == kept(&now)).then_some(before)
    }

    /// Judges holes in a file on a volume without sparse files. They count as damage only together
    /// with some other sign of it.
    fn check_unexpected_holes(
        &mut self,
        number: InodeNumber,
        file_type: FileType,
        verdict: &mut Verdict,
    ) {
        let (owner, size) = (Owner::Inode(number), self.view.block_size());
        let stored_bytes = size.bytes(verdict.end);
        if let Some(before) = self.untouched_before(number).filter(|before| {
            before.root.size < verdict.root.size && size.blocks_for(before.root.size) == verdict.end
        }) {
            owner.report(self.report, Code::TreeSize, None, || {
                format!(
                    "its size is {}, and was {} with the same blocks",
                    verdict.root.size, before.root.size
                )
            });
            verdict.root.size = before.root.size;
            return;
        }
        let is_retyped =
            self.view.inode(number).is_ok_and(|stored| stored.file_type() != file_type);
        if verdict.needs_rebuild || self.leaks.any() || is_retyped || file_type == FileType::Symlink
        {
            if !std::mem::replace(&mut verdict.needs_rebuild, true) {
                owner.report(self.report, Code::BlocksMissing, None, || {
                    "some of its pointers name no block".into()
                });
            }
            if verdict.root.size > self.view.blocks.present_bytes() {
                verdict.root.size = verdict.root.size.min(stored_bytes);
            }
            self.trees.fill_holes(size.blocks_for(verdict.root.size));
        }
    }

    /// The type that the content shows, where the mode says otherwise. Only an inode whose size or
    /// link count is odd for its type has its content looked at.
    fn type_from_content(&self, number: InodeNumber, inode: &Inode) -> Option<FileType> {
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
            FileType::Directory => Some(shown()).filter(|&shown| shown == FileType::File),
            FileType::CharDevice | FileType::BlockDevice | FileType::Socket if size > 0 => {
                Some(shown())
            }
            _ if is_dir_shaped => Some(shown()).filter(|&shown| shown == FileType::Directory),
            _ => None,
        }
    }

    fn looks_like_dir(&self, number: InodeNumber, inode: &Inode) -> bool {
        // The size may be what is damaged.
        let root = Root { size: 1, ..inode.root };
        let mut raw = [[0; entry::SIZE]; 2];
        let first = self.view.tree(&root).and_then(|tree| tree.block_at(0));
        let read = first.and_then(|block| self.view.blocks.read(block, 0, raw.as_flattened_mut()));
        let [dot, (_, second_name)] =
            raw.each_ref().map(|raw| entry::decode(raw, self.view.order()));
        let is_dir = inode.is_dir() && second_name == entry::Name::Short(b"..");
        read.is_ok() && (dot == (number, entry::Name::Short(b".")) || is_dir)
    }

    fn tree(&mut self, owner: Owner, stored: Root, file_type: FileType) -> Root {
        let is_dir = file_type == FileType::Directory;
        let mut root = stored;
        if let Some(longer) = self.leaks.longer_size(self.view, &stored) {
            let detail =
                || format!("its size is {}, and it has blocks for {longer} bytes", stored.size);
            owner.report(self.report, Code::SizeShort, None, detail);
            root.size = longer;
        }
        let mut verdict = self.trees.check(owner, root, self.report);
        let size = self.view.block_size();
        let has_holes = verdict.holes > 0;
        if let Owner::Inode(number) = owner
            && has_holes
            && !is_dir
        {
            if self.view.superblock.allows_holes() {
                self.scan.hole_blocks = self.scan.hole_blocks.saturating_add(verdict.holes);
            } else {
                self.check_unexpected_holes(number, file_type, &mut verdict);
            }
        }
        if let Owner::Inode(number) = owner
            && is_dir
            && (has_holes || size.within(verdict.root.size) != 0)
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
