//! A medium that drops, reorders and tears what was not flushed when the power goes.

use std::io;
use std::sync::{Arc, Mutex};

use qnx6_core::device::{Device, MemoryDevice, WritableDevice};

use super::lived_in::Dice;

#[derive(Clone, Debug)]
pub enum Step {
    Write(usize, Vec<u8>),
    SetSize(usize),
    Flush,
}

/// Logs every write and flush, and fails the one at `fail_at`.
pub struct Recorder {
    pub memory: MemoryDevice,
    log: Mutex<Vec<Step>>,
    fail_at: Option<usize>,
}

impl Recorder {
    pub fn new(image: &[u8], fail_at: Option<usize>) -> Arc<Self> {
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

    pub fn steps(&self) -> Vec<Step> {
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

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.record(Step::SetSize(size as usize))?;
        self.memory.set_size(size)
    }
}

/// What the medium holds if the power goes after these steps. The seed replays it.
pub fn after_cut(before: &[u8], steps: &[Step], seed: u64) -> Vec<u8> {
    let mut dice = Dice::new(seed);
    let flushed =
        steps.iter().rposition(|step| matches!(step, Step::Flush)).map_or(0, |last| last + 1);
    let mut steps: Vec<&Step> = steps.iter().collect();
    (flushed..steps.len())
        .for_each(|index| steps.swap(index, flushed + dice.below(index - flushed + 1)));
    let mut image = before.to_vec();
    for (index, step) in steps.into_iter().enumerate() {
        match step {
            Step::Write(at, bytes) => {
                let fate = if index < flushed { 0 } else { dice.below(5) };
                let place = image.get_mut(*at..).unwrap_or_default();
                for (sector, bytes) in place.chunks_mut(512).zip(bytes.chunks(512)) {
                    let kept = match (fate, dice.below(3)) {
                        (0 | 1, _) | (3 | 4, 0) => 512,
                        (4, 1) => dice.below(200),
                        (4, _) => {
                            sector.iter_mut().take(bytes.len()).for_each(|byte| *byte = 0xA5);
                            0
                        }
                        _ => 0,
                    };
                    sector.iter_mut().zip(bytes).take(kept).for_each(|(old, new)| *old = *new);
                }
            }
            Step::SetSize(size) if index < flushed || dice.below(2) == 0 => image.resize(*size, 0),
            _ => {}
        }
    }
    image
}

/// So many states after each write, and the one after each flush, with words that replay them.
pub fn states<'a>(
    before: &'a [u8],
    steps: &[Step],
    seeds: u64,
) -> impl Iterator<Item = (String, Vec<u8>)> + use<'a> {
    let steps = steps.to_vec();
    let seeds_at = |cut: usize| if matches!(steps[cut - 1], Step::Flush) { 1 } else { seeds };
    let cuts: Vec<_> =
        (1..=steps.len()).flat_map(|cut| (0..seeds_at(cut)).map(move |seed| (cut, seed))).collect();
    cuts.into_iter().map(move |(cut, seed)| {
        (
            format!("cut {cut}, seed {seed}"),
            after_cut(before, &steps[..cut], seed << 16 | cut as u64),
        )
    })
}
