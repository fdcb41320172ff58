//! Finds what is no longer in the live tree: in the previous snapshot, and in older inode records.
//!
//! Every old record takes part in the verdicts, even one that is not listed, so that a block is
//! never attributed to one file when the volume shows that another used it later.

use super::assess::Assessor;
use super::content::{Comparer, Relation};
use super::item::{Item, Source};
use super::long_names::LongNames;
use super::names::{self, RemovedName};
use super::naming::Namer;
use super::records::{self, Record};
use super::side::{Reporter, Side, Snapshots, taken_blocks};
use super::{contest, file_type, naming, pointer_files};
use crate::count::Budget;
use crate::read::View;
use crate::tree::BitSet;
use crate::{Error, Result, Volume};

/// How many bytes of holes and reused blocks are hashed, beyond the size of the volume.
const HASHED_ZEROS: u64 = 256 << 20;

record! {
    /// The deleted files and older versions that a volume still records.
    #[derive(Clone, Debug)]
    pub struct Recovery {
        /// Those of the previous snapshot in order of path, then older records in order of number, then
        /// files that only pointer blocks describe.
        items: Vec<Item> => as_slice -> &[Item],
        /// Names in removed directory entries. They no longer name an inode.
        names: Vec<RemovedName> => as_slice -> &[RemovedName],
    }
}

/// Lists deleted files and older versions, whichever snapshot `volume` is. It reads their content
/// once, so that each verdict accounts for unreadable blocks, and all free space, for pointer blocks.
///
/// # Errors
///
/// Fails if the active snapshot cannot be opened. All other damage goes to `damage`.
pub fn find(volume: &Volume, damage: &mut dyn FnMut(Error)) -> Result<Recovery> {
    let reporter = &mut Reporter::new(damage);
    let snapshots = Snapshots::of(volume, reporter)?;
    let older = records::older_views(volume, reporter);
    let mut finder = Finder::new(&snapshots, &older, reporter);
    let mut items = finder.previous_items();
    items.extend(finder.old_items());
    let names = names::removed(&snapshots, &mut finder.long_names, finder.reporter);
    let Finder { taken, .. } = finder;
    let active = snapshots.active.volume.clone();
    drop(snapshots);
    let mut zeros = Budget::new(active.capacity().saturating_add(HASHED_ZEROS));
    let mut verify = |items: &mut [Item], reporter: &mut Reporter<'_>| {
        let failures = items.iter_mut().filter_map(|item| item.verify(&mut zeros));
        failures.for_each(|failure| reporter.report(failure));
    };
    verify(&mut items, reporter);
    let mut from_pointers = pointer_files::find(&active, &taken, &items, reporter);
    verify(&mut from_pointers, reporter);
    items.append(&mut from_pointers);
    add_extensions(&mut items);
    Ok(Recovery { items, names })
}

fn add_extensions(items: &mut [Item]) {
    naming::make_unique(items);
    for item in items.iter_mut().filter(|item| !item.has_name && item.metadata.is_file()) {
        let extension = item.file.as_ref().map_or("bin", file_type::extension);
        item.name.extend([b".", extension.as_bytes()].concat());
    }
}

/// The items that are older than the previous snapshot, without reading their content.
pub(super) fn old_items(snapshots: &Snapshots, reporter: &mut Reporter<'_>) -> Vec<Item> {
    let older = records::older_views(&snapshots.active.volume, reporter);
    Finder::new(snapshots, &older, reporter).old_items()
}

struct Finder<'a, 'r> {
    snapshots: &'a Snapshots,
    older: &'a [View],
    reporter: &'a mut Reporter<'r>,
    long_names: LongNames<'a>,
    assessor: Assessor,
    taken: BitSet,
}

impl<'a, 'r> Finder<'a, 'r> {
    fn new(snapshots: &'a Snapshots, older: &'a [View], reporter: &'a mut Reporter<'r>) -> Self {
        let active = &snapshots.active.volume;
        let taken = taken_blocks(active, reporter);
        let long_names = LongNames::new(snapshots, older, reporter);
        Self { snapshots, older, reporter, long_names, assessor: Assessor::new(active), taken }
    }

    fn previous_items(&mut self) -> Vec<Item> {
        let Snapshots { active, previous: Some(previous) } = self.snapshots else {
            return Vec::new();
        };
        let mut comparer =
            Comparer::new(previous.volume.files(), active.volume.files(), Relation::Snapshots);
        let (mut items, mut seen) = (Vec::new(), BitSet::default());
        for named in previous.paths.entries.iter().filter(|named| seen.insert(named.inode.get())) {
            let Some(old) = previous.paths.metadata(named.inode, self.reporter) else { continue };
            let later = active.alive(&old, self.reporter);
            // One that cannot be compared is listed, with its own verdict.
            let mut is_same =
                |now| matches!(self.reporter.survive(comparer.is_same(&old, &now)), Some(true));
            if later.is_some_and(|now| old.is_dir() || is_same(now)) {
                continue;
            }
            let mut item = self.assessor.assess(
                &previous.volume,
                old,
                Source::Previous,
                &self.taken,
                later.as_ref(),
            );
            item.is_deleted = later.is_none() && active.has_lost(named);
            item.deleted_at = item.is_deleted.then(|| active.volume.superblock().commit_time());
            (item.has_name, item.is_name_confirmed) = (true, true);
            item.name = named.path.strip_prefix(b"/").unwrap_or(&named.path).to_vec();
            item.path = Some(named.path.to_vec());
            item.free_blocks = Vec::new();
            items.push(item);
        }
        items
    }

    fn old_items(&mut self) -> Vec<Item> {
        if let Some(Side { volume, .. }) = &self.snapshots.previous {
            self.taken.union(&taken_blocks(volume, self.reporter));
        }
        let mut items: Vec<Item> = Vec::new();
        for record in records::gather(self.snapshots, self.older, self.reporter) {
            let is_repeat = items.last().is_some_and(|newer| {
                let (newer, older) = (&newer.metadata, &record.metadata);
                newer.number == older.number
                    && newer.record.is_same_file(&older.record)
                    && newer.root() == older.root()
                    && !older.is_dir()
            });
            if !is_repeat {
                items.extend(self.assess(record));
            }
        }
        contest::mark(&mut items, self.snapshots.active.volume.superblock());
        let mut namer = Namer::new(self.snapshots, self.reporter, &items);
        namer.read_directories(&items, &mut self.long_names);
        // The older states of directories were needed only for their entries and block lists.
        items.retain(|item| item.source == Source::DeletedInode || !item.metadata.is_dir());
        namer.name(&mut items);
        items
    }

    /// `None` if a snapshot has the same content as a live file.
    fn assess(&mut self, record: Record) -> Option<Item> {
        let Record { metadata, source, is_superseded } = record;
        let Snapshots { active, previous } = self.snapshots;
        let now = active.alive(&metadata, self.reporter).filter(|_| source != Source::DeletedInode);
        // A file that was changed and deleted in one commit shares blocks with its older version.
        let kin = now.or_else(|| previous.as_ref()?.alive(&metadata, self.reporter));
        if kin.is_some_and(|kin| kin.root() == metadata.root() || metadata.is_empty()) {
            return None;
        }
        let mut item =
            self.assessor.assess(&active.volume, metadata, source, &self.taken, kin.as_ref());
        item.is_deleted = now.is_none();
        if is_superseded && source == Source::DeletedInode {
            item.name.extend(b".earlier");
        }
        Some(item)
    }
}
