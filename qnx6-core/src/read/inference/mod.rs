//! Works out a volume whose superblocks are both gone, from what its system area holds.
//!
//! The first block of the inode table is recognised by the root and `/.boot`. Their directory blocks
//! give the block size and the place of block 0 (`origin`). The system area then shows where the
//! leaves of both trees lie (`area`), and of each leaf's two homes the one is taken that agrees with
//! the rest (`twins`). The result is a superblock that exists only in memory. No writer gets one.

mod area;
mod names;
mod origin;
mod twins;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::area::Area;
pub(crate) use self::origin::Origin;
use crate::device::Device;
use crate::format::{BlockNumber, Geometry, Layout, MAX_BLOCKS, Start, Superblock};
use crate::{Error, Result};

/// The volume that starts at a device's first byte, if its system area is where a layout has it.
pub(crate) fn at_start(device: &Arc<dyn Device>, mmi: bool) -> Option<Superblock> {
    let mut probes = Origin::probes();
    origin::tables_near_start(&**device).find_map(|table| {
        let origin = Origin::of_table(&**device, table, &mut probes)?;
        infer(device, &origin, mmi)
    })
}

/// The volume of an origin, if a layout puts block 0 at that address of the device.
pub(crate) fn infer(device: &Arc<dyn Device>, origin: &Origin, mmi: bool) -> Option<Superblock> {
    let without_boot_area = if mmi { Layout::Mmi } else { Layout::NoBootArea };
    let starts = [
        Some((Layout::Standard, Start::Whole)).filter(|_| !mmi),
        Some((without_boot_area, Start::Whole)),
        Some((Layout::NoBootArea, Start::BootAreaCut)).filter(|_| !mmi),
        Start::superblock_cut(origin.block_0).map(|start| (without_boot_area, start)),
    ];
    let held = origin.block_size.index(device.size().checked_sub(origin.block_0)?);
    let blocks = u32::try_from(held).unwrap_or(MAX_BLOCKS).min(MAX_BLOCKS);
    let geometry = |(layout, start)| Geometry {
        start,
        ..Geometry::new(layout, origin.order, origin.block_size, blocks)
    };
    let mut geometries = starts.into_iter().flatten().map(geometry);
    let geometry =
        geometries.find(|geometry| geometry.address(BlockNumber(0)) == origin.block_0)?;
    build(device, geometry, origin).ok()
}

fn build(device: &Arc<dyn Device>, geometry: Geometry, origin: &Origin) -> Result<Superblock> {
    let area = Area::survey(device, geometry, origin)?;
    let (mut superblock, survey) = twins::choose(device, &area)?;
    let (long_names, unnamed) = names::find(device, &superblock, &survey)?;
    if let Some(inferred) = superblock.inferred.as_mut().map(Arc::make_mut) {
        (inferred.long_names, inferred.unnamed) = (long_names, unnamed);
    }
    Ok(superblock)
}

/// Says what was inferred.
pub(super) fn warning(superblock: &Superblock) -> Error {
    let Superblock { byte_order, block_size, inodes, .. } = superblock;
    let names = match superblock.inferred.as_ref().map_or(0, |inferred| inferred.unnamed) {
        0 => String::new(),
        count => {
            format!("; {count} long names could not be told apart, and are replaced by numbers")
        }
    };
    error!(
        Corrupt,
        "no superblock is usable, so the volume was inferred from its system area: {byte_order}-endian, \
        {block_size}-byte blocks, {inodes} inodes; files may be missing, or older than the last commit{names}"
    )
}

type LongNames = BTreeMap<u32, Box<[u8]>>;
