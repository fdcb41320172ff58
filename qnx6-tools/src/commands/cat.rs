//! `qnx6 cat`.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use qnx6_core::{Escaped, limits};

use crate::console::{Console, Failure, Result};
use crate::numbers;
use crate::select::ReadingSnapshot;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The files in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// How many bytes of holes to print, beyond the volume's size
    #[arg(long, value_name = "BYTES", value_parser = numbers::parse::<u64>, default_value_t = limits::ZERO_BYTES)]
    max_zeros: u64,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = self.reading.volume(&self.image, console)?;
        // The standard handle would search every byte for newlines.
        let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let mut zeros_left = self.max_zeros.saturating_add(volume.capacity());
        let mut result = Ok(());
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            let shown = Escaped::new(path);
            let opened =
                volume.open_file(path).map_err(|error| error.to_string()).and_then(|file| {
                    let zeros = file.metadata().len() - file.stored_len();
                    let advice = "use `qnx6 extract`, which keeps holes, or raise --max-zeros";
                    let refusal =
                        || format!("{shown}: its {zeros} bytes of holes pass the limit; {advice}");
                    zeros_left = zeros_left.checked_sub(zeros).ok_or_else(refusal)?;
                    Ok(file)
                });
            match opened {
                Ok(file) => {
                    let losses = file.copy_to(&mut out)?;
                    losses
                        .error()
                        .inspect(|error| console.damage(format_args!("{shown}: {error}")));
                    losses.doubt().inspect(|doubt| {
                        console.note(format_args!("{shown}: {}", crate::advice::advised(doubt)))
                    });
                }
                Err(cause) => {
                    console.note(cause);
                    result = Err(Failure::Reported);
                }
            }
        }
        result
    }
}
