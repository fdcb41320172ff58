//! Volumes that have been in use: full directories, long names, large files and several commits.

use std::sync::Arc;

use qnx6_core::device::MemoryDevice;
use qnx6_core::write::{Editor, Transaction};
use qnx6_core::{Result, Timestamp};

use super::model::geometry;
use super::{LONG, TIME, formatted, pattern};

/// Numbers that a seed replays.
pub struct Dice(u64);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.below(256) as u8).collect()
    }
}

struct Life {
    dice: Dice,
    block_size: usize,
}

impl Life {
    fn dir(&mut self) -> &'static str {
        ["", "/a", "/a", "/a", "/b", "/a/c", "/b/d"][self.dice.below(7)]
    }

    fn path(&mut self) -> String {
        let (dir, number) = (self.dir(), self.dice.below(24));
        if number % 3 == 0 { format!("{dir}/{LONG} {number}") } else { format!("{dir}/f{number}") }
    }

    fn content(&mut self) -> Vec<u8> {
        let most_blocks = [0, 1, 1, 1, 2, 3, 3, 30][self.dice.below(8)];
        let len = most_blocks * (self.block_size / 2 + self.dice.below(self.block_size / 2));
        pattern(self.dice.below(1 << 30) as u32, len)
    }

    fn act(&mut self, change: &mut Transaction<'_>) -> Result<()> {
        let path = self.path();
        match self.dice.below(16) {
            0..=5 => change.write(path, self.content()),
            6 | 7 => change.append(path, &self.content()),
            8 => change.write_at(path, b"changed", self.dice.below(self.block_size) as u64),
            9 | 10 => change.remove_file(path),
            11 | 12 => change.rename(path, self.path()),
            13 => change.hard_link(path, self.path()),
            14 => change.symlink("target", format!("{path} link")),
            _ => change.set_permissions(path, 0o600),
        }
    }
}

/// A volume of some layout, byte order and block size. For every other seed the clock stands still.
pub fn lived_in(seed: u64) -> Vec<u8> {
    let mut dice = Dice::new(seed);
    let small_blocks = [0, 0, 3, 3, 4, 5][dice.below(6)];
    let (options, block_size) =
        geometry((small_blocks + 9 * dice.below(3) + 135 * dice.below(2)) as u8);
    let device: Arc<MemoryDevice> = formatted(&options.inodes(160), 800 * block_size);
    let mut life = Life { dice, block_size };
    for commit in 0..2 + life.dice.below(5) as u32 {
        let time = Timestamp::new(TIME.get() + commit * (seed % 2) as u32);
        let mut editor = Editor::from_device(device.clone()).time(time);
        let mut change = editor.transaction().unwrap();
        ["/a/c", "/b/d"].iter().for_each(|dir| change.create_dir_all(dir).unwrap());
        for _ in 0..if commit == 0 { 130 } else { 1 + life.dice.below(30) } {
            // Most paths do not exist, and an operation that is refused changes nothing.
            let _ = life.act(&mut change);
        }
        change.commit().unwrap();
    }
    device.to_vec()
}
