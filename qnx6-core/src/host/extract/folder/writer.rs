//! Creates one entry of a folder, with its content and attributes.
//!
//! A file is whole, closed without an error and given its mode, or else it is removed again.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::handles::Handles;
use super::naming::{Named, Namer, Obstacle, Parent};
use crate::Property;
use crate::host::ExtractOptions;
use crate::host::extract::batch::{Body, Context, Lacks, Leaf, Outcome};
use crate::host::extract::content;
use crate::host::extract::dirs::{DirId, Dirs};
use crate::platform::{self, Dir, Kept, Owner, Wanted};
use crate::span::Span;
use crate::{Error, ErrorKind, Escaped, Metadata, Remedy, Result};

/// Every common filesystem holds a file of this size.
const ROUTINE_SIZE: u64 = u32::MAX as u64;

/// Whether an entry found room in the destination.
pub(super) enum Attempt {
    Settled,
    /// The destination is full, or the file is too large for it. Nothing of the file is left.
    NoRoom(io::Error),
}

pub(super) struct Writer {
    top: PathBuf,
    handles: Handles,
    pub namer: Namer,
    permitted_bits: u16,
    sets_owners: bool,
}

impl Writer {
    pub fn new(top: PathBuf, handle: Dir, options: &ExtractOptions) -> Self {
        Self {
            top,
            handles: Handles::new(handle),
            namer: Namer::new(options),
            permitted_bits: if options.keep_setid { 0o7777 } else { 0o1777 },
            sets_owners: platform::may_set_owners(),
        }
    }

    fn host_path(&self, dirs: &Dirs, dir: DirId, name: &[u8]) -> PathBuf {
        self.top.join(platform::path_from(&dirs.output_path(dir, name)))
    }

    pub fn failed(
        &self,
        dirs: &Dirs,
        dir: DirId,
        name: &[u8],
        doing: &str,
        error: io::Error,
    ) -> Error {
        Error::at_host(&self.host_path(dirs, dir, name), doing, error)
    }

    pub fn obstructed(&self, dirs: &Dirs, dir: DirId, name: &[u8], obstacle: Obstacle) -> Error {
        let shown = |name: &[u8]| Escaped::path(&self.host_path(dirs, dir, name)).to_string();
        match obstacle {
            Obstacle::Exists(name) => error!(AlreadyExists, "{} exists already", shown(&name))
                .with_remedy(Remedy::ReplaceFiles),
            Obstacle::InUse(name) => error!(
                AlreadyExists,
                "{} is an image or another file in use, and is not replaced; choose another folder",
                shown(&name)
            ),
            Obstacle::Refused(error) | Obstacle::Failed(error) => {
                self.failed(dirs, dir, name, "create it", error)
            }
        }
    }

    pub fn open(&self, dirs: &Dirs, id: DirId) -> Result<Arc<Dir>> {
        self.handles.get(dirs, id).map_err(|error| self.failed(dirs, id, b"", "open it", error))
    }

    pub fn leaf(&self, dirs: &Dirs, leaf: &mut Leaf, context: Context<'_>) -> Result<Attempt> {
        let handle = self.open(dirs, leaf.dir)?;
        let dir = Parent { id: leaf.dir, handle: &handle };
        if let Some(first) = leaf.first_name() {
            let first_dir = self.open(dirs, first.dir)?;
            let link = |name: &[u8]| handle.create_link(name, &first_dir, &first.output_name);
            match self.namer.create(dir, &leaf.name, None, link) {
                Ok(Named { substitute, .. }) => {
                    leaf.set_substitute(substitute);
                    leaf.set_linked();
                    return Ok(Attempt::Settled);
                }
                Err(Obstacle::Refused(_) | Obstacle::Failed(_)) => {
                    leaf.outcome.lacks.add(Property::HardLink)
                }
                Err(obstacle) => return Err(self.obstructed(dirs, leaf.dir, &leaf.name, obstacle)),
            }
        }
        if leaf.file().is_none() {
            self.node(dirs, dir, leaf).map(|()| Attempt::Settled)
        } else if leaf.may_copy(context) {
            self.file(dirs, dir, leaf, context)
        } else {
            Ok(Attempt::Settled)
        }
    }

    /// Makes a symbolic link, a FIFO or a socket, if the destination has such things.
    fn node(&self, dirs: &Dirs, dir: Parent<'_>, leaf: &mut Leaf) -> Result<()> {
        let made = self.namer.create(dir, &leaf.name, None, |name| match &leaf.body {
            Body::Symlink { target, .. } => dir.handle.create_symlink(name, target),
            _ => dir.handle.create_special(name, leaf.metadata().file_type()),
        });
        match made {
            Ok(Named { substitute, .. }) => leaf.set_substitute(substitute),
            Err(Obstacle::Refused(_)) => {
                leaf.outcome = Outcome::default();
                let lack =
                    if leaf.target().is_some() { Property::Symlink } else { Property::Special };
                leaf.outcome.lacks.add(lack);
                return Ok(());
            }
            Err(obstacle) => return Err(self.obstructed(dirs, dir.id, &leaf.name, obstacle)),
        }
        let name = leaf.output_name();
        let kept = dir.handle.set_attributes_of(name, &self.wanted(leaf.metadata()));
        let kept = kept.map_err(|error| self.failed(dirs, dir.id, name, "examine it", error))?;
        add_lacks(&mut leaf.outcome.lacks, kept);
        leaf.set_written();
        Ok(())
    }

    fn file(
        &self,
        dirs: &Dirs,
        dir: Parent<'_>,
        leaf: &mut Leaf,
        context: Context<'_>,
    ) -> Result<Attempt> {
        let out =
            match self.namer.create(dir, &leaf.name, None, |name| dir.handle.create_file(name)) {
                Ok(Named { made, substitute }) => {
                    leaf.set_substitute(substitute);
                    made
                }
                Err(obstacle) if is_too_deep(dirs, dir.id, &obstacle) => {
                    leaf.outcome.rare().refusal =
                        Some(crate::host::extract::report::path_too_long());
                    return Ok(Attempt::Settled);
                }
                Err(Obstacle::Failed(error)) if lacks_room(&error) => {
                    return Ok(Attempt::NoRoom(error));
                }
                Err(obstacle) => return Err(self.obstructed(dirs, dir.id, &leaf.name, obstacle)),
            };
        let Err(error) = self.fill(out, leaf, context) else {
            leaf.set_written();
            return Ok(Attempt::Settled);
        };
        // A file that stopped halfway must be removed, or it would look complete.
        let name = leaf.output_name();
        if dir.handle.remove_file(name).is_err() {
            return Err(self.failed(
                dirs,
                dir.id,
                name,
                "write it, or remove what was written",
                error,
            ));
        } else if !lacks_room(&error) {
            return Err(self.failed(dirs, dir.id, name, "write it", error));
        }
        leaf.outcome = Outcome::default();
        Ok(Attempt::NoRoom(error))
    }

    fn fill(&self, out: File, leaf: &mut Leaf, context: Context<'_>) -> io::Result<()> {
        let mut unwritten = Span::between(0, leaf.metadata().len());
        if unwritten.end() > ROUTINE_SIZE {
            // Set the length first, so that a file that is too large fails before it is copied.
            platform::allow_holes(&out);
            let too_large = |error| io::Error::new(io::ErrorKind::FileTooLarge, error);
            out.set_len(unwritten.end()).map_err(too_large)?;
        }
        content::copy_to_host(leaf, context, &mut |offset, bytes| {
            if offset > unwritten.start() {
                platform::allow_holes(&out);
            }
            platform::write_all_at(&out, bytes, offset).map_err(plainly)?;
            unwritten = unwritten.after(offset).skip(bytes.len() as u64);
            Ok(())
        })?;
        if let Some(last) = unwritten.last() {
            platform::allow_holes(&out);
            // Not every driver can lengthen a file without writing to it.
            out.set_len(unwritten.end()).or_else(|_| platform::write_all_at(&out, &[0], last))?;
        }
        let kept = platform::set_attributes(&out, &self.wanted(leaf.metadata()))?;
        add_lacks(&mut leaf.outcome.lacks, kept);
        platform::close(out)
    }

    pub fn wanted(&self, metadata: &Metadata) -> Wanted {
        let permissions = metadata.permissions() & self.permitted_bits;
        Wanted {
            owner: self.sets_owners.then(|| Owner { uid: metadata.uid(), gid: metadata.gid() }),
            permissions: (!metadata.is_symlink()).then_some(permissions),
            accessed: metadata.accessed(),
            modified: metadata.modified(),
        }
    }
}

/// Whether even the shortest name was refused at a depth where paths end on some systems.
pub(super) fn is_too_deep(dirs: &Dirs, dir: DirId, obstacle: &Obstacle) -> bool {
    const SHORTEST_LIMIT: usize = 200;
    let Obstacle::Refused(error) = obstacle else { return false };
    match error.kind() {
        io::ErrorKind::InvalidFilename | io::ErrorKind::AlreadyExists => true,
        io::ErrorKind::PermissionDenied => false,
        _ => dirs.output_path(dir, b"").len() > SHORTEST_LIMIT,
    }
}

/// fusefat reports a full disk as a denied permission, which an open file cannot otherwise get.
fn plainly(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => io::Error::new(io::ErrorKind::StorageFull, error),
        _ => error,
    }
}

fn lacks_room(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), FileTooLarge | QuotaExceeded | StorageFull)
}

pub(super) fn add_lacks(lacks: &mut Lacks, kept: Kept) {
    let attributes = [
        (kept.owner, Property::Owner),
        (kept.permissions, Property::Mode),
        (kept.time, Property::Time),
    ];
    for (_, lack) in attributes.into_iter().filter(|(is_kept, _)| !is_kept) {
        lacks.add(lack);
    }
}

/// Why a file is left out for which there is no room even when nothing else is being written.
pub(super) fn too_large(file: &crate::File, error: io::Error) -> Error {
    let len = file.len();
    let cause = format_args!("it is left out: the destination cannot hold a file of {len} bytes");
    // Only holes make a file larger than its volume, and no host has a size of 64 bits.
    let can_be_true = len <= file.files.capacity()
        || (file.files.usage().allows_holes && i64::try_from(len).is_ok());
    let kind = if can_be_true { ErrorKind::NoSpace } else { ErrorKind::LimitExceeded };
    Error::caused(kind, cause, error)
}
