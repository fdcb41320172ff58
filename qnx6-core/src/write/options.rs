//! The options for a new volume, and QNX's defaults for those that are not set.

use std::hash::{BuildHasher, RandomState};

use super::Demand;
use super::like::Model;
use crate::format::fields::padded;
use crate::format::{
    BlockSize, ByteOrder, Geometry, INODE_SIZE, InodeNumber, Layout, MAX_BLOCKS, Superblock,
    Timestamp, flags,
};

use crate::{Result, Volume};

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

/// What a preset or the volume's size chooses.
#[derive(Clone, Copy)]
struct Defaults {
    block_size: BlockSize,
    /// The base-2 logarithm of the blocks for each inode.
    inode_shift: u32,
    most_groups: u32,
    reserved_percent: u16,
}

impl Defaults {
    fn of(preset: Option<Preset>, blocks: u32) -> Self {
        let (block_size, blocks_per_inode, most_groups, reserved_percent) = match (preset, blocks) {
            (Some(Preset::Desktop), _) => (BlockSize::KIB_1, 8u32, 32, 5),
            (Some(Preset::Runtime), _) => (BlockSize::KIB_1, 32, 16, 3),
            (Some(Preset::Media), _) => (BlockSize::KIB_2, 512, 8, 1),
            (None, ..=0xF_FFFF) => (BlockSize::KIB_4, 8, 4, 3),
            (None, ..=0x7F_FFFF) => (BlockSize::KIB_4, 32, 8, 3),
            (None, ..=0x7FF_FFFF) => (BlockSize::KIB_4, 64, 16, 3),
            (None, _) => (BlockSize::KIB_4, 128, 32, 3),
        };
        Self { block_size, inode_shift: blocks_per_inode.ilog2(), most_groups, reserved_percent }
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
    pub(super) model: Option<Model>,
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

    /// Takes a volume's layout, byte order, block size, counts, groups, reserve, UUID or label and
    /// whole boot area, and its size for a new image. The setters override these; call those for
    /// the layout and the byte order after this.
    ///
    /// # Errors
    ///
    /// `Io` if the boot area cannot be read.
    pub fn like(self, volume: &Volume) -> Result<Self> {
        let Superblock { layout, byte_order, .. } = *volume.superblock();
        Ok(Self { layout, byte_order, model: Some(Model::of(volume)?), ..self })
    }

    /// The model volume, unless a preset overrides its values.
    fn like_values(&self) -> Option<&Model> {
        self.model.as_ref().filter(|_| self.preset.is_none())
    }

    fn geometry(&self, blocks: u32) -> Geometry {
        let like = self.like_values().map(|model| model.block_size);
        let block_size =
            self.block_size.or(like).unwrap_or(Defaults::of(self.preset, blocks).block_size);
        Geometry::new(self.layout, self.byte_order, block_size, blocks)
    }

    /// The size of an image that suits these options: the one that they state, or else one that
    /// holds the [`Demand`] with a tenth to spare.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if the demand is too large for the block size, or the options are invalid.
    pub fn image_size(&self) -> Result<u64> {
        let size_for = |blocks| self.geometry(blocks).size().next_multiple_of(4096);
        if let Some(size) =
            self.size.or(self.blocks.map(size_for)).or(self.model.as_ref().map(|model| model.size))
        {
            return Ok(size);
        }
        let block_size = self.geometry(0).block_size;
        let needed = self.demand.blocks(block_size);
        let wanted = needed.saturating_add(needed / 10).saturating_add(64);
        let mut blocks = wanted;
        // The system area and the reserve grow with the volume, so enlarge it until everything
        // fits.
        loop {
            let count = block_count(blocks, block_size)?;
            let planned = self.superblock(self.geometry(count))?;
            let system = planned.system_half(block_size) << 1;
            match wanted.saturating_add(planned.reserved_blocks()).saturating_add(system) {
                total if total <= blocks => return Ok(size_for(count)),
                total => blocks = total,
            }
        }
    }

    /// The superblock that a device of this size would get, without the pointers of its trees.
    /// Nothing is written, so this finds bad options before an old volume is destroyed.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if the options are invalid or do not fit the device, and `NoSpace` if the
    /// volume would not hold the [`Demand`].
    pub fn plan(&self, device_size: u64) -> Result<Superblock> {
        let size = self.size.unwrap_or(device_size);
        if size > device_size {
            fail!(InvalidInput, "a volume of {size} bytes does not fit in {device_size}");
        }
        let empty = self.geometry(0);
        let block_size = empty.block_size;
        let like = self.model.as_ref().and_then(|model| model.blocks_in(size, &empty));
        let most = like.into_iter().map(u64::from).fold(empty.blocks_in(size), u64::max);
        let blocks = self.blocks.or(like).map_or(most, u64::from);
        if blocks > most {
            fail!(
                InvalidInput,
                "{blocks} blocks of {block_size} bytes do not fit: {size} bytes hold {most}"
            );
        }
        let mut planned = self.superblock(self.geometry(block_count(blocks, block_size)?))?;
        // The system area, and one block each for the root directory and `/.boot`.
        let used = planned.system_half(block_size).saturating_mul(2).saturating_add(2);
        let free = blocks.saturating_sub(used);
        if free == 0 {
            let what = format!("{size} bytes give {blocks} blocks of {block_size}");
            fail!(InvalidInput, "too small: {what}, and the volume's own structures take {used}");
        }
        planned.free_blocks = block_count(free, block_size)?;
        let (needed, inodes) = (self.demand.blocks(block_size), self.demand.inodes());
        let shortage = if needed > free {
            error!(
                NoSpace,
                "no space: the files need {needed} blocks of {block_size} bytes, and {free} are free"
            )
        } else if inodes > planned.inodes.into() {
            error!(NoSpace, "the files need {inodes} inodes, and the volume has {}", planned.inodes)
        } else {
            return Ok(planned);
        };
        Err(shortage.with_remedy(crate::Remedy::LargerFormat))
    }

    fn superblock(&self, geometry: Geometry) -> Result<Superblock> {
        let Geometry { block_size, blocks, layout, order, .. } = geometry;
        let defaults = Defaults::of(self.preset, blocks);
        let demanded = self.demand.inodes();
        let roomy = if demanded > 0 { inodes_with_headroom(demanded) } else { 0 };
        let default_inodes = u64::from(blocks >> defaults.inode_shift).max(roomy);
        let like = self.like_values().map(|model| &model.superblock);
        let stated_inodes = self.inodes.or(like.map(Superblock::inodes));
        let inodes =
            inodes_filling_blocks(stated_inodes.map_or(default_inodes, u64::from), block_size)?;
        let (table, bitmap) = (crate::format::table_size(inodes), u64::from(blocks).div_ceil(8));
        let table_leaves = block_size.blocks_for(table);
        let groups = match table_leaves.min(block_size.blocks_for(bitmap)) {
            ..=3 => 1,
            4..=7 => 4,
            8..=15 => 8,
            16..=31 => 16,
            _ => 32,
        };

        let mut planned = Superblock::blank(layout, order);
        planned.serial = 1;
        planned.format_time = self.time.unwrap_or_else(Timestamp::now);
        planned.commit_time = planned.format_time;
        (planned.block_size, planned.blocks) = (block_size.get(), blocks);
        (planned.inodes, planned.free_inodes) =
            (inodes, inodes.saturating_sub(InodeNumber::BOOT.get()));
        (planned.inode_table.size, planned.bitmap.size) = (table, bitmap);
        planned.groups = self
            .groups
            .or(like.map(Superblock::groups))
            .unwrap_or(defaults.most_groups.min(groups));
        if !(1..=64).contains(&planned.groups) {
            fail!(InvalidInput, "there can be 1 to 64 allocation groups, not {}", planned.groups);
        }
        let like_reserve = like.filter(|_| layout != Layout::Mmi).map(Superblock::reserved_percent);
        planned.reserved_percent = match (layout, self.reserved_percent.or(like_reserve)) {
            (Layout::Mmi, None | Some(0)) => 0,
            (Layout::Mmi, _) => fail!(InvalidInput, "the MMI layout has no field for a reserve"),
            (_, Some(percent @ 51..)) => {
                fail!(InvalidInput, "a reserve of {percent}% is more than 50%")
            }
            (_, percent) => percent.unwrap_or(defaults.reserved_percent),
        };
        if self
            .name_checksums
            .or(self.model.as_ref().map(|model| model.superblock.has_name_checksums()))
            .unwrap_or(layout != Layout::Mmi)
        {
            planned.flags |= flags::NAME_CHECKSUMS;
        }
        self.identify(&mut planned)?;
        Ok(planned)
    }

    fn identify(&self, superblock: &mut Superblock) -> Result<()> {
        let (is_mmi, most) = (self.layout == Layout::Mmi, Superblock::id_len(self.layout));
        let like = self
            .model
            .as_ref()
            .map(|model| &model.superblock)
            .filter(|_| self.label.is_none() && self.uuid.is_none());
        if let Some(like) = like.filter(|like| like.layout == self.layout) {
            (superblock.id, superblock.flags) =
                (like.id, superblock.flags | like.flags & flags::LABEL);
            return Ok(());
        }
        match (
            self.label.as_deref().or(like.and_then(Superblock::label)),
            self.uuid.or(like.and_then(Superblock::uuid)),
        ) {
            (Some(_), Some(_)) => fail!(InvalidInput, "a volume has a UUID or a label, not both"),
            (Some(label), _) => {
                let Some(id) = padded(label).filter(|_| label.len() <= most && !label.contains(&0))
                else {
                    fail!(
                        InvalidInput,
                        "a label has up to {most} bytes and no NUL; this has {}",
                        label.len()
                    );
                };
                superblock.id = id;
                superblock.flags |= if is_mmi { 0 } else { flags::LABEL };
            }
            (None, Some(uuid)) => {
                superblock.id = uuid;
                // The MMI layout has room for only twelve bytes.
                superblock.id.iter_mut().skip(most).for_each(|byte| *byte = 0);
            }
            (None, None) if is_mmi => {}
            (None, None) => superblock.id = random_uuid(),
        }
        Ok(())
    }
}

pub(crate) fn block_count(blocks: u64, size: BlockSize) -> Result<u32> {
    match u32::try_from(blocks) {
        Ok(count @ ..=MAX_BLOCKS) => Ok(count),
        _ => fail!(
            InvalidInput,
            "{blocks} blocks of {size} bytes are more than {MAX_BLOCKS}; use larger blocks"
        ),
    }
}

pub(crate) fn default_inodes(blocks: u32) -> u32 {
    blocks >> Defaults::of(None, blocks).inode_shift
}

/// The inodes for so many files, with room for a quarter more.
pub(crate) fn inodes_with_headroom(files: u64) -> u64 {
    files.saturating_add(files / 4).saturating_add(16)
}

/// At least so many inodes, and the two that every volume has, in whole blocks.
pub(crate) fn inodes_filling_blocks(wanted: u64, size: BlockSize) -> Result<u32> {
    let per_block = u64::from(size.get()) >> INODE_SIZE.ilog2();
    match wanted.max(2).checked_next_multiple_of(per_block).map(u32::try_from) {
        Some(Ok(inodes)) => Ok(inodes),
        _ => fail!(InvalidInput, "too many inodes"),
    }
}

/// A version 4 UUID, from the random keys that the standard library gets from the system.
fn random_uuid() -> [u8; 16] {
    let keys = RandomState::new();
    let bits = u128::from(keys.hash_one(0)) << 64 | u128::from(keys.hash_one(1));
    (bits & !(0xF << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62).to_be_bytes()
}
