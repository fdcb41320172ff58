//! Opens the volume that a writing command changes.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use qnx6_core::device::{Device, WritableDevice};
use qnx6_core::disk::{Disk, Region};
use qnx6_core::write::Editor;

use crate::console::{Console, Result};
use crate::numbers;
use crate::select::Select;
use crate::undoable::{Subject, Undoable};

/// The choices of a command that writes.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Writing {
    #[command(flatten)]
    pub undoable: Undoable,
    #[command(flatten)]
    pub select: Select,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Write,
    /// As `Write`, but sectors that stay unreadable are reported and do not stop it.
    Repair,
    /// The image is opened read-only, and changes stay in memory.
    Rehearse,
}

impl Access {
    pub fn of(is_dry_run: bool) -> Self {
        if is_dry_run { Self::Rehearse } else { Self::Write }
    }
}

/// A disk, and the volume on it that may be changed.
pub struct Opened {
    /// `None` in a dry run.
    pub device: Option<Arc<dyn WritableDevice>>,
    pub disk: Disk,
    pub region: Region,
    /// Whether the first name of each path chose the volume.
    pub is_chosen_by_folder: bool,
}

impl Writing {
    pub fn open(&self, image: &Path, access: Access, console: &Console) -> Result<Opened> {
        self.open_for(image, access, &[], console)
    }

    /// As [`Self::open`]. Among several volumes, `paths` choose the one whose folder they start with.
    pub fn open_for(
        &self,
        image: &Path,
        access: Access,
        paths: &[&OsStr],
        console: &Console,
    ) -> Result<Opened> {
        let options = self.select.disk_options();
        let (device, disk) = match access {
            Access::Write | Access::Repair => {
                options.open_for_editing(image).map(|(device, disk)| (Some(device), disk))?
            }
            Access::Rehearse => (None, options.open_for_rehearsal(image)?),
        };
        let region = self.select.region_to_write(&disk, paths, console);
        // A failed read is the likelier cause of whatever else went wrong.
        if access != Access::Repair {
            disk.check_reads()?;
        }
        let (region, is_chosen_by_folder) = region?;
        if access != Access::Repair {
            disk.check_writable(&region)?;
        } else if let Some(failure) = disk.check_writable_despite(&region, 0..disk.size())? {
            console.note(format_args!("{failure}; going on without it"));
        }
        Ok(Opened { device, disk, region, is_chosen_by_folder })
    }

    /// Runs `work` on the chosen volume, with an undo file if one was asked for.
    pub fn edit<T>(
        &self,
        image: &Path,
        access: Access,
        console: &Console,
        work: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        self.edit_opened(self.open(image, access, console)?, access, console, |mut editor| {
            work(&mut editor)
        })
    }

    /// As [`Self::edit`], on a volume that is chosen already.
    pub fn edit_opened<T>(
        &self,
        opened: Opened,
        access: Access,
        console: &Console,
        work: impl FnOnce(Editor) -> Result<T>,
    ) -> Result<T> {
        let Opened { device, disk, region, .. } = opened;
        let Some(device) = device else {
            return work(self.prepare(Editor::for_rehearsal(disk.device(&region)), console)?);
        };
        let volume = region.offset()..region.offset() + disk.device(&region).size();
        let subject = if access == Access::Repair {
            Subject::Repaired(volume)
        } else {
            Subject::Range(volume)
        };
        self.undoable.record(device, subject, console, |device| {
            work(self.prepare(Editor::from_device(region.window(device)), console)?)
        })
    }

    pub fn prepare(&self, editor: Editor, console: &Console) -> Result<Editor> {
        let editor = editor.mmi(self.select.mmi).on_progress(console.follower());
        Ok(numbers::source_date()?.into_iter().fold(editor, Editor::time))
    }
}
