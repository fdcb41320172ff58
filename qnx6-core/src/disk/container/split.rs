//! Raw images in numbered segments: `.001`, `.002` and so on. Only their names mark them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::Opened;
use super::folder::Folder;
use super::joined::{Joined, Part};
use crate::Result;
use crate::device::Device;

fn number(extension: &str) -> Option<u32> {
    let is_counter =
        (3..=4).contains(&extension.len()) && extension.bytes().all(|it| it.is_ascii_digit());
    extension.parse().ok().filter(|_| is_counter)
}

/// The segments by number, if the path is one of several.
fn segments(path: &Path) -> Result<Option<(Folder, BTreeMap<u32, OsString>)>> {
    let folder = Folder::of(path)?;
    if folder.given.extension().and_then(|it| number(it.to_str()?)).is_none() {
        return Ok(None);
    }
    let names: BTreeMap<_, _> = folder
        .relatives()?
        .into_iter()
        .filter_map(|(name, it)| Some((number(&it)?, name)))
        .collect();
    // `dump.2019` and `dump.2020` are no set: one starts at 0 or 1, or at 2 if it has lost that.
    let is_set = names.len() > 1 && names.keys().next().is_some_and(|&first| first <= 2);
    Ok(is_set.then_some((folder, names)))
}

pub(super) fn is_segment(path: &Path) -> Result<bool> {
    Ok(segments(path)?.is_some())
}

pub(super) fn open(path: &Path) -> Result<Option<Opened>> {
    let Some((folder, names)) = segments(path)? else { return Ok(None) };
    let mut files = BTreeMap::new();
    for (number, name) in names {
        files.extend(folder.open(&name)?.map(|file| (number, file)));
    }
    let (first, last) =
        (u32::from(!files.contains_key(&0)), files.keys().last().copied().unwrap_or(0));
    let sizes: Vec<u64> = files.range(..last).map(|(_, file)| file.size()).collect();
    // Segments are cut to one size, so that is how long a missing one was.
    let usual = sizes.iter().copied().max().unwrap_or(0);
    let odd = sizes.iter().filter(|&&size| size != usual).count();
    let (mut joined, mut warnings) = (Joined::default(), Vec::new());
    let mut missing = Vec::new();
    for number in first..=last {
        let Some(file) = files.remove(&number) else {
            missing.push(format!(".{number:03}"));
            joined.push(usual, Part::Missing);
            continue;
        };
        let mut size = file.size();
        if number < last && size < usual && odd == 1 && sizes.len() > 2 {
            warnings.push(error!(Unreadable, "segment .{number:03} has {size} bytes, not the {usual} of the others; the rest is taken as lost"));
            size = usual;
        }
        joined.push(size, Part::Stored(Box::new(file)));
    }
    if !missing.is_empty() {
        let (count, shown) = (missing.len(), missing.get(..10).unwrap_or(&missing).join(", "));
        warnings.push(error!(
            Unreadable,
            "{count} of its segments are missing ({shown}), taken as {usual} bytes each"
        ));
    }
    Ok(Some(Opened { device: Arc::new(joined), format: "split", warnings }))
}
