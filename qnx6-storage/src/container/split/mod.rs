//! Raw images that are split into segments. Segments have no header; only their names suggest a
//! set.
//!
//! Numbered files are as often whole images, so names only propose a set, and the tables and
//! volumes in the files decide. A missing or short segment fails to read and moves nothing.

mod names;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

pub(super) use names::may_be_first;
use names::{Names, Naming};

use super::folder::Location;
use super::format::Layer;
use super::joined::{Joined, Missing};
use super::recognise;
use crate::container::outline::{Outline, Outliner};
use crate::device::{Device, FailedReads, read_array};
use crate::{Escaped, Result};

pub(super) const NAME: &str = "split";

/// How many names a message lists.
const LISTED: usize = 10;

/// The segments of one disk.
pub(super) struct Set {
    location: Location,
    outline: Outliner,
    first: u32,
    naming: Naming,
    segments: BTreeMap<u32, Segment>,
}

struct Segment {
    name: OsString,
    file: Arc<dyn Device>,
}

/// How to treat a segment that is shorter than the others.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ShortSegments {
    AsSplit,
    Truncated,
}

impl Set {
    /// The set that a file is a segment of, if it is one. It takes no locks.
    ///
    /// A file that `is_container` is a segment only if it is numbered like `disk.qcow2.001` and no
    /// later segment starts with the same signature. The pieces of a compressed stream or an archive
    /// can have any counter at the end of their names: `image.tar.gz.0`, `image.zip.aa`.
    pub fn around(
        location: &Location,
        is_container: bool,
        outline: Outliner,
        failed_reads: &FailedReads,
    ) -> Result<Option<Self>> {
        let is_numbered = names::has_numeric_extension(&location.name);
        if is_container && !is_numbered && !may_be_first(&location.name) {
            return Ok(None);
        }
        // If the folder cannot be listed and segments follow, the image reads as cut short.
        let listed = location.visible_names()?;
        let Some(Names { by_number, first, naming }) = Names::around(&location.name, &listed)
        else {
            return Ok(None);
        };
        let mut segments = BTreeMap::new();
        for (number, name) in by_number {
            match location.peek(&name) {
                Ok(Some(file)) => {
                    let file = Arc::new(failed_reads.watch(file));
                    segments.insert(number, Segment { name, file });
                }
                Err(error) if naming == Naming::Imager => return Err(error),
                // A folder or a link that only happens to have such a name.
                _ => {}
            }
        }
        let mut signatures =
            segments.values().map(|segment| read_array::<4>(&segment.file, 0).ok());
        let signature = signatures.next().flatten();
        let is_first = segments.values().next().is_some_and(|lowest| lowest.name == location.name);
        if is_container && (!is_first || signatures.any(|later| later == signature)) {
            return Ok(None);
        }
        let set = Self { location: location.clone(), outline, first, naming, segments };
        let is_set = match set.is_one_packed_file() {
            Some(is_set) => is_set,
            None => (is_numbered || !is_container) && set.is_one_disk(naming)?,
        };
        Ok(is_set.then_some(set))
    }

    /// Decides for a set that starts like a compressed stream or an archive, and is `None` for any
    /// other. The content is opaque here, but its checksums will show a wrong guess.
    fn is_one_packed_file(&self) -> Option<bool> {
        let format_of = |segment: &Segment| recognise(&segment.file, &Location::none());
        let lowest = self.segments.get(&self.first)?;
        let format = format_of(lowest).filter(|format| format.packing.is_some())?;
        let later = || self.segments.values().skip(1);
        let starts_alike =
            |segment: &Segment| format_of(segment).is_some_and(|other| other.name == format.name);
        // Any block of a tar can be a header, so there only the end shows that the first is whole.
        let is_tar = format.name == super::formats::TAR.name;
        let has_end = || {
            let end = read_array::<1024>(&lowest.file, lowest.file.size().saturating_sub(1024));
            end.is_ok_and(|end| crate::bytes::is_all(&end, 0))
        };
        let next = later().next()?;
        let are_separate =
            if is_tar { starts_alike(next) && has_end() } else { starts_alike(next) };
        if are_separate || self.naming == Naming::Imager {
            return Some(!are_separate);
        }
        let is_counter_last = later().all(|segment| {
            let [own, first] = [segment, lowest].map(|segment| Path::new(&segment.name));
            own.extension().is_none() || own.extension() != first.extension()
        });
        // `split -n` gives the last piece the remainder.
        let most_bytes = lowest.file.size().saturating_add(self.segments.len() as u64);
        let is_other_image = |segment: &Segment| {
            segment.file.size() > most_bytes
                || (!is_tar
                    && (format_of(segment).is_some()
                        || (self.outline)(&segment.file).is_whole_disk()))
        };
        Some(is_counter_last && !is_other_image(next))
    }

    fn is_one_disk(&self, naming: Naming) -> Result<bool> {
        let mut segments = self.segments.values();
        let (Some(lowest), Some(next)) = (segments.next(), segments.next()) else {
            return Ok(false);
        };
        let given = segments.find(|segment| segment.name == self.location.name);
        let head = (self.outline)(&lowest.file);
        let later = (self.outline)(&given.unwrap_or(next).file);
        if later.is_separate_from(&head) {
            return Ok(false);
        } else if (self.outline)(&self.join(ShortSegments::AsSplit)?)
            .proves_joining(&self.boundaries())
        {
            return Ok(true);
        }
        // Nothing proves it: the volumes are damaged, or lie within one file.
        let is_given_whole = later.is_whole_disk() && lowest.name != self.location.name;
        Ok(match naming {
            _ if is_given_whole || later.starts_like(&head) || head.is_one_whole_volume() => false,
            Naming::Imager => true,
            Naming::Split => head.is_cut() || (self.is_evenly_cut() && !head.is_whole_disk()),
            Naming::Loose => {
                let has_no_gap = self.numbered_segments().all(|(_, segment)| segment.is_some());
                head.is_cut() && !later.starts_a_disk() && self.is_evenly_cut() && has_no_gap
            }
        })
    }

    /// Segments are mostly cut to one size, so that is how long a missing or short one was.
    fn usual_size(&self) -> u64 {
        self.all_but_last().map(|segment| segment.file.size()).max().unwrap_or(0)
    }

    fn all_but_last(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values().rev().skip(1).rev()
    }

    fn is_evenly_cut(&self) -> bool {
        let usual = self.usual_size();
        self.all_but_last().all(|segment| segment.file.size() == usual)
            && self.segments.values().all(|segment| segment.file.size() <= usual)
    }

    /// Each segment in turn, with `None` for a missing one.
    fn numbered_segments(&self) -> impl Iterator<Item = (u32, Option<&Segment>)> {
        let last = self.segments.keys().last().copied().unwrap_or(self.first);
        (self.first..=last).map(|number| (number, self.segments.get(&number)))
    }

    /// Where each segment ends.
    fn boundaries(&self) -> Vec<u64> {
        let usual = self.usual_size();
        let sizes = self
            .numbered_segments()
            .map(|(_, segment)| segment.map_or(usual, |own| own.file.size()));
        let ends = sizes.scan(0u64, |end, size| {
            *end = end.checked_add(size)?;
            Some(*end)
        });
        ends.collect()
    }

    fn join(&self, short: ShortSegments) -> Result<Arc<dyn Device>> {
        let usual = self.usual_size();
        let mut joined = Joined::<Arc<dyn Device>>::new();
        let mut numbered_segments = self.numbered_segments().peekable();
        while let Some((_, segment)) = numbered_segments.next() {
            let is_padded = short == ShortSegments::Truncated && numbered_segments.peek().is_some();
            match segment {
                Some(Segment { file, .. }) if is_padded => joined.push(usual, Arc::clone(file))?,
                Some(Segment { file, .. }) => joined.push(file.size(), Arc::clone(file))?,
                None => joined.push(usual, Arc::new(Missing::segment(usual)))?,
            }
        }
        Ok(Arc::new(joined))
    }

    /// Whether the short segments were split that way on purpose: `split -n` leaves them a byte
    /// short and `split -l` makes them all differ. A sound volume that extends past the last of
    /// them shows it too.
    fn are_short_by_design(&self, joined: &Outline) -> bool {
        let usual = self.usual_size();
        let is_short = |segment: &Segment| usual.saturating_sub(segment.file.size()) > 1;
        let ends = self
            .numbered_segments()
            .zip(self.boundaries())
            .take(self.numbered_segments().skip(1).count());
        let boundaries: Vec<u64> = ends
            .filter_map(|((_, segment), end)| segment.is_some_and(is_short).then_some(end))
            .collect();
        let are_all_uneven = boundaries.len() > 1
            && self.all_but_last().filter(|segment| !is_short(segment)).count() == 1;
        are_all_uneven || boundaries.last().is_none_or(|&last| joined.proves_joining(&[last]))
    }

    pub fn open(mut self) -> Result<Layer> {
        for segment in self.segments.values_mut() {
            let locked = self.location.open(&segment.name)?;
            let gone = || error!(Unreadable, "a segment was removed while it was being opened");
            segment.file = locked.ok_or_else(gone)?;
        }
        let usual = self.usual_size();
        let mut device = self.join(ShortSegments::AsSplit)?;
        let mut warnings = Vec::new();
        // There, a checksum shows whether a short piece has lost bytes.
        let is_checked = recognise(&device, &Location::none()).is_some_and(|format| {
            format.packing.is_some() && format.name != super::formats::TAR.name
        });
        let missing = self.numbered_segments().filter(|(_, segment)| segment.is_none());
        let describe = |number: u32| match self.naming {
            Naming::Imager => format!(".{number:03}"),
            _ => format!("number {} of the set", (self.first..=number).count()),
        };
        let missing: Vec<String> = missing.map(|(number, _)| describe(number)).collect();
        if !missing.is_empty() {
            let (count, shown) = (missing.len(), listing(&missing));
            warnings.push(error!(
                Unreadable,
                "{count} of its segments are missing ({shown}), taken as {usual} bytes each"
            ));
        }
        let short = self.all_but_last().filter(|segment| segment.file.size() < usual);
        let short: Vec<String> =
            short.map(|segment| Escaped::path(Path::new(&segment.name)).to_string()).collect();
        if !short.is_empty() && !is_checked {
            // A short segment was either split that way or truncated. The volumes show which.
            let (padded, shown) = (self.join(ShortSegments::Truncated)?, listing(&short));
            let outline = (self.outline)(&device);
            let as_cut = outline.soundness();
            if (self.outline)(&padded).soundness() > as_cut {
                device = padded;
                warnings.push(error!(
                    Unreadable,
                    "segments are short of {usual} bytes ({shown}); their ends are taken as lost"
                ));
            } else if !as_cut.is_perfect || !self.are_short_by_design(&outline) {
                warnings.push(error!(
                    Unreadable,
                    "segments differ in size ({shown}); if they lost bytes, all that follows is misplaced"
                ));
            }
        }
        Ok(Layer { location: self.location, ..Layer::new(NAME, device, warnings) })
    }
}

fn listing(names: &[String]) -> String {
    names.get(..LISTED).unwrap_or(names).join(", ")
}
