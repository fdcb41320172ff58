//! Plans the extraction of what was recovered. Whatever is not known to be whole goes to a folder
//! of its own.

use super::Extractor;
use super::batch::{Body, Leaf, Step};
use super::dirs::{DirId, Dirs};
use crate::read::path;
use crate::recover::{Item, Source, Verdict};
use crate::{FileType, Result};

const SYMLINK_MODE: u16 = 0o120_777;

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
        let mut counts = Vec::new();
        for item in items {
            if self.batch.is_full() {
                self.flush(&mut note_path)?;
            }
            let planned = self.plan_item(top, item);
            counts.push(self.survive(planned)?.unwrap_or(0));
        }
        self.flush(&mut note_path)?;
        let mut output_paths = output_paths.into_iter();
        let own_path = |count| output_paths.by_ref().take(count).last().flatten();
        Ok(counts.into_iter().map(own_path).collect())
    }

    /// Returns how many entries there are to write. The last is the item itself.
    fn plan_item(&mut self, top: DirId, item: &Item) -> Result<usize> {
        let is_whole = item.verdict == Verdict::Free;
        let Some(file) = item.file.as_ref().filter(|file| is_whole || file.stored_len() > 0) else {
            return Ok(0);
        };
        let (metadata, at_item) = (item.metadata, |error: crate::Error| error.at(&item.name));
        let body = match metadata.file_type() {
            FileType::File => Body::File(file.clone()),
            FileType::Symlink if is_whole => {
                let target = file.files.filesystem().link_target(&metadata).map_err(at_item)?;
                Body::Symlink { metadata, target: target.into() }
            }
            _ => return Ok(0),
        };
        let wants_hash = metadata.is_file() && self.admit_holes(file, &item.name)?;

        let mut dir = if is_whole { top } else { self.invent_dir(top, b"doubtful") };
        dir = self.invent_dir(dir, item.folder().as_bytes());
        let (above, name) = path::split(&item.name);
        for name in above.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            dir = self.invent_dir(dir, name);
        }
        // Scripts know an unnamed file as `inode-12`, so in a folder that name leads to it too.
        let has_alias = self.is_folder
            && metadata.is_file()
            && !item.has_name()
            && item.source != Source::PointerBlock;
        let alias = name.rsplitn(2, |&byte| byte == b'.').nth(1).filter(|_| has_alias);
        if let Some(alias) = alias {
            let mut link = metadata;
            link.record.mode = SYMLINK_MODE;
            let body = match cfg!(unix) {
                true => Body::Symlink { metadata: link, target: name.into() },
                false => Body::File(file.clone()),
            };
            self.batch.push(Step::Leaf(Leaf::new(dir, alias, body)));
        }
        self.batch.push(Step::Leaf(Leaf { wants_hash, ..Leaf::new(dir, name, body) }));
        Ok(if alias.is_some() { 2 } else { 1 })
    }

    fn invent_dir(&mut self, parent: DirId, name: &[u8]) -> DirId {
        let key = (parent, name.to_vec());
        let known = self.invented.get(&key).copied();
        let id = known.unwrap_or_else(|| self.plan_dir(parent, name, None));
        self.invented.insert(key, id);
        id
    }
}
