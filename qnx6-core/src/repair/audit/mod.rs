//! Compares a rehearsed repair with what either snapshot could give before it.
//!
//! The audit reads the volume for itself and accepts nothing because the repair chose it. It asks
//! three things:
//!
//! 1. Every file that the active snapshot can give is still there, with the same content and names.
//! 2. Every other name that may be live has a version no older than the previous snapshot's.
//! 3. No name has blocks that cannot be shown to be its own.
//!
//! A breach of the first rule rejects the repair. For the other two the audit says what must change,
//! as [`Amendments`], and the repair is rehearsed and audited again with those.

mod directory;
mod evidence;
mod inventory;
mod names;
mod paths;
mod placement;
mod version;

pub(super) use evidence::{Evidence, Proposal};

use super::AffectedFile;
use super::amend::Amendments;
use super::ledger::Ledger;
use crate::Result;
use crate::format::{FileType, InodeNumber};
use crate::read::View;
use crate::span::Span;
use crate::tree::BitSet;
use inventory::Inventory;
use paths::Paths;
use version::{Run, Version};

/// What an audit found.
#[derive(Default)]
pub(super) struct Verdict {
    /// Whether a file that the active snapshot can give would be lost or changed.
    pub is_rejected: bool,
    pub amendments: Amendments,
    pub affected: Vec<AffectedFile>,
    /// The files that the repair fails as it stands. There are none if it passes.
    pub at_risk: Vec<AffectedFile>,
}

impl Verdict {
    pub fn passes(&self) -> bool {
        !self.is_rejected && self.amendments.is_empty()
    }
}

struct Audit<'a> {
    evidence: &'a Evidence<'a>,
    after: Inventory<'a>,
    ledger: &'a Ledger,
    /// Files whose content after the repair is all of the active snapshot's, and nothing else.
    current: BitSet,
    /// Files that the active snapshot can give.
    readable: BitSet,
    /// Those of them that the repair loses or changes.
    harmed: BitSet,
    paths: Paths,
    verdict: Verdict,
}

/// Audits the volume that a rehearsal left. `written` are the blocks that the rehearsal wrote.
pub(super) fn audit(
    evidence: &Evidence<'_>,
    after: &View,
    ledger: &Ledger,
    written: &BitSet,
) -> Result<Verdict> {
    let (current, readable, harmed, paths, verdict) = Default::default();
    let after = Inventory::take(after, evidence.half)?;
    let mut audit = Audit { evidence, after, ledger, current, readable, harmed, paths, verdict };
    let mut inodes = evidence.active.inodes.clone();
    inodes.union(&audit.after.inodes);
    for number in inodes.members().map(InodeNumber) {
        audit.compare_inode(number, written)?;
    }
    let mut directories = evidence.directories();
    for dir in &audit.after.directories {
        directories.insert(dir.get());
    }
    for dir in directories.members().map(InodeNumber) {
        audit.compare_directory(dir)?;
    }
    let Audit { paths, mut verdict, .. } = audit;
    (verdict.affected, verdict.at_risk) = paths.finish();
    Ok(verdict)
}

impl Audit<'_> {
    /// A file after the repair, with each copied block traced to where its content was before.
    fn repaired_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        let Some(record) = self.after.record(number) else { return Ok(None) };
        let (walk, mut runs) = (self.after.walk(&record.root)?, Vec::new());
        let mut is_whole = !walk.has_holes
            || self.after.view.superblock.allows_holes()
            || self.evidence.has_all_blocks;
        for (run, is_new) in walk.runs.into_iter().flat_map(|run| run.split(&self.ledger.filled)) {
            if !is_new {
                runs.push(run);
                continue;
            }
            for (index, block) in run.each_block() {
                let origin = self.ledger.origin_of(block);
                is_whole &= origin.is_some();
                runs.extend(origin.map(|first| Run {
                    indexes: Span::from(index..index.saturating_add(1)),
                    first,
                }));
            }
        }
        Ok(Some(Version { record, runs, own: Vec::new(), is_whole }))
    }

    /// The file that has an inode's number after the repair, unless the repair made a new one there.
    fn surviving_version(&self, number: InodeNumber) -> Result<Option<Version>> {
        if self.ledger.created.contains(number.get()) {
            Ok(None)
        } else {
            self.repaired_version(number)
        }
    }

    fn compare_inode(&mut self, number: InodeNumber, written: &BitSet) -> Result<()> {
        let evidence = self.evidence;
        let (stated, repaired) = (evidence.active_version(number)?, self.repaired_version(number)?);
        let is_file = |version: &&Version| !version.record.is_dir();
        if repaired
            .iter()
            .filter(is_file)
            .flat_map(|file| &file.runs)
            .any(|run| written.intersects(run.blocks()))
        {
            fail!(Corrupt, "a repair would write over the content of inode {number}");
        }
        let after = repaired.filter(|_| !self.ledger.created.contains(number.get()));
        if let Some(stated) = stated.as_ref().filter(|stated| stated.is_sound()) {
            self.readable.insert(number.get());
            // The entries of a directory are compared one by one.
            let dot = || directory::dot_of(evidence.active.view, stated.runs.first()?.first);
            let is_directory = || stated.record.is_dir() || dot() == Some(number);
            let is_kept = after.as_ref().is_some_and(|after| {
                if after.record.is_dir() { is_directory() } else { after.includes(stated) }
            });
            if !is_kept {
                self.harmed.insert(number.get());
                self.verdict.is_rejected = true;
            }
        }
        let Some(after) = after.as_ref().filter(is_file) else { return Ok(()) };
        let is_own = evidence.unproved(number, &after.runs)?.is_empty();
        let is_complete = evidence.proposed().record(number).is_none_or(|proposed| {
            let is_retyped_link = proposed.file_type() == FileType::Symlink
                && after.record.file_type() != FileType::Symlink;
            after.record.root.size >= proposed.root.size && !is_retyped_link
        });
        let is_previous_whole = |before: Version| !after.runs.is_empty() && after.includes(&before);
        let has_proof = evidence.active.inodes.contains(number.get())
            || evidence.is_proposed_record_current(number)
            || evidence.previous_version(number)?.is_some_and(is_previous_whole);
        if is_own && has_proof && is_complete && after.is_whole {
            self.current.insert(number.get());
        } else if !is_own
            && self.ledger.reconnected.contains_key(&number)
            && !self.is_previous_content(number, after)?
        {
            self.mark_doubtful(number, b"");
        }
        Ok(())
    }

    /// Whether a file has no block but those that an inode had in the previous snapshot.
    fn is_previous_content(&self, number: InodeNumber, file: &Version) -> Result<bool> {
        let before = self.evidence.previous_version(number)?;
        Ok(before.is_some_and(|before| version::without(&file.runs, &before.own).is_empty()))
    }

    fn mark_doubtful(&mut self, number: InodeNumber, name: &[u8]) {
        if !self.ledger.doubtful.contains(number.get()) {
            self.verdict.amendments.doubtful.insert(number, name.to_vec());
        }
    }
}
