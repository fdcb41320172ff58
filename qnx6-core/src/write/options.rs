//! What a new volume will be: the choices, and QNX's defaults for the rest.

use std::hash::{BuildHasher, RandomState};

use crate::Result;
use crate::bytes::{put, to_u32};
use crate::format::{
    BlockSize, ByteOrder, Geometry, INODE_SIZE, Layout, MAX_BLOCKS, Root, Superblock, Timestamp,
    entry, flags,
};

/// The kinds of use that `mkqnx6fs -T` knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// 1 KiB blocks, an inode for every 8 of them, 5% in reserve.
    Desktop,
    /// 1 KiB blocks, an inode for every 32 of them, 3% in reserve.
    Runtime,
    /// 2 KiB blocks, an inode for every 512 of them, 1% in reserve.
    Media,
}

/// What a new volume must have room for.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// For each block size, from 512 up.
    blocks: [u64; 7],
    inodes: u64,
    long_names: u64,
    bytes: u64,
}

impl Demand {
    /// Counts a file or a symbolic link of `len` bytes, or a FIFO of none.
    pub fn add_file(&mut self, len: u64) {
        self.bytes = self.bytes.saturating_add(len);
        self.add_tree(|_| len);
    }

    /// Counts a directory with so many entries.
    pub fn add_dir(&mut self, entries: u64) {
        self.add_tree(|size| {
            size.bytes(size.blocks_for(entries.saturating_add(2).saturating_mul(32)))
        });
    }

    /// Counts a name, which takes a block of its own if it is long.
    pub fn add_name(&mut self, name: &[u8]) {
        self.long_names =
            self.long_names.saturating_add((name.len() > entry::MAX_SHORT_NAME).into());
    }

    /// The sum of the files' sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn add_tree(&mut self, len: impl Fn(BlockSize) -> u64) {
        self.inodes = self.inodes.saturating_add(1);
        for (blocks, size) in self.blocks.iter_mut().zip(Self::sizes()) {
            *blocks = blocks.saturating_add(Root::blocks_to_store(size, len(size)));
        }
    }

    fn sizes() -> impl Iterator<Item = BlockSize> {
        (9..16).filter_map(|shift| BlockSize::new(1 << shift).ok())
    }

    fn blocks(&self, size: BlockSize) -> u64 {
        let files =
            self.blocks.iter().zip(Self::sizes()).find(|it| it.1 == size).map_or(0, |it| *it.0);
        files.saturating_add(Root::blocks_to_store(size, size.bytes(self.long_names)))
    }
}

/// How to format a volume. What is not chosen follows `mkqnx6fs`, with 4096-byte blocks.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct FormatOptions {
    layout: Layout,
    byte_order: ByteOrder,
    block_size: Option<BlockSize>,
    size: Option<u64>,
    blocks: Option<u32>,
    inodes: Option<u32>,
    groups: Option<u32>,
    reserved_percent: Option<u16>,
    preset: Option<Preset>,
    uuid: Option<[u8; 16]>,
    label: Option<Vec<u8>>,
    name_checksums: Option<bool>,
    time: Option<Timestamp>,
    demand: Demand,
}

macro_rules! setters {
    ($( $(#[$doc:meta])* $name:ident: $type:ty; )*) => {
        $(
            $(#[$doc])*
            pub fn $name(self, $name: $type) -> Self {
                Self { $name: $name.into(), ..self }
            }
        )*
    };
}

impl FormatOptions {
    /// A little-endian volume in the standard layout that fills its device.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// Sets the layout.
        layout: Layout;
        /// Sets the byte order.
        byte_order: ByteOrder;
        /// Sets the block size.
        block_size: BlockSize;
        /// Makes the volume this many bytes, which may be less than the device has.
        size: u64;
        /// Sets the number of blocks.
        blocks: u32;
        /// Sets the number of inodes. It is rounded up to fill a block.
        inodes: u32;
        /// Sets the number of allocation groups, from 1 to 64.
        groups: u32;
        /// Sets the share of the blocks that is held back, up to 50%. MMI has no such field.
        reserved_percent: u16;
        /// Takes the defaults for a kind of use.
        preset: Preset;
        /// Sets the UUID, which is otherwise random. MMI has a label instead.
        uuid: [u8; 16];
        /// Sets whether long names carry checksums. They do by default, except for MMI.
        name_checksums: bool;
        /// Dates the volume and its contents with this time instead of the clock's.
        time: Timestamp;
        /// Says what the volume will hold, so that the defaults leave room for it.
        demand: Demand;
    }

    /// Sets a label in place of the UUID: up to 16 bytes, or 12 for MMI.
    pub fn label(self, label: impl AsRef<[u8]>) -> Self {
        Self { label: Some(label.as_ref().to_vec()), ..self }
    }

    /// The preset's block size, blocks for each inode, most groups and reserve.
    fn preset_values(&self) -> Option<(BlockSize, u32, u32, u16)> {
        self.preset.map(|preset| match preset {
            Preset::Desktop => (BlockSize::KIB_1, 8, 32, 5),
            Preset::Runtime => (BlockSize::KIB_1, 32, 16, 3),
            Preset::Media => (BlockSize::KIB_2, 512, 8, 1),
        })
    }

    fn geometry(&self, blocks: u32) -> Geometry {
        let block_size = self.block_size.or(self.preset_values().map(|it| it.0));
        let block_size = block_size.unwrap_or(BlockSize::KIB_4);
        Geometry { layout: self.layout, order: self.byte_order, block_size, blocks }
    }

    /// The size of an image that suits these options: the one that they state, or else one that
    /// holds the [`Demand`] with a tenth to spare.
    pub fn image_size(&self) -> Result<u64> {
        let size_for = |blocks| self.geometry(blocks).size().next_multiple_of(4096);
        if let Some(size) = self.size.or(self.blocks.map(size_for)) {
            return Ok(size);
        }
        let block_size = self.geometry(0).block_size;
        let needed = self.demand.blocks(block_size);
        let wanted = needed.saturating_add(needed / 10).saturating_add(64);
        let mut blocks = wanted;
        // The system area and the reserve grow with the volume, so this closes in from below.
        loop {
            let count = u32::try_from(blocks).ok().filter(|&count| count <= MAX_BLOCKS);
            let Some(count) = count else { return Err(too_many_blocks(blocks, block_size)) };
            let planned = self.superblock(self.geometry(count))?;
            let reserve = blocks.saturating_mul(planned.reserved_percent.into()) / 100;
            let system = u64::from(planned.system_half(block_size)) << 1;
            match wanted.saturating_add(reserve).saturating_add(system) {
                total if total <= blocks => return Ok(size_for(count)),
                total => blocks = total,
            }
        }
    }

    /// The superblock that a device of this size would get, but for its trees. Nothing is written,
    /// so this finds bad options before an old volume is destroyed.
    pub fn plan(&self, device_size: u64) -> Result<Superblock> {
        let size = self.size.unwrap_or(device_size);
        if size > device_size {
            fail!(InvalidInput, "a volume of {size} bytes does not fit in {device_size}");
        }
        let empty = self.geometry(0);
        let block_size = empty.block_size;
        let most = block_size.index(size.saturating_sub(empty.size()) & !0xFFF);
        let blocks = self.blocks.map_or(most, u64::from);
        if blocks > most {
            fail!(
                InvalidInput,
                "{blocks} blocks of {block_size} bytes do not fit: {size} bytes hold {most}"
            );
        } else if blocks > MAX_BLOCKS.into() {
            return Err(too_many_blocks(blocks, block_size));
        }
        let mut planned = self.superblock(self.geometry(to_u32(blocks)))?;
        let used = (u64::from(planned.system_half(block_size)) << 1).saturating_add(2);
        let Some(free) = blocks.checked_sub(used).filter(|&free| free > 0) else {
            let what = format!("{size} bytes give {blocks} blocks of {block_size}");
            fail!(InvalidInput, "too small: {what}, and the volume's own structures take {used}");
        };
        planned.free_blocks = to_u32(free);
        let (needed, inodes) = (self.demand.blocks(block_size), self.demand.inodes);
        if needed > free {
            fail!(
                NoSpace,
                "no space: the files need {needed} blocks of {block_size} bytes, and {free} are free"
            );
        } else if inodes > planned.inodes.into() {
            fail!(NoSpace, "the files need {inodes} inodes, and the volume has {}", planned.inodes);
        }
        Ok(planned)
    }

    fn superblock(&self, geometry: Geometry) -> Result<Superblock> {
        let Geometry { block_size, blocks, layout, order } = geometry;
        let (per_inode, most_groups) = match (self.preset_values(), blocks) {
            (Some((_, per_inode, groups, _)), _) => (per_inode, groups),
            (None, ..=0xF_FFFF) => (8, 4),
            (None, ..=0x7F_FFFF) => (32, 8),
            (None, ..=0x7FF_FFFF) => (64, 16),
            (None, _) => (128, 32),
        };
        let demanded = self.demand.inodes;
        let roomy =
            if demanded > 0 { demanded.saturating_add(demanded / 4).saturating_add(16) } else { 0 };
        let default_inodes = u64::from(blocks.checked_div(per_inode).unwrap_or(0)).max(roomy);
        let table =
            self.inodes.map_or(default_inodes, u64::from).max(2).saturating_mul(INODE_SIZE as u64);
        let (table_leaves, bitmap) = (block_size.blocks_for(table), u64::from(blocks).div_ceil(8));
        let table = block_size.bytes(table_leaves);
        let Ok(inodes) = u32::try_from(table / 128) else { fail!(InvalidInput, "too many inodes") };
        let groups = match table_leaves.min(block_size.blocks_for(bitmap)) {
            ..=3 => 1,
            4..=7 => 4,
            8..=15 => 8,
            16..=31 => 16,
            _ => 32,
        };

        let mut it = Superblock::blank(layout, order);
        it.serial = 1;
        it.format_time = self.time.unwrap_or_else(Timestamp::now);
        it.commit_time = it.format_time;
        (it.block_size, it.blocks) = (block_size.get(), blocks);
        (it.inodes, it.free_inodes) = (inodes, inodes.saturating_sub(2));
        (it.inode_table.size, it.bitmap.size) = (table, bitmap);
        it.groups = self.groups.unwrap_or(most_groups.min(groups));
        if !(1..=64).contains(&it.groups) {
            fail!(InvalidInput, "there can be 1 to 64 allocation groups, not {}", it.groups);
        }
        it.reserved_percent = match (layout, self.reserved_percent) {
            (Layout::Mmi, None | Some(0)) => 0,
            (Layout::Mmi, _) => fail!(InvalidInput, "the MMI layout has no field for a reserve"),
            (_, Some(percent @ 51..)) => {
                fail!(InvalidInput, "a reserve of {percent}% is more than 50%")
            }
            (_, percent) => percent.or(self.preset_values().map(|it| it.3)).unwrap_or(3),
        };
        if self.name_checksums.unwrap_or(layout != Layout::Mmi) {
            it.flags |= flags::NAME_CHECKSUMS;
        }
        self.identify(&mut it)?;
        Ok(it)
    }

    fn identify(&self, superblock: &mut Superblock) -> Result<()> {
        let (is_mmi, most) = (self.layout == Layout::Mmi, Superblock::id_len(self.layout));
        match (&self.label, self.uuid) {
            (Some(_), Some(_)) => fail!(InvalidInput, "a volume has a UUID or a label, not both"),
            (Some(label), _) if label.len() > most || label.contains(&0) => {
                fail!(
                    InvalidInput,
                    "a label has up to {most} bytes and no NUL; this has {}",
                    label.len()
                );
            }
            (Some(label), _) => {
                put(&mut superblock.id, 0, label);
                superblock.flags |= if is_mmi { 0 } else { flags::LABEL };
            }
            // MMI has twelve bytes for either.
            (None, Some(uuid)) => put(&mut superblock.id, 0, uuid.get(..most).unwrap_or_default()),
            (None, None) if is_mmi => {}
            (None, None) => superblock.id = random_uuid(),
        }
        Ok(())
    }
}

fn too_many_blocks(blocks: u64, size: BlockSize) -> crate::Error {
    error!(
        InvalidInput,
        "{blocks} blocks of {size} bytes are more than {MAX_BLOCKS}; use larger blocks"
    )
}

/// A version 4 UUID, from the random keys that the standard library gets from the system.
fn random_uuid() -> [u8; 16] {
    let keys = RandomState::new();
    let bits = u128::from(keys.hash_one(0)) << 64 | u128::from(keys.hash_one(1));
    (bits & !(0xF << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62).to_be_bytes()
}
