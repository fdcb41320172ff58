//! Reads the members of a tar in the V7, ustar, GNU and pax formats, sparse files included.
//!
//! A tar that is cut short anywhere, even between two members, is an error. No header makes it
//! allocate more than a fixed amount.

use std::collections::BTreeSet;
use std::io::{self, BufRead, Read};

use zerocopy::{FromBytes, IntoBytes};

use super::header::{self, BLOCK, GNU_MAGIC, Header, MoreRegions, Number, Region, kind};
use super::pax::{self, Overrides, decimal, malformed};
use super::stream::skip_zeros;
use crate::Property;
use crate::bytes::{is_all, split_mut, to_usize, until_nul};
use crate::platform::Attributes;
use crate::span::Span;

/// For all the extended headers of one member.
const MOST_HEADER_BYTES: u64 = 8 << 20;
/// For the offsets and lengths of one sparse file.
const MOST_MAP_NUMBERS: usize = 2 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    File { len: u64 },
    Directory,
    Symlink { target: Vec<u8> },
    Link { first: Vec<u8> },
    Fifo,
    Device,
}

#[derive(Debug)]
pub struct Member {
    pub path: Vec<u8>,
    pub kind: Kind,
    pub attributes: Attributes,
    pub extras: BTreeSet<Property>,
}

/// Reading it gives the content of the last member, with zeros for its holes.
pub struct Reader<R> {
    /// Limited to what the current member stores.
    source: io::Take<R>,
    padding: u64,
    global: Overrides,
    /// What is left of the content, and its stored parts with the next one last.
    unread: Span,
    regions: Vec<Span>,
}

fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "its end is missing")
}

fn number<T: TryFrom<i128>, const N: usize>(field: &Number<N>) -> io::Result<T> {
    field.get().ok_or_else(|| malformed("a number in a header is not valid"))
}

impl<R: BufRead> Reader<R> {
    pub fn new(source: R) -> Self {
        Self {
            source: source.take(0),
            padding: 0,
            global: Overrides::default(),
            unread: Span::default(),
            regions: Vec::new(),
        }
    }

    /// `None` once the tar has ended as it should.
    pub fn next_member(&mut self) -> io::Result<Option<Member>> {
        let mut overrides = self.global.clone();
        let mut room = Span::between(0, MOST_HEADER_BYTES);
        loop {
            self.skip_stored()?;
            let header: Header = self.block()?;
            if is_all(header.as_bytes(), 0) {
                return self.check_end().map(|()| None);
            } else if !header.is_sealed() {
                return Err(malformed("a header fails its checksum"));
            }
            match header.kind {
                kind::PAX | kind::SOLARIS_PAX => overrides.read(&self.text(&header, &mut room)?)?,
                kind::GLOBAL_PAX => {
                    let records = self.text(&header, &mut room)?;
                    overrides.read(&records)?;
                    self.remember(&records)?;
                }
                kind::LONG_NAME => {
                    overrides.path = Some(until_nul(&self.text(&header, &mut room)?).into());
                }
                kind::LONG_TARGET => {
                    overrides.target = Some(until_nul(&self.text(&header, &mut room)?).into());
                }
                kind::SOLARIS_ACL => {
                    overrides.extras.insert(Property::AccessLists);
                    self.begin_stored(number(&header.size)?);
                }
                kind::LABEL => {
                    overrides = self.global.clone();
                    self.begin_stored(number(&header.size)?);
                }
                _ => return self.member(&header, overrides).map(Some),
            }
        }
    }

    /// Keeps what a global header says of every later member.
    fn remember(&mut self, records: &[u8]) -> io::Result<()> {
        self.global.read(records)?;
        let Overrides { uid, gid, modified, accessed, .. } = self.global;
        self.global = Overrides { uid, gid, modified, accessed, ..Overrides::default() };
        Ok(())
    }

    fn member(&mut self, header: &Header, mut overrides: Overrides) -> io::Result<Member> {
        let path = overrides.sparse_path.take().or(overrides.path.take());
        let path = path.unwrap_or_else(|| header.path());
        let target = overrides.target.take().unwrap_or_else(|| until_nul(&header.target).into());
        let stored = overrides.size.map_or_else(|| number(&header.size), Ok)?;
        let kind = match header.kind {
            kind::FILE | kind::OLD_FILE if path.ends_with(b"/") => Kind::Directory,
            kind::FILE | kind::OLD_FILE | kind::CONTIGUOUS | kind::SPARSE => {
                Kind::File { len: self.begin_content(header, &overrides, stored)? }
            }
            kind::DIRECTORY | kind::LISTED_DIRECTORY => Kind::Directory,
            kind::SYMLINK => Kind::Symlink { target },
            kind::LINK => Kind::Link { first: target },
            kind::FIFO => Kind::Fifo,
            kind::CHAR_DEVICE | kind::BLOCK_DEVICE => Kind::Device,
            kind::CONTINUED => return Err(malformed("it is a later volume of a set")),
            other => return Err(malformed(&format!("a member has the unknown type {other:#04x}"))),
        };
        // Some programs give a directory or a link the size that it has on disk, and store nothing.
        if !matches!(kind, Kind::File { .. })
            && !matches!(header.kind, kind::DIRECTORY | kind::LINK)
        {
            self.begin_stored(stored);
        }
        let gnu_accessed = header.gnu.accessed.get().filter(|&time| time != 0);
        let attributes = Attributes {
            mode: number(&header.mode)?,
            uid: overrides.uid.map_or_else(|| number(&header.uid), Ok)?,
            gid: overrides.gid.map_or_else(|| number(&header.gid), Ok)?,
            modified: overrides.modified.map_or_else(|| number(&header.modified), Ok)?,
            accessed: overrides.accessed.or(gnu_accessed.filter(|_| header.magic == GNU_MAGIC)),
        };
        Ok(Member { path, kind, attributes, extras: overrides.extras })
    }

    /// Returns the size of the file.
    fn begin_content(&mut self, header: &Header, pax: &Overrides, stored: u64) -> io::Result<u64> {
        let gnu_map = (header.kind == kind::SPARSE).then(|| self.gnu_map(header)).transpose()?;
        self.begin_stored(stored);
        let (len, map) = match (gnu_map, pax.sparse_size, pax.sparse_version) {
            (Some(map), ..) => (number(&header.gnu.real_size)?, map),
            (None, None, None) => (stored, vec![0, stored]),
            (None, Some(len), None | Some(0)) => (len, pax.sparse_map.clone()),
            (None, Some(len), Some(1)) => (len, self.leading_map()?),
            _ => return Err(malformed("a file is sparse in a way that is not known")),
        };
        self.regions = pax::regions(&map, len)?;
        if self.regions.iter().map(|region| region.len()).sum::<u64>() != self.source.limit() {
            return Err(malformed("the map of a sparse file does not fit what is stored"));
        }
        self.regions.reverse();
        self.unread = Span::between(0, len);
        Ok(len)
    }

    /// The map in a GNU header, and in the blocks that continue it.
    fn gnu_map(&mut self, header: &Header) -> io::Result<Vec<u64>> {
        let mut map = Vec::new();
        let mut add = |regions: &[Region]| {
            for region in regions.iter().take_while(|region| !region.len.is_empty()) {
                map.extend([number::<u64, _>(&region.offset)?, number(&region.len)?]);
            }
            check_map_len(map.len())
        };
        add(&header.gnu.regions)?;
        let mut has_more = header.gnu.has_more_regions != 0;
        while has_more {
            let more: MoreRegions = self.block()?;
            add(&more.regions)?;
            has_more = more.has_more_regions != 0;
        }
        Ok(map)
    }

    /// The map before the content: a count, then offsets and lengths, a line each, in whole blocks.
    fn leading_map(&mut self) -> io::Result<Vec<u64>> {
        let stored = self.source.limit();
        let mut next_number = || {
            let mut line = Vec::new();
            self.source.by_ref().take(32).read_until(b'\n', &mut line)?;
            decimal::<u64>(line.strip_suffix(b"\n").ok_or_else(cut_short)?)
        };
        let mut map = Vec::new();
        for _ in 0..next_number()? {
            map.extend([next_number()?, next_number()?]);
            check_map_len(map.len())?;
        }
        let map_bytes = stored.saturating_sub(self.source.limit());
        discard(&mut self.source, header::padding(map_bytes))?;
        Ok(map)
    }

    /// What an extended header stores.
    fn text(&mut self, header: &Header, room: &mut Span) -> io::Result<Vec<u8>> {
        let len = number(&header.size)?;
        if room.take(len).len() < len {
            return Err(malformed("an extended header is too large"));
        }
        self.begin_stored(len);
        let mut text = Vec::new();
        self.source.read_to_end(&mut text)?;
        self.skip_stored().map(|()| text)
    }

    fn block<T: FromBytes + IntoBytes>(&mut self) -> io::Result<T> {
        let mut block = T::new_zeroed();
        match self.source.get_mut().read_exact(block.as_mut_bytes()) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(cut_short()),
            read => read.map(|()| block),
        }
    }

    fn begin_stored(&mut self, len: u64) {
        self.source.set_limit(len);
        self.padding = header::padding(len);
    }

    fn skip_stored(&mut self) -> io::Result<()> {
        self.unread = Span::default();
        let left = self.source.limit();
        discard(&mut self.source, left)?;
        discard(self.source.get_mut(), std::mem::take(&mut self.padding))
    }

    /// A tar ends with two blocks of zeros. Reading to the end also verifies gzip's checksum.
    fn check_end(&mut self) -> io::Result<()> {
        if is_all(&self.block::<[u8; BLOCK]>()?, 0) && skip_zeros(self.source.get_mut())? {
            Ok(())
        } else {
            Err(malformed("more follows its end; join tars with `tar -A`"))
        }
    }
}

impl<R: BufRead + io::Seek> Reader<R> {
    /// Skips the content of the last member without reading it. Returns where its stored bytes
    /// start, and the regions of the file that they fill, in order.
    pub fn seek_past_content(&mut self) -> io::Result<(u64, Vec<Span>)> {
        let start = self.source.get_mut().stream_position()?;
        let end = start.saturating_add(self.source.limit());
        self.source.get_mut().seek(io::SeekFrom::Start(end))?;
        self.source.set_limit(0);
        self.unread = Span::default();
        Ok((start, self.regions.drain(..).rev().collect()))
    }
}

fn check_map_len(numbers: usize) -> io::Result<()> {
    if numbers > MOST_MAP_NUMBERS {
        return Err(malformed("a sparse file has more than a million parts"));
    }
    Ok(())
}

fn discard(source: &mut dyn BufRead, len: u64) -> io::Result<()> {
    let mut left = Span::between(0, len);
    while !left.is_empty() {
        let taken = left.take(source.fill_buf()?.len() as u64);
        if taken.is_empty() {
            return Err(cut_short());
        }
        source.consume(to_usize(taken.len()));
    }
    Ok(())
}

impl<R: BufRead> Read for Reader<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.regions.pop_if(|region| region.end() <= self.unread.start());
        let next = self.regions.last();
        let hole = next.map_or(self.unread, |region| self.unread.before(region.start()));
        let len = match next {
            Some(region) if hole.is_empty() && !buf.is_empty() && !self.unread.is_empty() => {
                let (piece, _) = split_mut(buf, self.unread.before(region.end()).len());
                Some(self.source.read(piece)?).filter(|&len| len > 0).ok_or_else(cut_short)?
            }
            _ => {
                let (zeros, _) = split_mut(buf, hole.len());
                zeros.fill(0);
                zeros.len()
            }
        };
        self.unread.take(len as u64);
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(kind: u8, stored: &[u8]) -> Vec<u8> {
        let mut header = Header::new(kind);
        header.name[0] = b'f';
        header.size = Number::new(stored.len() as u64);
        let mut bytes = [header.sealed().as_bytes(), stored].concat();
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        bytes
    }

    fn sparse_tar() -> Vec<u8> {
        let mut stored = b"2\n1\n2\n5\n1\n".to_vec();
        stored.resize(BLOCK, 0);
        stored.extend(b"abc");
        let records = b"22 GNU.sparse.major=1\n25 GNU.sparse.realsize=8\n";
        [member(kind::PAX, records), member(kind::FILE, &stored), vec![0; 2 * BLOCK]].concat()
    }

    fn contents(tar: &[u8]) -> io::Result<Vec<u8>> {
        let (mut reader, mut contents) = (Reader::new(tar), Vec::new());
        while reader.next_member()?.is_some() {
            reader.read_to_end(&mut contents)?;
        }
        Ok(contents)
    }

    #[test]
    fn holes_read_as_zeros() {
        assert_eq!(contents(&sparse_tar()).unwrap(), b"\0ab\0\0c\0\0");
    }

    #[test]
    fn a_tar_that_is_cut_anywhere_is_an_error() {
        let tar = sparse_tar();
        assert!((0..tar.len()).all(|len| contents(&tar[..len]).is_err()));
    }

    #[test]
    fn a_global_header_speaks_for_every_later_member() {
        let file = member(kind::FILE, b"");
        let tar = [member(kind::GLOBAL_PAX, b"8 uid=7\n"), file.clone(), file].concat();
        let mut reader = Reader::new(tar.as_slice());
        let owners = [(); 2].map(|()| reader.next_member().unwrap().unwrap().attributes.uid);
        assert_eq!(owners, [7, 7]);
    }
}
