//! Opens the directories of the output from the top down, one name at a time and never through a
//! link, and keeps a bounded number of them open.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{lock, to_usize};
use crate::host::extract::dirs::{DirId, Dirs};
use crate::platform::{self, Dir};

const MOST_OPEN: u64 = 4096;
/// Of the directories on the way to another, one in so many is kept, to shorten the next way.
const WAYPOINT_DEPTH: usize = 16;

pub(super) struct Handles {
    top: Arc<Dir>,
    open: Mutex<HashMap<DirId, Arc<Dir>>>,
    most: usize,
}

impl Handles {
    pub fn new(top: Dir) -> Self {
        // The program needs files of its own, such as the segments of the image.
        let most = to_usize(MOST_OPEN.min(platform::most_open_files() / 4));
        Self { top: Arc::new(top), open: Mutex::default(), most }
    }

    pub fn get(&self, dirs: &Dirs, id: DirId) -> io::Result<Arc<Dir>> {
        let mut open = lock(&self.open);
        let mut handle = Arc::clone(&self.top);
        let mut missing = Vec::new();
        for above in dirs.ancestry(id) {
            if let Some(known) = open.get(&above) {
                handle = Arc::clone(known);
                break;
            }
            missing.push(above);
        }
        for below in missing.into_iter().rev() {
            let dir = dirs.get(below);
            handle = Arc::new(handle.open_dir(dir.output_name())?);
            if below == id || dir.depth.is_multiple_of(WAYPOINT_DEPTH) {
                if open.len() >= self.most {
                    open.clear();
                }
                open.insert(below, Arc::clone(&handle));
            }
        }
        Ok(handle)
    }
}
