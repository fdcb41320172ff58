//! `qnx6 extract --raw`: the bytes of one partition, whatever it holds, for other tools to read.

use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;

use qnx6_core::disk::{Disk, Region};
use qnx6_core::recover;

use crate::advice::advised;
use crate::console::{Console, Failure, Result};
use crate::outfile;
use crate::select::Reading;

/// The bytes of a region that the image has. Whatever may make them incomplete is reported.
pub fn range_of(disk: &Disk, region: &Region, console: &Console) -> Range<u64> {
    disk.warnings().iter().for_each(|warning| console.damage(advised(warning)));
    let end = region.offset().saturating_add(region.size());
    if end > disk.size() {
        console.damage(format_args!(
            "the image ends {} bytes before {} does",
            end - disk.size(),
            region.place()
        ));
    }
    region.offset().min(disk.size())..end.min(disk.size())
}

/// Writes to the file `dest`, or with `-` to standard output.
pub fn copy(
    image: &Path,
    reading: &Reading,
    dest: &Path,
    force: bool,
    console: &Console,
) -> Result {
    let disk = reading.disk(image)?;
    crate::opening::check_one_image(&disk)?;
    let Some(region) = reading.select.named(&disk)? else {
        return Err(Failure::Usage(
            "--raw needs -P or --offset; `qnx6 scan` lists the partitions".into(),
        ));
    };
    let range = range_of(&disk, &region, console);
    let (file, unfinished) = match dest.as_os_str() == "-" {
        true => outfile::standard_output()?,
        false => outfile::create(dest, image, force)?,
    };
    let mut out = BufWriter::new(file);
    recover::copy_range(&disk.whole(), range, &mut out, &mut |error| {
        console.damage(advised(&error))
    })?;
    out.flush()?;
    unfinished.keep()
}
