//! Grows and shrinks a volume in place.
//!
//! ```
//! # use std::sync::Arc;
//! # use qnx6_core::{device::MemoryDevice, resize::{ResizeOptions, Room}, write::Editor};
//! # let image = Arc::new(MemoryDevice::from(std::fs::read("../fixtures/demo.img")?));
//! let mut editor = Editor::from_device(image);
//! let resized = ResizeOptions::new().room(Room::File).size(1 << 20).resize(&mut editor)?;
//! assert_eq!(resized.blocks(), 1008);
//! assert_eq!(editor.volume()?.read("/etc/version")?, b"demo 1.0\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Another size means another system area, so every twin changes. A resize is therefore one commit
//! between two geometries: it writes only blocks that the old one does not use, and then the first
//! superblock. Further commits bring the system blocks into the formatter's order. A power cut
//! leaves every file readable, and the same call finishes the job.

mod marker;
mod placement;
mod shape;
mod step;

use crate::passes::{self, Code, Report};
use crate::write::Editor;
use crate::write::editor::check_writable;
use crate::write::slots::Slots;
use crate::{Remedy, Result, Snapshot, Volume};
use marker::Marker;
use shape::{Shape, Usage};
use step::Steps;

/// How the volume relates to the device that holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Room {
    /// A partition or a drive. Its last 4 KiB get a superblock too, where QNX 6.5 looks for one.
    #[default]
    Partition,
    /// An image of the volume alone, whose [length is set](crate::device::WritableDevice::set_size).
    File,
    /// Part of something larger: nothing after the old and the new volume is written.
    Open,
}

#[derive(Clone, Copy, Debug, Default)]
enum Size {
    #[default]
    All,
    Bytes(u64),
    Minimum,
}

/// How to resize a volume. It fills its device unless a size is given.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct ResizeOptions {
    size: Size,
    inodes: u32,
    room: Room,
}

record! {
    /// A volume before and after a resize.
    #[derive(Clone, Copy, Debug)]
    pub struct Resized {
        /// The size of the volume in bytes, or the size that was asked for.
        size: u64,
        /// The number of blocks.
        blocks: u32,
        /// The number of inodes.
        inodes: u32,
        /// The number of blocks before.
        old_blocks: u32,
        /// The number of inodes before.
        old_inodes: u32,
        /// Whether there was anything to do.
        has_changed: bool,
        /// Whether it finishes a resize that was cut short, whose blocks may lie after the volume.
        is_resumed: bool,
    }
}

/// A resize that was found possible.
struct Plan {
    /// The snapshot that was checked.
    volume: Volume,
    usage: Usage,
    target: Shape,
    /// The slots of the finished volume.
    slots: Slots,
    interrupted: Option<Marker>,
    result: Resized,
}

impl ResizeOptions {
    /// Fills a partition.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the volume this many bytes.
    pub fn size(self, bytes: u64) -> Self {
        Self { size: Size::Bytes(bytes), ..self }
    }

    /// Makes the volume as small as its files and its reserve allow.
    pub fn minimum(self) -> Self {
        Self { size: Size::Minimum, ..self }
    }

    /// Gives it at least so many inodes. Otherwise their number follows the size, up to what a
    /// formatter would give and down to what the files need.
    pub fn inodes(self, inodes: u32) -> Self {
        Self { inodes, ..self }
    }

    /// Says whether the device is a partition, an image file or part of something larger.
    pub fn room(self, room: Room) -> Self {
        Self { room, ..self }
    }

    /// What [`Self::resize`] would give, or why it would be refused. It writes nothing.
    ///
    /// # Errors
    ///
    /// `NoSpace` if the size cannot hold the files, `InvalidInput` if it does not fit the device,
    /// `Corrupt` if the volume needs a repair, and `Unsupported` or `Encrypted` if it has something
    /// that cannot be moved.
    pub fn rehearse(&self, editor: &Editor) -> Result<Resized> {
        editor.stop_on_read_error(|editor| self.plan(editor)).map(|plan| plan.result)
    }

    /// Resizes the volume, which must pass a check. Its previous snapshot is given up.
    ///
    /// A size that cannot hold the files is refused before any write, with the smallest that can.
    ///
    /// # Errors
    ///
    /// Those of [`Self::rehearse`], and any failure of the device. After such a failure, call it
    /// again to finish the resize.
    pub fn resize(&self, editor: &mut Editor) -> Result<Resized> {
        editor.forget_check();
        editor.stop_on_read_error(|strict| {
            let Plan { volume, usage, target, slots, interrupted, result } = self.plan(strict)?;
            if result.has_changed {
                let length = (self.room == Room::File).then_some(result.size);
                let steps = Steps { editor: strict, usage: &usage, target, slots: &slots, length };
                steps.run(&volume, interrupted, &*editor.device)?;
            }
            Ok(result)
        })
    }

    fn plan(&self, editor: &Editor) -> Result<Plan> {
        let superblocks = editor.superblocks()?;
        let interrupted = Marker::find(&editor.device, &superblocks);
        let superblocks =
            if interrupted.is_some() { superblocks } else { editor.sound_superblocks()? };
        let old_slots = Slots::of(&superblocks);
        let volume = Volume::new(editor.reader(), superblocks, Snapshot::Active)?;
        check_writable(volume.superblock())?;
        let mut report = Report::new(volume.superblock());
        passes::check_snapshot(passes::survey_volume(&volume)?, &editor.meter, &mut report);
        let is_from_interruption = |code| interrupted.is_some() && code == Code::SystemOutside;
        if let Some(problem) =
            report.problems().iter().find(|problem| !is_from_interruption(problem.code()))
        {
            return Err(error!(Corrupt, "{problem}").with_remedy(Remedy::Repair));
        }

        let usage = Usage::of(&volume, &report, self.inodes)?;
        let device_size = editor.device.size();
        let size = match self.size {
            Size::All => device_size,
            Size::Bytes(bytes) => bytes,
            Size::Minimum => usage.smallest_size(0)?,
        };
        let target = usage.shape_for(size)?;
        if size > device_size && self.room != Room::File {
            fail!(
                InvalidInput,
                "a volume of {size} bytes does not fit in {device_size}; enlarge its partition first"
            );
        }
        let slots = Slots::for_geometry(
            &usage.geometry(target),
            if self.room == Room::Partition { device_size } else { size },
        );
        // QNX 6.5 keeps only the last of the second slots, so a missing earlier one is not a
        // change.
        let boot_sector = marker::boot_sector(&editor.device, volume.superblock())?;
        let mut relocated = boot_sector;
        crate::format::boot::relocate(&mut relocated, editor.device.origin(), slots.last());
        let has_slots = slots.last() == old_slots.last() && relocated == boot_sector;
        let keeps_length = self.room != Room::File || size == device_size;
        let has_changed =
            interrupted.is_some() || target != usage.now || !has_slots || !keeps_length;
        if has_changed && interrupted.is_none() {
            Steps { editor, usage: &usage, target, slots: &slots, length: None }
                .check_first_step(&volume)?;
        }
        let Shape { blocks, inodes } = target;
        let result = Resized {
            size,
            blocks,
            inodes,
            old_blocks: usage.now.blocks,
            old_inodes: usage.now.inodes,
            is_resumed: interrupted.is_some(),
            has_changed,
        };
        Ok(Plan { volume, usage, target, slots, interrupted, result })
    }
}

/// Whether a resize of this volume was cut short. The same resize, run again, finishes it.
#[doc(hidden)]
pub fn is_unfinished(volume: &Volume) -> bool {
    Marker::find(&volume.view().blocks.device, volume.superblocks()).is_some()
}
