//! Something that is no longer in the live tree.

use std::fmt;
use std::ops::Range;

use crate::{Error, File, Metadata};

/// The evidence that an item rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The previous snapshot has it, with its path.
    Previous,
    /// A deleted inode still holds its pointers.
    DeletedInode,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Previous { "previous-snapshot" } else { "deleted-inode" })
    }
}

/// What became of an item's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// No other file has them now. That is no proof that none had them meanwhile.
    Free,
    /// They are free, but another deleted inode claims some too, and may have overwritten them.
    Contested,
    /// Some are in use again. They are never handed out.
    Reused,
    /// Some or all of it cannot be read.
    Unreadable,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Free => "free",
            Self::Contested => "contested",
            Self::Reused => "reused",
            Self::Unreadable => "unreadable",
        })
    }
}

record! {
    /// A deleted file, or an older version of a live one. Its ranges are bytes of the file.
    #[derive(Clone, Debug)]
    pub struct Item {
        /// The evidence for it.
        source: Source,
        /// Its path in the previous snapshot.
        path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// A relative path that no other item of its source has. For a deleted inode it is
        /// `inode-12`, or `inode-7/name` if deleted directory 7 still names it.
        name: Vec<u8> => as_slice -> &[u8],
        /// Whether it is gone, and not an older version of a live file.
        is_deleted: bool,
        /// Its attributes.
        metadata: Metadata => borrow -> &Metadata,
        /// What became of its blocks.
        verdict: Verdict,
        /// What lay in blocks that are in use again.
        reused: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What cannot be found or read.
        unreadable: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What the same file's later version still has in the same place, unchanged.
        unchanged: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What lies in free blocks that another deleted inode claims too. At most one is right.
        contested: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// Why it cannot be read.
        cause: Option<Error> => as_ref -> Option<&Error>,
        /// Its content. Reused and unreadable ranges fail to read.
        file: Option<File> => as_ref -> Option<&File>,
    }
}

impl Item {
    /// Sets the verdict from what is known so far.
    pub(super) fn judge(&mut self) {
        self.verdict =
            match (self.cause.is_some(), self.reused.is_empty(), self.contested.is_empty()) {
                (true, ..) => Verdict::Unreadable,
                (_, false, _) => Verdict::Reused,
                (.., false) => Verdict::Contested,
                _ => Verdict::Free,
            };
    }

    /// Reads the content, and notes what the device cannot give.
    pub(super) fn verify(&mut self) {
        let Some(Ok(losses)) =
            self.file.as_ref().map(|file| file.salvage(false, &mut |_, _| Ok(())))
        else {
            return;
        };
        // The losses take in the reused ranges, which are withheld and not unreadable.
        let mut reused = self.reused.iter().peekable();
        self.unreadable.clear();
        for mut lost in losses.ranges {
            while let Some(next) = reused.next_if(|it| it.start < lost.end) {
                self.unreadable.extend(Some(lost.start..next.start).filter(|it| !it.is_empty()));
                lost.start = next.end;
            }
            self.unreadable.extend(Some(lost).filter(|it| !it.is_empty()));
        }
        if !self.unreadable.is_empty() {
            self.cause
                .get_or_insert_with(|| error!(Unreadable, "the image lacks some of its bytes"));
        }
        self.judge();
    }
}

/// Adds a range to sorted ranges, joining it to the last if they touch.
pub(super) fn push_range(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
        _ => ranges.push(range),
    }
}
