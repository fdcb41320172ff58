//! Finds a boot image and reads its two headers. Numbers are in the target's byte order.

use crate::bytes::{slice, to_usize, until_nul};
use crate::device::{Device, read_array};
use crate::format::ByteOrder;
use crate::{Error, ErrorKind, Escaped, Result};

const STARTUP_SIZE: usize = 256;
const IMAGE_SIZE: usize = 92;
/// The size of the preboot code is a number of 16 bits.
pub(super) const MOST_PREBOOT: u64 = 64 << 10;

/// Bytes whose numbers have one byte order. A field past their end reads as 0.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub bytes: &'a [u8],
    pub order: ByteOrder,
}

impl Fields<'_> {
    fn array<const N: usize>(&self, offset: usize) -> [u8; N] {
        let field = self.bytes.get(offset..).and_then(<[u8]>::first_chunk);
        field.copied().unwrap_or([0; N])
    }

    pub fn u8(&self, offset: usize) -> u8 {
        u8::from_le_bytes(self.array(offset))
    }

    pub fn u16(&self, offset: usize) -> u16 {
        match self.order {
            ByteOrder::Little => u16::from_le_bytes(self.array(offset)),
            ByteOrder::Big => u16::from_be_bytes(self.array(offset)),
        }
    }

    pub fn u32(&self, offset: usize) -> u32 {
        self.order.u32(self.array(offset))
    }
}

pub(super) fn unreadable(cause: std::io::Error) -> Error {
    Error::caused(ErrorKind::Unreadable, "cannot read the boot image", cause)
}

/// The header of the startup code, which says how the image after it is stored.
pub(super) struct Startup {
    pub order: ByteOrder,
    pub machine: u16,
    flags: u8,
    /// From this header to the start of the body, and to its end.
    pub size: u32,
    pub stored_size: u32,
    pub image_size: u32,
    pub preboot_size: u16,
}

impl Startup {
    /// The magic number, the version and the header's size must all be right, since x86 preboot
    /// code holds the magic number too.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let order = match bytes {
            [0xEB, 0x7E, 0xFF, 0, 1, 0, _, _, 0, 1, ..] => ByteOrder::Little,
            [0, 0xFF, 0x7E, 0xEB, 0, 1, _, _, 1, 0, ..] => ByteOrder::Big,
            _ => return None,
        };
        let fields = Fields { bytes: slice(bytes, 0, STARTUP_SIZE)?, order };
        Some(Self {
            order,
            machine: fields.u16(10),
            flags: fields.u8(6),
            size: fields.u32(32),
            stored_size: fields.u32(36),
            image_size: fields.u32(44),
            preboot_size: fields.u16(48),
        })
    }

    pub fn method(&self) -> u8 {
        self.flags >> 2 & 7
    }

    pub fn has_long_trailers(&self) -> bool {
        self.flags & 0x20 != 0
    }

    pub fn describe(&self) -> Vec<(&'static str, String)> {
        let method = match self.method() {
            0 => "none",
            1 => "gzip",
            2 => "LZO",
            _ => "UCL",
        };
        vec![
            ("preboot size", self.preboot_size.to_string()),
            ("machine", self.machine.to_string()),
            ("startup flags", format!("{:#04x}", self.flags)),
            ("startup size", self.size.to_string()),
            ("stored size", self.stored_size.to_string()),
            ("compression", method.into()),
        ]
    }
}

/// The header of the image itself. Its offsets count from its own start.
pub(super) struct Image {
    pub order: ByteOrder,
    flags: u8,
    pub size: u32,
    pub table: std::ops::Range<u32>,
    pub script_inode: u32,
    mount_point: Vec<u8>,
}

impl Image {
    /// Startup code holds the signature too, so the offsets must also be possible.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (signature, [flags, ..]) = bytes.split_first_chunk::<7>()? else { return None };
        if !matches!(signature, b"imagefs" | b"sfegami") {
            return None;
        }
        let order = if flags & 1 == 0 { ByteOrder::Little } else { ByteOrder::Big };
        let fields = Fields { bytes, order };
        let (size, table) = (fields.u32(8), fields.u32(16)..fields.u32(12));
        let mount_point =
            until_nul(bytes.get(88..to_usize(table.start).min(bytes.len()))?).to_vec();
        let is_possible =
            table.start <= table.end && table.end <= size && bytes.len() >= IMAGE_SIZE;
        is_possible.then(|| Self {
            order,
            flags: *flags,
            size,
            table,
            script_inode: fields.u32(36),
            mount_point,
        })
    }

    pub fn read(device: &dyn Device) -> Result<Self> {
        let mut bytes = vec![0; to_usize(device.size().min(512))];
        device.read_exact_at(&mut bytes, 0).map_err(unreadable)?;
        Self::parse(&bytes)
            .ok_or_else(|| error!(Corrupt, "the boot image has no sound image header"))
    }

    pub fn has_long_trailer(&self) -> bool {
        self.flags & 0x10 != 0
    }

    pub fn describe(&self) -> Vec<(&'static str, String)> {
        vec![
            ("byte order", self.order.to_string()),
            ("image flags", format!("{:#04x}", self.flags)),
            ("image size", self.size.to_string()),
            ("table", format!("{} to {}", self.table.start, self.table.end)),
            ("trailer", if self.has_long_trailer() { "SHA-512 and sum" } else { "sum" }.into()),
            ("mount point", Escaped::new(&self.mount_point).to_string()),
        ]
    }
}

/// Harman's wrapper. These facts are only reported, so it is believed only where all its checks pass.
pub(super) struct Hbcifs {
    pub image_size: u32,
    pub payload_size: u32,
    pub method: u8,
}

impl Hbcifs {
    pub const SIZE: u64 = 64;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let fields = Fields { bytes, order: ByteOrder::Little };
        bytes.starts_with(b"hbcifs\0\0").then(|| Self {
            image_size: fields.u32(8),
            payload_size: fields.u32(12),
            method: fields.u8(26),
        })
    }
}

/// The first header of a boot image.
pub(super) enum Start {
    Startup(Startup),
    Bare(Image),
    Wrapped(Hbcifs),
}

impl Start {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let startup = Startup::parse(bytes).map(Self::Startup);
        startup
            .or_else(|| Image::parse(bytes).map(Self::Bare))
            .or_else(|| Hbcifs::parse(bytes).map(Self::Wrapped))
    }

    /// The header with which a device starts, after any preboot code, and its offset.
    pub fn find(device: &dyn Device) -> Result<Option<(u64, Self)>> {
        if let Some(start) = read_array::<512>(device, 0).ok().and_then(|bytes| Self::parse(&bytes))
        {
            return Ok(Some((0, start)));
        }
        let mut bytes = vec![0; to_usize(device.size().min(MOST_PREBOOT))];
        device.read_exact_at(&mut bytes, 0).map_err(unreadable)?;
        let mut startups = (0..bytes.len())
            .step_by(4)
            .filter_map(|offset| Some((offset, Startup::parse(bytes.get(offset..)?)?)));
        // Past 4 KiB, accept a header only if its preboot size equals its offset. Otherwise it may be
        // a file inside another filesystem.
        let found = startups
            .find(|(offset, startup)| *offset <= 4096 || *offset == startup.preboot_size.into());
        let short = || Self::parse(&bytes).map(|start| (0, start));
        Ok(found.map(|(offset, startup)| (offset as u64, Self::Startup(startup))).or_else(short))
    }

    /// How many bytes the boot image takes from this header on.
    pub fn stored_size(&self) -> u64 {
        match self {
            Self::Startup(startup) => startup.stored_size.into(),
            Self::Bare(image) => image.size.into(),
            Self::Wrapped(wrapper) => Hbcifs::SIZE.saturating_add(wrapper.payload_size.into()),
        }
    }
}
