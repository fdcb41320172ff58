//! Raw images in numbered segments: `.001`, `.002` and so on. Only their names mark them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::Opened;
use super::folder::Folder;
use super::joined::{Joined, Part};
use crate::Result;
use crate::device::{Device, FileDevice};
use crate::disk::{Region, table};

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
    let is_whole = |name: &OsString| {
        // A writer holds this file's lock, so the image is read without one.
        let image: Arc<dyn Device> =
            Arc::new(FileDevice::open_unlocked(&folder.contained(name).ok()??).ok()?);
        let volume = Region::probe(&image, 0, image.size(), false);
        Some(volume.is_sound() && image.size().saturating_sub(volume.occupied()) < 4096)
    };
    // Nor are numbered copies, of which the first is a whole volume.
    let is_set = is_set && names.values().next().and_then(is_whole) != Some(true);
    Ok(is_set.then_some((folder, names)))
}

pub(super) fn is_segment(path: &Path) -> Result<bool> {
    Ok(segments(path)?.is_some())
}

pub(super) fn open(path: &Path) -> Result<Option<Opened>> {
    let Some((folder, names)) = segments(path)? else { return Ok(None) };
    let mut files = BTreeMap::new();
    for (number, name) in names {
        files.extend(folder.open(&name)?.map(|file| (number, Arc::new(file))));
    }
    let (first, last) =
        (u32::from(!files.contains_key(&0)), files.keys().last().copied().unwrap_or(0));
    // Segments are mostly cut to one size, so that is how long a missing or short one was.
    let usual = files.range(..last).map(|(_, file)| file.size()).max().unwrap_or(0);
    let join = |pads: bool| -> Arc<dyn Device> {
        let mut joined = Joined::default();
        for number in first..=last {
            match files.get(&number).cloned() {
                Some(file) if pads && number < last => {
                    joined.push(usual, Part::Stored(Box::new(file)))
                }
                Some(file) => joined.push(file.size(), Part::Stored(Box::new(file))),
                None => joined.push(usual, Part::Missing),
            }
        }
        Arc::new(joined)
    };
    let list = |numbers: &[u32]| {
        numbers.iter().take(10).map(|it| format!(".{it:03}")).collect::<Vec<_>>().join(", ")
    };
    let missing: Vec<u32> = (first..last).filter(|number| !files.contains_key(number)).collect();
    let short: Vec<u32> =
        files.range(..last).filter(|it| it.1.size() < usual).map(|it| *it.0).collect();
    let mut opened = Opened { device: join(false), format: "split", warnings: Vec::new() };
    if !missing.is_empty() {
        let (count, shown) = (missing.len(), list(&missing));
        opened.warnings.push(error!(
            Unreadable,
            "{count} of its segments are missing ({shown}), taken as {usual} bytes each"
        ));
    }
    // A short segment was either cut so or has lost its end. The volumes tell which.
    if !short.is_empty() {
        let (padded, shown) = (join(true), list(&short));
        let (as_is, if_padded) = (soundness(&opened.device), soundness(&padded));
        if if_padded > as_is {
            opened.device = padded;
            opened.warnings.push(error!(
                Unreadable,
                "segments are short of {usual} bytes ({shown}); their ends are taken as lost"
            ));
        } else if !as_is.1 {
            opened.warnings.push(error!(Unreadable, "segments differ in size ({shown}); if they lost bytes, all that follows is misplaced"));
        }
    }
    Ok(Some(opened))
}

/// How many volumes are sound, and whether all are.
fn soundness(device: &Arc<dyn Device>) -> (usize, bool) {
    let (table, regions) = table::read(device, false);
    let (volumes, sound) = (
        regions.iter().filter(|it| it.superblocks.is_some()),
        regions.iter().filter(|it| it.is_sound()).count(),
    );
    (sound, sound > 0 && sound == volumes.count() && table.is_none_or(|it| it.warnings.is_empty()))
}
