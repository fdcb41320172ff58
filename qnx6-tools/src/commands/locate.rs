//! `qnx6 locate`: says whose the bytes at some offsets are.

use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};

use qnx6_core::Escaped;

use crate::console::{Console, Failure, Result};
use crate::evidence::Evidence;
use crate::folders::Scope;
use crate::output::{Format, Output};
use crate::owners::{self, Owners};
use crate::select::Reading;
use crate::{numbers, opening};

/// A longer line of standard input is refused.
const LONGEST_LINE: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Bytes from the start of the image, or - for one on each line of standard input
    #[arg(value_name = "OFFSET", required = true)]
    offsets: Vec<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let mut offsets = Vec::new();
        for word in &self.offsets {
            match opening::standard_input(Path::new(word))? {
                Some(stdin) => read_offsets(&mut stdin.lock(), &mut offsets)?,
                None => offsets.push(parse(word.as_bytes()).map_err(Failure::Usage)?),
            }
        }
        let disk = self.reading.disk(&self.image)?;
        opening::check_one_image(&disk)?;
        let owners = Owners::of_image(&self.reading, &disk, 0, console)?;
        if let Some(offset) = offsets.iter().find(|offset| !owners.range.contains(offset)) {
            let range = crate::show::ranges(std::slice::from_ref(&owners.range));
            return Err(Failure::Failed(format!(
                "offset {offset} is not among bytes {range}; offsets count from the start of the image"
            )));
        }
        let mut out = self.format.output(Scope::default(), &[&owners::COLUMNS])?;
        if let Output::Json(json) = &mut out {
            Evidence { path: &self.image, disk: &disk, opening: &self.reading.opening }
                .write_json(json)?;
            json.begin_array("entries")?;
        }
        for offset in offsets {
            let place = owners.locator.locate(offset)?;
            match &mut out {
                Output::Text(out) => owners.write_text(out, &place).and_then(|()| writeln!(out))?,
                Output::Csv(csv) => owners.write_csv(csv, &place).and_then(|()| csv.end_row())?,
                Output::Json(json) => {
                    json.begin_item()?;
                    owners.write_json(json, &place)?;
                    json.end()?;
                }
            }
        }
        Ok(out.finish(console)?)
    }
}

fn parse(word: &[u8]) -> std::result::Result<u64, String> {
    numbers::parse(&String::from_utf8_lossy(word))
        .map_err(|cause| format!("\"{}\" is no offset: {cause}", Escaped::new(word)))
}

/// Takes the first word of each line, so that the output of `grep -b` and `strings -t d` will do.
fn read_offsets(input: &mut dyn BufRead, offsets: &mut Vec<u64>) -> Result {
    let unreadable = |error: io::Error| Failure::Failed(format!("cannot read offsets: {error}"));
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        let failed =
            |cause: &str| Failure::Failed(format!("line {number} of the offsets: {cause}"));
        match input.take(LONGEST_LINE).read_until(b'\n', &mut line).map_err(unreadable)? as u64 {
            0 => break,
            LONGEST_LINE => return Err(failed("it has 1 MiB or more")),
            _ => {}
        }
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        let is_separator = |byte: &u8| byte.is_ascii_whitespace() || *byte == b':';
        if !text.is_empty() && !text.starts_with(b"#") {
            let word = text.split(is_separator).next().unwrap_or(text);
            offsets.push(parse(word).map_err(|cause| failed(&cause))?);
        }
    }
    Ok(())
}
