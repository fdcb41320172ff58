//! The order of a resize's writes.
//!
//! One step is nearly always enough. If the free blocks cannot hold all the copies at once, a step
//! resizes only part of the way, which frees the originals for the next step.

use std::cmp::Ordering;
use std::ops::Range;

use super::marker::Marker;
use super::placement::ResizePlacement;

use super::shape::{Shape, Usage};
use crate::device::{WritableDevice, read_array};
use crate::format::fields::set_field;
use crate::format::{BlockNumber, Geometry, MAX_LEVELS, Superblock, boot, superblock};
use crate::progress::Task;
use crate::read::system::{Half, SystemArea, SystemPlan};
use crate::read::{Bitmap, View};
use crate::span::Span;
use crate::tree::BitSet;
use crate::write::Editor;
use crate::write::allocator::Allocator;
use crate::write::device_io::{self, wipe};
use crate::write::slots::{self, SlotWrite, Slots};
use crate::write::trees::{Destination, Mover};
use crate::{Result, Volume, passes};

pub(super) struct Steps<'a> {
    pub editor: &'a Editor,
    pub usage: &'a Usage,
    pub target: Shape,
    /// The slots of the finished volume.
    pub slots: &'a Slots,
    /// The length to give the image.
    pub length: Option<u64>,
}

/// A snapshot, and the blocks that it needs.
struct Active {
    view: View,
    system: SystemArea,
    /// The blocks of its files.
    data: BitSet,
    slots: Slots,
}

/// A step for which there are enough free blocks.
struct Step {
    shape: Shape,
    /// Whether the system blocks must first move to their lower homes to make that room.
    needs_lower_homes: bool,
}

impl Active {
    fn new(editor: &Editor, superblock: &Superblock, slots: Slots) -> Result<Self> {
        let (view, system) = passes::survey(editor.reader(), superblock)?;
        let mut data = Bitmap::new(&view.blocks, superblock).load(&view.blocks)?;
        data.remove_range(0..system.end());
        Ok(Self { view, system, data, slots })
    }

    fn superblock(&self) -> &Superblock {
        &self.view.superblock
    }

    /// The blocks that must not be overwritten, given these system blocks.
    fn occupied(&self, system: &BitSet) -> BitSet {
        let mut occupied = self.data.clone();
        occupied.union(system);
        for &second in &self.slots.seconds {
            occupied.insert_range(blocks_under(&self.view.blocks.geometry, second));
        }
        occupied
    }

    /// The blocks that the files may keep in another shape.
    fn kept(&self, shape: Shape) -> Result<(Half, Range<u32>)> {
        let half = SystemPlan::new(&shape.applied_to(self.superblock()), self.view.block_size())?
            .half(shape.blocks)?;
        Ok((half, half.end()..shape.blocks))
    }

    /// How many new blocks the files need for another shape.
    fn moves(&self, shape: Shape) -> Result<u64> {
        let (_, kept) = self.kept(shape)?;
        self.count_with(Mover::new(&self.view, kept, None))
    }

    /// Reads what must move for another shape, so that a bad sector shows before the first write.
    fn read_moved_blocks(&self, shape: Shape) -> Result<()> {
        let (_, kept) = self.kept(shape)?;
        let mut mover = Mover::new(&self.view, kept, None);
        mover.reads_content = true;
        self.count_with(mover).map(drop)
    }

    fn count_with(&self, mut mover: Mover<'_>) -> Result<u64> {
        let mut result = Ok(());
        self.view.scan_inodes(&mut |number, inode| {
            if result.is_ok() {
                result = mover.count(number, inode);
            }
        })?;
        for mut root in [self.superblock().long_names, self.superblock().iextra] {
            mover.tree(&mut root)?;
        }
        result.map(|()| mover.taken)
    }

    fn has_room(&self, shape: Shape, system: &BitSet) -> Result<bool> {
        let ((half, kept), occupied) = (self.kept(shape)?, self.occupied(system));
        let twins = |run: Range<u32>| half.twin(BlockNumber(run.start)).span(run.len() as u64);
        let without_home =
            occupied.runs(0..half.get()).map(|run| u64::from(occupied.count(twins(run))));
        let in_use = u64::from(occupied.count(kept.clone()));
        let needed = without_home.chain([self.moves(shape)?]).fold(in_use, u64::saturating_add);
        Ok(needed <= kept.len() as u64)
    }
}

/// The blocks that would cover a superblock's area if the volume grew past it.
fn blocks_under(geometry: &Geometry, address: u64) -> Range<u32> {
    let offset = address.saturating_sub(geometry.address(BlockNumber(0)));
    let indexes = geometry.block_size.covering(Span::between(offset, offset.saturating_add(4096)));
    match (u32::try_from(indexes.start()), u32::try_from(indexes.end())) {
        (Ok(start), Ok(end)) => start..end,
        _ => 0..0,
    }
}

impl Steps<'_> {
    fn device(&self) -> &dyn WritableDevice {
        &*self.editor.device
    }

    fn set_length(&self, length: u64) -> Result<()> {
        device_io::set_size(self.device(), length)?;
        device_io::flush(self.device())
    }

    /// Fails if there is no room for even the shortest step.
    pub fn check_first_step(&self, volume: &Volume) -> Result<()> {
        self.next_step(&Active::new(
            self.editor,
            volume.superblock(),
            Slots::of(volume.superblocks()),
        )?)
        .map(drop)
    }

    /// `unwatched` is the same device, on which a failed read stops nothing.
    pub fn run(
        &self,
        volume: &Volume,
        interrupted: Option<Marker>,
        unwatched: &dyn WritableDevice,
    ) -> Result<()> {
        let mut active = match &interrupted {
            Some(marker) => self.finish_step(marker, volume.superblock().clone())?,
            None => Active::new(self.editor, volume.superblock(), Slots::of(volume.superblocks()))?,
        };
        active.read_moved_blocks(self.target)?;
        loop {
            let step = self.next_step(&active)?;
            active = self.run_step(active, &step)?;
            if step.shape == self.target {
                break;
            }
        }
        // Erase the upper half of the system area, which holds stale system blocks or old file
        // content.
        let (geometry, half) = (active.view.blocks.geometry, active.system.half);
        // The flush fails if a read has. A bad sector among the twins is then simply overwritten.
        device_io::flush(self.device())?;
        wipe(
            unwatched,
            Span::between(
                geometry.address(BlockNumber(half.get())),
                geometry.address(BlockNumber(half.end())),
            ),
        )?;
        device_io::flush(self.device())?;
        if let Some(length) = self.length.filter(|&length| length < self.device().size()) {
            self.set_length(length)?;
        }
        Marker::erase(self.device(), self.slots.first)
    }

    /// The longest step towards the target that has room.
    fn next_step(&self, active: &Active) -> Result<Step> {
        if active.has_room(self.target, &active.system.used)? {
            return Ok(Step { shape: self.target, needs_lower_homes: false });
        }
        let mut lower_half = BitSet::default();
        lower_half.insert_range(0..active.system.half.get());
        let now = Shape { blocks: active.superblock().blocks, inodes: active.superblock().inodes };
        if active.has_room(self.target, &lower_half)? {
            return Ok(Step { shape: self.target, needs_lower_homes: true });
        }
        // The inodes change while the volume is at its largest, so room never runs out on the way.
        let mut shape = match self.target.blocks.cmp(&now.blocks) {
            Ordering::Greater => Shape { inodes: now.inodes, ..self.target },
            Ordering::Less if self.target.inodes != now.inodes => {
                Shape { blocks: now.blocks, ..self.target }
            }
            _ => self.target,
        };
        while shape != now {
            if active.has_room(shape, &lower_half)? {
                return Ok(Step { shape, needs_lower_homes: true });
            }
            let halfway = self
                .usage
                .shape(now.blocks.midpoint(shape.blocks), now.inodes.midpoint(shape.inodes))?;
            if halfway == shape {
                break;
            }
            shape = halfway;
        }
        Err(self.usage.too_small(self.usage.geometry(self.target).size())?)
    }

    fn run_step(&self, mut active: Active, step: &Step) -> Result<Active> {
        let device = self.device();
        if let Some(length) = self.length.filter(|&length| length > device.size()) {
            self.set_length(length)?;
        }
        let slots = match step.shape == self.target {
            true => self.slots.clone(),
            false => {
                let geometry = self.usage.geometry(step.shape);
                Slots::for_geometry(&geometry, geometry.size())
            }
        };
        let marker =
            Marker::new(device, active.superblock(), step.shape, active.slots.clone(), slots)?;
        marker.write(device)?;
        active.slots.restore_first(device, active.superblock())?;
        active.slots.mirror(device, active.superblock())?;

        if step.needs_lower_homes {
            active = self.move_to_lower_homes(active)?;
        }
        let occupied = active.occupied(&active.system.used);
        let new = self.write_snapshot(&active, step.shape, &occupied)?;
        // If possible, write the new second superblock first, so that the volume always has two.
        for &second in &marker.new.seconds {
            if !occupied.intersects(blocks_under(&active.view.blocks.geometry, second))
                && !marker.old.seconds.contains(&second)
            {
                self.write_area(second, &new, &marker)?;
            }
        }
        marker.new.publish(device, &new, SlotWrite::ViaSpare)?;
        self.finish_step(&marker, new)
    }

    /// Writes the blocks of a snapshot of another shape, and returns its unpublished superblock.
    fn write_snapshot(
        &self,
        active: &Active,
        shape: Shape,
        occupied: &BitSet,
    ) -> Result<Superblock> {
        let (old, (half, kept)) = (active.superblock(), active.kept(shape)?);
        let mut new = shape.applied_to(old);
        let plan = SystemPlan::new(&new, active.view.block_size())?;
        let destination = Destination {
            device: self.device(),
            space: Allocator::within(kept.clone(), occupied.clone(), active.view.block_size()),
            used: active.data.clone(),
            gauge: self.editor.meter.start(Task::Moving, active.moves(shape)?),
        };
        let mut mover = Mover::new(&active.view, kept, Some(destination));
        mover.tree(&mut new.long_names)?;
        mover.tree(&mut new.iextra)?;
        let mut placement = ResizePlacement::new(self.device(), &active.view, &new, occupied)?;
        placement.mover = Some(mover);
        new.inode_table = placement.table(&plan.table)?;
        let destination = placement.mover.as_mut().and_then(|mover| mover.destination.as_mut());
        let mut used = destination
            .map_or_else(BitSet::default, |destination| std::mem::take(&mut destination.used));
        used.insert_range(0..half.end());
        new.bitmap = placement.bitmap(&plan.bitmap, &used)?;
        let free_blocks = shape
            .blocks
            .checked_sub(used.count_all())
            .and_then(|free| free.checked_sub(self.usage.held_back));
        let (Some(free_blocks), Some(free_inodes)) =
            (free_blocks, shape.inodes.checked_sub(old.counted_inodes()))
        else {
            fail!(Corrupt, "the files changed while the volume was being resized");
        };
        let new = Superblock { free_blocks, free_inodes, commit_time: self.editor.now(), ..new };
        Ok(new.renumbered(old.next_serial()?))
    }

    /// Brings the slots, the boot sector and the system blocks in line with the active superblock,
    /// whether that is from before the step or after it.
    fn finish_step(&self, marker: &Marker, active: Superblock) -> Result<Active> {
        let device = self.device();
        let (current, others) = marker.slots_of(&active);
        // If the first slot is torn, a second slot holds the only copy, so restore the first one
        // first.
        current.restore_first(device, &active)?;
        for &second in current.seconds.iter().filter(|second| !marker.old.seconds.contains(second))
        {
            self.write_area(second, &active, marker)?;
        }
        current.mirror(device, &active)?;
        let mut sector = marker.boot_sector;
        if active.layout == crate::Layout::Standard
            && boot::relocate(&mut sector, device.origin(), current.last())
        {
            device_io::write(device, &sector, 0)?;
        }
        let active = Active::new(self.editor, &active, current.clone())?;
        let strays = others.seconds.iter().filter(|second| !current.seconds.contains(second));
        for address in strays.flat_map(|&second| [second, superblock::spare_of(second)]) {
            self.erase_stray(&active, address)?;
        }
        // The volume had no spare copy, so remove the one that was written during the switch.
        if !marker.has_spares && slots::has_spare(device, current.first) {
            device_io::write(device, &[0; superblock::SIZE], superblock::spare_of(current.first))?;
        }
        device_io::flush(device)?;
        self.move_to_lower_homes(active)
    }

    /// Erases a superblock of this volume that is in no slot and in no file.
    fn erase_stray(&self, active: &Active, address: u64) -> Result<()> {
        let (geometry, ours) = (&active.view.blocks.geometry, active.superblock());
        let block = blocks_under(geometry, address)
            .next()
            .filter(|_| address >= geometry.address(BlockNumber(0)));
        let is_in_use = block
            .is_some_and(|block| active.data.contains(block) || active.system.used.contains(block));
        let is_slot = active
            .slots
            .seconds
            .iter()
            .any(|&second| [second, superblock::spare_of(second)].contains(&address));
        let is_ours = |raw: [u8; superblock::SIZE]| {
            Superblock::order_of(&raw).is_some()
                && Superblock::decode(&raw, ours.layout, ours.byte_order).format_time
                    == ours.format_time
        };
        if !is_in_use && !is_slot && read_array(self.device(), address).is_ok_and(is_ours) {
            device_io::write(self.device(), &[0; superblock::SIZE], address)?;
        }
        Ok(())
    }

    /// Writes a whole new area for a second superblock, over whatever was there.
    fn write_area(&self, address: u64, superblock: &Superblock, marker: &Marker) -> Result<()> {
        let mut area = [0; 4096];
        set_field::<0, _, _>(&mut area, superblock.raw);
        if marker.has_spares {
            set_field::<0xE00, _, _>(&mut area, superblock.raw);
        }
        device_io::write(self.device(), &area, address)
    }

    /// Commits until every system block is in its lower home. A pointer block can go there only
    /// after those below it.
    fn move_to_lower_homes(&self, mut active: Active) -> Result<Active> {
        let plan = SystemPlan::new(active.superblock(), active.view.block_size())?;
        if plan.half(active.superblock().blocks)? != active.system.half {
            return Ok(active);
        }
        for _ in 0..=MAX_LEVELS << 1 {
            let (old, mut used) = (active.superblock(), active.data.clone());
            used.insert_range(0..active.system.end());
            let mut placement =
                ResizePlacement::new(self.device(), &active.view, old, &active.system.used)?;
            let (inode_table, bitmap) =
                (placement.table(&plan.table)?, placement.bitmap(&plan.bitmap, &used)?);
            let is_in_order = placement.is_in_order;
            if (inode_table, bitmap) != (old.inode_table, old.bitmap) {
                let new = Superblock { inode_table, bitmap, ..old.clone() }
                    .renumbered(old.next_serial()?);
                active.slots.publish(self.device(), &new, SlotWrite::ViaSpare)?;
                active.slots.mirror(self.device(), &new)?;
                active = Active::new(self.editor, &new, active.slots)?;
            }
            if is_in_order {
                return Ok(active);
            }
        }
        fail!(Corrupt, "the system blocks could not be moved back into the system area")
    }
}
