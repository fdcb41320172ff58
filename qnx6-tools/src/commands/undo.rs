//! `qnx6 undo`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use qnx6_core::device::{FileDevice, WritableDevice};
use qnx6_core::{ErrorKind, Escaped, disk, undo};

use crate::console::{Console, Failure, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The image that was changed
    pub image: PathBuf,
    /// The file that --undo wrote
    file: PathBuf,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let (name, file_name) = (Escaped::path(&self.image), Escaped::path(&self.file));
        // It is written to only to mark that an undo is under way.
        let file = FileDevice::open_writable(&self.file).or_else(|error| match error.kind() {
            ErrorKind::Busy => Err(error),
            _ => FileDevice::open(&self.file),
        });
        let file = file.map_err(|error| Failure::Failed(format!("{file_name}: {error}")))?;
        let undone = undo::undo(&*self.open_image()?, &file)?;
        if let bytes @ 1.. = undone.lost_bytes() {
            console.damage(format_args!(
                "{bytes} bytes were unreadable when they were overwritten; they now hold the text UNREADABLESECTOR"
            ));
        }
        let outcome = if undone.was_new_file() {
            // The name may be a link to the file that was created.
            self.image
                .canonicalize()
                .and_then(std::fs::remove_file)
                .map_err(|error| Failure::at_host(&self.image, "remove it", error))?;
            "removed, as the command had created it"
        } else if undone.has_changed() {
            "undone"
        } else {
            "it is as it was already; nothing was written"
        };
        Ok(writeln!(std::io::stdout(), "{name}: {outcome}")?)
    }

    /// `mkfs --force` can overwrite a container, and a cut undo can leave half of it again.
    fn open_image(&self) -> Result<Arc<dyn WritableDevice>> {
        Ok(match disk::open_writable(&self.image) {
            Err(error) if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::Io) => {
                disk::check_childless(&self.image)?;
                Arc::new(FileDevice::open_writable(&self.image)?)
            }
            opened => opened?,
        })
    }
}
