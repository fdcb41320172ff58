//! `qnx6 cat`: the content of files, with zeros and a warning for what cannot be read.

use std::ffi::OsString;
use std::path::PathBuf;

use qnx6_core::{Escaped, File, Files, limits};

use crate::advice::advised;
use crate::console::{Console, Failure, Result};
use crate::folders::Browsing;
use crate::{numbers, outfile};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The files. With several volumes each starts with a folder, as in p5/etc/version
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// How many bytes of holes to print, beyond the volume's size
    #[arg(long, value_name = "BYTES", value_parser = numbers::parse::<u64>, default_value_t = limits::ZERO_BYTES)]
    max_zeros: u64,
    #[command(flatten)]
    reading: Browsing,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let disk = self.reading.disk(&self.image)?;
        let paths: Vec<&[u8]> = self.paths.iter().map(|path| path.as_encoded_bytes()).collect();
        let volumes = self.reading.volumes_of_files(&disk, &paths, console)?;
        // The standard handle would search every byte for newlines.
        let (mut out, unfinished) = outfile::standard_output()?;
        let capacities = volumes.iter().map(|shown| u128::from(shown.files.capacity()));
        let mut zeros_left = u128::from(self.max_zeros) + capacities.sum::<u128>();
        let mut result = Ok(());
        for path in paths {
            // A volume that is not here could not be opened, and that was reported.
            let Some((shown, inner)) =
                volumes.iter().find_map(|shown| Some((shown, shown.inner_path(path)?)))
            else {
                result = Err(Failure::Reported);
                continue;
            };
            match open(&shown.files, &inner, &mut zeros_left) {
                Ok(file) => {
                    let (losses, path) = (file.copy_to(&mut out)?, Escaped::new(path));
                    losses.error().inspect(|error| console.damage(format_args!("{path}: {error}")));
                    losses
                        .doubt()
                        .inspect(|doubt| console.note(format_args!("{path}: {}", advised(doubt))));
                }
                Err(cause) => {
                    shown.console.note(cause);
                    result = Err(Failure::Reported);
                }
            }
        }
        unfinished.keep().and(result)
    }
}

fn open(files: &Files, path: &[u8], zeros_left: &mut u128) -> std::result::Result<File, String> {
    let file = files.open_file(path).map_err(|error| advised(&error))?;
    let zeros = file.metadata().len() - file.stored_len();
    *zeros_left = zeros_left.checked_sub(zeros.into()).ok_or_else(|| {
        let advice = "use `qnx6 extract`, which keeps holes, or raise --max-zeros";
        format!("{}: its {zeros} bytes of holes pass the limit; {advice}", Escaped::new(path))
    })?;
    Ok(file)
}
