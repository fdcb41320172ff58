//! A directory, parsed once and indexed by name.
//!
//! Whatever is wrong in it stays in the listing as an entry that is not live, so every reader meets
//! the damage, and no name is called absent that the damage may hide.

use super::View;
use super::name_index::{Key, NameIndex, NameRef};
use super::table::Scanned;
use crate::format::entry::{self, Name};
use crate::format::{Inode, InodeNumber, Layout, checksum};
use crate::tree::{RunLocation, Tree};
use crate::{Error, Escaped, Result, limits};

/// A whole sector of never-used entries before a live one was wiped, not left empty.
const WIPED_GAP: usize = 16;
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
    name: NameRef,
}

impl Entry {
    fn new(slot: u32, inode: InodeNumber, state: State) -> Self {
        Self { slot, inode, state, long: NONE, name: NameRef::default() }
    }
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
    /// Whether its last block has only never-used slots. Trimming leaves that, and so does wiping.
    pub has_blank_tail: bool,

    /// The first entry that is not sound, and the first that may hide a name.
    pub first_flaw: Option<Entry>,
    hiding: Option<Entry>,
    first_loss: Option<Error>,
    names: NameIndex,
    /// How many of `entries` a transaction has removed.
    gone: usize,
}

impl Listing {
    pub fn load(view: &View, number: InodeNumber, inode: &Inode) -> Result<Self> {
        let tree = view.directory_tree(inode)?;
        let mut loader = Loader { view, number, listing: Self::default(), has_dot: false, gap: 0 };
        view.scan_records::<{ entry::SIZE }>(
            &tree,
            inode.root.size,
            &mut |scanned| match scanned {
                Scanned::Lost(slots, error) => loader.lost(slots, error),
                Scanned::Record(slot, raw) => loader.record(slot, raw),
            },
        );
        let Loader { mut listing, has_dot, .. } = loader;
        if (!has_dot || listing.parent.is_none()) && listing.first_loss.is_none() {
            if inode.encryption != 0
                && listing.entries.iter().all(|entry| entry.state != State::Encrypted)
            {
                fail!(Encrypted, "the directory is encrypted");
            }
            listing.remark(0, State::BadDots);
        }
        // No directory has holes, even on a volume with sparse files, so its pointers were erased.
        let mut extents = tree.extents(tree.indexes());
        if let Some((hole, _)) = extents.find(|(_, place)| matches!(place, RunLocation::Hole)) {
            let end = view.block_size().bytes_of(hole).before(inode.root.size).end();
            if listing.entries.iter().all(|entry| entry.state != State::Wiped) {
                listing.remark(entry::slot_at(end)?, State::Wiped);
            }
        }
        let blank_bytes = inode.root.size.saturating_sub(entry::offset(listing.end));
        listing.has_blank_tail = blank_bytes >= view.block_size().get().into();
        Ok(listing)
    }

    fn parse(&mut self, view: &View, slot: u32, inode: InodeNumber, name: Name<'_>) {
        let entry = Entry::new(slot, inode, State::Live);
        match name {
            Name::Short(name) => self.add(entry, name),
            Name::Long { index, checksum } => {
                self.parse_long(view, Entry { long: index, ..entry }, checksum)
            }
            Name::Encrypted => self.push(Entry { state: State::Encrypted, ..entry }),
            Name::Empty | Name::BadLength(_) => self.add(entry, b""),
        }
    }

    fn parse_long(&mut self, view: &View, entry: Entry, stored_checksum: u32) {
        let mut record = [0; entry::LONG_RECORD];
        let Ok(name) = view.long_name(entry.long, &mut record) else {
            return self.push(Entry { state: State::BadLongName, ..entry });
        };
        self.add(entry, name);
        let superblock = &view.superblock;
        if superblock.has_name_checksums()
            && superblock.layout != Layout::Mmi
            && let Some(&added) = self.entries.last().filter(|added| added.state == State::Live)
            && stored_checksum != checksum::long_name(name)
        {
            self.push(Entry { state: State::BadChecksum, ..added });
        }
    }

    fn remark(&mut self, slot: u32, state: State) {
        self.push(Entry::new(slot, InodeNumber::NONE, state));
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

    fn add(&mut self, entry: Entry, name: &[u8]) {
        if !entry::is_legal_name(name) {
            let name = self.names.store(name.get(..SHOWN).unwrap_or(name));
            return self.push(Entry { state: State::IllegalName, name, ..entry });
        }
        let key = self.names.key(name);
        if let Some(first) = self.position(key, name).and_then(|first| self.entries.get(first)) {
            self.push(Entry { state: State::Duplicate, name: first.name, ..entry });
        } else {
            let stored = self.names.store(name);
            self.push(Entry { name: stored, ..entry });
            self.names.index_last(key, &self.entries, |entry| {
                (entry.state == State::Live).then_some(entry.name)
            });
        }
    }

    pub fn name(&self, entry: &Entry) -> &[u8] {
        self.names.get(entry.name)
    }

    /// The position of a live name in `entries`.
    fn position(&self, key: Key, name: &[u8]) -> Option<usize> {
        self.names.candidates(key).find(|&position| {
            self.entries
                .get(position)
                .is_some_and(|entry| entry.state == State::Live && self.name(entry) == name)
        })
    }

    pub fn find(&self, name: &[u8]) -> Option<Entry> {
        self.entries.get(self.position(self.names.key(name), name)?).copied()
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

    /// The live entries but for those whose name fails its checksum, which the next entry says.
    pub fn sound_entries(&self) -> impl Iterator<Item = &Entry> {
        let following = self.entries.iter().skip(1).map(|next| next.state).chain([State::Live]);
        let is_sound = |(entry, next): &(&Entry, State)| {
            entry.state == State::Live && *next != State::BadChecksum
        };
        self.entries.iter().zip(following).filter(is_sound).map(|(entry, _)| entry)
    }

    pub fn is_empty(&self) -> bool {
        self.live_entries().next().is_none()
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
        self.add(Entry { long, ..Entry::new(slot, inode, State::Live) }, name);
        self.end = self.end.max(entry::next_slot(slot));
    }

    /// Records that a transaction removed an entry.
    pub fn remove(&mut self, name: &[u8]) {
        let position = self.position(self.names.key(name), name);
        if let Some(entry) = position.and_then(|position| self.entries.get_mut(position)) {
            entry.state = State::Gone;
            self.removed.push(entry.slot);
            self.gone = self.gone.saturating_add(1);
        }
    }

    /// Whether removed entries make up most of it, and are enough to matter.
    pub fn is_mostly_gone(&self) -> bool {
        self.gone > (self.entries.len() / 2).max(1024)
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> u64 {
        let parts = [
            size_of::<Self>(),
            size_of_val(self.entries.as_slice()),
            size_of_val(self.removed.as_slice()),
        ];
        (parts.into_iter().sum::<usize>() as u64).saturating_add(self.names.bytes())
    }
}

/// The state of a directory's one pass from its first slot to its last.
struct Loader<'a> {
    view: &'a View,
    number: InodeNumber,
    listing: Listing,
    has_dot: bool,
    /// The longest run of never-used slots since the last live entry.
    gap: usize,
}

impl Loader<'_> {
    fn lost(&mut self, slots: std::ops::Range<u32>, error: Error) {
        let listing = &mut self.listing;
        listing.first_loss.get_or_insert(error);
        if listing.entries.last().is_none_or(|last| last.state != State::Lost) {
            listing.remark(slots.start, State::Lost);
        }
        listing.end = listing.end.max(slots.end);
    }

    fn record(&mut self, slot: u32, raw: &entry::Raw) {
        let listing = &mut self.listing;
        let (target, name) = entry::decode(raw, self.view.order());
        if target == InodeNumber::NONE && name == Name::Empty {
            return;
        }
        self.gap = self.gap.max((listing.end..slot).len());
        listing.end = listing.end.max(entry::next_slot(slot));
        if target != InodeNumber::NONE && self.gap > 0 {
            listing.has_gap = true;
            if std::mem::take(&mut self.gap) >= WIPED_GAP {
                listing.remark(slot, State::Wiped);
            }
        }
        match (slot, target, name) {
            (_, InodeNumber::NONE, _) => listing.removed.push(slot),
            (0, _, Name::Short(b".")) => self.has_dot = target == self.number,
            (1, _, Name::Short(b"..")) => listing.parent = Some(target),
            _ => listing.parse(self.view, slot, target, name),
        }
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

    /// Visits every entry that was ever used, removed ones too. If some are lost, it visits the rest
    /// and then fails.
    pub fn scan_entries(
        &self,
        inode: &Inode,
        visit: &mut dyn FnMut(u32, InodeNumber, Name<'_>),
    ) -> Result<()> {
        let tree = self.directory_tree(inode)?;
        let mut result = Ok(());
        self.scan_records::<{ entry::SIZE }>(
            &tree,
            inode.root.size,
            &mut |scanned| match scanned {
                Scanned::Record(slot, raw) => {
                    let (target, name) = entry::decode(raw, self.order());
                    visit(slot, target, name);
                }
                Scanned::Lost(_, error) => result = Err(error),
            },
        );
        result
    }
}
