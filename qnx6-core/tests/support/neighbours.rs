//! Writes small boot images and QNX4 volumes, which the library only reads.

/// A record of a boot image: its mode, its path, and its content or target.
pub type Record<'a> = (u32, &'a [u8], &'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// The image alone, with no startup header.
    Bare,
    Plain,
    Lzo,
    Ucl,
    /// Harman's wrapper, with this method.
    Hbcifs(u8),
}

/// The bytes that one chunk holds here.
pub const CHUNK: usize = 200;

#[derive(Clone, Copy)]
struct Order {
    is_big: bool,
}

impl Order {
    fn put(self, to: &mut [u8], offset: usize, len: usize, value: usize) {
        to[offset..offset + len].copy_from_slice(&value.to_le_bytes()[..len]);
        if self.is_big {
            to[offset..offset + len].reverse();
        }
    }

    /// Pads a part to whole words, and adds the word that makes their sum 0.
    fn seal(self, mut part: Vec<u8>) -> Vec<u8> {
        let end = part.len().next_multiple_of(4);
        part.resize(end + 4, 0);
        let read = if self.is_big { u32::from_be_bytes } else { u32::from_le_bytes };
        let sum = part.as_chunks().0.iter().fold(0u32, |sum, word| sum.wrapping_add(read(*word)));
        self.put(&mut part, end, 4, sum.wrapping_neg() as usize);
        part
    }
}

fn image(records: &[Record<'_>], order: Order) -> Vec<u8> {
    let size_of = |(mode, path, content): &Record<'_>| match mode >> 12 {
        0o04 => 24 + path.len() + 1,
        0o12 => 28 + path.len() + content.len() + 2,
        _ => 32 + path.len() + 1,
    };
    let table_end =
        92 + records.iter().map(|record| size_of(record).next_multiple_of(4)).sum::<usize>() + 4;
    let (mut bytes, mut start) = (vec![0; table_end], 92);
    bytes[..8].copy_from_slice(if order.is_big { b"imagefs\x01" } else { b"imagefs\0" });
    for (index, record @ &(mode, path, content)) in records.iter().enumerate() {
        let size = size_of(record).next_multiple_of(4);
        order.put(&mut bytes, start, 2, size);
        for (field, value) in
            [index + 1, mode as usize, 20, 10, 1_500_000_000].into_iter().enumerate()
        {
            order.put(&mut bytes, start + 4 + 4 * field, 4, value);
        }
        let (text, text_start) = match mode >> 12 {
            0o04 => (path.to_vec(), 24),
            0o12 => {
                order.put(&mut bytes, start + 24, 2, path.len() + 1);
                order.put(&mut bytes, start + 26, 2, content.len());
                ([path, b"\0", content].concat(), 28)
            }
            _ => {
                let offset = bytes.len();
                order.put(&mut bytes, start + 24, 4, offset);
                order.put(&mut bytes, start + 28, 4, content.len());
                bytes.extend(content);
                (path.to_vec(), 32)
            }
        };
        bytes[start + text_start..][..text.len()].copy_from_slice(&text);
        if path == b"proc/boot/.script" {
            order.put(&mut bytes, 36, 4, index + 1);
        }
        start += size;
    }
    for (offset, value) in [(8, bytes.len().next_multiple_of(4) + 4), (12, table_end), (16, 92)] {
        order.put(&mut bytes, offset, 4, value);
    }
    order.seal(bytes)
}

/// An LZO1X stream of from 4 to 238 literals.
fn lzo(bytes: &[u8]) -> Vec<u8> {
    [&[17 + bytes.len() as u8], bytes, &[0x11, 0, 0]].concat()
}

/// An NRV2B stream of literals, and the mark of its end.
fn ucl(bytes: &[u8]) -> Vec<u8> {
    let digits = (0..24).rev().flat_map(|shift| [0x100_0002 >> shift & 1 == 1, shift == 0]);
    let end = [false].into_iter().chain(digits).map(|bit| (bit, None));
    let (mut out, mut flags) = (Vec::new(), 0);
    for (count, (bit, literal)) in
        bytes.iter().map(|&byte| (true, Some(byte))).chain(end).enumerate()
    {
        if count % 8 == 0 {
            flags = out.len();
            out.push(0);
        }
        out[flags] |= u8::from(bit) << (7 - count % 8);
        out.extend(literal);
    }
    [out, vec![0xFF]].concat()
}

fn chunks(image: &[u8], pack: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let framed = |packed: Vec<u8>| [&(packed.len() as u16).to_be_bytes()[..], &packed].concat();
    image.chunks(CHUNK).map(pack).chain([Vec::new()]).flat_map(framed).collect()
}

/// Every record has owner 10, group 20 and the time 1,500,000,000.
pub fn boot_image(records: &[Record<'_>], packing: Packing, is_big_endian: bool) -> Vec<u8> {
    let order = Order { is_big: is_big_endian };
    let image = image(records, order);
    let (method, body) = match packing {
        Packing::Bare => return image,
        Packing::Plain => (0, image.clone()),
        Packing::Lzo => (2, chunks(&image, lzo)),
        Packing::Ucl => (3, chunks(&image, ucl)),
        Packing::Hbcifs(method) => {
            let payload = if method == 0x88 { chunks(&image, lzo) } else { ucl(&image) };
            let mut header = vec![0; 64];
            header[..6].copy_from_slice(b"hbcifs");
            header[26] = method;
            Order { is_big: false }.put(&mut header, 8, 4, image.len());
            Order { is_big: false }.put(&mut header, 12, 4, payload.len());
            return [header, payload].concat();
        }
    };
    with_startup(body, method, image.len(), is_big_endian)
}

/// Puts preboot code and a startup header before a body, which a method other than 0 has packed.
pub fn with_startup(body: Vec<u8>, method: u8, image_size: usize, is_big_endian: bool) -> Vec<u8> {
    let order = Order { is_big: is_big_endian };
    let body = if method == 0 { body } else { order.seal(body) };
    let mut startup = vec![0; 256];
    let fields = [
        (0, 4, 0xFF_7EEB),
        (4, 2, 1),
        (8, 2, 256),
        (32, 4, 260),
        (36, 4, 260 + body.len()),
        (44, 4, image_size),
        (48, 2, 8),
    ];
    fields.into_iter().for_each(|(offset, len, value)| order.put(&mut startup, offset, len, value));
    startup[6] = method << 2 | u8::from(is_big_endian) << 1;
    [vec![0; 8], order.seal(startup), body].concat()
}

pub const QNX4_LONG_NAME: usize = 505;
/// The number of extents, of one block each, that `/scattered` has.
pub const QNX4_EXTENTS: usize = 70;
/// The first of the two blocks that list those.
pub const QNX4_EXTENT_BLOCK: usize = 9;

/// A QNX4 volume with `/id`, `/scattered`, `/link`, and `/dir/one` and a long name as hard links.
pub fn qnx4_volume() -> Vec<u8> {
    let (order, mut bytes) = (Order { is_big: false }, vec![0; 256 * 512]);
    let place = |block: usize, index: usize| (block - 1) * 512 + index * 64;
    let mut inode = |at: usize, name: &[u8], mode: usize, size: usize, first: usize, status: u8| {
        let (links, extents) = (1 + usize::from(status == 0x11), size.div_ceil(512));
        bytes[at..at + name.len()].copy_from_slice(name);
        let fields = [
            (16, 4, size),
            (20, 4, first),
            (24, 4, 1),
            (28, 4, QNX4_EXTENT_BLOCK * usize::from(extents > 1)),
            (36, 4, 1_500_000_000),
            (48, 2, extents),
            (50, 2, mode),
            (52, 2, 10),
            (54, 2, 20),
            (56, 2, links),
        ];
        fields
            .into_iter()
            .for_each(|(offset, len, value)| order.put(&mut bytes, at + offset, len, value));
        bytes[at + 63] = status;
    };
    inode(place(2, 0), b"/", 0o040_755, 512, 4, 0x21);
    inode(place(4, 2), b".bitmap", 0o100_444, 32, 3, 1);
    inode(place(4, 3), b"id", 0o100_644, 4, 6, 1);
    inode(place(4, 4), b"scattered", 0o100_644, QNX4_EXTENTS * 512 - 5, 20, 1);
    inode(place(4, 5), b"link", 0o120_777, 2, 11, 1);
    inode(place(4, 6), b"dir", 0o040_755, 512, 5, 1);
    inode(place(7, 1), b"", 0o100_600, 4, 6, 0x11);
    let links: [(usize, &[u8], usize, u8, usize); 6] = [
        (place(4, 0), b".", 2, 0, 0),
        (place(4, 1), b"..", 2, 0, 0),
        (place(5, 0), b".", 4, 6, 0),
        (place(5, 1), b"..", 2, 0, 0),
        (place(5, 2), b"one", 7, 1, 0),
        (place(5, 4), b"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx~00000008", 7, 1, 8),
    ];
    for (at, name, block, index, long_name) in links {
        bytes[at..at + name.len()].copy_from_slice(name);
        order.put(&mut bytes, at + 48, 4, block);
        order.put(&mut bytes, at + 53, 4, long_name);
        (bytes[at + 52], bytes[at + 63]) = (index, 8);
    }
    let long_name = [&[5, 0, 0, 0, 4, 1][..], &[b'x'; QNX4_LONG_NAME]].concat();
    for (block, content) in [(3, &[0xFF; 22][..]), (6, b"qnx4"), (8, &long_name), (11, b"id")] {
        bytes[place(block, 0)..][..content.len()].copy_from_slice(content);
    }
    let content = super::pattern(4, QNX4_EXTENTS * 512);
    for (extent, block) in content.chunks(512).enumerate() {
        bytes[place(20 + 2 * extent, 0)..][..512].copy_from_slice(block);
        let Some(further) = extent.checked_sub(1) else { continue };
        let (list, slot) = (place(QNX4_EXTENT_BLOCK + further / 60, 0), further % 60);
        let next = if further < 60 { QNX4_EXTENT_BLOCK + 1 } else { 0 };
        for (offset, value) in [
            (0, next),
            (8, slot + 1),
            (12, slot + 1),
            (16 + 8 * slot, 20 + 2 * extent),
            (20 + 8 * slot, 1),
        ] {
            order.put(&mut bytes, list + offset, 4, value);
        }
        bytes[list + 496..][..7].copy_from_slice(b"IamXblk");
    }
    bytes
}
