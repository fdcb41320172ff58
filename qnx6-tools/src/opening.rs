//! Opens the image of a reading command: a file, standard input, or a member of either.

use std::io::{IsTerminal, Read, Stdin};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use qnx6_core::disk::{BadMap, Disk, DiskOptions, Opener};

use crate::console::{Console, Failure, Result};

/// The flags that say what to read along with the image, or from it.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Opening {
    /// One image of an archive, by its path there
    #[arg(long, value_name = "NAME")]
    pub member: Option<String>,
    /// The backing file or parent of an overlay; repeat it for a chain
    #[arg(long, value_name = "FILE")]
    pub parent: Vec<PathBuf>,
    /// A GNU ddrescue map: what it does not mark as finished is unreadable
    #[arg(long, value_name = "FILE")]
    pub bad_map: Option<PathBuf>,
}

impl Opening {
    pub fn opener(&self, options: DiskOptions) -> Result<Opener> {
        let opener = self.member.iter().fold(Opener::new(options), Opener::member);
        let opener = self.parent.iter().fold(opener, Opener::parent);
        let bad_map = self.bad_map.as_deref().map(read_bad_map).transpose()?;
        Ok(bad_map.into_iter().fold(opener, Opener::bad_map))
    }

    pub fn open(&self, options: DiskOptions, image: &Path) -> Result<Disk> {
        let progress = Console::new(image);
        let opener = self.opener(options)?.on_progress(progress.follower());
        let disk = match standard_input(image)? {
            Some(stdin) if stdin.is_terminal() => {
                return Err(Failure::Usage(
                    "an image is not read from a terminal; pipe it in".into(),
                ));
            }
            Some(stdin) => {
                crate::platform::reserve_standard_input();
                opener.open_stream(stdin)
            }
            None => opener.open(image),
        };
        progress.end_progress();
        let disk = disk?;
        for image in disk.images() {
            image.notes().iter().for_each(|note| console_for(image, &disk, &progress).note(note));
        }
        Ok(disk)
    }
}

/// Standard input, if the path is `-`. A second reader would find it empty, and so is refused.
pub fn standard_input(path: &Path) -> Result<Option<Stdin>> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if path.as_os_str() != "-" {
        return Ok(None);
    } else if IS_TAKEN.swap(true, Ordering::Relaxed) {
        return Err(Failure::Usage("standard input can be read only once".into()));
    }
    Ok(Some(std::io::stdin()))
}

/// Refuses an archive of several images, for a command that works on one.
pub fn check_one_image(disk: &Disk) -> Result {
    check_one_image_for("--member", disk)
}

/// As [`check_one_image`], where another flag chooses the member.
pub fn check_one_image_for(flag: &str, disk: &Disk) -> Result {
    let choice = |member: &Disk| {
        let (name, size) = (member.member().unwrap_or_default(), crate::show::size(member.size()));
        format!("\n  {flag} {name}  ({size})")
    };
    let (count, choices) = (disk.members().len(), disk.members().iter().map(choice));
    let choices: String = choices.collect();
    match count {
        0 => Ok(()),
        _ => Err(Failure::Usage(format!("it has {count} images; choose one with{choices}"))),
    }
}

/// The console for one of a disk's [images](Disk::images). It names the member if there are several.
pub fn console_for(image: &Disk, disk: &Disk, console: &Console) -> Console {
    match image.member().filter(|_| !disk.members().is_empty()) {
        Some(member) => console.within(member),
        None => console.clone(),
    }
}

/// Reports what is wrong with an archive of several images as a whole.
pub fn warn_of_archive(disk: &Disk, console: &Console) {
    if !disk.members().is_empty() {
        disk.warnings().iter().for_each(|warning| console.damage(crate::advice::advised(warning)));
    }
}

fn read_bad_map(path: &Path) -> Result<BadMap> {
    const MOST_BYTES: u64 = 64 << 20;
    let failed =
        |error: &dyn std::fmt::Display| Failure::at_host(path, "use it as a ddrescue map", error);
    let mut text = Vec::new();
    let file = std::fs::File::open(path).map_err(|error| failed(&error))?;
    let read = (&file).take(MOST_BYTES).read_to_end(&mut text);
    // No output replaces a file that is locked, so the lock is held to the end of the run.
    if file.try_lock_shared().is_ok() {
        std::mem::forget(file);
    }
    if read.map_err(|error| failed(&error))? as u64 == MOST_BYTES {
        return Err(failed(&"it has 64 MiB or more"));
    }
    BadMap::parse(&text).map_err(|error| failed(&error))
}
