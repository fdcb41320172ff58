//! Pass 2: directories, names, reachability and link counts.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::inodes::{Known, Scan};
use super::{Code, Report};
use crate::format::{InodeNumber, entry};
use crate::read::listing::{Entry, Listing, State};
use crate::read::{View, path};
use crate::tree::{BitSet, Claims};
use crate::{ErrorKind, Escaped, Result};

/// Paths in a report are cut at about this length.
const PATH_BYTES: usize = 1024;
/// An empty directory has two links: its name, and its own `.`.
const DIRECTORY_LINKS: u32 = 2;

/// How a directory must be written anew.
#[derive(Debug, Default)]
pub(crate) struct Rewrite {
    /// The slots of entries to leave out.
    pub drop: BTreeSet<u32>,
    /// The slots of entries that need a long-name slot of their own.
    pub unshare: BTreeSet<u32>,
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub rewrites: BTreeMap<InodeNumber, Rewrite>,
    pub orphans: Vec<InodeNumber>,
    /// Whether the entries of an encrypted directory could not be read.
    pub has_encrypted_directory: bool,
}

/// An entry that names a directory.
#[derive(Clone, Copy)]
struct Link {
    dir: InodeNumber,
    slot: u32,
    child: InodeNumber,
}

struct Pass<'a> {
    view: &'a View,
    scan: &'a mut Scan,
    report: &'a mut Report,
    findings: Findings,
    claims: Claims,
    long_names: BitSet,
    queue: VecDeque<InodeNumber>,
    /// Links to directories whose `..` names another parent. They wait, so that that parent can
    /// claim the directory first.
    disputed: VecDeque<Link>,
    /// Directories whose last block is blank. Only orphans suggest that it once held entries.
    blank_tails: Vec<InodeNumber>,
}

pub(crate) fn check(view: &View, scan: &mut Scan, report: &mut Report) -> Findings {
    let (findings, long_names, queue, disputed, blank_tails) = Default::default();
    let claims = Claims::new(&view.blocks);
    let mut pass =
        Pass { view, scan, report, findings, claims, long_names, queue, disputed, blank_tails };
    pass.descend(InodeNumber::ROOT, InodeNumber::ROOT);
    if !pass.findings.has_encrypted_directory {
        pass.orphans();
        pass.suspect_blank_tails();
        pass.link_counts();
    }
    pass.findings
}

impl Pass<'_> {
    fn problem(
        &mut self,
        code: Code,
        dir: InodeNumber,
        detail: impl FnOnce() -> String,
    ) -> &mut Rewrite {
        self.report.add(code, Some(dir), None, detail);
        self.findings.rewrites.entry(dir).or_default()
    }

    fn descend(&mut self, top: InodeNumber, parent: InodeNumber) {
        if let Some(known) = self.scan.known_mut(top) {
            (known.found, known.parent) = (DIRECTORY_LINKS, parent);
        }
        self.queue.push_back(top);
        loop {
            if let Some(dir) = self.queue.pop_front() {
                self.directory(dir);
            } else if let Some(link) = self.disputed.pop_front() {
                self.adopt(link);
            } else {
                break;
            }
        }
    }

    fn load(view: &View, scan: &Scan, claims: &mut Claims, dir: InodeNumber) -> Result<Listing> {
        let inode = scan.inode(view, dir)?;
        claims.claim(&view.directory_tree(&inode)?)?;
        Listing::load(view, dir, &inode)
    }

    fn directory(&mut self, dir: InodeNumber) {
        let listing = match Self::load(self.view, self.scan, &mut self.claims, dir) {
            Ok(listing) => listing,
            Err(error) if error.kind() == ErrorKind::Encrypted => {
                return self.findings.has_encrypted_directory = true;
            }
            Err(error) => {
                return self.report.add(Code::DirSize, Some(dir), None, || error.to_string());
            }
        };
        let parent = self.scan.known(dir).and_then(|known| known.parent());
        if let (Some(stored), Some(parent)) = (listing.parent, parent)
            && stored != parent
        {
            self.problem(Code::DirDots, dir, || format!("`..` names inode {stored}, not {parent}"));
        }
        if listing.has_gap {
            self.problem(Code::DirGap, dir, || "a never-used entry lies before a live one".into());
        }
        if listing.has_blank_tail {
            self.blank_tails.push(dir);
        }
        // QNX writes only UTF-8, so a name that is not UTF-8 and also fails its checksum is
        // garbage.
        let is_noise = |entry: &&Entry| {
            entry.state == State::BadChecksum && std::str::from_utf8(listing.name(entry)).is_err()
        };
        let noise: BTreeSet<u32> =
            listing.entries.iter().filter(is_noise).map(|entry| entry.slot).collect();
        for &slot in &noise {
            self.problem(Code::LongNameBad, dir, || {
                format!("the long name of entry {slot} is noise")
            })
            .drop
            .insert(slot);
        }
        for entry in listing.entries.iter().filter(|entry| !noise.contains(&entry.slot)) {
            let code = match entry.state {
                State::Live | State::Encrypted => {
                    self.entry(dir, &listing, entry);
                    continue;
                }
                State::Gone => continue,
                // What was lost there shows as orphans. A repair must still close the gap.
                State::Wiped => {
                    self.findings.rewrites.entry(dir).or_default();
                    continue;
                }
                State::IllegalName => Code::NameIllegal,
                State::Duplicate => Code::NameDuplicate,
                State::BadLongName => Code::LongNameBad,
                State::BadChecksum => Code::LongNameChecksum,
                State::BadDots => Code::DirDots,
                State::Lost => Code::Unreadable,
            };
            self.problem(code, dir, || listing.error(entry).to_string());
        }
    }

    fn entry(&mut self, dir: InodeNumber, listing: &Listing, entry: &Entry) {
        self.view.gauge.advance(1);
        let (Entry { slot, inode: child, .. }, name) = (*entry, Escaped::new(listing.name(entry)));
        let Some(known) = self.scan.known_mut(child) else {
            let detail = || format!("\"{name}\" names inode {child}, which is not in use");
            self.problem(Code::EntryDangling, dir, detail).drop.insert(slot);
            return;
        };
        if !known.is_dir {
            if !known.is_reached() {
                (known.parent, known.slot) = (dir, slot);
            }
            known.found = known.found.saturating_add(1);
        } else if known.is_reached() || self.stated_parent(child) == Some(dir) {
            self.adopt(Link { dir, slot, child });
        } else {
            self.disputed.push_back(Link { dir, slot, child });
        }
        if let Some(index) = entry.long().filter(|&index| !self.long_names.insert(index)) {
            let detail = || format!("\"{name}\" shares long name {index} with another entry");
            self.problem(Code::LongNameShared, dir, detail).unshare.insert(slot);
        }
    }

    fn stated_parent(&self, dir: InodeNumber) -> Option<InodeNumber> {
        // An unreadable `..` is reported when the directory itself is checked.
        let raw = raw_entry(self.view, self.scan, dir, 1).ok()?;
        Some(entry::inode(&raw, self.view.order()))
    }

    fn adopt(&mut self, Link { dir, slot, child }: Link) {
        let Some(known) = self.scan.known_mut(child).filter(|known| !known.is_reached()) else {
            let detail = || format!("entry {slot} is a second link to directory inode {child}");
            self.problem(Code::DirLoop, dir, detail).drop.insert(slot);
            return;
        };
        (known.found, known.parent, known.slot) = (DIRECTORY_LINKS, dir, slot);
        if let Some(parent) = self.scan.known_mut(dir) {
            parent.found = parent.found.saturating_add(1);
        }
        self.queue.push_back(child);
    }

    /// Reports the top of each subtree that the root does not lead to, and checks what is below it.
    fn orphans(&mut self) {
        let unreached = |scan: &Scan, wanted: fn(&Known) -> bool| -> Vec<InodeNumber> {
            let matching = scan.inodes.iter().filter(|known| !known.is_reached() && wanted(known));
            matching.map(|known| known.number).collect()
        };
        let mut dirs = unreached(self.scan, |known| known.is_dir);
        let (mut has_parent, mut claims) = (BitSet::default(), Claims::new(&self.view.blocks));
        // This only sets the order. One that cannot be read is reported when its turn comes.
        for listing in
            dirs.iter().flat_map(|&dir| Self::load(self.view, self.scan, &mut claims, dir))
        {
            for entry in
                listing.live_entries().filter(|entry| self.scan.known(entry.inode).is_some())
            {
                has_parent.insert(entry.inode.get());
            }
        }
        // Directories that have a parent come last. Any that are still unreached by then form a
        // cycle.
        dirs.sort_by_key(|dir| has_parent.contains(dir.get()));
        for dir in dirs {
            if self.scan.known(dir).is_some_and(|known| !known.is_reached()) {
                self.orphan(dir, "directory");
                self.descend(dir, InodeNumber::NONE);
            }
        }
        unreached(self.scan, |known| !known.is_dir)
            .into_iter()
            .for_each(|file| self.orphan(file, "file"));
    }

    fn orphan(&mut self, number: InodeNumber, what: &str) {
        let suspect = self.blank_tails.first();
        self.report.add(Code::Orphan, Some(number), None, || match suspect {
            Some(dir) => format!(
                "no entry names this {what}; directory inode {dir} ends in a blank block, which may have been wiped"
            ),
            None => format!("no entry names this {what}"),
        });
        self.findings.orphans.push(number);
    }

    /// Makes a repair rewrite the directories that may have lost the orphans' entries.
    fn suspect_blank_tails(&mut self) {
        if !self.findings.orphans.is_empty() {
            for &dir in &self.blank_tails {
                self.findings.rewrites.entry(dir).or_default();
            }
        }
    }

    fn link_counts(&mut self) {
        for known in
            self.scan.inodes.iter().filter(|known| known.is_reached() && known.is_miscounted())
        {
            let detail =
                || format!("its link count is {}, and should be {}", known.links, known.found);
            self.report.add(Code::LinkCount, Some(known.number), None, detail);
        }
    }
}

pub(crate) fn raw_entry(
    view: &View,
    scan: &Scan,
    dir: InodeNumber,
    slot: u32,
) -> Result<entry::Raw> {
    let (inode, mut raw) = (scan.inode(view, dir)?, [0; entry::SIZE]);
    let offset = entry::offset(slot);
    let block = view.tree(&inode.root)?.block_at(offset)?;
    view.blocks.read(block, view.block_size().within(offset), &mut raw)?;
    Ok(raw)
}

/// The path by which this pass reached an inode, if its names can be read again.
pub(crate) fn path_of(view: &View, scan: &Scan, number: InodeNumber) -> Option<Vec<u8>> {
    let (mut tail, mut known) = (Vec::new(), scan.known(number)?);
    while known.number != InodeNumber::ROOT {
        if known.parent().is_none() || tail.len() > PATH_BYTES {
            return (!tail.is_empty())
                .then(|| [format!("#{}", known.number).into_bytes(), tail].concat());
        }
        let (raw, mut record) =
            (raw_entry(view, scan, known.parent, known.slot).ok()?, [0; entry::LONG_RECORD]);
        let (_, stored_name) = entry::decode(&raw, view.order());
        let name = match stored_name {
            entry::Name::Short(name) => name,
            entry::Name::Long { index, .. } => view.long_name(index, &mut record).ok()?,
            _ => return None,
        };
        tail = [path::join(b"", name), tail].concat();
        known = scan.known(known.parent)?;
    }
    Some(if tail.is_empty() { b"/".to_vec() } else { tail })
}
