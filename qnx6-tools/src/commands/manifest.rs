//! The manifest and the checksum list of `qnx6 extract`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use qnx6_core::host::{Extracted, Notice};

use crate::console::Console;
use crate::evidence::Evidence;
use crate::folders::Shown;
use crate::json::Json;
use crate::show;

/// Standard error has all of them.
const MOST_PROBLEMS: usize = 10_000;

pub struct Records {
    manifest: Option<Json<BufWriter<Arc<File>>>>,
    checksums: Option<BufWriter<Arc<File>>>,
    /// Those of the volume that is being extracted, once there is one.
    problems: Option<Vec<qnx6_core::Error>>,
    /// How many more than [`MOST_PROBLEMS`] that volume has.
    omitted_problems: u64,
    failure: Option<io::Error>,
}

impl Records {
    pub fn new(
        manifest: Option<Arc<File>>,
        checksums: Option<Arc<File>>,
        evidence: Evidence<'_>,
    ) -> io::Result<Self> {
        let mut manifest = manifest
            .map(|file| Json::new(BufWriter::with_capacity(128 << 10, file)))
            .transpose()?;
        if let Some(out) = &mut manifest {
            evidence.write_json(out)?;
            out.begin_array("volumes")?;
        }
        Ok(Self {
            manifest,
            checksums: checksums.map(BufWriter::new),
            problems: None,
            omitted_problems: 0,
            failure: None,
        })
    }

    pub fn begin_volume(&mut self, shown: &Shown) -> io::Result<()> {
        self.end_volume()?;
        let Some(out) = &mut self.manifest else { return Ok(()) };
        self.problems = Some(shown.files.warnings());
        out.begin_item()?;
        out.field("folder", shown.folder.as_deref())?;
        out.field("partition", shown.partition)?;
        out.shown(shown)?;
        out.begin_array("entries")
    }

    fn end_volume(&mut self) -> io::Result<()> {
        let (Some(out), Some(problems)) = (&mut self.manifest, self.problems.take()) else {
            return Ok(());
        };
        out.end()?;
        out.begin_array("problems")?;
        for problem in problems {
            out.begin_item()?;
            out.name("path", problem.path())?;
            out.field("detail", problem.message())?;
            out.end()?;
        }
        out.end()?;
        out.field("omitted_problems", std::mem::take(&mut self.omitted_problems))?;
        out.end()
    }

    pub fn observe(&mut self, notice: &Notice<'_>) {
        match (notice, &mut self.problems) {
            (Notice::Extracted(entry), _) if self.failure.is_none() => {
                self.failure = self.entry(entry).err()
            }
            (
                Notice::Damage(error) | Notice::Altered(error) | Notice::NoRoom(error),
                Some(problems),
            ) => {
                if problems.len() < MOST_PROBLEMS {
                    problems.push((*error).clone());
                } else {
                    self.omitted_problems += 1;
                }
            }
            _ => {}
        }
    }

    fn entry(&mut self, entry: &Extracted) -> io::Result<()> {
        let sha256 = entry.sha256().map(|digest| show::hex(&digest));
        if let (Some(out), Some(sha256)) = (&mut self.checksums, &sha256) {
            checksum_line(out, sha256, entry.output_path())?;
        }
        let Some(out) = &mut self.manifest else { return Ok(()) };
        out.begin_item()?;
        out.name("path", Some(entry.path()))?;
        out.name("output_path", Some(entry.output_path()).filter(|path| !path.is_empty()))?;
        out.metadata(entry.metadata())?;
        out.name("target", entry.target())?;
        out.name("sha256", sha256.as_deref().map(str::as_bytes))?;
        out.extents(entry.file())?;
        out.ranges("unreadable", entry.losses().ranges())?;
        out.end()
    }

    pub fn finish(&mut self, console: &Console) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)?;
        self.end_volume()?;
        self.checksums.as_mut().map_or(Ok(()), Write::flush)?;
        self.manifest.take().map_or(Ok(()), |out| out.finish(console))
    }
}

/// As sha256sum writes it: a line that starts with a backslash has escapes in its name.
pub fn checksum_line(out: &mut dyn Write, sha256: &str, path: &[u8]) -> io::Result<()> {
    let escaped = path.iter().flat_map(|byte| match byte {
        b'\\' => b"\\\\",
        b'\n' => b"\\n",
        b'\r' => b"\\r",
        _ => std::slice::from_ref(byte),
    });
    let name: Vec<u8> = escaped.copied().collect();
    let mark = if name.len() == path.len() { "" } else { "\\" };
    // A file named `-` would mean standard input.
    write!(out, "{mark}{sha256}  {}", if path == b"-" { "./" } else { "" })?;
    out.write_all(&[&name[..], b"\n"].concat())
}
