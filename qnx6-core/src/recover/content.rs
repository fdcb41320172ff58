//! Compares the content of two files, whatever their block sizes.
//!
//! Holes that both have are passed over, and repeated blocks are bounded, so the work is in
//! proportion to the images and not to the sizes that the files claim.

use std::collections::HashMap;

use super::change::Sameness;
use super::side::Reporter;
use crate::bytes::{prefix_mut, to_usize};
use crate::fs::Location;
use crate::span::Span;
use crate::tree::Claims;
use crate::{File, Files, InodeNumber, Metadata, Result};

const PIECE: u64 = 128 << 10;

/// How two volumes are related.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Relation {
    /// No block is ever changed in place, so between snapshots the same block has the same bytes.
    Snapshots,
    Unrelated,
}

struct Opener {
    files: Files,
    claims: Claims,
    buf: Vec<u8>,
}

pub(super) struct Comparer {
    old: Opener,
    new: Opener,
    relation: Relation,
    /// Results for files with several names.
    known: HashMap<[InodeNumber; 2], Sameness>,
}

impl Opener {
    fn new(files: &Files) -> Self {
        Self { files: files.clone(), claims: files.new_claims(), buf: vec![0; to_usize(PIECE)] }
    }

    fn open(&mut self, metadata: &Metadata) -> Result<File> {
        self.files.filesystem().claim(metadata, &mut self.claims)?;
        File::new(&self.files, *metadata)
    }

    fn read(&mut self, file: &File, bytes: Span) -> Result<&[u8]> {
        let buf = prefix_mut(&mut self.buf, bytes.len());
        file.read_at(buf, bytes.start()).map_err(|error| {
            // One more reading tells exactly which bytes fail.
            let losses = file.salvage(false, &mut |_, _| Ok(()));
            losses.into_iter().find_map(|losses| losses.error()).unwrap_or(error)
        })?;
        Ok(buf)
    }
}

impl Comparer {
    pub fn new(old: &Files, new: &Files, relation: Relation) -> Self {
        Self { old: Opener::new(old), new: Opener::new(new), relation, known: HashMap::new() }
    }

    /// A file that cannot be compared is reported, and taken as changed. Directories have no content.
    pub fn judge(
        &mut self,
        path: &[u8],
        old: &Metadata,
        new: &Metadata,
        reporter: &mut Reporter<'_>,
    ) -> Sameness {
        let pair = [old.number, new.number];
        if old.is_dir() {
            return Sameness::Same;
        } else if let Some(&known) = self.known.get(&pair) {
            return known;
        }
        let is_same = self.is_same(old, new).unwrap_or_else(|error| {
            reporter.report(error.within("taken as changed").at(path));
            false
        });
        let sameness = if is_same { Sameness::Same } else { Sameness::Different };
        if old.links() != 1 || new.links() != 1 {
            self.known.insert(pair, sameness);
        }
        sameness
    }

    pub fn is_same(&mut self, old: &Metadata, new: &Metadata) -> Result<bool> {
        let are_snapshots = self.relation == Relation::Snapshots;
        if old.len() != new.len() || (are_snapshots && old.root() == new.root()) {
            return Ok(old.len() == new.len());
        }
        let (old, new) = (self.old.open(old)?, self.new.open(new)?);
        let mut rest = old.bytes();
        while !rest.is_empty() {
            let (old_run, was) = old.locate(rest.first(PIECE));
            let (run, is) = new.locate(old_run);
            let done = match (was, is) {
                (Location::Hole, Location::Hole) => {
                    let ((old_hole, _), (new_hole, _)) = (old.locate(rest), new.locate(rest));
                    old_hole.intersection(new_hole)
                }
                (Location::Stored(was), Location::Stored(is)) if are_snapshots && was == is => run,
                _ if self.old.read(&old, run)? == self.new.read(&new, run)? => run,
                _ => return Ok(false),
            };
            rest = rest.after(done.end());
        }
        Ok(true)
    }
}
