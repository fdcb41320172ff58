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
/// The most of the bitmap that is read to count the free blocks: that of a volume of 256 GiB.
const MOST_BITMAP_BYTES: u64 = 64 << 20;

/// Whether a device starts like a QNX4 volume, which has no magic number: the first entry of its
/// second block is a directory named `/`.
pub(crate) fn is_present(device: &dyn Device) -> bool {
    read_array::<16>(device, BLOCK as u64)
        .is_ok_and(|name| name == *b"/\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0")
}

struct Reader {
    device: Arc<dyn Device>,
    catalog: Catalog,
    /// Where each inode that was met lies, so that its further names are hard links.
    inodes: HashMap<Position, InodeNumber>,
    /// The directories that are still to be read.
    queue: VecDeque<(InodeNumber, Vec<Piece>, Option<Error>)>,
    /// How many more blocks of directories, and extents, may be read. A sound volume has fewer
    /// of either than it has blocks.
    work: Budget,
}

/// Reads the whole tree. Damage below the root is met where it lies.
pub(crate) fn open(device: Arc<dyn Device>) -> Result<Files> {
    let catalog = Catalog::new(Kind::Qnx4, Arc::clone(&device));
    let work = Budget::new(catalog.blocks.saturating_mul(2));
    let mut reader =
        Reader { device, catalog, inodes: HashMap::new(), queue: VecDeque::new(), work };
    let root = reader.inode_entry(ROOT)?;
    if !root.record().is_dir() {
        fail!(Corrupt, "the root of the QNX4 volume is not a directory");
    }
    reader.add_inode(ROOT, &root)?;
    let mut bitmap = None;
    while let Some((dir, pieces, end)) = reader.queue.pop_front() {
        let mut entries = reader.read_directory(&pieces, &mut bitmap, dir);
        end.into_iter().for_each(|error| entries.add_damage(error.within("entries are lost")));
        reader.catalog.set_entries(dir, entries);
    }
    reader.measure(bitmap);
    reader.catalog.headers = vec![("clean", root.is_clean().to_string())];
    Ok(reader.catalog.into_files())
}

fn unreadable(block: u32, cause: std::io::Error) -> Error {
    Error::caused(ErrorKind::Unreadable, format_args!("cannot read block {block}"), cause)
}

fn read_block(device: &dyn Device, block: u32) -> Result<[u8; BLOCK]> {
    read_array(device, records::address_of(block)?).map_err(|cause| unreadable(block, cause))
}

impl Reader {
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
        let number = if record.is_dir() {
            let number = self.catalog.add(record, Content::Directory(Arc::default()))?;
            self.queue.push_back((number, pieces, end));
            number
        } else {
            self.catalog.add(record, Content::Stored(pieces, end))?
        };
        self.inodes.insert(position, number);
        Ok(number)
    }

    /// `bitmap` gets the inode of the root's `.bitmap`.
    fn read_directory(
        &mut self,
        pieces: &[Piece],
        bitmap: &mut Option<InodeEntry>,
        dir: InodeNumber,
    ) -> Directory {
        let (mut entries, mut names) = (Directory::default(), HashSet::new());
        for (block, len) in pieces.iter().flat_map(extents::blocks_of) {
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
                        if dir == InodeNumber::ROOT && name == b".bitmap" {
                            *bitmap = Some(inode);
                        }
                    }
                    Err(error) => entries.add_damage(error),
                }
            }
        }
        // Every directory starts with its `.`, so one without it was wiped.
        let first = pieces.first().and_then(|piece| extents::blocks_of(piece).next());
        let start = first.and_then(|(block, _)| read_block(&*self.device, block).ok());
        if start.is_some_and(|bytes| !bytes.starts_with(b".\0")) {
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

    /// Takes the volume's size and free space from its bitmap, the only record of either.
    fn measure(&mut self, bitmap: Option<InodeEntry>) {
        let Some(bitmap) = bitmap else {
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
