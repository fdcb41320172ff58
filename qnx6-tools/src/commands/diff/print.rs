//! Prints what `diff` finds.

use std::io::{self, Write};

use qnx6_core::recover::{Change, ChangeKind};
use qnx6_core::{Escaped, Metadata};
use serde_json::json;

use super::outside::Difference;
use crate::folders::path_in;
use crate::output::Output;

pub const COLUMNS: [&str; 8] =
    ["change", "path", "old_path", "details", "old_size", "new_size", "old_mtime", "new_mtime"];

/// What differs, with the old and the new value of a mode or an owner.
pub fn details(change: &Change) -> Vec<String> {
    let value = |field: &str, file: &Metadata| match field {
        "mode" => Some(format!("{:04o}", file.permissions())),
        "uid" => Some(file.uid().to_string()),
        "gid" => Some(file.gid().to_string()),
        _ => None,
    };
    let describe =
        |&field: &&str| match [change.before(), change.after()].map(|file| value(field, file?)) {
            [Some(old), Some(new)] => format!("{field} {old} -> {new}"),
            _ => field.into(),
        };
    change.fields().iter().map(describe).collect()
}

pub fn change(out: &mut Output, folder: Option<&str>, change: &Change) -> io::Result<()> {
    let path = path_in(folder, change.path());
    let old_path = change.old_path().map(|path| path_in(folder, path));
    let sides = [change.before(), change.after()];
    match out {
        Output::Text(out) => {
            write!(out, "{:8}  ", change.kind())?;
            if let (ChangeKind::Renamed | ChangeKind::Moved, Some(old)) = (change.kind(), old_path)
            {
                write!(out, "{} -> ", Escaped::new(&old))?;
            }
            write!(out, "{}", Escaped::new(&path))?;
            match &details(change)[..] {
                [] => writeln!(out),
                details => writeln!(out, "  ({})", details.join(", ")),
            }
        }
        Output::Csv(csv) => {
            csv.plain(Some(change.kind()))?;
            csv.name(Some(&path))?;
            csv.name(old_path.as_deref())?;
            csv.text(&details(change).join(", "))?;
            sides.iter().try_for_each(|side| csv.plain(side.map(Metadata::len)))?;
            sides.iter().try_for_each(|side| csv.time(side.map(Metadata::modified)))?;
            csv.end_row()
        }
        Output::Json(json) => {
            json.begin_item()?;
            json.field("change", change.kind().to_string())?;
            json.name("path", Some(&path))?;
            json.name("old_path", old_path.as_deref())?;
            json.field("fields", change.fields())?;
            for (key, metadata) in ["before", "after"].into_iter().zip(sides) {
                if let Some(metadata) = metadata {
                    json.begin_object(key)?;
                    json.metadata(metadata)?;
                    json.end()?;
                } else {
                    json.field(key, ())?;
                }
            }
            json.end()
        }
    }
}

/// Comes after the last volume.
pub fn outside(out: &mut Output, differences: &[Difference]) -> io::Result<()> {
    if let Output::Json(json) = out {
        json.end_to_top()?;
        json.begin_array("outside")?;
    }
    for Difference { area, bytes, offset } in differences {
        let count =
            if *bytes == 1 { "1 byte differs".into() } else { format!("{bytes} bytes differ") };
        let details = format!("{count}, from offset {offset}");
        match out {
            Output::Text(out) => writeln!(out, "{:8}  {area}  ({details})", "outside")?,
            Output::Json(json) => {
                json.item(json!({"area": area, "bytes": bytes, "offset": offset}))?
            }
            Output::Csv(csv) => {
                ["outside", area, "", &details].into_iter().try_for_each(|cell| csv.text(cell))?;
                csv.skip(4)?;
                csv.end_row()?;
            }
        }
    }
    Ok(())
}
