//! Changes the bytes of a little-endian volume in the standard layout, to damage it.

use qnx6_core::{InodeNumber, Volume, inspect};

pub const SUPERBLOCK: usize = 0x2000;
pub const BLOCK_0: usize = 0x3000;
// Offsets in the superblock.
pub const FLAGS: usize = SUPERBLOCK + 24;
pub const TABLE: usize = SUPERBLOCK + 72;
pub const BITMAP: usize = SUPERBLOCK + 152;
pub const NAMES: usize = SUPERBLOCK + 232;
pub const IEXTRA: usize = SUPERBLOCK + 392;
// Offsets in an inode.
pub const MODE: usize = 32;
pub const LINKS: usize = 34;
pub const POINTERS: usize = 36;
pub const LEVELS: usize = 100;
pub const STATUS: usize = 101;

/// The superblock's checksum, bit by bit, as a witness for the library's.
pub fn checksum(bytes: &[u8]) -> u32 {
    const TABLE: [u32; 256] = {
        let (mut table, mut index) = ([0; 256], 0);
        while index < 256 {
            let (mut sum, mut bit) = ((index as u32) << 24, 0);
            while bit < 8 {
                sum = sum << 1 ^ if sum >> 31 == 1 { 0x04C1_1DB7 } else { 0 };
                bit += 1;
            }
            table[index] = sum;
            index += 1;
        }
        table
    };
    bytes.iter().fold(0, |sum, &byte| sum << 8 ^ TABLE[usize::from((sum >> 24) as u8 ^ byte)])
}

/// Corrects the checksum of every sector that starts with the magic number.
pub fn seal_all(image: &mut [u8]) {
    for sector in image.chunks_exact_mut(512) {
        let sum = match sector[..4] {
            [0x22, 0x11, 0x19, 0x68] | [0xDD, 0xEE, 0xE6, 0x97] => {
                checksum(&sector[8..]).to_le_bytes()
            }
            [0x68, 0x19, 0x11, 0x22] | [0x97, 0xE6, 0xEE, 0xDD] => {
                checksum(&sector[8..]).to_be_bytes()
            }
            _ => continue,
        };
        sector[4..8].copy_from_slice(&sum);
    }
}

/// An image that is being damaged. Addresses come from the volume as it was.
pub struct Raw {
    pub bytes: Vec<u8>,
    pub before: Volume,
}

impl Raw {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { before: Volume::from_device(bytes.clone()).unwrap(), bytes }
    }

    pub fn sample() -> Self {
        Self::new(super::sample(super::options(512)))
    }

    pub fn get(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.bytes[at..at + 4].try_into().unwrap())
    }

    pub fn put(&mut self, at: usize, bytes: &[u8]) {
        self.bytes[at..at + bytes.len()].copy_from_slice(bytes);
        if (SUPERBLOCK..SUPERBLOCK + 512).contains(&at) {
            seal_all(&mut self.bytes[SUPERBLOCK..SUPERBLOCK + 512]);
        }
    }

    pub fn set(&mut self, at: usize, value: u32) {
        self.put(at, &value.to_le_bytes());
    }

    pub fn number(&self, path: &str) -> u32 {
        self.before.symlink_metadata(path).unwrap().inode().get()
    }

    pub fn inode(&self, path: &str) -> usize {
        inspect::inode(&self.before, InodeNumber::new(self.number(path)))
            .unwrap()
            .image_offset()
            .unwrap() as usize
    }

    pub fn set_inode(&mut self, path: &str, offset: usize, bytes: &[u8]) {
        self.put(self.inode(path) + offset, bytes);
    }

    pub fn pointer(&self, path: &str, slot: usize) -> u32 {
        self.get(self.inode(path) + POINTERS + 4 * slot)
    }

    pub fn set_pointer(&mut self, path: &str, slot: usize, block: u32) {
        self.set(self.inode(path) + POINTERS + 4 * slot, block);
    }

    pub fn block_size(&self) -> usize {
        self.before.block_size().get() as usize
    }

    pub fn block(&self, block: u32) -> usize {
        BLOCK_0 + block as usize * self.block_size()
    }

    pub fn second_superblock(&self) -> usize {
        self.before.superblocks().second().offset() as usize
    }

    /// The address of the directory entry of a path.
    pub fn entry(&self, path: &str) -> usize {
        let (dir, number) = (&path[..path.rfind('/').unwrap_or(0)], self.number(path));
        let record = inspect::inode(&self.before, InodeNumber::new(self.number(dir))).unwrap();
        let file = inspect::stored_bytes(&self.before, &record).unwrap();
        let mut slots = file.extents().flat_map(|extent| {
            let start = extent.image_offset().unwrap() as usize;
            (start..start + extent.size() as usize).step_by(32)
        });
        slots.find(|&at| self.get(at) == number).unwrap()
    }

    /// Gives an entry any short name.
    pub fn rename(&mut self, path: &str, name: &[u8]) {
        let at = self.entry(path);
        self.put(at + 4, &[0; 28]);
        self.put(at + 4, &[&[name.len() as u8], name].concat());
    }

    /// Points an entry at another path's inode.
    pub fn relink(&mut self, path: &str, target: &str) {
        self.set(self.entry(path), self.number(target));
    }

    pub fn flip_bitmap(&mut self, block: u32) {
        let at = self.block(self.get(BITMAP + 8)) + block as usize / 8;
        self.bytes[at] ^= 1 << (block % 8);
    }

    /// A block near the end, which the writer has not reached.
    pub fn spare_block(&self, index: u32) -> u32 {
        self.before.superblock().blocks() - 1 - index
    }

    /// Makes a tree of `levels` in which every pointer block names one block throughout. `at` is
    /// the address of its size, and the others are offsets from there.
    pub fn plant_bomb(
        &mut self,
        at: usize,
        pointers: usize,
        levels_at: usize,
        leaf: u32,
        levels: u8,
    ) -> u64 {
        let (mut below, per_block) = (leaf, self.block_size() / 4);
        for level in 0..levels {
            let block = self.spare_block(level.into());
            self.put(self.block(block), &below.to_le_bytes().repeat(per_block));
            below = block;
        }
        let size = 16 * (per_block as u64).pow(levels.into()) * self.block_size() as u64;
        self.put(at, &size.to_le_bytes());
        self.put(at + pointers, &below.to_le_bytes().repeat(16));
        self.put(at + levels_at, &[levels]);
        size
    }

    pub fn volume(&self) -> Volume {
        Volume::from_device(self.bytes.clone()).unwrap()
    }
}
