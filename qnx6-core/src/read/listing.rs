//! A directory, parsed once and indexed by name.

use std::hash::{BuildHasher, RandomState};

use super::View;
use super::table::Scanned;
use crate::bytes::{slice, to_u32, to_usize};
use crate::format::entry::{self, Name};
use crate::format::{Inode, InodeNumber, Layout, checksum};
use crate::tree::Tree;
use crate::{Error, Escaped, Result, limits};

/// A whole sector of never-used entries before a live one was wiped, not left empty.
const WIPED_GAP: u32 = 16;
/// How much of an illegal name is kept for messages.
const SHOWN: usize = 40;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Live,
    /// Removed by the transaction that holds the listing.
    Gone,
    IllegalName,
    Duplicate,
    BadLongName,
    Encrypted,
    /// The rest are remarks on the directory, and name no inode.
    BadChecksum,
    BadDots,
    Wiped,
    Lost,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub slot: u32,
    pub inode: InodeNumber,
    pub state: State,
    long: u32,
    name_start: u32,
    name_len: u16,
}

impl Entry {
    /// The index of its long name.
    pub fn long(&self) -> Option<u32> {
        Some(self.long).filter(|&index| index != NONE)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Listing {
    /// Without `.` and `..`.
    pub entries: Vec<Entry>,
    /// What `..` names.
    pub parent: Option<InodeNumber>,
    /// The slots of removed entries.
    pub removed: Vec<u32>,
    /// The slot after the last one that was ever used.
    pub end: u32,
    /// Whether a never-used slot lies before a live one.
    pub has_gap: bool,
    pub live: usize,
    /// The first entry that is not sound, and the first that may hide a name.
    pub first_flaw: Option<Entry>,
    hiding: Option<Entry>,
    first_loss: Option<Error>,
    names: Vec<u8>,
    /// Open addressing: positions in `entries`.
    table: Vec<u32>,
    hasher: RandomState,
}

impl Listing {
    pub fn load(view: &View, number: InodeNumber, inode: &Inode) -> Result<Self> {
        let tree = view.directory_tree(inode)?;
        let mut this = Self::default();
        let (mut has_dot, mut gap) = (false, 0u32);
        view.scan_records::<{ entry::SIZE }>(
            &tree,
            inode.root.size,
            &mut |scanned| match scanned {
                Scanned::Lost(slots, error) => {
                    this.first_loss.get_or_insert(error);
                    if this.entries.last().is_none_or(|last| last.state != State::Lost) {
                        this.remark(slots.start, State::Lost);
                    }
                    this.end = this.end.max(slots.end);
                }
                Scanned::Record(slot, raw) => {
                    let (target, name) = entry::decode(raw, view.order());
                    if target.0 == 0 && name == Name::Empty {
                        return;
                    }
                    gap = gap.max(slot.saturating_sub(this.end));
                    this.end = this.end.max(slot.saturating_add(1));
                    if target.0 != 0 && gap > 0 {
                        this.has_gap = true;
                        if std::mem::take(&mut gap) >= WIPED_GAP {
                            this.remark(slot, State::Wiped);
                        }
                    }
                    match (slot, target.0, name) {
                        (_, 0, _) => this.removed.push(slot),
                        (0, _, Name::Short(b".")) => has_dot = target == number,
                        (1, _, Name::Short(b"..")) => this.parent = Some(target),
                        _ => this.parse(view, slot, target, name),
                    }
                }
            },
        );
        if (!has_dot || this.parent.is_none()) && this.first_loss.is_none() {
            if inode.encryption != 0 && this.entries.iter().all(|it| it.state != State::Encrypted) {
                fail!(Encrypted, "the directory is encrypted");
            }
            this.remark(0, State::BadDots);
        }
        let blank = inode.root.size.saturating_sub(u64::from(this.end) << 5);
        if blank >= view.block_size().get().into()
            && this.first_flaw.is_none()
            && view.has_orphans()
        {
            this.remark(to_u32(inode.root.size >> 5), State::Wiped);
        }
        Ok(this)
    }

    fn parse(&mut self, view: &View, slot: u32, inode: InodeNumber, name: Name<'_>) {
        let mut entry =
            Entry { slot, inode, state: State::Live, long: NONE, name_start: 0, name_len: 0 };
        match name {
            Name::Short(name) => self.add(entry, name),
            Name::Long { index, checksum: stored } => {
                entry.long = index;
                let mut record = [0; entry::LONG_RECORD];
                let Ok(name) = view.long_name(index, &mut record) else {
                    return self.push(Entry { state: State::BadLongName, ..entry });
                };
                self.add(entry, name);
                let superblock = &view.superblock;
                if superblock.has_name_checksums()
                    && superblock.layout != Layout::Mmi
                    && let Some(&added) = self.entries.last().filter(|it| it.state == State::Live)
                    && stored != checksum::long_name(name)
                {
                    self.push(Entry { state: State::BadChecksum, ..added });
                }
            }
            Name::Encrypted => self.push(Entry { state: State::Encrypted, ..entry }),
            Name::Empty | Name::BadLength(_) => self.add(entry, b""),
        }
    }

    fn remark(&mut self, slot: u32, state: State) {
        self.push(Entry {
            slot,
            inode: InodeNumber(0),
            state,
            long: NONE,
            name_start: 0,
            name_len: 0,
        });
    }

    fn push(&mut self, entry: Entry) {
        if entry.state != State::Live {
            self.first_flaw.get_or_insert(entry);
        }
        if !matches!(entry.state, State::Live | State::Duplicate | State::IllegalName) {
            self.hiding.get_or_insert(entry);
        }
        self.entries.push(entry);
    }

    fn add(&mut self, mut entry: Entry, mut name: &[u8]) {
        if !entry::is_legal_name(name) {
            entry.state = State::IllegalName;
            name = name.get(..SHOWN).unwrap_or(name);
        } else {
            self.reserve();
            match self.probe(name) {
                Ok(position) => {
                    let Some(first) = self.entries.get(position) else { return };
                    let (name_start, name_len) = (first.name_start, first.name_len);
                    return self.push(Entry {
                        state: State::Duplicate,
                        name_start,
                        name_len,
                        ..entry
                    });
                }
                Err(bucket) => self.fill(bucket, self.entries.len()),
            }
            self.live = self.live.saturating_add(1);
        }
        entry.name_start = to_u32(self.names.len());
        entry.name_len = u16::try_from(name.len()).unwrap_or(0);
        self.names.extend_from_slice(name);
        self.push(entry);
    }

    fn fill(&mut self, bucket: usize, position: usize) {
        if let Some(bucket) = self.table.get_mut(bucket) {
            *bucket = to_u32(position);
        }
    }

    /// Keeps the table at most half full.
    fn reserve(&mut self) {
        if self.entries.len() < self.table.len() / 2 {
            return;
        }
        self.table = vec![NONE; self.entries.len().max(16).saturating_mul(4).next_power_of_two()];
        for position in 0..self.entries.len() {
            if let Some(entry) = self.entries.get(position).filter(|it| it.state == State::Live)
                && let Err(bucket) = self.probe(self.name(entry))
            {
                self.fill(bucket, position);
            }
        }
    }

    /// The position of a live name in `entries`, or else the bucket where it belongs.
    fn probe(&self, name: &[u8]) -> std::result::Result<usize, usize> {
        let mask = self.table.len().saturating_sub(1);
        let mut bucket = to_usize(self.hasher.hash_one(name) >> 32) & mask;
        while let Some(position) = self.table.get(bucket).map(|&it| to_usize(it))
            && let Some(entry) = self.entries.get(position)
        {
            if self.name(entry) == name {
                return if entry.state == State::Live { Ok(position) } else { Err(bucket) };
            }
            bucket = bucket.wrapping_add(1) & mask;
        }
        Err(bucket)
    }

    pub fn name(&self, entry: &Entry) -> &[u8] {
        slice(&self.names, to_usize(entry.name_start), entry.name_len.into()).unwrap_or_default()
    }

    pub fn find(&self, name: &[u8]) -> Option<Entry> {
        self.entries.get(self.probe(name).ok()?).copied()
    }

    /// As [`Self::find`], but does not call a name absent that damage may hide.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<Entry>> {
        match (self.find(name), &self.hiding) {
            (None, Some(flaw)) => {
                Err(self.error(flaw).within("not found in a directory with damage"))
            }
            (found, _) => Ok(found),
        }
    }

    pub fn live_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.state == State::Live)
    }

    /// What is wrong with an entry that is not live.
    pub fn error(&self, entry: &Entry) -> Error {
        let (Entry { slot, inode, long, .. }, name) = (*entry, Escaped::new(self.name(entry)));
        let this = format!("entry {slot} (inode {inode})");
        match entry.state {
            State::Live | State::Gone => error!(NotFound, "{this} was removed"),
            State::IllegalName => error!(Corrupt, "{this} has the illegal name \"{name}\""),
            State::Duplicate => error!(Corrupt, "{this} is a second one named \"{name}\""),
            State::BadLongName => {
                error!(Corrupt, "{this} has long name {long}, which is unreadable")
            }
            State::Encrypted => error!(Encrypted, "{this} has an encrypted name"),
            State::BadChecksum => error!(Corrupt, "the name \"{name}\" fails its checksum"),
            State::BadDots => error!(Corrupt, "the directory does not start with its `.` and `..`"),
            State::Wiped => error!(Corrupt, "the entries before entry {slot} are wiped"),
            State::Lost => match self.first_loss.clone() {
                Some(error) => error.within(format_args!("entries from {slot} on are lost")),
                None => error!(Corrupt, "entries from {slot} on are lost"),
            },
        }
    }

    /// Records an entry that a transaction wrote.
    pub fn insert(&mut self, slot: u32, inode: InodeNumber, long: Option<u32>, name: &[u8]) {
        let long = long.unwrap_or(NONE);
        self.add(Entry { slot, inode, state: State::Live, long, name_start: 0, name_len: 0 }, name);
        self.end = self.end.max(slot.saturating_add(1));
    }

    /// Records that a transaction removed an entry.
    pub fn remove(&mut self, name: &[u8]) {
        if let Some(entry) = self.probe(name).ok().and_then(|it| self.entries.get_mut(it)) {
            entry.state = State::Gone;
            self.removed.push(entry.slot);
            self.live = self.live.saturating_sub(1);
        }
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        let slots = self.table.len().saturating_add(self.removed.capacity());
        [
            self.entries.capacity().saturating_mul(size_of::<Entry>()),
            slots << 2,
            self.names.capacity(),
        ]
        .into_iter()
        .fold(size_of::<Self>(), usize::saturating_add)
    }
}

impl View {
    /// The tree of a directory whose size is possible.
    pub fn directory_tree<'a>(&'a self, inode: &'a Inode) -> Result<Tree<'a>> {
        let size = inode.root.size;
        if !inode.is_dir() {
            fail!(NotADirectory, "not a directory");
        } else if size > self.blocks.present_bytes() {
            fail!(Corrupt, "the directory claims {size} bytes, more than the image has");
        } else if size > limits::DIRECTORY_BYTES {
            let limit = limits::DIRECTORY_BYTES;
            fail!(LimitExceeded, "the directory has {size} bytes, past the limit of {limit}");
        }
        self.tree(&inode.root)
    }

    /// Visits every entry that was ever used, removed ones too. Lost ones are passed over.
    pub fn scan_entries(
        &self,
        inode: &Inode,
        visit: &mut dyn FnMut(u32, InodeNumber, Name<'_>),
    ) -> Result<()> {
        let tree = self.directory_tree(inode)?;
        self.scan_records::<{ entry::SIZE }>(&tree, inode.root.size, &mut |scanned| {
            if let Scanned::Record(slot, raw) = scanned {
                let (target, name) = entry::decode(raw, self.order());
                visit(slot, target, name);
            }
        });
        Ok(())
    }
}
