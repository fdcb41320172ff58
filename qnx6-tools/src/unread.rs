//! Names the bytes of files that a rescue did not read, without reading any file.

use std::collections::HashSet;
use std::ops::Range;

use qnx6_core::disk::Disk;
use qnx6_core::{Escaped, WalkEntry};

use crate::folders::Shown;
use crate::show;

pub struct Unread<'a> {
    disk: &'a Disk,
    shown: &'a Shown,
    has_any: bool,
    /// Files that share their blocks could otherwise take without end.
    extents_left: u64,
    whole: HashSet<u32>,
}

impl<'a> Unread<'a> {
    pub fn new(disk: &'a Disk, shown: &'a Shown) -> Self {
        let has_any = !shown.region.is_scattered() && disk.unread(0..disk.size()).next().is_some();
        Self {
            disk,
            shown,
            has_any,
            extents_left: shown.files.capacity() / 64,
            whole: HashSet::new(),
        }
    }

    /// Reports a file's unread bytes, and returns a note on them if it has any.
    pub fn report(&mut self, entry: &WalkEntry) -> Option<String> {
        let inode = entry.metadata().inode();
        if !self.has_any || !entry.metadata().is_file() || self.whole.contains(&inode.get()) {
            return None;
        }
        let note = match self.ranges(entry) {
            Ok(ranges) if ranges.is_empty() => {
                self.whole.insert(inode.get());
                return None;
            }
            Ok(ranges) => format!("bytes {} are unreadable", show::ranges(&ranges)),
            Err(cause) => cause,
        };
        self.shown.console.damage(format_args!("{}: {note}", Escaped::new(entry.path())));
        Some(note)
    }

    /// Reports every such file, and returns how many there are. Other damage is left to the check.
    pub fn report_all(mut self) -> usize {
        let walk = self.has_any.then(|| self.shown.files.walk("/")).into_iter().flatten();
        walk.flat_map(|walk| walk.sorted())
            .flatten()
            .filter_map(|entry| self.report(&entry))
            .count()
    }

    fn ranges(&mut self, entry: &WalkEntry) -> Result<Vec<Range<u64>>, String> {
        let too_many = "not held against the rescue's map: too many blocks are shared";
        let file = self
            .shown
            .files
            .open_file_of(entry.metadata().inode())
            .map_err(|error| error.to_string())?;
        let mut ranges = Vec::new();
        for extent in file.extents() {
            self.extents_left = self.extents_left.checked_sub(1).ok_or(too_many)?;
            match extent.image_offset() {
                Some(start) => {
                    let in_file = |offset: u64| offset - start + extent.offset();
                    let unread = self.disk.unread(start..start + extent.size());
                    ranges.extend(unread.map(|range| in_file(range.start)..in_file(range.end)));
                }
                None if extent.kind() == qnx6_core::ExtentKind::Unreadable => {
                    ranges.push(extent.range())
                }
                None => {}
            }
        }
        Ok(ranges)
    }
}
