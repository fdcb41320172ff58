//! A zip that its own writer has split: `name.z01`, `name.z02` and on, and `name.zip` last.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use crate::Result;
use crate::container::folder::Location;
use crate::container::joined::{Joined, Missing};
use crate::device::{Device, read_array};

use super::directory::LOCAL_MAGIC;

pub(super) const FIRST_PIECE_MAGIC: [u8; 4] = *b"PK\x07\x08";

pub(super) struct Pieces {
    pub whole: Arc<dyn Device>,
    /// Where each piece starts. Offsets in the directory count from the start of a piece.
    pub starts: Vec<u64>,
}

/// The number in a piece's extension. The last piece has the highest possible.
fn number(name: &OsStr) -> Option<u16> {
    match Path::new(name).extension()?.to_str()?.to_ascii_lowercase().strip_prefix('z')? {
        "ip" => Some(u16::MAX),
        digits => digits.parse().ok().filter(|&number| number > 0),
    }
}

/// The pieces that are named like the file at `location`, by number.
fn siblings(location: &Location) -> Result<BTreeMap<u16, OsString>> {
    if number(&location.name).is_none() {
        return Ok(BTreeMap::new());
    }
    let stem = Path::new(&location.name).file_stem();
    let names = location.visible_names()?.into_iter();
    let own = names.filter(|name| Path::new(name).file_stem() == stem);
    Ok(own.filter_map(|name| Some((number(&name)?, name))).collect())
}

/// Only the first piece has a signature, so a later one is known by the first beside it.
pub(in crate::container) fn is_piece(location: &Location) -> bool {
    let first = siblings(location).ok().and_then(|mut names| names.remove(&1));
    let first = first.and_then(|name| location.peek(&name).ok()?);
    first.is_some_and(|first| starts_with(&first, FIRST_PIECE_MAGIC))
}

impl Pieces {
    pub fn gather(file: Arc<dyn Device>, location: &Location) -> Result<Self> {
        if starts_with(&file, LOCAL_MAGIC) || !is_piece(location) {
            return Ok(Self { whole: file, starts: vec![0] });
        }
        let (mut whole, mut starts) = (Joined::<Arc<dyn Device>>::new(), Vec::new());
        let mut usual_size = 0;
        for (number, name) in siblings(location)? {
            let Some(piece) = location.open(&name)? else { continue };
            usual_size = usual_size.max(piece.size());
            while number < u16::MAX && starts.len().saturating_add(1) < number.into() {
                starts.push(whole.size());
                whole.push(usual_size, Arc::new(Missing::segment(usual_size)))?;
            }
            starts.push(whole.size());
            whole.push(piece.size(), piece)?;
        }
        Ok(Self { whole: Arc::new(whole), starts })
    }
}

pub(super) fn starts_with(file: &dyn Device, magic: [u8; 4]) -> bool {
    read_array(file, 0).is_ok_and(|start| start == magic)
}
