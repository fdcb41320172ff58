//! Explains a descriptor that has lost its list of extents.
//!
//! Some versions of QEMU drop the last byte of a descriptor each time they write to its disk. The
//! disk itself is unharmed, and if it is one flat extent it can be opened as a raw image.

use std::ffi::OsString;
use std::path::Path;

use super::super::folder::Location;
use super::super::format::{Format, first_sector, is_vmdk_text};
use super::super::formats::FORMATS;
use super::descriptor::{self, Descriptor};
use crate::device::Device;
use crate::{Error, Escaped};

/// `None` unless `file` is a descriptor that ends before its first extent is complete.
pub(super) fn refusal(file: &dyn Device, location: &Location) -> Option<Error> {
    first_sector(file).ok().filter(|start| is_vmdk_text(start))?;
    let text = descriptor::text(file, 0, file.size()).ok()?;
    let (whole_lines, last_line) = text.rsplit_once('\n').unwrap_or((&text, ""));
    let before_cut = Descriptor::parse(whole_lines).ok()?;
    let has_extent = Descriptor::parse(&text).is_ok_and(|all| !all.extents.is_empty());
    if !before_cut.extents.is_empty() || has_extent {
        return None;
    }
    let extent = raw_extent(location, last_line).filter(|_| !before_cut.has_parent());
    let way_on = match extent {
        Some(name) => format!(
            "\"{}\" beside it seems to be its raw extent, so open that instead",
            Escaped::path(Path::new(&name))
        ),
        None => "if it was a flat VMDK, open its raw extent instead".to_owned(),
    };
    Some(error!(Corrupt, "its descriptor is cut short and names no extent; {way_on}"))
}

/// The raw file in the folder that best fits the descriptor's name and what is left of a line such
/// as `RW 4192256 FLAT "disk-flat.vmdk" 0`. `None` if there is none, or two fit equally well.
fn raw_extent(location: &Location, line: &str) -> Option<OsString> {
    let sectors = line.split_whitespace().nth(1).and_then(|word| word.parse::<u64>().ok());
    let size = sectors.and_then(|sectors| descriptor::bytes(sectors).ok());
    let start_of_name = line.split_once('"').map_or("", |(_, rest)| rest);
    let stem = Path::new(&location.name).file_stem()?.as_encoded_bytes();
    let fit = |name: OsString| {
        let file = location.peek(&name).ok()??;
        let spelled = name.as_encoded_bytes();
        let signs = [
            size == Some(file.size()),
            !start_of_name.is_empty() && spelled.starts_with(start_of_name.as_bytes()),
            spelled.starts_with(stem),
        ];
        let is_raw = file.size() > 0
            && file.size().is_multiple_of(512)
            && Format::of(&file, FORMATS).is_none();
        (is_raw && signs.contains(&true)).then_some((signs, name))
    };
    let mut candidates: Vec<_> =
        location.visible_names().ok()?.into_iter().filter_map(fit).collect();
    candidates.sort();
    let (signs, best) = candidates.pop()?;
    candidates.last().is_none_or(|(rival, _)| *rival != signs).then_some(best)
}
