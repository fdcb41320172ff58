//! A filesystem whose whole tree is read when it is opened, as suits boot images and QNX4.
//!
//! A reader fills a [`Catalog`] with nodes and names, and the catalog serves them as a
//! [`Filesystem`]. Inode numbers are given out in order, and mean nothing on the disk.

use std::sync::{Arc, OnceLock};

use super::{Entries, Files, Filesystem, Kind, Location, Metadata, Namespace, Usage};
use crate::bytes::to_usize;
use crate::device::Device;
use crate::format::{FileType, Inode, InodeNumber};
use crate::span::Span;
use crate::tree::{Claims, Fault};
use crate::{Error, Escaped, Result};

/// The unit in which sizes are stated and shared bytes are counted.
pub(crate) const BLOCK: u32 = 512;
/// What Linux can hand to a program.
const LONGEST_TARGET: u64 = 4095;

/// A part of a file that is stored in one piece.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub bytes: Span,
    pub address: u64,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// The pieces, in order and without gaps, and why they end before the file does, if they do.
    Stored(Vec<Piece>, Option<Error>),
    Directory(Arc<Directory>),
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    entries: Vec<(Box<[u8]>, Result<InodeNumber>)>,
    /// The positions of the entries in the order of their names, once a name was looked up.
    by_name: OnceLock<Vec<usize>>,
}

impl Directory {
    /// The caller gives each name once.
    pub fn add(&mut self, name: &[u8], inode: InodeNumber) {
        if crate::format::entry::is_legal_name(name) {
            self.entries.push((name.into(), Ok(inode)));
        } else {
            self.add_damage(error!(
                Corrupt,
                "an entry has the illegal name \"{}\"",
                Escaped::new(name)
            ));
        }
    }

    pub fn has_damage(&self) -> bool {
        self.entries.iter().any(|(_, inode)| inode.is_err())
    }

    pub fn add_damage(&mut self, error: Error) {
        self.entries.push((Box::default(), Err(error)));
    }
}

impl Entries for Directory {
    fn count(&self) -> usize {
        self.entries.len()
    }

    fn name_at(&self, position: usize) -> &[u8] {
        self.entries.get(position).map_or(b"", |(name, _)| name)
    }

    fn inode_at(&self, position: usize) -> Result<InodeNumber> {
        let entry = self.entries.get(position).map(|(_, inode)| inode.clone());
        entry.unwrap_or_else(|| Err(error!(NotFound, "the directory has no entry {position}")))
    }

    fn look_up(&self, name: &[u8]) -> Result<Option<InodeNumber>> {
        let by_name = self.by_name.get_or_init(|| {
            let mut positions: Vec<usize> = (0..self.count()).collect();
            positions.sort_by_key(|&position| self.name_at(position));
            positions
        });
        let found = by_name.binary_search_by_key(&name, |&position| self.name_at(position)).ok();
        match found.and_then(|index| by_name.get(index)) {
            Some(&position) => self.inode_at(position).map(Some),
            // Damage has the empty name, so it comes first.
            None => match by_name.first().map(|&first| self.inode_at(first)) {
                Some(Err(damage)) => Err(damage.within("not found in a directory with damage")),
                _ => Ok(None),
            },
        }
    }
}

#[derive(Debug)]
pub(crate) struct Catalog {
    pub kind: Kind,
    device: Arc<dyn Device>,
    nodes: Vec<(Inode, Content)>,
    /// Whether the device holds unpacked bytes, which have no place in the image.
    pub is_unpacked: bool,
    /// The blocks that it says it has, and how many of them are free.
    pub blocks: u64,
    pub free_blocks: u64,
    pub warnings: Vec<Error>,
    pub notes: Vec<Error>,
    /// The fields of its headers, for `dump`.
    pub headers: Vec<(&'static str, String)>,
}

impl Catalog {
    pub fn new(kind: Kind, device: Arc<dyn Device>) -> Self {
        let (nodes, warnings, notes, headers) = Default::default();
        let blocks = device.size().div_ceil(BLOCK.into());
        Self {
            kind,
            device,
            nodes,
            is_unpacked: false,
            blocks,
            free_blocks: 0,
            warnings,
            notes,
            headers,
        }
    }

    /// Adds a node. The first one is the root.
    pub fn add(&mut self, record: Inode, content: Content) -> Result<InodeNumber> {
        let index = u32::try_from(self.nodes.len())
            .ok()
            .filter(|&index| index < crate::limits::CATALOG_FILES);
        let Some(index) = index else {
            fail!(
                LimitExceeded,
                "it has more than the limit of {} files",
                crate::limits::CATALOG_FILES
            );
        };
        self.nodes.push((record, content));
        Ok(InodeNumber::of_record(index))
    }

    /// For a reader that knows its device only once it has all nodes.
    #[cfg(all(any(unix, windows), feature = "host"))]
    pub fn set_device(&mut self, device: Arc<dyn Device>) {
        self.device = device;
    }

    pub fn set_entries(&mut self, dir: InodeNumber, entries: Directory) {
        if let Some((_, content)) = index_of(dir).and_then(|index| self.nodes.get_mut(index)) {
            *content = Content::Directory(Arc::new(entries));
        }
    }

    fn node(&self, inode: InodeNumber) -> Result<&(Inode, Content)> {
        let node = index_of(inode).and_then(|index| self.nodes.get(index));
        node.ok_or_else(|| error!(Corrupt, "there is no inode {inode}"))
    }

    pub fn into_files(self) -> Files {
        Files::new(Arc::new(self))
    }
}

fn index_of(inode: InodeNumber) -> Option<usize> {
    inode.get().checked_sub(1).map(to_usize)
}

impl Namespace for Catalog {
    fn attributes(&self, inode: InodeNumber) -> Result<Metadata> {
        let (record, _) = self.node(inode)?;
        if record.file_type() == FileType::Unknown {
            fail!(Corrupt, "it has the impossible mode {:#o}", record.mode);
        }
        Ok(Metadata::new(inode, *record))
    }

    fn list(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>> {
        match self.node(dir)? {
            (_, Content::Directory(entries)) => Ok(Arc::<Directory>::clone(entries)),
            _ => fail!(NotADirectory, "not a directory"),
        }
    }

    fn link_target(&self, link: &Metadata) -> Result<Vec<u8>> {
        if !link.is_symlink() {
            fail!(InvalidInput, "not a symbolic link");
        } else if !(1..=LONGEST_TARGET).contains(&link.len()) {
            fail!(Corrupt, "the link's target claims to have {} bytes", link.len());
        }
        let mut target = Vec::new();
        while let Some(rest) =
            Some(Span::from(target.len() as u64..link.len())).filter(|rest| !rest.is_empty())
        {
            let mut piece = match self.locate(link, rest) {
                (_, Location::Lost(fault)) => return Err(fault.into()),
                (_, Location::Hole) => fail!(Corrupt, "the link's target has a hole"),
                (bytes, Location::Stored(address)) => {
                    let mut piece = vec![0; to_usize(bytes.len())];
                    self.device
                        .read_exact_at(&mut piece, address)
                        .map_err(|cause| self.read_error(address, cause))?;
                    piece
                }
            };
            target.append(&mut piece);
        }
        if target.contains(&0) {
            fail!(Corrupt, "the link's target holds a NUL byte");
        }
        Ok(target)
    }
}

impl Filesystem for Catalog {
    fn kind(&self) -> Kind {
        self.kind
    }

    fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    fn capacity(&self) -> u64 {
        // The limits on a walk follow from this, and a folder's names are not on its device.
        let names = if self.kind == Kind::Folder { (self.nodes.len() as u64) << 12 } else { 0 };
        self.device.size().saturating_add(names)
    }

    fn usage(&self) -> Usage {
        Usage {
            block_size: BLOCK,
            blocks: self.blocks,
            free_blocks: self.free_blocks.min(self.blocks),
            reserved_blocks: 0,
            inodes: self.nodes.len() as u64,
            free_inodes: 0,
            allows_holes: false,
        }
    }

    fn check_content(&self, _: &Metadata) -> Result<()> {
        Ok(())
    }

    /// What lies past the end of the device is lost, so a file's size costs no reading.
    fn check_size(&self, _: &Metadata) -> Result<()> {
        Ok(())
    }

    fn locate(&self, file: &Metadata, wanted: Span) -> (Span, Location) {
        let lost = |error| (wanted, Location::Lost(Fault::Unreadable(error)));
        let Ok((_, Content::Stored(pieces, end))) = self.node(file.number) else {
            return lost(error!(InvalidInput, "it has no content"));
        };
        let Some(piece) =
            pieces.get(pieces.partition_point(|piece| piece.bytes.end() <= wanted.start()))
        else {
            return lost(
                end.clone().unwrap_or_else(|| error!(Corrupt, "its blocks end before it does")),
            );
        };
        let address = piece.address.saturating_add(piece.bytes.offset_of(wanted.start()));
        match self.device.size().saturating_sub(address) {
            0 => (
                wanted.intersection(piece.bytes),
                lost(error!(Unreadable, "the image ends before that point")).1,
            ),
            present => (wanted.intersection(piece.bytes).first(present), Location::Stored(address)),
        }
    }

    fn claim(&self, file: &Metadata, claims: &mut Claims) -> Result<u64> {
        let (_, Content::Stored(pieces, _)) = self.node(file.number)? else { return Ok(0) };
        let block = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        let mut repeats = 0u64;
        for piece in pieces {
            // Neighbours in a boot image may share a block, so only whole blocks count.
            let end = piece.address.saturating_add(piece.bytes.len()).min(self.device.size());
            let blocks = block(piece.address.div_ceil(BLOCK.into()))..block(end >> BLOCK.ilog2());
            repeats = repeats.saturating_add(claims.claim_blocks(blocks)?);
        }
        // Two records of a boot image may name the same bytes. That is no damage, though it counts
        // against the limit on repeated blocks.
        Ok(if self.kind == Kind::Ifs { 0 } else { repeats })
    }

    fn warnings(&self) -> Vec<Error> {
        self.warnings.clone()
    }

    fn notes(&self) -> Vec<Error> {
        self.notes.clone()
    }

    fn headers(&self) -> Vec<(&'static str, String)> {
        self.headers.clone()
    }

    fn image_offset(&self, address: u64) -> Option<u64> {
        (!self.is_unpacked).then(|| crate::device::image_offset(&*self.device, address))
    }
}
