//! The files that the benchmarks work on. The same arguments always give the same bytes.

use std::fs;
use std::path::Path;

use qnx6_core::write::Editor;

use crate::shell::Result;
use crate::support::pattern;

/// Folders of small files, a quarter of them with long names.
pub struct SmallFiles {
    pub count: u32,
    pub per_folder: u32,
    /// Sizes lie within a quarter of this.
    pub mean_size: usize,
}

impl SmallFiles {
    pub fn create(&self, top: &Path) -> Result {
        for index in 0..self.count {
            let folder = top.join(format!("d{}", index / self.per_folder));
            if index % self.per_folder == 0 {
                fs::create_dir_all(&folder)?;
            }
            let name = if index % 4 == 0 {
                format!("a-file-with-a-rather-long-name-{index}.dat")
            } else {
                format!("f{index}")
            };
            let size = self.mean_size * 3 / 4 + index as usize * 37 % (self.mean_size / 2);
            fs::write(folder.join(name), pattern(index, size))?;
        }
        Ok(())
    }
}

/// A fixed sequence of numbers that look random (SplitMix64).
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        let Self(state) = self;
        *state = state.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (*state ^ *state >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ mixed >> 31) as usize % limit
    }

    /// About 4 KB of a log.
    fn text(&mut self) -> String {
        const WORDS: [&str; 12] = [
            "route", "media", "phone", "tuner", "started", "stopped", "position", "signal", "lost",
            "found", "update", "volume",
        ];
        let (mut text, len) = (String::new(), 3072 + self.below(2048));
        while text.len() < len {
            let [first, second, third] = [(); 3].map(|()| WORDS[self.below(WORDS.len())]);
            let (time, value) = (self.below(86_400_000), self.below(100_000));
            text += &format!("{time:08} {first}: {second} {third} {value}\n");
        }
        text
    }
}

/// Fills an empty volume with text files, 100 to a folder, made in random order across the folders
/// as years of use would make them.
pub fn age(image: &Path, files: usize) -> Result {
    let mut dice = Dice(1);
    let mut order: Vec<usize> = (0..files).collect();
    (1..files).rev().for_each(|last| order.swap(last, dice.below(last + 1)));
    let mut editor = Editor::open(image)?;
    let mut change = editor.transaction()?;
    for index in order {
        let folder = format!("/d{}", index / 100);
        change.create_dir_all(&folder)?;
        change.write(format!("{folder}/f{index}.log"), dice.text())?;
    }
    Ok(change.commit()?)
}
