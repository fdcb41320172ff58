//! The headers of a boot image or a QNX4 volume, and a boot image's script.

use std::io::Write;

use qnx6_core::Files;
use qnx6_core::disk::Region;

use crate::console::{Console, Result, stdout};
use crate::json::Json;

pub fn print(region: &Region, files: &Files, as_json: bool, console: &Console) -> Result {
    let (script, fields): (Vec<_>, Vec<_>) =
        files.headers().into_iter().partition(|(name, _)| *name == "script");
    let script: Vec<String> = script.into_iter().map(|(_, line)| line).collect();
    let usage = files.usage();
    if as_json {
        let mut out = Json::new(stdout())?;
        out.filesystem("volume", Some((region, files)))?;
        let fields = fields.into_iter().map(|(name, value)| (name.replace(' ', "_"), value));
        out.field("headers", serde_json::Value::from_iter(fields))?;
        out.field("script", script)?;
        return Ok(out.finish(console)?);
    }
    let mut out = stdout();
    let common = [
        ("offset", region.offset().to_string()),
        ("filesystem", region.content().to_string()),
        (
            "blocks",
            format!(
                "{} of {} bytes ({} free)",
                usage.blocks(),
                usage.block_size(),
                usage.free_blocks()
            ),
        ),
        ("files", usage.inodes().to_string()),
    ];
    common
        .into_iter()
        .chain(fields)
        .try_for_each(|(name, value)| writeln!(out, "{name:14}  {value}"))?;
    if !script.is_empty() {
        writeln!(out, "\nboot script")?;
        script.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(out.flush()?)
}
