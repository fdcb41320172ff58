//! Where `extract` and `recover` write: a folder, a tar or a zip, and lists beside it.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;

use qnx6_core::host::{ExtractOptions, Extractor, Notice};

use crate::console::{Console, Failure, Result};
use crate::outfile::{self, Unfinished};

/// The flags that choose an archive instead of a folder.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Archive {
    /// Write a tar, which keeps every name, owner and mode
    #[arg(long)]
    tar: bool,
    /// Write a zip, with times and modes
    #[arg(long, conflicts_with = "tar")]
    zip: bool,
}

/// The files that one run writes, which stay only if all are completed.
pub struct Destination<'a> {
    pub image: &'a Path,
    /// The folder or the archive. For an archive, `-` is standard output.
    pub path: &'a Path,
    pub archive: Archive,
    pub force: bool,
    /// The manifest and the list of checksums.
    pub lists: Vec<&'a Path>,
    pub unfinished: Vec<Unfinished>,
}

impl Destination<'_> {
    fn is_archive(&self) -> bool {
        self.archive.tar || self.archive.zip
    }

    pub fn is_standard_output(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    /// Refuses or notes a likely mistake. `rival` names a flag that wants standard output too.
    pub fn check_usage(&self, rival: Option<&str>, console: &Console) -> Result {
        match self.path.extension().and_then(|extension| extension.to_str()) {
            Some(kind @ ("tar" | "zip")) if !self.is_archive() => {
                console.note(format_args!("DEST becomes a folder; --{kind} writes a {kind}"));
            }
            Some("gz" | "tgz" | "xz" | "bz2" | "zst") if self.archive.tar => {
                console.note("the tar is not compressed; give - as DEST, and pipe it");
            }
            _ => {}
        }
        let mistake = if !self.is_standard_output() {
            return Ok(());
        } else if !self.is_archive() {
            "only an archive can go to standard output; add --tar or --zip".into()
        } else if let Some(rival) = rival {
            format!("the archive and {rival} cannot share standard output; name a file for one")
        } else if io::stdout().is_terminal() {
            "an archive is not written to a terminal; redirect it".into()
        } else {
            return Ok(());
        };
        Err(Failure::Usage(mistake))
    }

    /// Checks every file before any is created, and makes the folder if a list lies in it.
    pub fn prepare(&self) -> Result {
        let archive = Some(self.path).filter(|_| self.is_archive() && !self.is_standard_output());
        for path in self.lists.iter().copied().chain(archive) {
            outfile::check(path, self.image, self.force)?;
        }
        if !self.is_archive() && self.lists.iter().any(|list| list.parent() == Some(self.path)) {
            std::fs::create_dir_all(self.path)
                .map_err(|error| Failure::at_host(self.path, "create the folder", error))?;
        }
        Ok(())
    }

    /// With no path, it is standard output.
    pub fn create(&mut self, path: Option<&Path>) -> Result<Arc<File>> {
        let (file, unfinished) = match path {
            Some(path) => outfile::create(path, self.image, self.force)?,
            None => outfile::standard_output()?,
        };
        self.unfinished.push(unfinished);
        Ok(file)
    }

    pub fn extractor(
        &mut self,
        options: ExtractOptions,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Result<Extractor<'static>> {
        let options = options.overwrite(self.force).protect(self.image);
        let options = self.lists.iter().fold(options, ExtractOptions::protect);
        if !self.is_archive() {
            return Ok(options.to_folder(self.path, observer)?);
        }
        let out = self.create(Some(self.path).filter(|_| !self.is_standard_output()))?;
        Ok(match self.archive.zip {
            true => options.to_zip(out, observer),
            false => options.to_tar(out, observer),
        })
    }

    pub fn keep(self) -> Result {
        Unfinished::keep_all(self.unfinished)
    }
}
