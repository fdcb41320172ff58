//! Finds both superblocks, verifies them and picks the active one.

use std::fmt;
use std::sync::Arc;

use super::View;
use crate::device::{Device, Window, read_around_errors, read_array};
use crate::format::{
    BlockNumber, ByteOrder, Geometry, InodeNumber, Layout, Superblock, boot, entry, superblock,
};
use crate::{Error, ErrorKind, Result};

/// How far from the end to look for a second superblock when nothing says where it is.
const TAIL_SEARCH: u64 = 1 << 20;
const TAIL_CANDIDATES: usize = 16;

/// One of the two states of a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Snapshot {
    /// The newest commit.
    #[default]
    Active,
    /// The commit before it. On a disk that lost power its blocks may be partly overwritten.
    Previous,
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Active { "active" } else { "previous" })
    }
}

record! {
    /// The place of a superblock, and what is there.
    #[derive(Clone, Debug)]
    pub struct Slot {
        /// Its offset in the image.
        offset: u64,
        /// The bytes there, decoded, if they could be read.
        superblock: Option<Superblock> => as_ref -> Option<&Superblock>,
        /// Why it is not a valid superblock of this volume.
        fault: Option<Error> => as_ref -> Option<&Error>,
    }
    hidden {
        address: u64,
    }
}

impl Slot {
    fn read(device: &dyn Device, address: u64, layout: Layout, order: Option<ByteOrder>) -> Self {
        let read = read_array(device, address).map(|raw| {
            let order = order.or(Superblock::order_of(&raw)).unwrap_or_default();
            Superblock::decode(&raw, layout, order)
        });
        let (superblock, fault) = match read {
            Ok(superblock) => (Some(superblock.clone()), superblock.verify().err()),
            Err(error) => {
                (None, Some(Error::caused(ErrorKind::Unreadable, "cannot read it", error)))
            }
        };
        Self { offset: device.origin().saturating_add(address), address, superblock, fault }
    }

    fn layout(&self) -> Layout {
        self.superblock.as_ref().map_or(Layout::NoBootArea, |it| it.layout)
    }

    pub(crate) fn valid(&self) -> Option<&Superblock> {
        self.superblock.as_ref().filter(|_| self.fault.is_none())
    }

    pub(crate) fn marked(&self) -> Option<&Superblock> {
        self.superblock.as_ref().filter(|it| Superblock::order_of(&it.raw).is_some())
    }
}

record! {
    /// Both superblocks of a volume, sound or not.
    #[derive(Clone, Debug)]
    pub struct Superblocks {
        /// The slot at the start of the volume.
        first: Slot => borrow -> &Slot,
        /// The slot at its end.
        second: Slot => borrow -> &Slot,
    }
    hidden {
        // Further places that hold a second superblock of this volume.
        others: Vec<Slot>,
        device_size: u64,
    }
}

impl Superblocks {
    /// Looks in every place. Fails only if there is no magic number and no boot header.
    pub(crate) fn find(device: &Arc<dyn Device>, mmi: bool) -> Result<Self> {
        let layouts: &[Layout] =
            if mmi { &[Layout::Mmi] } else { &[Layout::NoBootArea, Layout::Mmi, Layout::Standard] };
        let firsts: Vec<Slot> =
            layouts.iter().map(|&it| Slot::read(device, it.first_superblock(), it, None)).collect();
        // An earlier format in another layout may have left its first superblock behind.
        let pairs = firsts.iter().filter_map(Slot::valid).map(|it| Self::around(device, it, None));
        if let Some(found) = pairs.min_by_key(|pair| pair.second.fault.is_some()) {
            return Ok(found);
        }
        if let Some((second, address)) = lone_second(device, layouts, &firsts) {
            return Ok(Self::around(device, &second, Some(address)));
        }
        let last = Geometry::last_area(device.size());
        let lasts = layouts.iter().rev().map(|&it| Slot::read(device, last, it, None));
        let torn =
            lasts.filter_map(|it| it.marked().cloned()).filter(|it| !it.has_valid_checksum());
        let broken = firsts.iter().filter_map(|it| it.marked().cloned()).chain(torn);
        // A boot header alone still shows that a volume was here.
        let headed = firsts.iter().filter(|it| boot_pointer(device, it.layout()).is_some());
        let known = broken.min_by_key(|it| it.geometry().is_err());
        match known.or_else(|| headed.filter_map(|it| it.superblock.clone()).next()) {
            Some(superblock) => Ok(Self::around(device, &superblock, None)),
            None => Err(nothing_found(device, &firsts, mmi)),
        }
    }

    /// Reads every place where the volume that `known` describes can have a superblock.
    fn around(device: &Arc<dyn Device>, known: &Superblock, hint: Option<u64>) -> Self {
        let (layout, order) = (known.layout, Some(known.byte_order));
        let usual = known.geometry().ok().map(|geometry| geometry.data_end());
        let last = Geometry::last_area(device.size());
        let mut addresses = vec![usual.unwrap_or(last)];
        for address in [Some(last), boot_pointer(device, layout), hint].into_iter().flatten() {
            if usual.is_some_and(|usual| address > usual) && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        let mut slots: Vec<Slot> =
            addresses.iter().map(|&address| Slot::read(device, address, layout, order)).collect();
        let usual_agrees = slots.first().and_then(Slot::valid).is_some_and(|it| it.id == known.id);
        for slot in &mut slots {
            let is_foreign = |it: &Superblock| {
                it.identity() != known.identity() || (usual_agrees && it.id != known.id)
            };
            if slot.valid().is_some_and(is_foreign)
                || (Some(slot.address) != usual && ends_another(device, slot, known))
            {
                slot.fault = Some(error!(Corrupt, "it belongs to another format of the volume"));
            }
        }
        let is_ours = |slot: &Slot| match slot.marked() {
            Some(it) if it.verify().is_ok() => slot.fault.is_none(),
            Some(it) => it.identity() == known.identity(),
            None => false,
        };
        // The newest valid one; or else a broken one of ours; or else the usual place.
        slots.sort_by_key(|it| std::cmp::Reverse((it.valid().map(|it| it.serial), is_ours(it))));
        let second = slots.remove(0);
        slots.retain(is_ours);
        let first = Slot::read(device, layout.first_superblock(), layout, order);
        Self { first, second, others: slots, device_size: device.size() }
    }

    /// The slot of a snapshot, if it is valid. The higher serial is active; on a tie, the first.
    pub fn slot(&self, snapshot: Snapshot) -> Option<&Slot> {
        let serial = |slot: &Slot| slot.valid().map(|it| it.serial);
        let first_is_active = serial(&self.first) >= serial(&self.second);
        let first = first_is_active == (snapshot == Snapshot::Active);
        Some(if first { &self.first } else { &self.second }).filter(|slot| slot.fault.is_none())
    }

    /// The superblock of a snapshot, or why there is none.
    pub fn get(&self, snapshot: Snapshot) -> Result<&Superblock> {
        self.slot(snapshot).and_then(Slot::valid).ok_or_else(|| {
            let causes: Vec<String> = self.faults().map(|it| it.message().to_owned()).collect();
            let what = match self.slot(Snapshot::Active) {
                Some(_) => "there is no previous snapshot",
                None => "no superblock is usable",
            };
            error!(Corrupt, "{what}: {}", causes.join("; "))
        })
    }

    pub(crate) fn have_changed(&self, device: &dyn Device) -> bool {
        self.slots().any(|slot| {
            slot.valid()
                .is_some_and(|it| read_array(device, slot.address).is_ok_and(|now| now != it.raw))
        })
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = &Slot> {
        [&self.first, &self.second].into_iter().chain(&self.others)
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = Error> {
        self.slots().enumerate().filter_map(|(index, slot)| {
            let which = if index == 0 { "first" } else { "second" };
            let what = format!("the {which} superblock, at offset {:#x}, is bad", slot.offset);
            Some(slot.fault.clone()?.within(what))
        })
    }

    /// The error to report if the device ends before the volume's last block does.
    pub(crate) fn truncation(&self) -> Option<Error> {
        let geometry = self.get(Snapshot::Active).ok()?.geometry().ok()?;
        let (has, needs) = (self.device_size, geometry.size());
        (has < geometry.data_end()).then(|| {
            error!(Unreadable, "the volume is cut short: {has} of its {needs} bytes are here")
        })
    }

    /// Everything about the volume as a whole that may make a result incomplete or old.
    pub fn warnings(&self) -> Vec<Error> {
        let stale = |fault: Error| match self.get(Snapshot::Active) {
            Ok(active) => Error::new(
                fault.kind(),
                format!("{fault}; serial {} is used, and may not be the newest", active.serial),
            ),
            Err(_) => fault,
        };
        self.faults().map(stale).chain(self.truncation()).collect()
    }
}

fn boot_pointer(device: &dyn Device, layout: Layout) -> Option<u64> {
    boot::second_superblock(&read_array(device, 0).ok().filter(|_| layout == Layout::Standard)?)
}

/// Whether a slot is the end of a twin volume that lies later on the same device.
fn ends_another(device: &Arc<dyn Device>, slot: &Slot, known: &Superblock) -> bool {
    let (Some(superblock), Ok(geometry)) = (slot.valid(), known.geometry()) else { return false };
    let shift = slot.address.saturating_sub(geometry.data_end());
    let twin: Arc<dyn Device> = Arc::new(Window::new(Arc::clone(device), shift, u64::MAX));
    shift >= geometry.size() && has_root(&twin, superblock)
}

/// Works back from a second superblock when there is no valid first one.
fn lone_second(
    device: &Arc<dyn Device>,
    layouts: &[Layout],
    firsts: &[Slot],
) -> Option<(Superblock, u64)> {
    let size = device.size();
    let by_first = firsts.iter().filter_map(|it| Some(it.marked()?.geometry().ok()?.data_end()));
    let likely =
        by_first.chain(boot_pointer(device, Layout::Standard)).chain([Geometry::last_area(size)]);
    let in_tail = std::iter::once_with(|| {
        let start = size.saturating_sub(TAIL_SEARCH) & !511;
        let mut tail = vec![0; crate::bytes::to_usize(size.saturating_sub(start))];
        read_around_errors(device, &mut tail, start, &mut |_, _, _| {});
        let sectors = (start..size).step_by(superblock::SIZE).zip(tail.chunks(superblock::SIZE));
        let marked = sectors.filter(|(_, bytes)| Superblock::order_of(bytes).is_some());
        let mut addresses: Vec<u64> = marked.map(|(address, _)| address).collect();
        addresses.split_off(addresses.len().saturating_sub(TAIL_CANDIDATES))
    });
    likely.chain(in_tail.flatten()).find_map(|address| {
        let readings = layouts.iter().filter_map(|&layout| {
            let superblock = Slot::read(device, address, layout, None).valid()?.clone();
            let end = superblock.geometry().ok()?.data_end();
            let evidence = (address >= end && has_root(device, &superblock), address == end);
            (evidence != (false, false)).then_some((evidence, superblock))
        });
        readings.max_by_key(|(evidence, _)| *evidence).map(|(_, superblock)| (superblock, address))
    })
}

/// Whether the root directory is where this superblock says: proof of where the volume starts.
pub(crate) fn has_root(device: &Arc<dyn Device>, superblock: &Superblock) -> bool {
    let probe = || -> Result<bool> {
        let view = View::new(Arc::clone(device), superblock.clone())?;
        let root = view.live_inode(InodeNumber::ROOT)?;
        let block: BlockNumber = view.tree(&root.root)?.block_at(0)?;
        let mut raw = [0; entry::SIZE];
        view.blocks.read(block, 0, &mut raw)?;
        Ok(entry::decode(&raw, view.order()) == (InodeNumber::ROOT, entry::Name::Short(b".")))
    };
    probe().unwrap_or(false)
}

fn nothing_found(device: &dyn Device, firsts: &[Slot], mmi: bool) -> Error {
    let inside = |slot: &&Slot| slot.address.saturating_add(512) <= device.size();
    let failed = firsts.iter().filter(inside).find(|it| it.superblock.is_none());
    match failed.and_then(|slot| slot.fault.clone()) {
        Some(fault) => fault.within("no superblock was found, and the start of the volume failed"),
        None if device.size() == 0 => error!(NotQnx6, "not a QNX6 volume: it is empty"),
        None if mmi => error!(NotQnx6, "not a QNX6 volume in the MMI layout: no such superblock"),
        None => error!(NotQnx6, "not a QNX6 volume: it has no superblock"),
    }
}
