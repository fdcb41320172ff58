//! Decides what each slot should hold, before any superblock is overwritten.
//!
//! A damaged slot is restored from its spare copy, from a correction that matches its checksum, or
//! from its own trees if they pass a full check. Only if all three fail does it get a copy of the
//! good superblock.

use std::sync::Arc;

use super::{Origin, Restoration};
use crate::device::Device;
use crate::passes::problems_of;
use crate::passes::superblocks::is_newer;
use crate::read::{Slot, Superblocks};
use crate::{Layout, Result, Snapshot, Superblock};

/// A superblock to put in a slot.
#[derive(Debug)]
pub(super) struct Replacement {
    pub address: u64,
    pub superblock: Superblock,
}

/// What one slot should hold.
#[derive(Clone)]
struct Choice {
    superblock: Superblock,
    origin: Option<Origin>,
}

/// The writes that make all slots valid and in agreement.
pub(super) fn choose_replacements(
    device: &Arc<dyn Device>,
    superblocks: &Superblocks,
    restorations: &mut Vec<Restoration>,
) -> Result<Vec<Replacement>> {
    let known = superblocks.slot(Snapshot::Active).and_then(Slot::valid);
    let verified: Vec<Option<Choice>> =
        superblocks.slots().map(|slot| verified(slot, known)).collect();
    // Of equal serials this takes the first.
    let newest = verified.iter().flatten().rev().max_by_key(|choice| choice.superblock.serial);
    let good = match newest {
        Some(choice) => choice.superblock.clone(),
        None => superblocks.get(Snapshot::Active)?.clone(),
    };
    let chooser = SlotChooser { device, good };
    // Without a valid superblock the addresses of the slots are guesses, so write only what a
    // checksum confirms.
    let slots = superblocks
        .slots()
        .zip(verified)
        .filter(|(_, verified)| known.is_some() || verified.is_some());
    let (slots, mut choices): (Vec<_>, Vec<_>) =
        slots.map(|(slot, verified)| (slot, chooser.choose(slot, verified))).unzip();
    if let [first, second, ..] = choices.as_mut_slice() {
        chooser.break_tie(&first.superblock, &mut second.superblock);
    }
    let counts = [chooser.good.groups]
        .into_iter()
        .chain(choices.iter().map(|choice| choice.superblock.groups));
    let groups =
        counts.into_iter().find(|groups| (1..=64).contains(groups)).unwrap_or(chooser.good.groups);
    let mut replacements = Vec::new();
    for (slot, Choice { mut superblock, origin }) in slots.into_iter().zip(choices) {
        if superblock.groups != groups {
            superblock.groups = groups;
            superblock.seal();
        }
        if let Some(origin) = origin {
            let role = if superblock.serial >= chooser.good.serial { "active" } else { "previous" };
            let detail =
                format!("the superblock at offset {:#x}, as the {role} snapshot", slot.offset);
            restorations.push(Restoration::new(origin, None, detail));
        }
        if slot.fault.is_some() || slot.valid() != Some(&superblock) {
            replacements.push(Replacement { address: slot.address, superblock });
        }
    }
    Ok(replacements)
}

/// What the slot held, if a checksum confirms it.
fn verified(slot: &Slot, known: Option<&Superblock>) -> Option<Choice> {
    let valid = slot.valid().map(|valid| Choice {
        superblock: valid.clone(),
        origin: slot.spare.is_some().then_some(Origin::Spare),
    });
    let Some(bad) = slot.superblock.as_ref().filter(|held| held.verify().is_err()) else {
        return valid;
    };
    // Try taking the constant fields from the good superblock, and its serial give or take one.
    let candidates = known.into_iter().flat_map(|known| {
        let serials = [1, 0, -1].map(|step| known.serial.checked_add_signed(step));
        serials.into_iter().flatten().map(|serial| known.with_state_of(bad).renumbered(serial))
    });
    let mut exact =
        candidates.filter(|merged| merged.checksum == bad.checksum && merged.verify().is_ok());
    let is_recent = |found: &Superblock| {
        known.is_none_or(|known| {
            found.identity() == known.identity() && found.serial.abs_diff(known.serial) <= 1
        })
    };
    // Only their fields tell these two layouts apart, and a bad bit may be in one of those.
    let layouts = match (known, bad.layout) {
        (None, Layout::NoBootArea | Layout::Mmi) => vec![Layout::NoBootArea, Layout::Mmi],
        _ => vec![bad.layout],
    };
    let mut corrected = layouts.into_iter().filter_map(|layout| {
        Superblock::decode(&bad.raw, layout, bad.byte_order).with_start(bad.start).corrected()
    });
    let mended = exact.next().or_else(|| corrected.find(is_recent));
    let mended = mended.map(|superblock| Choice { superblock, origin: Some(Origin::Remnant) });
    mended.into_iter().chain(valid).max_by_key(|choice| choice.superblock.serial)
}

struct SlotChooser<'a> {
    device: &'a Arc<dyn Device>,
    /// The newest superblock that a checksum proves.
    good: Superblock,
}

impl SlotChooser<'_> {
    fn is_clean(&self, superblock: &Superblock) -> bool {
        problems_of(Arc::clone(self.device), superblock).is_ok_and(|report| report.is_clean())
    }

    fn choose(&self, slot: &Slot, verified: Option<Choice>) -> Choice {
        let unverified = (verified.is_none() || is_newer(&self.good, slot))
            .then(|| self.unverified(slot))
            .flatten();
        let unverified =
            unverified.map(|superblock| Choice { superblock, origin: Some(Origin::Remnant) });
        unverified
            .or(verified)
            .unwrap_or_else(|| Choice { superblock: self.good.clone(), origin: None })
    }

    /// Recovers a damaged superblock whose trees pass a check. No checksum confirms it, so it
    /// becomes the previous snapshot. It becomes the active one only if it is newer and the other
    /// needs a repair, which would overwrite it.
    fn unverified(&self, slot: &Slot) -> Option<Superblock> {
        let bad = slot.superblock.as_ref().filter(|held| held.verify().is_err())?;
        let merged = self.good.with_state_of(bad);
        if merged.has_trees_of(&self.good) || !self.is_clean(&merged) {
            return None;
        }
        if is_newer(&self.good, slot) && !self.is_clean(&self.good) {
            return Some(merged);
        }
        Some(merged.renumbered(self.good.serial.checked_sub(1)?))
    }

    /// Orders two different superblocks of one serial, and keeps both if their trees differ.
    fn break_tie(&self, first: &Superblock, second: &mut Superblock) {
        if first.serial != second.serial || first == second {
            return;
        }
        let serial = if first.has_trees_of(second) || !self.is_clean(second) {
            None
        } else if self.is_clean(first) {
            first.serial.checked_sub(1)
        } else {
            first.serial.checked_add(1)
        };
        *second = serial.map_or_else(|| first.clone(), |serial| second.renumbered(serial));
    }
}
