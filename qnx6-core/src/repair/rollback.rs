//! Makes the previous snapshot the active one. At every instant a slot holds that snapshot.

use crate::passes::{Code, problems_of};
use crate::read::Snapshot;
use crate::write::Editor;
use crate::write::editor::check_writable;
use crate::write::slots::{SlotWrite, Slots};
use crate::{Remedy, Result, Superblock};

/// Makes the previous snapshot active, if its structure is sound, and returns the new serial.
///
/// What was active becomes the previous snapshot, so a second rollback undoes the first. The
/// format has no checksums for content: if QNX lost power while writing, files of the previous
/// snapshot may hold newer bytes, and no check can tell.
///
/// # Errors
///
/// `NotFound` if there is no earlier snapshot, `Corrupt` if that or a superblock is damaged, and
/// `Unsupported` if the volume cannot be written. It also fails if the device does.
pub fn rollback(editor: &mut Editor) -> Result<u64> {
    editor.forget_check();
    editor.stop_on_read_error(|editor| swap_snapshots(editor))
}

fn swap_snapshots(editor: &Editor) -> Result<u64> {
    let superblocks = editor.sound_superblocks()?;
    let active = superblocks.get(Snapshot::Active)?;
    let Some(previous) = superblocks.earlier() else {
        fail!(
            NotFound,
            "there is no earlier snapshot: both superblocks have serial {}",
            active.serial
        );
    };
    check_writable(previous)?;
    let report = problems_of(editor.reader(), previous)?;
    let is_counter = |code| matches!(code, Code::FreeBlocks | Code::FreeInodes | Code::LinkCount);
    if let Some(problem) = report.problems().iter().find(|problem| !is_counter(problem.code())) {
        let damage = error!(Corrupt, "the previous snapshot is damaged ({problem})");
        return Err(damage.with_remedy(Remedy::CheckPrevious));
    }
    let (Some(free_blocks), Some(free_inodes)) = (
        report.blocks.checked_sub(report.used_blocks),
        report.inodes.checked_sub(report.used_inodes),
    ) else {
        fail!(Corrupt, "the previous snapshot uses more blocks or inodes than the volume has");
    };
    let mut restored = Superblock { free_inodes, ..previous.clone() };
    if report.count(Code::FreeBlocks) > 0 {
        restored.free_blocks = free_blocks;
    }
    (restored.commit_time, restored.groups) = (editor.now(), active.groups);
    let restored = restored.renumbered(active.next_serial()?);

    let slots = Slots::of(&superblocks);
    slots.mirror(&editor.device, previous)?;
    slots.publish(&editor.device, &restored, SlotWrite::Direct)?;
    slots.keep_as_previous(&editor.device, active)?;
    Ok(restored.serial)
}
