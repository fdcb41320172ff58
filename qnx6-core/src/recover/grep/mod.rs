//! Searches a disk in one pass, and says whose each match is.
//!
//! The disk is read in order, in pieces that every core works on. A piece is cut into segments that
//! each have one owner. A segment of a file is searched together with the bytes around it in that
//! file, wherever they lie, and any other with the bytes around it on the disk.

mod encoding;
mod piece;
mod query;

use std::ops::{ControlFlow, Range};
use std::sync::mpsc;

pub use self::encoding::Encoding;
use self::piece::Searched;
pub use self::query::{Query, QueryOptions};
use super::locator::{Locator, Place, Segment, State};
use super::runs::{Holder, Run};
use crate::relay::Relay;
use crate::span::Span;
use crate::{Error, threads};

const PIECE_SHIFT: u32 = 19;
/// Past this many unreadable bytes the search stops, since a small file can claim any size.
const MOST_LOST: u64 = 1 << 30;

record! {
    /// A match. Its text and context are given as UTF-8 where they were UTF-16.
    #[derive(Clone, Debug)]
    pub struct Hit {
        /// Where its first byte lies. A match that runs from a file into slack or free space has
        /// the state of that.
        place: Place => borrow -> &Place,
        /// The index of the pattern that matched.
        pattern: usize,
        /// How it is encoded.
        encoding: Encoding,
        /// How many bytes it takes.
        size: u64,
        /// What matched.
        text: Vec<u8> => as_slice -> &[u8],
        /// Some of what precedes it.
        before: Vec<u8> => as_slice -> &[u8],
        /// Some of what follows it.
        after: Vec<u8> => as_slice -> &[u8],
    }
}

/// What a search tells its caller.
#[derive(Debug)]
#[non_exhaustive]
pub enum SearchEvent {
    /// A match.
    Hit(Hit),
    /// The offset in the image that the search has reached.
    Progress(u64),
    /// Something could not be searched, so matches may be missing.
    Damage(Error),
}

type Observer<'a> = dyn FnMut(SearchEvent) -> ControlFlow<()> + 'a;

/// Joins the unreadable sectors of consecutive pieces, so that each range is reported once.
#[derive(Default)]
struct Gaps {
    open: Option<(Span, std::io::Error)>,
    bytes: u64,
}

impl Gaps {
    fn add(
        &mut self,
        lost: Span,
        cause: std::io::Error,
        observer: &mut Observer<'_>,
    ) -> ControlFlow<()> {
        self.bytes = self.bytes.saturating_add(lost.len());
        match &mut self.open {
            Some((open, _)) if open.end() == lost.start() => {
                *open = Span::between(open.start(), lost.end())
            }
            _ => {
                self.close(observer)?;
                self.open = Some((lost, cause));
            }
        }
        ControlFlow::Continue(())
    }

    fn close(&mut self, observer: &mut Observer<'_>) -> ControlFlow<()> {
        let Some((lost, cause)) = self.open.take() else { return ControlFlow::Continue(()) };
        let (first, last) = (lost.start(), lost.last().unwrap_or_default());
        observer(SearchEvent::Damage(error!(
            Unreadable,
            "bytes {first}-{last} are unreadable, and were not searched: {cause}"
        )))
    }
}

impl Locator {
    /// Searches a range of the image, until `observer` says to stop. Hits come in the order of the
    /// disk, and then those in compressed boot images.
    pub fn search(&self, query: &Query, range: Range<u64>, observer: &mut Observer<'_>) {
        let range = Span::from(range).before(self.device.size());
        if self.search_image(query, range, observer).is_continue() {
            let _ = self.search_unplaced(query, range, observer);
        }
    }

    fn search_image(
        &self,
        query: &Query,
        range: Span,
        observer: &mut Observer<'_>,
    ) -> ControlFlow<()> {
        let finds_zeros = query.may_match(&vec![0; query.reach]);
        let mut rest = range;
        let pieces = std::iter::from_fn(move || {
            // A hole in the image holds no match, but one may start or end in its zeros.
            let reach = query.reach as u64;
            let data =
                self.device.next_data(rest.start().saturating_sub(reach)).saturating_sub(reach);
            let skipped = if finds_zeros || data <= rest.start() {
                rest
            } else {
                self.skip_unowned(rest, data)
            };
            let piece = skipped.pieces(PIECE_SHIFT).next()?;
            rest = skipped.after(piece.end());
            Some(piece)
        });
        std::thread::scope(|scope| {
            let (sender, results) = mpsc::sync_channel::<Searched>(threads::count());
            let work = move || {
                let sender = Relay::new(sender);
                threads::share(pieces.enumerate(), |(number, piece)| {
                    let searched = Searched::of(self, query, piece);
                    sender.take_turn(number, |sender| sender.send(searched).map_err(drop))
                })
            };
            if let Err(cause) = std::thread::Builder::new().spawn_scoped(scope, work) {
                return observer(SearchEvent::Damage(Error::io("cannot start the search", cause)));
            }
            let mut gaps = Gaps::default();
            for Searched { piece, hits, lost } in results {
                lost.into_iter().try_for_each(|(lost, cause)| gaps.add(lost, cause, observer))?;
                hits.into_iter().try_for_each(|hit| observer(SearchEvent::Hit(hit)))?;
                observer(SearchEvent::Progress(piece.end()))?;
                if gaps.bytes >= MOST_LOST {
                    gaps.close(observer)?;
                    let offset = piece.end();
                    let stop = error!(
                        LimitExceeded,
                        "the search stopped at offset {offset}, after {MOST_LOST} unreadable bytes"
                    );
                    return observer(SearchEvent::Damage(stop));
                }
            }
            gaps.close(observer)
        })
    }

    /// Moves the start of `rest` up to `offset`, or to the first file before that. A file's zeros can
    /// start a match that goes on in its next block.
    fn skip_unowned(&self, mut rest: Span, offset: u64) -> Span {
        while let Some(skipped) = Some(rest.before(offset)).filter(|skipped| !skipped.is_empty()) {
            match self.segment(skipped).run {
                run if run.is_content() => break,
                run => rest = rest.after(run.bytes.end()),
            }
        }
        rest
    }

    fn search_unplaced(
        &self,
        query: &Query,
        range: Span,
        observer: &mut Observer<'_>,
    ) -> ControlFlow<()> {
        for (index, layout) in
            self.layouts.iter().enumerate().filter(|(_, layout)| layout.bytes.overlaps(range))
        {
            for &inode in &layout.unplaced {
                // Its path is packed too, and so the pass over the disk has not seen it.
                let run =
                    Run { holder: Holder::Active(inode), ..Run::unowned(range, State::Metadata) };
                let place = self.place(&Segment { run, filesystem: Some(index) }, None, 0);
                let path = place.path().unwrap_or_default();
                for found in query.matches(path, 0) {
                    observer(SearchEvent::Hit(piece::hit(path, &found, place.clone())))?;
                }
                let Ok(file) = layout.active.open(inode) else { continue };
                for extent in file.extents() {
                    let stored =
                        if extent.kind == crate::ExtentKind::Data { extent.range() } else { 0..0 };
                    for bytes in Span::from(stored).pieces(PIECE_SHIFT) {
                        let run = Run {
                            bytes,
                            state: State::Live,
                            holder: Holder::Active(inode),
                            file_offset: bytes.start(),
                        };
                        match piece::search_unplaced(
                            self,
                            query,
                            &Segment { run, filesystem: Some(index) },
                            &file,
                        ) {
                            Ok(hits) => hits
                                .into_iter()
                                .try_for_each(|hit| observer(SearchEvent::Hit(hit)))?,
                            Err(error) => observer(SearchEvent::Damage(error))?,
                        }
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }
}
