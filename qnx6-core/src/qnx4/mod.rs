//! Reads QNX4 volumes. They are never written.
//!
//! A directory is a file of 64-byte entries. An entry holds an inode, or links to one that lies
//! elsewhere. Numbers are little-endian, and blocks have 512 bytes and count from 1.

mod extents;
mod records;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use crate::bytes::{to_usize, until_nul};
use crate::count::Budget;
use crate::device::{Device, read_array};
use crate::format::InodeNumber;
use crate::fs::catalog::{Catalog, Content, Directory, Piece};
use crate::fs::{Files, Kind};
use crate::{Diagnostic, Error, ErrorKind, Escaped, Result};
use records::{BLOCK, ENTRY, InodeEntry, LinkEntry, LongName, Position, RawEntry};

const ROOT: Position = Position { block: 2, index: 0 };
/// The name field of the root's entry, and where that lies in a volume.
pub(crate) const ROOT_NAME: &[u8] = b"/\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
pub(crate) const ROOT_OFFSET: u64 = BLOCK as u64;
/// What an entry of a directory, used or free, is charged to the limit on memory.
const ENTRY_BYTES: u64 = 192;
/// The most of the bitmap that is read to count the free blocks: that of a volume of 256 GiB.
const MOST_BITMAP_BYTES: u64 = 64 << 20;

/// Whether a device starts like a QNX4 volume, which has no magic number: the first entry of its
/// second block is a directory named `/`.
pub(crate) fn is_present(device: &dyn Device) -> bool {
    let Ok(raw) = read_array::<ENTRY>(device, ROOT_OFFSET) else { return false };
    raw.starts_with(ROOT_NAME) || (raw.starts_with(b"/\0") && is_directory(&raw))
}

/// Whether bytes start with the inode entry of a directory.
pub(crate) fn is_directory(bytes: &[u8]) -> bool {
    matches!(bytes.first_chunk().map(RawEntry::parse), Some(RawEntry::Inode(inode)) if inode.record().is_dir())
}

struct Reader<'a> {
    /// The memory that all of the disk's boot images and QNX4 volumes may still take.
    memory: &'a mut Budget,
    device: Arc<dyn Device>,
    catalog: Catalog,
    /// Where each inode that was met lies, so that its further names are hard links.
    inodes: HashMap<Position, InodeNumber>,
    /// The directories that are still to be read.
    queue: VecDeque<(InodeNumber, Vec<Piece>, Option<Error>)>,
    /// How many more blocks of directories, and extents, may be read. A sound volume has fewer
    /// of either than it has blocks.
    work: Budget,
    /// The root's `.bitmap`.
    bitmap: Option<InodeEntry>,
    /// The root's `.inodes`, which holds the inodes that link entries name.
    inode_file: Option<InodeEntry>,
    has_damaged_files: bool,
}

/// Reads the whole tree. Damage is recorded, and reported when the entry that it affects is read.
pub(crate) fn open(device: Arc<dyn Device>, memory: &mut Budget) -> Result<Files> {
    let catalog = Catalog::new(Kind::Qnx4, Arc::clone(&device));
    let work = Budget::new(catalog.blocks.saturating_mul(2));
    let mut reader = Reader {
        memory,
        device,
        catalog,
        inodes: HashMap::new(),
        queue: VecDeque::new(),
        work,
        bitmap: None,
        inode_file: None,
        has_damaged_files: false,
    };
    let root = reader.inode_entry(ROOT)?;
    if !root.record().is_dir() {
        fail!(Corrupt, "the root of the QNX4 volume is not a directory");
    }
    reader.add_inode(ROOT, &root)?;
    while let Some((dir, pieces, end)) = reader.queue.pop_front() {
        let mut entries = reader.read_directory(&pieces, dir);
        end.into_iter().for_each(|error| entries.add_damage(error.within("entries are lost")));
        reader.has_damaged_files |= entries.has_damage();
        reader.catalog.set_entries(dir, entries);
    }
    reader.measure();
    reader.count_unnamed();
    if reader.has_damaged_files {
        reader
            .catalog
            .warnings
            .push(error!(Corrupt, "the QNX4 volume has damaged files or directories"));
    }
    if !root.is_clean() {
        let note =
            "the QNX4 volume was not unmounted in order, so its last changes may be incomplete";
        reader.catalog.notes.push(error!(InvalidInput, "{note}"));
    }
    reader.catalog.headers = vec![("clean", root.is_clean().to_string())];
    Ok(reader.catalog.into_files())
}

fn unreadable(block: u32, cause: std::io::Error) -> Error {
    Error::caused(ErrorKind::Unreadable, format_args!("cannot read block {block}"), cause)
}

fn read_block(device: &dyn Device, block: u32) -> Result<[u8; BLOCK]> {
    read_array(device, records::address_of(block)?).map_err(|cause| unreadable(block, cause))
}

impl Reader<'_> {
    fn inode_entry(&self, position: Position) -> Result<InodeEntry> {
        let block = read_block(&*self.device, position.block)?;
        match block.as_chunks().0.get(usize::from(position.index)).map(RawEntry::parse) {
            Some(RawEntry::Inode(inode)) => Ok(inode),
            _ => fail!(
                Corrupt,
                "entry {} of block {} is not an inode in use",
                position.index,
                position.block
            ),
        }
    }

    fn add_inode(&mut self, position: Position, inode: &InodeEntry) -> Result<InodeNumber> {
        if let Some(&number) = self.inodes.get(&position) {
            return Ok(number);
        }
        let (pieces, end) = extents::pieces(&*self.device, inode, &mut self.work);
        let record = inode.record();
        self.has_damaged_files |= end.is_some() || inode.is_busy();
        if inode.is_busy() && self.catalog.warnings.is_empty() {
            let name = Escaped::new(until_nul(&inode.name));
            self.catalog.warnings.push(error!(
                Corrupt,
                "a change of a file's size was interrupted, so its end may be wrong; the first is \"{name}\""
            ));
        }
        let number = if record.is_dir() {
            let end = end.or_else(|| extents::unused_end(inode, &pieces));
            let number = self.catalog.add(record, Content::Directory(Arc::default()))?;
            self.queue.push_back((number, pieces, end));
            number
        } else {
            self.catalog.add(record, Content::Stored(pieces, end))?
        };
        self.inodes.insert(position, number);
        Ok(number)
    }

    fn read_directory(&mut self, pieces: &[Piece], dir: InodeNumber) -> Directory {
        let (mut entries, mut names) = (Directory::default(), HashSet::new());
        for (block, len) in pieces.iter().flat_map(extents::blocks_of) {
            if !self.memory.spend(ENTRY_BYTES.saturating_mul((BLOCK / ENTRY) as u64)) {
                let limit =
                    error!(LimitExceeded, "the disk's filesystems pass the limit on memory");
                entries.add_damage(limit.within("entries are lost"));
                break;
            }
            let bytes = match self.work.spend(1) {
                true => read_block(&*self.device, block),
                false => Err(error!(
                    LimitExceeded,
                    "the directories name more blocks than the volume has"
                )),
            };
            let bytes = match bytes {
                Ok(bytes) => bytes,
                Err(error) => {
                    // The rest of a hostile or cut directory would only repeat this.
                    let is_final = self.work.is_overdrawn()
                        || error
                            .io_error()
                            .is_some_and(|cause| cause.kind() == std::io::ErrorKind::UnexpectedEof);
                    entries.add_damage(error.within("entries are lost"));
                    if is_final { break } else { continue }
                }
            };
            for (index, raw) in
                (0..).zip(bytes.as_chunks::<ENTRY>().0.iter().take(len.div_ceil(ENTRY)))
            {
                match self.read_entry(Position { block, index }, raw) {
                    Ok(None) => {}
                    Ok(Some((name, _, _))) if !names.insert(name.clone()) => {
                        entries.add_damage(error!(
                            Corrupt,
                            "a second entry is named \"{}\"",
                            Escaped::new(&name)
                        ));
                    }
                    Ok(Some((name, number, inode))) => {
                        entries.add(&name, number);
                        match &name[..] {
                            b".bitmap" if dir == InodeNumber::ROOT => self.bitmap = Some(inode),
                            b".inodes" if dir == InodeNumber::ROOT => self.inode_file = Some(inode),
                            _ => {}
                        }
                    }
                    Err(error) => entries.add_damage(error),
                }
            }
        }
        // Every directory starts with its `.`, so one without it was wiped.
        let first = pieces.first().and_then(|piece| extents::blocks_of(piece).next());
        let start = first.and_then(|(block, _)| read_block(&*self.device, block).ok());
        if pieces.is_empty() || start.is_some_and(|bytes| !bytes.starts_with(b".\0")) {
            entries.add_damage(error!(Corrupt, "the directory does not start with its `.`"));
        }
        entries
    }

    /// `None` for a free entry, `.` and `..`.
    fn read_entry(
        &mut self,
        position: Position,
        raw: &[u8; ENTRY],
    ) -> Result<Option<(Vec<u8>, InodeNumber, InodeEntry)>> {
        let (name, home, inode) = match RawEntry::parse(raw) {
            RawEntry::Free => return Ok(None),
            RawEntry::Inode(inode) => (until_nul(&inode.name).to_vec(), position, inode),
            RawEntry::Link(link) if matches!(until_nul(&link.name), b"." | b"..") => {
                return Ok(None);
            }
            RawEntry::Link(link) => {
                let name = self.name_of(&link, position)?;
                let inode = self.inode_entry(link.target());
                let inode = inode
                    .map_err(|error| error.within(format_args!("\"{}\"", Escaped::new(&name))))?;
                (name, link.target(), inode)
            }
        };
        Ok(Some((name, self.add_inode(home, &inode)?, inode)))
    }

    /// The long name of a link entry, or else the name in the entry itself.
    fn name_of(&self, link: &LinkEntry, position: Position) -> Result<Vec<u8>> {
        let (short, block) = (until_nul(&link.name), link.long_name_block.get());
        let long = (block != 0).then(|| read_block(&*self.device, block).map(LongName::parse));
        // An entry may have old bytes in that field, but an alias spells out the block's number.
        let number = format!("~{block:08x}");
        let is_alias =
            short.windows(number.len()).any(|part| part.eq_ignore_ascii_case(number.as_bytes()));
        match long {
            Some(Ok(long)) if long.owner() == position => Ok(until_nul(&long.name).to_vec()),
            Some(_) if is_alias => {
                fail!(Corrupt, "the long name of \"{}\" is lost", Escaped::new(short))
            }
            _ => Ok(short.to_vec()),
        }
    }

    /// Warns of inodes in `.inodes` that no directory entry refers to. A directory block of zeros
    /// looks like free entries, so these are the only sign that it was wiped.
    fn count_unnamed(&mut self) {
        let Some(file) = self.inode_file else { return };
        let (pieces, _) = extents::pieces(&*self.device, &file, &mut self.work);
        let mut unnamed = 0usize;
        for (block, len) in pieces.iter().flat_map(extents::blocks_of) {
            // The entries that name an unreadable block have reported it.
            let Some(bytes) =
                self.work.spend(1).then(|| read_block(&*self.device, block).ok()).flatten()
            else {
                break;
            };
            let is_unnamed = |(index, raw): &(u8, &[u8; ENTRY])| {
                matches!(RawEntry::parse(raw), RawEntry::Inode(inode) if inode.is_named_elsewhere())
                    && !self.inodes.contains_key(&Position { block, index: *index })
            };
            let entries = (0..).zip(bytes.as_chunks().0.iter().take(len.div_ceil(ENTRY)));
            unnamed = unnamed.saturating_add(entries.filter(is_unnamed).count());
        }
        if unnamed > 0 {
            let lost =
                error!(Corrupt, "entries are lost: {unnamed} of the inodes in use have no name");
            self.catalog.warnings.push(lost);
        }
    }

    /// Takes the volume's size and free space from its bitmap, the only record of either.
    fn measure(&mut self) {
        let Some(bitmap) = self.bitmap else {
            return self
                .catalog
                .warnings
                .push(error!(Corrupt, "the root of the QNX4 volume has no `.bitmap`"));
        };
        let (present, blocks) = (self.catalog.blocks, bitmap.record().root.size.saturating_mul(8));
        // The bitmap's size is rounded up to a byte.
        if blocks.saturating_sub(7) > present {
            let cut = error!(
                Unreadable,
                "the volume is cut short: {present} of its {blocks} blocks are here"
            );
            self.catalog.warnings.push(cut.with_diagnostic(Diagnostic::Truncated));
        }
        self.catalog.blocks = blocks;
        let (pieces, _) = extents::pieces(&*self.device, &bitmap, &mut self.work);
        let most = MOST_BITMAP_BYTES.min(self.device.size());
        for piece in pieces.iter().take_while(|piece| piece.bytes.end() <= most) {
            let mut bytes = vec![0; to_usize(piece.bytes.len())];
            // The count is only shown, and reading `.bitmap` reports what is lost of it.
            if self.device.read_exact_at(&mut bytes, piece.address).is_ok() {
                let free: u64 = bytes.iter().map(|byte| u64::from(byte.count_zeros())).sum();
                self.catalog.free_blocks = self.catalog.free_blocks.saturating_add(free);
            }
        }
    }
}
