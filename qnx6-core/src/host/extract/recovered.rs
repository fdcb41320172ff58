//! Plans the extraction of what was recovered. Whatever is not known to be whole goes to a folder
//! of its own.

use super::Extractor;
use super::batch::{Body, Leaf, Step};
use super::dirs::{DirId, Dirs};
use crate::read::path;
use crate::recover::{Item, Verdict};
use crate::{FileType, Result};

impl Extractor<'_> {
    /// Writes recovered files and links, and returns where each went, in the order of `items`.
    ///
    /// Each goes to its [`Item::folder`], and below `doubtful/` if its verdict is not
    /// [`Verdict::Free`].
    pub fn add_recovered(&mut self, items: &[Item]) -> Result<Vec<Option<Vec<u8>>>> {
        self.recover_into(Dirs::TOP, items)
    }

    /// As [`Self::add_recovered`], into a folder of this name. A name that is empty, `.` or `..`, or
    /// holds a `/`, is refused.
    pub fn add_recovered_in(
        &mut self,
        folder: &str,
        items: &[Item],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        crate::write::check_name(folder.as_bytes())?;
        let top = self.invent_dir(self.dirs.base, folder.as_bytes());
        self.recover_into(top, items)
    }

    /// Puts the folders that are named from now on below this relative path of the output.
    ///
    /// # Errors
    ///
    /// Fails if the path has `.` or `..` in it.
    pub fn set_parent_folder(&mut self, path: &str) -> Result<()> {
        let mut base = Dirs::TOP;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            crate::write::check_name(name.as_bytes())?;
            base = self.invent_dir(base, name.as_bytes());
        }
        self.dirs.base = base;
        Ok(())
    }

    fn recover_into(&mut self, top: DirId, items: &[Item]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut output_paths = Vec::new();
        let mut note_path = |dirs: &Dirs, step: &Step| {
            if let Step::Leaf(leaf) = step {
                let output_path = || dirs.output_path(leaf.dir, leaf.output_name());
                output_paths.push(leaf.outcome.is_written.then(output_path));
            }
        };
        let mut are_planned = Vec::new();
        for item in items {
            if self.batch.is_full() {
                self.flush(&mut note_path)?;
            }
            let planned = self.plan_item(top, item);
            are_planned.push(self.survive(planned)? == Some(true));
        }
        self.flush(&mut note_path)?;
        let mut output_paths = output_paths.into_iter();
        let next_path = |is_planned| if is_planned { output_paths.next().flatten() } else { None };
        Ok(are_planned.into_iter().map(next_path).collect())
    }

    /// Returns whether there is anything to write.
    fn plan_item(&mut self, top: DirId, item: &Item) -> Result<bool> {
        let is_whole = item.verdict == Verdict::Free;
        let Some(file) = item.file.as_ref().filter(|file| is_whole || file.stored_len() > 0) else {
            return Ok(false);
        };
        let (metadata, at_item) = (item.metadata, |error: crate::Error| error.at(&item.name));
        let body = match metadata.file_type() {
            FileType::File => Body::File(file.clone()),
            FileType::Symlink if is_whole => {
                let target = file.files.filesystem().link_target(&metadata).map_err(at_item)?;
                Body::Symlink { metadata, target: target.into() }
            }
            _ => return Ok(false),
        };
        let wants_hash = metadata.is_file() && self.admit_holes(file, &item.name)?;

        let mut dir = if is_whole { top } else { self.invent_dir(top, b"doubtful") };
        dir = self.invent_dir(dir, item.folder().as_bytes());
        let (above, name) = path::split(&item.name);
        for name in above.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            dir = self.invent_dir(dir, name);
        }
        self.batch.push(Step::Leaf(Leaf { wants_hash, ..Leaf::new(dir, name, body) }));
        Ok(true)
    }

    fn invent_dir(&mut self, parent: DirId, name: &[u8]) -> DirId {
        let key = (parent, name.to_vec());
        let known = self.invented.get(&key).copied();
        let id = known.unwrap_or_else(|| self.plan_dir(parent, name, None));
        self.invented.insert(key, id);
        id
    }
}
