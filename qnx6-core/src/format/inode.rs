//! The inode record. Decoding and encoding again gives the same bytes, whatever they were.

use zerocopy::{FromBytes, Immutable, IntoBytes, U16, U32, U64, Unaligned};

use super::fields::{read_record, write_record};
use super::order::in_order;
use super::{ByteOrder, FileType, MAX_LEVELS, Pointer, ROOT_POINTERS, Root, Timestamp, UNUSED};

pub(crate) const INODE_SIZE: usize = 128;
/// The longest target of a symbolic link that QNX creates.
pub(crate) const MAX_TARGET: usize = 512;
const IN_USE: u8 = 1;
const MODIFIED: u8 = 2;

/// The bytes of a table of so many inodes.
pub(crate) fn table_size(inodes: u32) -> u64 {
    u64::from(inodes) << INODE_SIZE.ilog2()
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Raw<O: zerocopy::ByteOrder> {
    size: U64<O>,
    uid: U32<O>,
    gid: U32<O>,
    times: [U32<O>; 4],
    mode: U16<O>,
    links: U16<O>,
    pointers: [U32<O>; ROOT_POINTERS],
    levels: u8,
    status: u8,
    spare: [u8; 2],
    tail: [U32<O>; 6],
}

/// An inode, with every byte of its record, so that writing it back loses nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub root: Root,
    pub uid: u32,
    pub gid: u32,
    pub created: Timestamp,
    pub modified: Timestamp,
    pub accessed: Timestamp,
    pub changed: Timestamp,
    pub mode: u16,
    pub links: u16,
    pub status: u8,
    pub encryption: u32,
    pub extended_mode: u32,
    pub acl: u32,
    pub generation: u32,
    pub checksum: u32,
    spare_bytes: [u8; 2],
    spare_word: u32,
}

impl Inode {
    /// An empty inode in use, as the formatter writes it.
    pub fn new(mode: u16, links: u16, time: Timestamp) -> Self {
        let (created, modified, accessed, changed) = (time, time, time, time);
        let (root, status) = (Root::EMPTY, IN_USE);
        Self { root, mode, links, status, created, modified, accessed, changed, ..Self::unused() }
    }

    pub fn unused() -> Self {
        Self::decode(&[0; INODE_SIZE], ByteOrder::Little)
    }

    pub fn in_use(&self) -> bool {
        self.status & IN_USE != 0
    }

    pub fn file_type(&self) -> FileType {
        FileType::of_mode(self.mode)
    }

    pub fn is_dir(&self) -> bool {
        self.file_type() == FileType::Directory
    }

    /// Whether so many fields are impossible that these bytes never were an inode. One or two make
    /// a damaged inode, which is worth repairing.
    pub fn is_noise(&self, volume_blocks: u32) -> bool {
        let is_outside = |pointer: &&u32| matches!(Pointer::from(**pointer), Pointer::Block(block) if block.get() >= volume_blocks);
        let oddities = [
            self.status & !(IN_USE | MODIFIED) != 0,
            self.root.levels > MAX_LEVELS,
            self.root.size >> 48 != 0,
            self.file_type() == FileType::Unknown,
            self.root.pointers.iter().filter(is_outside).count() >= 4,
            self.marks() >= 3,
        ];
        oddities.into_iter().filter(|&is_odd| is_odd).count() >= 3
    }

    /// How many of the fields that are 0 in an ordinary inode are not.
    pub fn marks(&self) -> usize {
        let marks =
            [self.encryption != 0, self.acl != 0, self.spare_word != 0, self.spare_bytes != [0; 2]];
        marks.into_iter().filter(|&is_set| is_set).count()
    }

    /// Whether the two records have the same birth time, generation and type.
    pub fn has_birth_of(&self, other: &Self) -> bool {
        (self.created, self.generation, self.file_type())
            == (other.created, other.generation, other.file_type())
    }

    /// Records a change as QNX's driver does.
    pub fn touch(&mut self, time: Timestamp) {
        self.status |= MODIFIED;
        self.changed = time;
    }

    pub fn revive(&mut self) {
        self.status |= IN_USE;
    }

    /// Frees the inode. As on QNX 6.5 it keeps its size and pointers.
    pub fn delete(&mut self, time: Timestamp) {
        self.touch(time);
        self.status &= !IN_USE;
        self.links = 0;
    }

    /// Whether the two are one file at two times, and not a number that was used again. A birth
    /// time in 1970 is from a clock that was never set, so then a file needs a block in common too.
    pub fn is_same_file(&self, other: &Self) -> bool {
        let shared = || {
            self.root.pointers.iter().zip(other.root.pointers).any(|(&a, b)| a == b && a != UNUSED)
        };
        self.has_birth_of(other)
            && (self.created.get() >= 365 * 86400
                || self.is_dir()
                || self.root == other.root
                || shared())
    }

    pub fn decode(bytes: &[u8; INODE_SIZE], order: ByteOrder) -> Self {
        in_order!(order, decode(bytes))
    }

    pub fn encode(&self, order: ByteOrder) -> [u8; INODE_SIZE] {
        in_order!(order, encode(self))
    }
}

fn decode<O: zerocopy::ByteOrder>(bytes: &[u8; INODE_SIZE]) -> Inode {
    let raw: Raw<O> = read_record(bytes);
    let [created, modified, accessed, changed] = raw.times.map(|time| Timestamp::new(time.get()));
    let [encryption, extended_mode, acl, generation, spare, checksum] = raw.tail.map(U32::get);
    Inode {
        root: Root {
            size: raw.size.get(),
            pointers: raw.pointers.map(U32::get),
            levels: raw.levels,
        },
        uid: raw.uid.get(),
        gid: raw.gid.get(),
        created,
        modified,
        accessed,
        changed,
        mode: raw.mode.get(),
        links: raw.links.get(),
        status: raw.status,
        encryption,
        extended_mode,
        acl,
        generation,
        checksum,
        spare_bytes: raw.spare,
        spare_word: spare,
    }
}

fn encode<O: zerocopy::ByteOrder>(inode: &Inode) -> [u8; INODE_SIZE] {
    let Inode { encryption, extended_mode, acl, generation, checksum, spare_word, .. } = *inode;
    let times = [inode.created, inode.modified, inode.accessed, inode.changed];
    let raw = Raw::<O> {
        size: inode.root.size.into(),
        uid: inode.uid.into(),
        gid: inode.gid.into(),
        times: times.map(|time| time.get().into()),
        mode: inode.mode.into(),
        links: inode.links.into(),
        pointers: inode.root.pointers.map(U32::new),
        levels: inode.root.levels,
        status: inode.status,
        spare: inode.spare_bytes,
        tail: [encryption, extended_mode, acl, generation, spare_word, checksum].map(U32::new),
    };
    let mut bytes = [0; INODE_SIZE];
    write_record(&mut bytes, &raw);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_survives_decoding() {
        let bytes = std::array::from_fn(|index| index as u8 + 1);
        for order in [ByteOrder::Little, ByteOrder::Big] {
            assert_eq!(Inode::decode(&bytes, order).encode(order), bytes);
        }
    }

    #[test]
    fn the_status_is_that_of_qnx_formatter_and_driver() {
        let mut inode = Inode::new(0o100_644, 1, Timestamp::new(5));
        assert_eq!(inode.status, 1);
        inode.touch(Timestamp::new(6));
        assert_eq!((inode.status, inode.changed.get()), (3, 6));
        inode.delete(Timestamp::new(7));
        assert_eq!((inode.status, inode.links, inode.in_use()), (2, 0, false));
        inode.revive();
        assert_eq!(inode.status, 3);
    }

    #[test]
    fn without_a_clock_one_file_needs_a_block_in_common() {
        let file = |born, blocks: [u32; 2]| {
            let mut inode = Inode::new(0o100_644, 1, Timestamp::new(born));
            inode.root.pointers[..2].copy_from_slice(&blocks);
            inode
        };
        assert!(file(1 << 30, [1, 2]).is_same_file(&file(1 << 30, [3, 4])));
        assert!(!file(1 << 30, [1, 2]).is_same_file(&file(1 << 29, [1, 2])));
        assert!(file(99_999, [1, 2]).is_same_file(&file(99_999, [1, 4])));
        assert!(!file(99_999, [1, 2]).is_same_file(&file(99_999, [3, 4])));
    }
}
