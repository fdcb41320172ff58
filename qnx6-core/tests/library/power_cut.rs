//! Cuts the power at every write, on a device that drops, reorders and tears what was not flushed.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, Mutex};

use qnx6_core::check::{self, Code, Outcome, RepairMode};
use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::write::Editor;
use qnx6_core::{Snapshot, Volume};

use crate::support::model::{Model, geometry};
use crate::support::raw::*;
use crate::support::*;

#[derive(Clone, Debug)]
enum Step {
    Write(usize, Vec<u8>),
    Flush,
}

/// Logs every write and flush, and fails the one at `fail_at`.
struct Recorder {
    memory: MemoryDevice,
    log: Mutex<Vec<Step>>,
    fail_at: Option<usize>,
}

impl Recorder {
    fn new(image: &[u8], fail_at: Option<usize>) -> Arc<Self> {
        Arc::new(Self { memory: image.to_vec().into(), log: Mutex::default(), fail_at })
    }

    fn record(&self, step: Step) -> io::Result<()> {
        let mut log = self.log.lock().unwrap();
        assert!(self.fail_at.is_none_or(|at| log.len() <= at), "it wrote on after an error");
        log.push(step);
        if self.fail_at == Some(log.len() - 1) {
            Err(io::Error::from_raw_os_error(5))
        } else {
            Ok(())
        }
    }

    fn steps(&self) -> Vec<Step> {
        self.log.lock().unwrap().clone()
    }
}

impl Device for Recorder {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.memory.read_exact_at(buf, offset)
    }
}

impl WritableDevice for Recorder {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.record(Step::Write(offset as usize, buf.to_vec()))?;
        self.memory.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.record(Step::Flush)
    }
}

/// What the medium holds if the power goes after these steps. The seed replays it.
fn after_cut(before: &[u8], steps: &[Step], seed: u64) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1;
    let mut random = |below: usize| {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % below
    };
    let flushed =
        steps.iter().rposition(|step| matches!(step, Step::Flush)).map_or(0, |last| last + 1);
    let mut steps = steps.to_vec();
    (flushed..steps.len())
        .for_each(|index| steps.swap(index, flushed + random(index - flushed + 1)));
    let mut image = before.to_vec();
    for (index, step) in steps.iter().enumerate() {
        let Step::Write(at, bytes) = step else { continue };
        let fate = if index < flushed { 0 } else { random(5) };
        for (sector, bytes) in image[*at..].chunks_mut(512).zip(bytes.chunks(512)) {
            match (fate, random(3)) {
                (0 | 1, _) | (3 | 4, 0) => sector.copy_from_slice(bytes),
                (4, 1) => sector
                    .iter_mut()
                    .zip(bytes)
                    .take(random(200))
                    .for_each(|(old, new)| *old = *new),
                (4, _) => sector.fill(0xA5),
                _ => {}
            }
        }
    }
    image
}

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
    if let Ok((previous, errors)) = volume.with_snapshot(Snapshot::Previous).map(|it| readable(&it))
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
        assert_eq!(tree(&repaired), active);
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
                .map_err(|it| format!("cut {cut}, seed {seed}: {it}"))?;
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
        (0..steps.len()).filter(|&it| matches!(steps[it], Step::Flush)).collect();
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
fn a_rollback_and_a_repair_survive_power_cuts() {
    let mut raw = Raw::sample();
    let device = Recorder::new(&raw.bytes, None);
    check::rollback(&mut Editor::from_device(device.clone())).unwrap();
    cut_everywhere(
        &raw.bytes,
        &device.steps(),
        &tree(&Volume::from_device(device.clone()).unwrap()),
        20,
    )
    .unwrap();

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
