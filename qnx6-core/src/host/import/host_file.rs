//! The entries of the host's folders, in an order that is the same on every host.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::platform::{self, Attributes, FileId, Identity};
use crate::{Error, Escaped, FileType, Result};

/// A file, a link or a folder of the host.
pub(super) struct HostFile {
    pub path: PathBuf,
    pub metadata: fs::Metadata,
    pub id: FileId,
    pub has_other_names: bool,
}

impl HostFile {
    pub fn new(path: PathBuf, metadata: std::io::Result<fs::Metadata>) -> Result<Self> {
        let failed = |error| Error::at_host(&path, "read it", error);
        let metadata = metadata.map_err(failed)?;
        let Identity { id, has_other_names } =
            platform::identify(&path, &metadata).map_err(failed)?;
        Ok(Self { path, metadata, id, has_other_names })
    }

    pub fn failed(&self, error: std::io::Error) -> Error {
        Error::at_host(&self.path, "read it", error)
    }

    pub fn shown(&self) -> &[u8] {
        self.path.as_os_str().as_encoded_bytes()
    }

    pub fn attributes(&self) -> Result<Attributes> {
        platform::attributes_of(&self.path, &self.metadata).map_err(|error| self.failed(error))
    }

    /// `None` for a device or a socket, which a volume cannot hold.
    pub fn file_type(&self) -> Option<FileType> {
        let metadata = &self.metadata;
        let types = [
            (metadata.is_dir(), FileType::Directory),
            (metadata.is_file(), FileType::File),
            (metadata.is_symlink(), FileType::Symlink),
            (platform::is_fifo(metadata), FileType::Fifo),
        ];
        types.into_iter().find_map(|(is_it, file_type)| is_it.then_some(file_type))
    }

    pub fn open(&self) -> Result<fs::File> {
        fs::File::open(&self.path).map_err(|error| self.failed(error))
    }

    /// Fails if an open file goes on after its stated length was read.
    pub fn check_ends(&self, file: &mut fs::File) -> Result<()> {
        if file.read(&mut [0]).map_err(|error| self.failed(error))? > 0 {
            fail!(
                Io,
                "{} is longer than its stated {} bytes; copy it to a plain file first",
                Escaped::path(&self.path),
                self.metadata.len()
            );
        }
        Ok(())
    }

    pub fn link_target(&self) -> Result<Vec<u8>> {
        platform::link_target(&self.path).map_err(|error| self.failed(error))
    }

    /// `/dev/stdin` and `<(command)` are links to a stream, and their content is what was meant.
    pub fn is_stream(&self) -> bool {
        let metadata = &self.metadata;
        if metadata.is_symlink() {
            ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|top| self.path.starts_with(top))
        } else {
            !(metadata.is_dir() || metadata.is_file() || platform::is_fifo(metadata))
        }
    }
}

pub(super) struct Child {
    pub name: Vec<u8>,
    pub entry: HostFile,
}

pub(super) fn children(dir: &Path) -> Result<Vec<Child>> {
    let failed = |error| Error::at_host(dir, "list it", error);
    let mut children = Vec::new();
    for listed in dir.read_dir().map_err(failed)? {
        let listed = listed.map_err(failed)?;
        let path = platform::path_of_entry(dir, &listed).map_err(failed)?;
        let metadata = platform::metadata_of_entry(&path, &listed);
        let entry = HostFile::new(path, metadata)?;
        children.push(Child { name: listed.file_name().into_encoded_bytes(), entry });
    }
    children.sort_unstable_by(|left, right| left.name.cmp(&right.name));
    Ok(children)
}
