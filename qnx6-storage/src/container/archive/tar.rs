//! The files of a tar, read in place.

use std::sync::Arc;

use super::{Listing, Member, part};
use crate::Result;
use crate::container::folder::Location;
use crate::container::format::Context;
use crate::container::joined::{Joined, Zeros};
use crate::container::stream::Unpacked;
use crate::container::stream::input::Input;
use crate::device::Device;
use crate::span::Span;
use crate::tar::reader::{Kind, Reader};

pub(in crate::container) fn list(
    file: Arc<dyn Device>,
    _: &Location,
    _: &Context,
) -> Result<Listing> {
    let mut listing = Listing::default();
    let mut reader = Reader::new(Input::at(Arc::clone(&file), 0));
    let fault = loop {
        let member = match reader.next_member() {
            Ok(Some(member)) => member,
            Ok(None) => return Ok(listing),
            Err(fault) => break fault,
        };
        let Kind::File { len } = member.kind else { continue };
        let (start, regions) = match reader.seek_past_content() {
            Ok(layout) => layout,
            Err(fault) => break fault,
        };
        let is_verbatim = Span::total_len(&regions) == len;
        let file = Arc::clone(&file);
        let unpack = Box::new(move || content(&file, start, &regions, len));
        listing.add(&member.path, Member { unpack, is_verbatim })?;
    };
    listing.warnings.push(match fault.kind() {
        std::io::ErrorKind::UnexpectedEof => error!(Unreadable, "the tar archive is cut short"),
        _ => error!(Corrupt, "the tar archive is damaged, so members may be missing: {fault}"),
    });
    Ok(listing)
}

/// A file of `len` bytes, whose `regions` are stored end to end from `start`. The rest is holes.
fn content(tar: &Arc<dyn Device>, mut start: u64, regions: &[Span], len: u64) -> Result<Unpacked> {
    let mut file = Joined::<Arc<dyn Device>>::new();
    for region in regions.iter().chain([&Span::between(len, len)]) {
        let hole = region.start().saturating_sub(file.size());
        file.push(hole, Arc::new(Zeros { size: hole }))?;
        let stored = part(tar, start, region.len())?;
        file.push(stored.size(), stored)?;
        if file.size() < region.end() {
            return Ok(Unpacked::new(
                Arc::new(file),
                Some(std::io::ErrorKind::UnexpectedEof.into()),
            ));
        }
        start = start.saturating_add(region.len());
    }
    Ok(Unpacked::new(Arc::new(file), None))
}
