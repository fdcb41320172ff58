//! Cuts the power at every write, on a device that drops, reorders and tears what was not flushed.

use std::cell::Cell;
use std::sync::Arc;

use qnx6_core::check::{self, Code, Outcome, RepairMode};
use qnx6_core::device::MemoryDevice;
use qnx6_core::write::Editor;
use qnx6_core::{Snapshot, Volume};

use crate::mending::{Copies, Harm, Trial};
use crate::superblocks::{Image, id};
use crate::support::cuts::{Recorder, Step, after_cut, states};
use crate::support::lived_in::lived_in;
use crate::support::model::{Model, geometry};
use crate::support::raw::*;
use crate::support::*;

/// Every valid superblock must describe a whole snapshot, and the active one the old or the new.
fn verify(
    image: Vec<u8>,
    older: &Tree,
    old: &Tree,
    new: &Tree,
    is_acknowledged: bool,
) -> Result<(), String> {
    let device = Arc::new(MemoryDevice::from(image));
    let volume = Volume::from_device(device.clone()).map_err(|error| error.to_string())?;
    let (active, errors) = readable(&volume);
    if errors > 0 || (active != *new && (active != *old || is_acknowledged)) {
        return Err("the active snapshot is neither the old tree nor the new".into());
    }
    if let Ok((previous, errors)) =
        volume.with_snapshot(Snapshot::Previous).map(|volume| readable(&volume))
        && (errors > 0 || (previous != *old && previous != *older))
    {
        return Err("a valid superblock describes a broken snapshot".into());
    }
    let repair = check::repair(&mut Editor::from_device(device.clone()), RepairMode::All).unwrap();
    if repair
        .report()
        .counts()
        .any(|(code, _)| !matches!(code, Code::SuperblockBad | Code::SuperblockNewer))
        || matches!(repair.outcome(), Outcome::Declined(_))
    {
        return Err(format!("{repair:?}"));
    }
    if *repair.outcome() == Outcome::Repaired {
        let repaired = Volume::from_device(device).unwrap();
        assert_clean(&repaired);
        // A torn superblock of the new state may be brought back.
        assert!([&active, new].contains(&&tree(&repaired)));
    }
    Ok(())
}

/// Tries `seeds` states after each step, and returns how many that was.
fn cut_everywhere(before: &[u8], steps: &[Step], new: &Tree, seeds: u64) -> Result<u64, String> {
    let volume = Volume::from_device(before.to_vec()).unwrap();
    let (old, older) = (tree(&volume), tree(&volume.with_snapshot(Snapshot::Previous).unwrap()));
    let mut states = 0;
    for cut in 1..=steps.len() {
        for seed in 0..if matches!(steps[cut - 1], Step::Flush) { 1 } else { seeds } {
            let state = after_cut(before, &steps[..cut], seed << 16 | cut as u64);
            verify(state, &older, &old, new, cut == steps.len())
                .map_err(|fault| format!("cut {cut}, seed {seed}: {fault}"))?;
            states += 1;
        }
    }
    Ok(states)
}

/// Exchanges the superblocks, because QNX leaves the active one in either slot.
fn swap_slots(image: &mut [u8]) {
    let volume = Volume::from_device(image.to_vec()).unwrap();
    let (front, back) = image.split_at_mut(volume.superblocks().second().offset() as usize);
    front[volume.superblocks().first().offset() as usize..][..512]
        .swap_with_slice(&mut back[..512]);
}

#[test]
fn every_power_cut_leaves_the_old_tree_or_the_new() {
    let states = Cell::new(0);
    crate::check_property(120, crate::histories(6, 12), |(choice, commits)| {
        let (options, block_size) = geometry(choice);
        let mut image = formatted(&options, 100 * block_size + (160 << 10)).to_vec();
        let mut model = Model::new(block_size, (20 * block_size).min(60_000));
        for ops in commits {
            if ops.len() % 2 == 0 {
                swap_slots(&mut image);
            }
            let device = Recorder::new(&image, None);
            if model.commit(device.clone(), &ops) {
                states.set(
                    states.get()
                        + cut_everywhere(&image, &device.steps(), &model.tree(), 8).unwrap(),
                );
            }
            image = device.memory.to_vec();
        }
    });
    assert!(states.get() >= 10_000, "only {} states", states.get());
}

fn edit(device: Arc<Recorder>) -> qnx6_core::Result<()> {
    let mut editor = Editor::from_device(device).time(TIME);
    let mut change = editor.transaction()?;
    change.write("/big", pattern(9, 30_000))?;
    change.rename("/dir/sub", format!("/{LONG} again"))?;
    change.remove_file("/small")?;
    change.commit()
}

#[test]
fn the_simulation_catches_each_removed_flush() {
    let image = sample(options(512));
    let device = Recorder::new(&image, None);
    edit(device.clone()).unwrap();
    let (steps, new) = (device.steps(), tree(&Volume::from_device(device).unwrap()));
    cut_everywhere(&image, &steps, &new, 20).unwrap();
    let flushes: Vec<usize> =
        (0..steps.len()).filter(|&index| matches!(steps[index], Step::Flush)).collect();
    assert_eq!(flushes.len(), 3);
    for flush in flushes {
        let mut fewer = steps.clone();
        fewer.remove(flush);
        assert!(cut_everywhere(&image, &fewer, &new, 20).is_err(), "flush at step {flush}");
    }
}

#[test]
fn an_error_at_any_write_is_reported_and_leaves_a_whole_tree() {
    for is_swapped in [false, true] {
        let mut image = sample(options(512));
        if is_swapped {
            swap_slots(&mut image);
        }
        let whole = Recorder::new(&image, None);
        edit(whole.clone()).unwrap();
        let (before, new) = (
            Volume::from_device(image.clone()).unwrap(),
            tree(&Volume::from_device(whole.clone()).unwrap()),
        );
        let (old, older) =
            (tree(&before), tree(&before.with_snapshot(Snapshot::Previous).unwrap()));
        for fail_at in 0..whole.steps().len() {
            let device = Recorder::new(&image, Some(fail_at));
            assert_eq!(edit(device.clone()).unwrap_err().kind(), qnx6_core::ErrorKind::Io);
            let mut steps = device.steps();
            steps.pop_if(|step| matches!(step, Step::Flush));
            (0..10).for_each(|seed| {
                verify(after_cut(&image, &steps, seed), &older, &old, &new, false).unwrap()
            });
        }
    }
}

#[test]
fn a_cut_rollback_leaves_the_wanted_state_in_a_slot() {
    for image in Image::all().flat_map(|image| [image.clone().with_spares(), image]) {
        let device = Recorder::new(&image.bytes, None);
        check::rollback(&mut Editor::from_device(device.clone())).unwrap();
        for (label, state) in states(&image.bytes, &device.steps(), 8) {
            let volume = Volume::from_device(state).unwrap();
            let snapshots = [Snapshot::Active, Snapshot::Previous]
                .into_iter()
                .flat_map(|snapshot| volume.with_snapshot(snapshot));
            let ids: Vec<String> = snapshots.map(|volume| id(&volume)).collect();
            assert!(ids.contains(&"old".into()), "{label}: {ids:?}");
        }
    }
}

#[test]
fn a_cut_repair_of_a_superblock_still_leads_to_the_newest_files() {
    for (index, image) in Image::all().enumerate() {
        let mut image = if index % 3 == 0 { image.with_spares() } else { image };
        image.bytes[image.newer + 100] ^= 1;
        for (label, state) in cuts_of_repair(&image.bytes, 8) {
            let (_, after) = exercise::repair(&state).unwrap();
            assert_eq!(id(&Volume::from_device(after).unwrap()), "new", "{label}");
        }
    }
}

fn cuts_of_repair(image: &[u8], seeds: u64) -> impl Iterator<Item = (String, Vec<u8>)> {
    let device = Recorder::new(image, None);
    check::repair(&mut Editor::from_device(device.clone()).time(TIME), RepairMode::All).unwrap();
    states(image, &device.steps(), seeds)
}

#[test]
fn a_cut_repair_destroys_no_copy_that_it_needs() {
    let mut tried = 0;
    for seed in 0..5 {
        let image = lived_in(seed);
        for trial in Trial::all(seed, &image)
            .iter()
            .filter(|trial| !matches!(trial.places[0].1, Harm::Unreadable))
        {
            let copies = Copies::new(&image, trial.damage(&image));
            if copies.only_in_previous() == 0 {
                continue;
            }
            for (label, state) in cuts_of_repair(&trial.damage(&image).memory.to_vec(), 1) {
                let (outcome, after) = exercise::repair(&state).unwrap();
                assert!(
                    !matches!(outcome, Outcome::Declined(_)),
                    "{trial:?}, {label}: {outcome:?}"
                );
                assert_eq!(
                    copies.lost_in(&tree(&Volume::from_device(after).unwrap())),
                    [""; 0],
                    "{trial:?}, {label}"
                );
                tried += 1;
            }
        }
    }
    assert!(tried > 500, "only {tried} states");
}

#[test]
fn a_cut_repair_keeps_off_what_the_old_state_uses() {
    let mut raw = Raw::sample();
    // A wiped bitmap must not lead the repair to write over what the old state still uses.
    raw.put(raw.block(raw.get(BITMAP + 8)), &[0; 20]);
    raw.set(raw.entry("/dir"), 0);
    raw.set_pointer("/dir/inner", 0, raw.pointer("/small", 0));
    let device = Recorder::new(&raw.bytes, None);
    check::repair(&mut Editor::from_device(device.clone()), RepairMode::All).unwrap();
    let (old, new, steps) =
        (tree(&raw.volume()), tree(&Volume::from_device(device.clone()).unwrap()), device.steps());
    assert_ne!(old, new);
    for (cut, seed) in (1..=steps.len()).flat_map(|cut| (0..20).map(move |seed| (cut, seed))) {
        let state = after_cut(&raw.bytes, &steps[..cut], seed);
        let found = tree(&Volume::from_device(state.clone()).unwrap());
        assert!(found == old || found == new, "cut {cut}, seed {seed}");
        assert!(!matches!(exercise::repair(&state).unwrap().0, Outcome::Declined(_)));
    }
}
