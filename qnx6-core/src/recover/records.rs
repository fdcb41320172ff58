//! Gathers the inode records of files that are gone or have changed.
//!
//! Each block of the inode table has two homes, and the one that is not in use keeps the state from
//! before the block's last change, however long ago that was. So an inode has up to two records, and
//! they are consecutive states of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::item::Source;
use super::side::{Reporter, Snapshots};
use crate::format::{INODE_SIZE, Inode};
use crate::read::View;
use crate::read::system::SystemArea;
use crate::read::table::Scanned;
use crate::tree::RunLocation;
use crate::{FileType, InodeNumber, Metadata, Result, Superblock, Volume};

/// The status bits that a record can have: in use, and modified.
const KNOWN_STATUS: u8 = 3;

/// A record that no snapshot has as a live file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    pub metadata: Metadata,
    pub source: Source,
    /// Whether the active table has another record under this number.
    pub is_superseded: bool,
}

/// The views of superblocks that are older than both snapshots.
pub(super) fn older_views(volume: &Volume, reporter: &mut Reporter<'_>) -> Vec<View> {
    let device = &volume.view().blocks.device;
    let view = |superblock: Superblock| View::new(Arc::clone(device), superblock);
    let older = reporter.survive(volume.superblocks().older(device));
    older.into_iter().flatten().flat_map(view).collect()
}

/// The records in order of number, the newer of one number first.
pub(super) fn gather(
    snapshots: &Snapshots,
    older: &[View],
    reporter: &mut Reporter<'_>,
) -> Vec<Record> {
    let active = snapshots.active.volume.view();
    let mut records = BTreeMap::<InodeNumber, Vec<Record>>::new();
    let mut unread = None;
    let mut add = |number: InodeNumber, inode: &Inode, source: Source| {
        // A record that cannot be held against the snapshots is kept, since it may be all there is.
        let mut is_in = |view: &View| {
            view.inode(number).map_err(|error| unread = Some(error)).is_ok_and(|own| own == *inode)
        };
        let is_known = source != Source::DeletedInode
            && snapshots.sides().any(|side| is_in(side.volume.view()));
        if !is_known {
            let same_number = records.entry(number).or_default();
            if same_number.iter().all(|record| record.metadata.record != *inode) {
                let (metadata, is_superseded) = (Metadata::new(number, *inode), !is_in(active));
                same_number.push(Record { metadata, source, is_superseded });
            }
        }
    };
    for side in snapshots.sides() {
        let scanned = side.volume.view().scan_inodes(&mut |number, inode| {
            if !inode.in_use() && inode.file_type() != FileType::Unknown {
                add(number, inode, Source::DeletedInode);
            }
        });
        scanned.unwrap_or_else(|error| reporter.report(error));
    }
    for view in older {
        // Later commits have written over much of such a table, so damage in it means nothing.
        let _overwritten = view.scan_inodes(&mut |number, inode| {
            if is_plausible(view, inode) && inode.changed <= view.superblock.commit_time {
                add(number, inode, Source::Spare);
            }
        });
    }
    let scanned = scan_twins(active, &mut |number, inode| {
        if is_plausible(active, inode) {
            add(number, inode, Source::Twin);
        }
    });
    if let Err(error) = scanned {
        reporter.report(error.within("the unused half of the inode table"));
    }
    reporter.survive(unread.map_or(Ok(()), Err));
    records.into_values().flatten().collect()
}

/// A home that was never written may hold whatever was on the medium before.
fn is_plausible(view: &View, inode: &Inode) -> bool {
    let has_content =
        matches!(inode.file_type(), FileType::File | FileType::Directory | FileType::Symlink);
    has_content
        && inode.status <= KNOWN_STATUS
        && inode.in_use() == (inode.links > 0)
        && view.tree(&inode.root).is_ok()
}

/// Visits the records in the homes that a snapshot does not use, and returns the first failed read.
fn scan_twins(view: &View, visit: &mut dyn FnMut(InodeNumber, &Inode)) -> Result<()> {
    let area = SystemArea::survey(view);
    // Without a sound system area there are no twins, only blocks of something else.
    if !area.breaches.is_empty() {
        return area
            .breaches
            .iter()
            .map(|breach| breach.error())
            .find(|error| error.io_error().is_some())
            .map_or(Ok(()), Err);
    }
    let table = view.system_tree(&view.superblock.inode_table)?;
    let mut buf = vec![0; 64 << 10];
    let mut result = Ok(());
    for (mut indexes, place) in table.extents(table.indexes()) {
        let RunLocation::Stored(mut home) = place else { continue };
        while !indexes.is_empty() {
            // A run that crosses from the lower half to the upper has its twins in two places.
            let end = if home.get() < area.half.get() { area.half.get() } else { area.end() };
            let run = indexes.take(end.saturating_sub(home.get()).max(1).into());
            let bytes = view.block_size().bytes_of(run).before(view.superblock.inode_table.size);
            view.scan_extent::<INODE_SIZE>(area.twin(home), bytes, &mut buf, &mut |scanned| {
                match scanned {
                    Scanned::Record(index, raw) => {
                        visit(InodeNumber::of_record(index), &Inode::decode(raw, view.order()));
                    }
                    Scanned::Lost(_, error) if result.is_ok() => result = Err(error),
                    Scanned::Lost(..) => {}
                }
            });
            home = home.plus(run.len());
        }
    }
    result
}
