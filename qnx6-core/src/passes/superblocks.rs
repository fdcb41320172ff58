//! Checks both superblocks, their agreement, and that the image holds the whole volume.

use super::{Code, Report};
use crate::Superblock;
use crate::format::{BlockNumber, FileType, INODE_SIZE, Inode};
use crate::read::system::SystemArea;
use crate::read::{Slot, View};
use crate::span::Span;
use crate::{Result, Volume};

/// How much of the inode table is searched for signs of a later commit.
const SEARCHED_BYTES: u64 = 16 << 20;

pub(crate) fn check(volume: &Volume, report: &mut Report) {
    let superblocks = volume.superblocks();
    let bad = superblocks.slots().filter(|slot| slot.fault.is_some());
    for (slot, fault) in bad.zip(superblocks.faults()) {
        let is_whole = slot.superblock.as_ref().is_some_and(|held| held.verify().is_ok());
        let is_wiped =
            slot.marked().is_none_or(|held| held.identity() != volume.superblock().identity());
        let (code, doubt) = if is_whole && slot.spare.is_none() {
            (Code::SuperblockMismatch, "")
        } else if is_newer(volume.superblock(), slot) {
            (Code::SuperblockNewer, "")
        } else if !is_wiped {
            (Code::SuperblockBad, "")
        } else if let Ok(true) = has_later_inodes(volume.view()) {
            (Code::SuperblockNewer, "; inodes were changed after the good one's commit")
        } else if slot.spare.is_some() {
            (Code::SuperblockBad, "")
        } else {
            (Code::SuperblockBad, "; if it was the newer one, the last commit is lost")
        };
        report.add(code, None, None, || format!("{fault}{doubt}"));
    }
    if let (Some(first), Some(second)) = (superblocks.first.valid(), superblocks.second.valid())
        && first.serial == second.serial
        && first.raw != second.raw
    {
        let detail = || format!("both have serial {}, and they differ", first.serial);
        report.add(Code::SuperblockMismatch, None, None, detail);
    }
    let groups = volume.superblock().groups;
    if let Some(other) =
        superblocks.slots().filter_map(Slot::valid).find(|other| other.groups != groups)
    {
        report.add(Code::GroupCount, None, None, || {
            format!("one superblock has {groups}, and the other {}", other.groups)
        });
    }
    if let Some(error) = superblocks.truncation() {
        report.add(Code::Truncated, None, None, || error.to_string());
    } else if superblocks.has_tail()
        && Span::inside(superblocks.device_size, superblocks.second.address, 512).is_err()
    {
        report.add(Code::Truncated, None, None, || {
            "the image ends before the second superblock".into()
        });
    }
}

/// Whether what is left of a bad superblock says that it held the commit after the good one's.
pub(crate) fn is_newer(good: &Superblock, slot: &Slot) -> bool {
    slot.marked().is_some_and(|bad| {
        // Any other field may be what is damaged.
        (bad.identity() == good.identity() || !bad.has_valid_checksum())
            && good.next_serial().is_ok_and(|next| next == bad.serial)
    })
}

/// Whether the twins of the inode table hold a file that is newer than this snapshot. That is the
/// only sign that a wiped superblock was the newer one.
fn has_later_inodes(view: &View) -> Result<bool> {
    let (system, superblock) = (SystemArea::survey(view), &view.superblock);
    if !system.breaches.is_empty() {
        return Ok(false);
    }
    let (table, size) = (view.system_tree(&superblock.inode_table)?, view.block_size());
    let inodes = |block: BlockNumber| {
        let bytes = view.blocks.cached(block)?;
        let (records, _) = bytes.as_chunks::<INODE_SIZE>();
        let records = records.iter();
        Result::<Vec<Inode>>::Ok(records.map(|raw| Inode::decode(raw, view.order())).collect())
    };
    let is_later = |(own, twin): (&Inode, &Inode)| {
        // A twin that was never written holds whatever was on the medium.
        let is_real = twin.file_type() != FileType::Unknown && twin.root.size >> 48 == 0;
        let is_new = *own == Inode::unused() && twin.changed == superblock.commit_time;
        is_real && (is_new || twin.changed > own.changed.max(superblock.commit_time))
    };
    let searched = superblock.inode_table.size.min(SEARCHED_BYTES);
    for index in 0..size.blocks_for(searched) {
        let block = table.block_at(size.bytes(index))?;
        if inodes(block)?.iter().zip(&inodes(system.twin(block))?).any(is_later) {
            return Ok(true);
        }
    }
    Ok(false)
}
