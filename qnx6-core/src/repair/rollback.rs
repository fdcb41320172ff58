//! Makes the previous snapshot the active one.

use crate::Result;

use crate::read::Snapshot;
use crate::write::Editor;
use crate::write::editor::check_writable;
use crate::write::slots::Slots;

/// Makes the previous snapshot active, if its structure is sound, and returns the new serial.
///
/// What was active becomes the previous snapshot, so a second rollback undoes the first. The
/// format has no checksums for content: if QNX lost power while writing, files of the previous
/// snapshot may hold newer bytes, and no check can tell.
pub fn rollback(editor: &mut Editor) -> Result<u64> {
    let superblocks = editor.sound_superblocks()?;
    let active = superblocks.get(Snapshot::Active)?;
    let mut restored = superblocks.get(Snapshot::Previous)?.clone();
    check_writable(&restored)?;
    if restored.serial == active.serial {
        fail!(
            NotFound,
            "there is no earlier snapshot: both superblocks have serial {}",
            active.serial
        );
    }
    let report = crate::passes::problems_of(editor.reader(), &restored)?;
    if let Some(problem) = report.problems().first() {
        let damage = error!(Corrupt, "the previous snapshot is damaged ({problem})");
        return Err(damage.with_remedy(crate::Remedy::CheckPrevious));
    }
    (restored.serial, restored.commit_time) = (active.next_serial()?, editor.now());
    restored.seal();
    let slots = Slots::of(&superblocks);
    slots.level(&editor.device, active)?;
    slots.publish(&editor.device, &restored)?;
    editor.forget_check();
    Ok(restored.serial)
}
