//! Finds each entry a name that the destination accepts, by its answers alone.
//!
//! Only what was there before the extraction can be replaced, under its name as the destination lists it.
//! Any other name that turns out to be taken belongs to a sibling that the destination cannot tell
//! apart, such as `README` from `readme`, and the entry gets a substitute.

use std::collections::HashSet;
use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Mutex;

use qnx6_storage::container::host::Overlays;

use crate::bytes::lock;
use crate::host::ExtractOptions;
use crate::host::extract::dirs::DirId;
use crate::host::extract::names::{Candidates, respellings, trimmed};
use crate::platform::{self, Dir, FileId, Found, OpenFiles};

/// An open directory of the output.
#[derive(Clone, Copy)]
pub(super) struct Parent<'a> {
    pub id: DirId,
    pub handle: &'a Dir,
}

/// Why an entry was not made.
pub(super) enum Obstacle {
    /// This name was there before, and nothing is to be replaced.
    Exists(Box<[u8]>),
    /// This name is the image, or some other file that must stay.
    InUse(Box<[u8]>),
    /// The destination refuses it under every name.
    Refused(io::Error),
    Failed(io::Error),
}

impl From<io::Error> for Obstacle {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Named<T> {
    pub made: T,
    pub substitute: Option<Box<[u8]>>,
}

pub(super) struct Namer {
    overwrite: bool,
    protected: Vec<FileId>,
    open_files: OpenFiles,
    /// The names that were there before and have not been met yet, each hashed with its directory.
    earlier: Mutex<HashSet<u64>>,
    /// Those of them that are the base of an overlay beside them, hashed in the same way.
    bases: Mutex<HashSet<u64>>,
    hasher: RandomState,
}

impl Namer {
    pub fn new(options: &ExtractOptions) -> Self {
        Self {
            overwrite: options.overwrite,
            // A file that is not there needs no protection.
            protected: options.protected.iter().flat_map(|path| FileId::at(path)).collect(),
            open_files: OpenFiles::now(),
            earlier: Mutex::default(),
            bases: Mutex::default(),
            hasher: RandomState::new(),
        }
    }

    /// Notes the names in a directory that was there before. Call it before writing there.
    pub fn remember(&self, dir: Parent<'_>) -> io::Result<()> {
        if self.overwrite
            && let Some(path) = dir.handle.current_path()
        {
            let bases = Overlays::in_folder(&path)?.bases()?;
            let hash = |name: &OsString| self.hasher.hash_one((dir.id, name.as_encoded_bytes()));
            lock(&self.bases).extend(bases.iter().map(hash));
        }
        let mut earlier = lock(&self.earlier);
        dir.handle.list(&mut |name| {
            earlier.insert(self.hasher.hash_one((dir.id, name)));
        })
    }

    /// Whether a name was there before. From now on it counts as this extraction's.
    fn take_over(&self, dir: DirId, name: &[u8]) -> bool {
        let mut earlier = lock(&self.earlier);
        !earlier.is_empty() && earlier.remove(&self.hasher.hash_one((dir, name)))
    }

    /// Runs `make`, which must fail if the name exists, until it is content with a name. So nothing
    /// is ever written through a link. Where a folder of that name was there before, `merge` may
    /// accept it instead.
    pub fn create<T>(
        &self,
        dir: Parent<'_>,
        name: &[u8],
        mut merge: Option<T>,
        mut make: impl FnMut(&[u8]) -> io::Result<T>,
    ) -> Result<Named<T>, Obstacle> {
        let mut candidates = Candidates::new(name);
        let mut first_error = None;
        // What was there before and is in the way of the current name, where it is spelled otherwise.
        let mut respelled: Option<Vec<u8>> = None;
        loop {
            let name = candidates.current();
            let same = || self.take_over(dir.id, name).then(|| name.to_vec());
            if let Some(old) = respelled.take().or_else(same) {
                let found = dir.handle.find(&old)?;
                if let Some(made) = merge.take_if(|_| found == Found::Folder) {
                    return Ok(Named { made, substitute: candidates.into_substitute() });
                }
                self.clear(dir, &old, found)?;
            }
            let error = match make_exactly(dir.handle, name, &mut make) {
                Ok(made) => return Ok(Named { made, substitute: candidates.into_substitute() }),
                Err(error) => error,
            };
            let has_another = match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    respelled = respellings(name).find(|old| self.take_over(dir.id, old));
                    respelled.is_some() || candidates.after_clash()
                }
                io::ErrorKind::Unsupported => false,
                io::ErrorKind::InvalidFilename => candidates.after_refusal(),
                _ if platform::may_refuse_name(&error) => candidates.after_refusal(),
                _ => return Err(Obstacle::Failed(error)),
            };
            let error = first_error.take().unwrap_or(error);
            if !has_another {
                return Err(Obstacle::Refused(error));
            }
            first_error = Some(error);
        }
    }

    /// Removes what was there before, if that is allowed.
    fn clear(&self, dir: Parent<'_>, name: &[u8], found: Found) -> Result<(), Obstacle> {
        let is_base = lock(&self.bases).contains(&self.hasher.hash_one((dir.id, name)));
        if is_base || (found == Found::File && self.is_in_use(dir.handle, name)) {
            Err(Obstacle::InUse(name.into()))
        } else if self.overwrite {
            Ok(dir.handle.remove_file(name)?)
        } else {
            Err(Obstacle::Exists(name.into()))
        }
    }

    /// A file that cannot even be opened is no image that is being read.
    fn is_in_use(&self, dir: &Dir, name: &[u8]) -> bool {
        let is_ours = |file| {
            FileId::of(&file).is_ok_and(|id| self.protected.contains(&id))
                || self.open_files.may_include(&file)
        };
        dir.open_file(name).is_ok_and(is_ours) || dir.is_locked(name)
    }
}

/// Some filesystems drop a name's final dots and spaces without a word. That counts as a refusal.
fn make_exactly<T>(
    dir: &Dir,
    name: &[u8],
    make: &mut impl FnMut(&[u8]) -> io::Result<T>,
) -> io::Result<T> {
    let absent_twin = trimmed(name).filter(|twin| dir.find(twin).is_err());
    let made = make(name)?;
    let Some(Ok(found)) = absent_twin.map(|twin| dir.find(twin)) else { return Ok(made) };
    drop(made);
    if found == Found::Folder { dir.remove_dir(name) } else { dir.remove_file(name) }?;
    Err(io::ErrorKind::InvalidFilename.into())
}
