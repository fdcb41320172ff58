//! `--undo FILE`, which every writing command takes.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use qnx6_core::Escaped;
use qnx6_core::device::{FileDevice, WritableDevice};
use qnx6_core::undo::{self, Recorder};

use crate::console::{Console, Failure, Result};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = None)]
pub struct Undoable {
    /// Save what is overwritten in this new file, for `qnx6 undo`
    #[arg(long, value_name = "FILE")]
    pub undo: Option<PathBuf>,
}

/// What a command is about to change.
pub enum Subject {
    /// This part of an image.
    Range(Range<u64>),
    /// This part of an image, which is being repaired and may have bad sectors.
    Repaired(Range<u64>),
    /// An image that the command has just created.
    NewFile,
}

impl Undoable {
    /// Runs `work` on the image. The undo file is removed again if it fails before any write.
    pub fn record<T>(
        &self,
        image: Arc<dyn WritableDevice>,
        subject: Subject,
        console: &Console,
        work: impl FnOnce(Arc<dyn WritableDevice>) -> Result<T>,
    ) -> Result<T> {
        let Some(path) = &self.undo else { return work(image) };
        let (file, name) = (create(path)?, Escaped::path(path));
        let is_new_file = matches!(subject, Subject::NewFile);
        let started = match subject {
            Subject::Range(volume) => Recorder::new(image, file, volume),
            Subject::Repaired(volume) => Recorder::despite_bad_sectors(image, file, volume),
            Subject::NewFile => Recorder::for_new_file(image, file),
        };
        let mut has_written = false;
        let result = started.map(Arc::new).map_err(Failure::from).and_then(|recorder| {
            let result = work(Arc::<Recorder>::clone(&recorder));
            has_written = recorder.has_written();
            if let bytes @ 1.. = recorder.unreadable_bytes() {
                console.note(format_args!(
                    "{bytes} bytes cannot be read, so {name} lacks them and `qnx6 undo` cannot give them back"
                ));
            }
            result.and_then(|value| Ok(recorder.finish().map(|()| value)?))
        });
        // An image that could not be made is removed, so there is nothing to give back.
        if result.is_err() && has_written && !is_new_file {
            console.note(format_args!("`qnx6 undo` with {name} gives the image back"));
        } else if result.is_err()
            && let Err(error) = std::fs::remove_file(path)
        {
            console.note(format_args!("{name}: cannot remove it: {error}"));
        }
        result
    }
}

fn create(path: &Path) -> Result<FileDevice> {
    if path.as_os_str() == "-" {
        return Err(Failure::Usage("an undo file must be a file, not standard output".into()));
    }
    Ok(undo::create_file(path)?)
}
