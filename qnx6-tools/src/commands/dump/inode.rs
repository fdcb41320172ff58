//! `qnx6 dump --inode` and `--path`: every field and extent of one inode, in use or not.

use std::io::Write;

use qnx6_core::{Escaped, ExtentKind, InodeNumber, Volume, inspect};
use serde_json::json;

use super::pointers::pointers;
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::show;

pub fn print(volume: &Volume, number: InodeNumber, as_json: bool, console: &Console) -> Result {
    let record = inspect::inode(volume, number)?;
    let metadata = record.metadata();
    let file = console.survive(inspect::stored_bytes(volume, &record))?;
    if record.in_use()
        && file
            .iter()
            .flat_map(|file| file.extents())
            .any(|extent| extent.kind() == ExtentKind::Unreadable)
    {
        console.damage(format_args!("inode {number} has unreadable extents"));
    }
    let is_link = record.in_use() && metadata.is_symlink();
    let target = if is_link { console.survive(volume.read_link_of(number))? } else { None };
    let raw = json!({
        "in_use": record.in_use(),
        "status": record.status(),
        "encryption": record.encryption(),
        "extended_mode": record.extended_mode(),
        "acl": record.acl(),
        "generation": record.generation(),
        "checksum": record.checksum(),
        "image_offset": record.image_offset(),
        "levels": metadata.root().levels(),
    });
    if as_json {
        let mut out = Json::new(stdout())?;
        out.volume(volume)?;
        out.metadata(metadata)?;
        out.fields(raw)?;
        out.field("pointers", metadata.root().pointers().to_vec())?;
        out.name("target", target.as_deref())?;
        out.extents(file.as_ref())?;
        return Ok(out.finish(console)?);
    }
    let fields = [
        ("inode", number.to_string()),
        ("type", metadata.file_type().to_string()),
        ("mode", format!("{:o} {}", metadata.mode(), metadata.mode_string())),
        ("size", metadata.len().to_string()),
        ("links", metadata.links().to_string()),
        ("uid", metadata.uid().to_string()),
        ("gid", metadata.gid().to_string()),
        ("btime", show::time(metadata.created())),
        ("mtime", show::time(metadata.modified())),
        ("atime", show::time(metadata.accessed())),
        ("ctime", show::time(metadata.changed())),
    ];
    let mut rows: Vec<Vec<String>> =
        fields.into_iter().map(|(name, value)| vec![name.into(), value]).collect();
    rows.extend(
        raw.as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| vec![name.replace('_', " "), value.to_string()]),
    );
    rows.push(vec!["pointers".into(), pointers(&metadata.root())]);
    rows.extend(target.map(|target| vec!["target".into(), Escaped::new(&target).to_string()]));
    let mut out = stdout();
    show::table(&mut out, &rows)?;
    writeln!(out, "\n{:>14} {:>14} {:>10} {:>14}", "OFFSET", "SIZE", "BLOCK", "IMAGE OFFSET")?;
    for extent in file.iter().flat_map(|file| file.extents()) {
        write!(out, "{:14} {:14} ", extent.offset(), extent.size())?;
        match extent.block().zip(extent.image_offset()) {
            Some((block, offset)) => writeln!(out, "{block:10} {offset:14}")?,
            None => writeln!(out, "{:>10}", extent.kind())?,
        }
    }
    Ok(out.flush()?)
}
