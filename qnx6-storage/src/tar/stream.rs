//! The bytes of a tar, whether or not it is gzipped.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;
use zerocopy::FromBytes;

use super::header::Header;
use crate::{Error, Escaped, Result};

const BUFFER: usize = 128 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

struct Packer {
    magic: &'static [u8],
    unpacker: &'static str,
}

const OTHER_PACKERS: [Packer; 7] = [
    Packer { magic: b"\xfd7zXZ\0", unpacker: "xz -dk" },
    Packer { magic: b"\x5d\0\0", unpacker: "xz -dk" },
    Packer { magic: b"BZh", unpacker: "bzip2 -dk" },
    Packer { magic: b"\x28\xb5\x2f\xfd", unpacker: "zstd -d" },
    Packer { magic: b"\x04\x22\x4d\x18", unpacker: "lz4 -d" },
    Packer { magic: b"\x1f\x9d", unpacker: "gzip -dk" },
    Packer { magic: b"PK\x03\x04", unpacker: "unzip" },
];

/// `tar` names the file in messages.
pub fn open(file: File, tar: &Path) -> Result<Box<dyn BufRead>> {
    let failed = |error| Error::at_host(tar, "read it", error);
    let mut file = BufReader::with_capacity(BUFFER, file);
    let start = file.fill_buf().map_err(failed)?;
    // The first member's name may begin like anything.
    if Header::read_from_prefix(start).is_ok_and(|(header, _)| header.is_sealed()) {
        return Ok(Box::new(file));
    } else if start.starts_with(GZIP_MAGIC) {
        let members = Gzip { member: Some(GzDecoder::new(file)) };
        return Ok(Box::new(BufReader::with_capacity(BUFFER, members)));
    }
    match OTHER_PACKERS.iter().find(|packer| start.starts_with(packer.magic)) {
        Some(Packer { unpacker, .. }) => fail!(
            Unsupported,
            "{}: only a plain or gzipped tar is read; unpack it with `{unpacker}`",
            Escaped::path(tar)
        ),
        None => Ok(Box::new(file)),
    }
}

/// One gzip member after another. Zeros may follow each: bsdtar pads what it writes to a pipe.
struct Gzip<R> {
    member: Option<GzDecoder<R>>,
}

impl<R: BufRead> Read for Gzip<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let len = member.read(buf)?;
            if len > 0 || buf.is_empty() {
                return Ok(len);
            }
            let is_at_end = skip_zeros(member.get_mut())?;
            let rest = self.member.take().filter(|_| !is_at_end);
            self.member = rest.map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

/// Returns whether nothing else follows them.
pub fn skip_zeros(source: &mut dyn BufRead) -> io::Result<bool> {
    loop {
        let bytes = source.fill_buf()?;
        match bytes.iter().take_while(|&&byte| byte == 0).count() {
            0 => return Ok(bytes.is_empty()),
            zeros => source.consume(zeros),
        }
    }
}
