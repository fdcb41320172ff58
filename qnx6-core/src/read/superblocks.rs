//! Finds both superblocks, verifies them and picks the active one.
//!
//! Every place that can hold one is read, spare copies too. A slot that is bad keeps its fault even
//! where something else stands in, so an older state never passes for the newest in silence.

use std::fmt;
use std::sync::Arc;

use super::placement::{self, has_root, lone_second};
use super::{Bitmap, Slot, View, inference};
use crate::bytes::is_all;
use crate::device::{Device, Window, read_array};
use crate::format::{BlockNumber, Geometry, Layout, Start, Superblock, boot, superblock};
use crate::span::Span;
use crate::{Diagnostic, Error, Result};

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
        // Where the last used block ends, in a volume that is meant to have nothing after that.
        tailless_end: Option<u64>,
        // Stands in for the active superblock if no slot has one.
        inferred: Option<Superblock>,
    }
}

impl Superblocks {
    /// Looks in every place. Fails only if there is no magic number and no boot header.
    pub(crate) fn find(device: &Arc<dyn Device>, mmi: bool) -> Result<Self> {
        let layouts: &[Layout] =
            if mmi { &[Layout::Mmi] } else { &[Layout::NoBootArea, Layout::Mmi, Layout::Standard] };
        let read = |address, layout| Slot::read(device, address, layout, None);
        let around =
            |known: &Superblock| Self::around(device, &placement::locate(device, known), None);
        // An earlier format in another layout may have left its first superblock behind. Once a
        // sound pair is found no other place is read, since a failed read would stop a writer.
        let (mut firsts, mut unpaired) = (Vec::new(), None);
        for first in layouts.iter().map(|&layout| read(layout.first_superblock(), layout)) {
            match first.valid().map(around) {
                Some(pair) if pair.second.fault.is_none() => return Ok(pair),
                pair => unpaired = unpaired.or(pair),
            }
            firsts.push(first);
        }
        let from_the_end = || {
            let (second, address) = lone_second(device, layouts, &firsts)?;
            Some(Self::around(device, &second, Some(address)))
        };
        if let Some(found) = unpaired {
            // A device that was cut at the spare copy starts with that, and not with the slot.
            let may_be_spare = found.first.address == 0
                && found.second.fault.is_some()
                && found.first.valid().is_some_and(|first| !has_root(device, first));
            let cut = may_be_spare.then(from_the_end).flatten();
            return Ok(cut.filter(|cut| cut.first.spare.is_some()).unwrap_or(found));
        }
        if let Some(found) = from_the_end() {
            return Ok(found);
        }
        let mut spares = layouts
            .iter()
            .map(|&layout| read(superblock::spare_of(layout.first_superblock()), layout));
        if let Some(spare) = spares.find_map(|slot| slot.valid().cloned()) {
            return Ok(around(&spare));
        }
        let last = Geometry::last_area(device.size());
        let lasts = layouts.iter().rev().filter_map(|&layout| read(last, layout).marked().cloned());
        let torn = lasts.filter(|superblock| !superblock.has_valid_checksum());
        let broken = firsts.iter().filter_map(|slot| slot.marked().cloned()).chain(torn);
        // A boot header alone still shows that a volume was here.
        let mut headed = firsts.iter().filter(|slot| boot_pointer(device, slot.layout()).is_some());
        let known = broken.min_by_key(|superblock| superblock.geometry().is_err());
        match known.or_else(|| headed.find_map(|slot| slot.superblock.clone())) {
            Some(superblock) => Ok(around(&superblock)),
            None => Err(nothing_found(device, &firsts, mmi)),
        }
    }

    /// Reads every place where the volume that `known` describes can have a superblock.
    fn around(device: &Arc<dyn Device>, known: &Superblock, hint: Option<u64>) -> Self {
        let read = |address| Slot::read_like(device, address, known);
        let usual = known.geometry().map(|geometry| geometry.data_end()).ok();
        let (last, named) =
            (Geometry::last_area(device.size()), boot_pointer(device, known.layout));
        let mut addresses = vec![usual.unwrap_or(last)];
        for address in [Some(last), named, hint].into_iter().flatten() {
            let is_listed =
                addresses.iter().any(|&slot| [slot, superblock::spare_of(slot)].contains(&address));
            if usual.is_some_and(|usual| address > usual) && !is_listed {
                addresses.push(address);
            }
        }
        let mut seconds: Vec<Slot> = addresses.into_iter().map(read).collect();
        let usual_agrees =
            seconds.first().and_then(Slot::valid).is_some_and(|second| second.id == known.id);
        let is_foreign = |other: &Superblock| {
            other.identity() != known.identity() || (usual_agrees && other.id != known.id)
        };
        let mut first = Slot::first(device, known);
        // Commits take turns between the slots, so a pair is never more than one apart.
        let pair = first.serial().zip(seconds.first().and_then(Slot::serial));
        let pair = pair.filter(|(first, second)| usual_agrees && first.abs_diff(*second) <= 1);
        let is_out_of_turn =
            |serial: u64| pair.is_some_and(|(own, _)| serial > own.saturating_add(1));
        for slot in &mut seconds {
            slot.consult_spare(device, known);
            let is_far = Some(slot.address) != usual;
            if slot.valid().is_some_and(is_foreign)
                || (is_far && ends_another(device, slot, known))
                || (is_far && slot.serial().is_some_and(is_out_of_turn))
                || ((is_far || known.is_blackberry()) && starts_another(device, slot))
            {
                slot.fault = Some(error!(Corrupt, "it belongs to another format of the volume"));
                slot.spare = None;
            }
        }
        // A spare that has not kept up describes blocks that were used again long ago.
        let newest = seconds.iter().chain([&first]).filter_map(Slot::serial).max();
        for slot in seconds.iter_mut().chain([&mut first]) {
            slot.spare
                .take_if(|spare| newest.is_some_and(|newest| newest.abs_diff(spare.serial) > 1));
        }
        let is_ours = |slot: &Slot| match (&slot.superblock, slot.marked()) {
            _ if slot.valid().is_some() => true,
            (_, Some(marked)) => marked.verify().is_err() && marked.identity() == known.identity(),
            // If it is wiped or unreadable, only the boot header can confirm its address.
            (content, None) => {
                named == Some(slot.address)
                    && slot.address == last
                    && content.as_ref().is_none_or(|blank| is_all(&blank.raw, 0))
            }
        };
        // The newest valid one; or else a broken one of ours; or else the usual place.
        seconds.sort_by_key(|slot| std::cmp::Reverse((slot.serial(), is_ours(slot))));
        let mut second = seconds.remove(0);
        // A superblock that was written to a guessed place would pass for proof of the guess.
        if known.start == Start::Unknown && second.valid().is_none() {
            let fault = error!(Corrupt, "it was not found, and its place is not known");
            second = Slot::unplaced(second.offset, fault);
            seconds.clear();
        }
        // Linux looks only in the usual place, so that stays a slot while the other is bad too.
        seconds.retain(|slot| {
            is_ours(slot)
                || (second.marked().is_none()
                    && second.spare.is_none()
                    && Some(slot.address) == usual)
        });
        let is_tailless = known.is_blackberry()
            && first.valid().is_some()
            && !(is_ours(&second) && second.marked().is_some());
        let tailless_end = usual.filter(|_| is_tailless).map(|data_end| {
            // Without its bitmap, any block may be in use. The check reports why.
            used_end(device, known).unwrap_or(data_end)
        });
        Self {
            first,
            second,
            others: seconds,
            device_size: device.size(),
            tailless_end,
            inferred: None,
        }
    }

    /// As [`Self::find`], but infers the volume if no superblock is usable. It is for readers only.
    pub(crate) fn find_or_infer(device: &Arc<dyn Device>, mmi: bool) -> Result<Self> {
        let found = Self::find(device, mmi);
        if found.as_ref().is_ok_and(|found| found.slot(Snapshot::Active).is_some()) {
            return found;
        }
        match inference::at_start(device, mmi) {
            Some(inferred) => Ok(Self::with_inferred(device, found.ok(), inferred)),
            None => found,
        }
    }

    /// `found` has the unusable slots, if there is any sign of them.
    pub(crate) fn with_inferred(
        device: &Arc<dyn Device>,
        found: Option<Self>,
        inferred: Superblock,
    ) -> Self {
        let slots = found.unwrap_or_else(|| Self::around(device, &inferred, None));
        Self {
            inferred: Some(inferred).filter(|_| slots.slot(Snapshot::Active).is_none()),
            ..slots
        }
    }

    /// The active superblock, be it stored or inferred.
    pub(crate) fn active(&self) -> Option<&Superblock> {
        self.slot(Snapshot::Active).and_then(Slot::valid).or(self.inferred.as_ref())
    }

    /// Whether the volume should have all its blocks and a second superblock.
    pub(crate) fn has_tail(&self) -> bool {
        self.tailless_end.is_none()
    }

    /// Whether the end of the volume is where its start says.
    pub(crate) fn has_its_end(&self) -> bool {
        self.second.valid().is_some() || (!self.has_tail() && self.truncation().is_none())
    }

    /// How many bytes the volume should have, if a superblock is usable.
    pub(crate) fn volume_size(&self) -> Option<u64> {
        let geometry = self.active()?.geometry().ok()?;
        Some(self.tailless_end.unwrap_or(geometry.size()))
    }

    /// The slot of a snapshot, if it is valid or has a [spare](Slot::spare) that is. The higher
    /// serial is active; on a tie, the first.
    pub fn slot(&self, snapshot: Snapshot) -> Option<&Slot> {
        let first_is_active = self.first.serial() >= self.second.serial();
        let is_first = first_is_active == (snapshot == Snapshot::Active);
        Some(if is_first { &self.first } else { &self.second })
            .filter(|slot| slot.valid().is_some())
    }

    /// The superblock of the previous snapshot, if that is an earlier state than the active one.
    pub(crate) fn earlier(&self) -> Option<&Superblock> {
        let [active, previous] =
            [Snapshot::Active, Snapshot::Previous].map(|snapshot| self.slot(snapshot));
        previous?.valid().filter(|previous| Some(previous.serial) < active.and_then(Slot::serial))
    }

    /// Superblocks of this volume that are older than both snapshots: spare copies that have not
    /// kept up, and places that are no longer used.
    pub(crate) fn older(&self, device: &dyn Device) -> Result<Vec<Superblock>> {
        let active = self.get(Snapshot::Active)?;
        let oldest = self.slot(Snapshot::Previous).and_then(Slot::serial).unwrap_or(active.serial);
        let mut older = Vec::new();
        for address in
            self.slots().flat_map(|slot| [slot.address, superblock::spare_of(slot.address)])
        {
            let copy = Slot::read_like(device, address, active);
            let is_older =
                |copy: &&Superblock| copy.identity() == active.identity() && copy.serial < oldest;
            older.extend(copy.valid().filter(is_older).cloned());
            if let (None, Some(unreadable)) = (copy.superblock, copy.fault)
                && Span::inside(device.size(), address, 512).is_ok()
            {
                return Err(unreadable.within("a spare superblock"));
            }
        }
        Ok(older)
    }

    /// The superblock of a snapshot, or why there is none.
    pub fn get(&self, snapshot: Snapshot) -> Result<&Superblock> {
        let inferred = self.inferred.as_ref().filter(|_| snapshot == Snapshot::Active);
        self.slot(snapshot).and_then(Slot::valid).or(inferred).ok_or_else(|| {
            let causes: Vec<String> =
                self.faults().map(|fault| fault.message().to_owned()).collect();
            let what = match self.slot(Snapshot::Active) {
                Some(_) if !self.has_tail() => "there is no previous snapshot: firmware has none",
                Some(_) => "there is no previous snapshot",
                None => "no superblock is usable",
            };
            let colon = if causes.is_empty() { "" } else { ": " };
            error!(Corrupt, "{what}{colon}{}", causes.join("; "))
        })
    }

    pub(crate) fn have_changed(&self, device: &dyn Device) -> bool {
        self.slots().any(|slot| {
            let then = slot.superblock.as_ref().filter(|_| slot.valid().is_some());
            then.is_some_and(|then| {
                read_array(device, slot.address).is_ok_and(|now| now != then.raw)
            })
        })
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = &Slot> {
        let seconds = [&self.second].into_iter().chain(&self.others);
        [&self.first].into_iter().chain(seconds.filter(|_| self.has_tail()))
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = Error> {
        self.slots().enumerate().filter_map(|(index, slot)| {
            let which = if index == 0 { "first" } else { "second" };
            let what = format!("the {which} superblock, at offset {:#x}, is bad", slot.offset);
            let fault = slot.fault.clone()?.within(what);
            Some(match slot.spare {
                Some(_) => Error::new(fault.kind(), format!("{fault}; its spare copy stands in")),
                None => fault,
            })
        })
    }

    /// The error to report if the device ends before the volume's last block does.
    pub(crate) fn truncation(&self) -> Option<Error> {
        let geometry = self.get(Snapshot::Active).ok()?.geometry().ok()?;
        let (has, needs) = (self.device_size, self.volume_size()?);
        (has < needs.min(geometry.data_end())).then(|| {
            error!(Unreadable, "the volume is cut short: {has} of its {needs} bytes are here")
        })
    }

    /// How many more blocks its partition or file has room for. QNX may refuse a volume that does
    /// not fill its partition.
    pub fn unused_blocks(&self) -> u64 {
        let geometry = self.get(Snapshot::Active).and_then(Superblock::geometry);
        geometry.map_or(0, |geometry| {
            geometry.blocks_in(self.device_size).saturating_sub(geometry.blocks.into())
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
        let bad: Vec<Error> = match &self.inferred {
            Some(inferred) => vec![inference::warning(inferred)],
            None => self.faults().map(stale).collect(),
        };
        let bad = bad.into_iter().map(|fault| fault.with_diagnostic(Diagnostic::BadSuperblock));
        bad.chain(self.truncation().map(|cut| cut.with_diagnostic(Diagnostic::Truncated))).collect()
    }
}

pub(super) fn boot_pointer(device: &dyn Device, layout: Layout) -> Option<u64> {
    // The boot sector is only a hint, so one that cannot be read costs nothing else.
    let sector = (layout == Layout::Standard).then(|| read_array(device, 0))?;
    boot::second_superblock(&sector.ok()?)
}

/// Whether a slot is the end of a twin volume that lies later on the same device.
fn ends_another(device: &Arc<dyn Device>, slot: &Slot, known: &Superblock) -> bool {
    let (Some(superblock), Ok(geometry)) = (slot.valid(), known.geometry()) else { return false };
    let shift = slot.address.saturating_sub(geometry.data_end());
    let twin: Arc<dyn Device> = Arc::new(Window::new(Arc::clone(device), shift, u64::MAX));
    // A twin can start within this volume's extent only where this one was cut short.
    let first = Slot::read(&twin, known.layout.first_superblock(), known.layout, None);
    let has_room = shift >= geometry.size() || (shift > 0 && first.valid().is_some());
    has_room && has_root(&twin, superblock)
}

/// Whether a slot is the start of a twin volume, as in the next slot of a firmware file.
fn starts_another(device: &Arc<dyn Device>, slot: &Slot) -> bool {
    let Some(superblock) = slot.valid() else { return false };
    let Some(start) = slot.address.checked_sub(superblock.layout.first_superblock()) else {
        return false;
    };
    let twin: Arc<dyn Device> = Arc::new(Window::new(Arc::clone(device), start, u64::MAX));
    boot_pointer(&twin, superblock.layout).is_some() || has_root(&twin, superblock)
}

/// The address at which the last used block ends.
fn used_end(device: &Arc<dyn Device>, superblock: &Superblock) -> Result<u64> {
    let View { blocks, .. } = View::new(Arc::clone(device), superblock.clone())?;
    let end = Bitmap::new(&blocks, superblock).used_end(&blocks)?;
    Ok(blocks.geometry.address(BlockNumber::new(end)))
}

fn nothing_found(device: &dyn Device, firsts: &[Slot], mmi: bool) -> Error {
    let inside = |slot: &&Slot| Span::inside(device.size(), slot.address, 512).is_ok();
    let failed = firsts.iter().filter(inside).find(|slot| slot.superblock.is_none());
    match failed.and_then(|slot| slot.fault.clone()) {
        Some(fault) => fault.within("no superblock was found, and the start of the volume failed"),
        None if device.size() == 0 => error!(NotQnx6, "not a QNX6 volume: it is empty"),
        None if mmi => error!(NotQnx6, "not a QNX6 volume in the MMI layout: no such superblock"),
        None => error!(NotQnx6, "not a QNX6 volume: it has no superblock"),
    }
}
