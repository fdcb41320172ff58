//! How many files were last modified, and how many deleted, in each step of time.

use qnx6_core::Timestamp;

use crate::show;

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 140.0;
const MOST_BARS: u32 = 80;
const MOST_TICKS: u32 = 7;
const DAY: u32 = 86_400;
/// An earlier time is from a clock that was never set, and would squeeze all others into one bar.
const CLOCK_WAS_SET: u32 = 365 * DAY;
/// The last is long enough for all the times that there are.
const STEPS: [(u32, &str); 8] = [
    (60, "a minute"),
    (600, "ten minutes"),
    (3600, "an hour"),
    (DAY, "a day"),
    (7 * DAY, "a week"),
    (30 * DAY, "30 days"),
    (365 * DAY, "365 days"),
    (730 * DAY, "730 days"),
];

#[derive(Default)]
pub struct Chart {
    pub bars: Vec<Bar>,
    pub step: &'static str,
    /// Places on the time axis, with their labels.
    pub ticks: Vec<(f64, String)>,
    pub highest: usize,
    /// How many times are from a clock that was never set.
    pub undated: usize,
}

pub struct Bar {
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
    pub class: &'static str,
    pub count: usize,
    pub from: String,
}

impl Chart {
    pub fn of(modified: &[Timestamp], deleted: &[Timestamp]) -> Self {
        let series = [modified, deleted].map(|times| {
            times
                .iter()
                .map(|time| time.get())
                .filter(|&time| time >= CLOCK_WAS_SET)
                .collect::<Vec<u32>>()
        });
        let dated = || series.iter().flatten().copied();
        let undated = modified.len() + deleted.len() - dated().count();
        let (Some(first), Some(last)) = (dated().min(), dated().max()) else {
            return Self { undated, ..Self::default() };
        };
        let fitting = STEPS.into_iter().find(|(step, _)| last / step - first / step < MOST_BARS);
        let (seconds, step) = fitting.unwrap_or(STEPS[STEPS.len() - 1]);
        let slots = last / seconds - first / seconds + 1;
        let counts = series.each_ref().map(|times| {
            let mut counts = vec![0; slots as usize];
            times.iter().for_each(|time| counts[(time / seconds - first / seconds) as usize] += 1);
            counts
        });
        let highest = counts.iter().flatten().copied().max().unwrap_or(0);
        let slot_width = WIDTH / f64::from(slots);
        let width = (slot_width * 0.45).min(30.0);
        let mut bars = Vec::new();
        for ((class, shift), counts) in
            [("modified", -width), ("deleted", 0.0)].into_iter().zip(counts)
        {
            for (slot, count) in (0..slots).zip(counts).filter(|(_, count)| *count > 0) {
                // One firmware update would otherwise flatten years of use.
                let height = HEIGHT * (count as f64).ln_1p() / (highest as f64).ln_1p();
                let x = slot_width * (f64::from(slot) + 0.5) + shift;
                let from = show::time(Timestamp::new((first / seconds + slot) * seconds));
                bars.push(Bar { x, y: HEIGHT - height, width, height, class, count, from });
            }
        }
        let tick = |slot: u32| {
            let mut label = show::time(Timestamp::new((first / seconds + slot) * seconds));
            label.truncate(if seconds < DAY { "2026-01-31 23:59" } else { "2026-01-31" }.len());
            (slot_width * f64::from(slot), label)
        };
        // A label stands to the right of its tick, so the last needs room there.
        let ticks = (0..slots).step_by(slots.div_ceil(MOST_TICKS) as usize).map(tick);
        let ticks = ticks.filter(|(x, _)| *x < WIDTH * 0.9).collect();
        Self { bars, step, ticks, highest, undated }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_widest_range_fits_and_an_unset_clock_is_counted_apart() {
        let chart = Chart::of(
            &[5, CLOCK_WAS_SET, CLOCK_WAS_SET].map(Timestamp::new),
            &[Timestamp::new(u32::MAX)],
        );
        assert_eq!((chart.undated, chart.highest, chart.bars.len()), (1, 2, 2));
        assert!(chart.bars.iter().all(|bar| bar.x >= 0.0 && bar.x + bar.width <= WIDTH));
    }
}
