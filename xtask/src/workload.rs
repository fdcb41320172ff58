//! The files that the benchmarks work on. The same arguments always give the same bytes.

use std::fs;
use std::path::Path;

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
