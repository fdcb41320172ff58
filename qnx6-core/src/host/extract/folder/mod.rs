//! Writes into a folder of the host, whatever filesystem it is on.
//!
//! Every regular file arrives, or is named in an error. Nothing outside the folder is touched, and
//! no entry replaces another of the same extraction.

mod handles;
mod naming;
mod order;
mod writer;

use std::collections::HashSet;
use std::io;
use std::path::Path;

use self::naming::{Named, Parent};
use self::writer::{Attempt, Writer};
use super::ExtractOptions;
use super::batch::{Context, Destination, Lacks, Leaf, Step};
use super::content;
use super::contested::Contested;
use super::dirs::{DirId, Dirs};
use super::held::Held;
use super::names::looks_generated;
use crate::platform::{Access, Dir, Scratch};
use crate::{Error, Result, threads};

/// A destination without room for a file of this size is full.
const SMALL_FILE: u64 = 64 << 10;

#[derive(PartialEq, Eq)]
enum Origin {
    Made,
    WasThere,
}

pub(super) struct Folder {
    writer: Writer,
    overwrite: bool,
    /// Directories that were there before, and keep their attributes.
    kept: HashSet<DirId>,
}

impl Folder {
    pub fn new(path: &Path, options: &ExtractOptions) -> Result<Self> {
        let failed = |doing| move |error| Error::at_host(path, doing, error);
        let kept = path.exists().then_some(Dirs::TOP).into_iter().collect();
        std::fs::create_dir_all(path).map_err(failed("create the folder"))?;
        let top = Dir::open_top(path).map_err(failed("open it"))?;
        let writer = Writer::new(path.to_owned(), top, options);
        let folder = Self { writer, overwrite: options.overwrite, kept };
        folder.remember_names(&Dirs::new(), Dirs::TOP)?;
        Ok(folder)
    }

    fn remember_names(&self, dirs: &Dirs, id: DirId) -> Result<()> {
        let handle = self.writer.open(dirs, id)?;
        let listed = self.writer.namer.remember(Parent { id, handle: &handle });
        listed.map_err(|error| self.writer.failed(dirs, id, b"", "list it", error))
    }

    fn dir(&mut self, dirs: &mut Dirs, id: DirId) -> Result<()> {
        let dir = dirs.get(id);
        if dirs.get(dir.parent).is_left_out {
            dirs.get_mut(id).is_left_out = true;
            return Ok(());
        }
        let handle = self.writer.open(dirs, dir.parent)?;
        let parent = Parent { id: dir.parent, handle: &handle };
        // It stays private until its own mode is set, after everything in it.
        let access = if dir.metadata.is_some() { Access::Private } else { Access::Usual };
        let make = |name: &[u8]| handle.create_dir(name, access).map(|()| Origin::Made);
        let made = self.writer.namer.create(parent, &dir.name, Some(Origin::WasThere), make);
        if made.as_ref().is_err_and(|obstacle| writer::is_too_deep(dirs, dir.parent, obstacle)) {
            dirs.get_mut(id).is_left_out = true;
            return Ok(());
        }
        let Named { made: origin, substitute } =
            made.map_err(|obstacle| self.writer.obstructed(dirs, dir.parent, &dir.name, obstacle))?;
        dirs.get_mut(id).substitute = substitute;
        // Opening it here, on one thread, is faster than later on several.
        let handle = self.writer.open(dirs, id)?;
        if origin == Origin::Made {
            return Ok(());
        } else if !self.overwrite {
            self.kept.insert(id);
        } else if access == Access::Private {
            // An earlier extraction may have left it read-only. If this fails, so will a write.
            let _ = handle.make_private();
        }
        self.remember_names(dirs, id)
    }

    /// Writes a leaf while nothing else is being written, so that a lack of room is its own.
    fn leaf_alone(&self, dirs: &Dirs, leaf: &mut Leaf, context: Context<'_>) -> Result<()> {
        let Attempt::NoRoom(error) = self.writer.leaf(dirs, leaf, context)? else { return Ok(()) };
        let is_too_large = error.kind() == io::ErrorKind::FileTooLarge;
        match leaf.file().filter(|file| is_too_large || file.len() > SMALL_FILE) {
            Some(file) => leaf.outcome.rare().refusal = Some(writer::too_large(file, error)),
            None => return Err(self.writer.failed(dirs, leaf.dir, &leaf.name, "write it", error)),
        }
        Ok(())
    }

    fn leaves_together(
        &self,
        dirs: &Dirs,
        mut leaves: Vec<&mut Leaf>,
        context: Context<'_>,
    ) -> Result<()> {
        threads::share(order::groups(&mut leaves), |group| {
            if group.iter().all(|leaf| content::takes_every_core(leaf)) {
                return Ok(());
            }
            let held = Held::load(group.iter().filter_map(|leaf| leaf.file()));
            let context = Context { held: Some(&held), ..context };
            group.iter_mut().try_for_each(|leaf| self.writer.leaf(dirs, leaf, context).map(drop))
        })?;
        // The large files are left, and those that found no room while a larger one had taken it.
        leaves.retain(|leaf| leaf.file().is_some() && !leaf.outcome.is_written);
        leaves.sort_by_key(|leaf| leaf.metadata().len() > SMALL_FILE);
        leaves.into_iter().try_for_each(|leaf| self.leaf_alone(dirs, leaf, context))
    }
}

impl Destination for Folder {
    fn scratch(&self) -> Option<Scratch> {
        self.writer.open(&Dirs::new(), Dirs::TOP).ok()?.create_scratch().ok()
    }

    fn write(&mut self, dirs: &mut Dirs, steps: &mut [Step], context: Context<'_>) -> Result<()> {
        let contested = Contested::among(dirs, steps);
        let (mut together, mut further_names) = (Vec::new(), Vec::new());
        for step in steps {
            match step {
                Step::Dir(Dirs::TOP) | Step::Damage(_) => {}
                Step::Dir(id) => self.dir(dirs, *id)?,
                Step::Leaf(leaf) if dirs.get(leaf.dir).is_left_out => {
                    leaf.outcome.rare().refusal = Some(super::report::path_too_long());
                }
                Step::Leaf(leaf) => {
                    // These go one by one, so that it is always the first that keeps its name.
                    if contested.includes(leaf.dir, &leaf.name) || looks_generated(&leaf.name) {
                        self.leaf_alone(dirs, leaf, context)?;
                    } else if leaf.is_further_name {
                        further_names.push(leaf);
                    } else {
                        together.push(leaf);
                    }
                }
            }
        }
        self.leaves_together(dirs, together, context)?;
        further_names.into_iter().try_for_each(|leaf| self.leaf_alone(dirs, leaf, context))
    }

    fn finish(&mut self, dirs: &Dirs, lacking: &mut dyn FnMut(DirId, Lacks)) -> Result<()> {
        for id in
            dirs.children_first().filter(|id| !self.kept.contains(id) && !dirs.get(*id).is_left_out)
        {
            let Some(metadata) = &dirs.get(id).metadata else { continue };
            let kept =
                self.writer.open(dirs, id)?.set_own_attributes(&self.writer.wanted(metadata));
            let kept =
                kept.map_err(|error| self.writer.failed(dirs, id, b"", "examine it", error))?;
            let mut lacks = Lacks::default();
            writer::add_lacks(&mut lacks, kept);
            lacking(id, lacks);
        }
        Ok(())
    }
}
