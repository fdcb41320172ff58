//! Groups the leaves of a batch by where their content lies, so that the image is read once from
//! front to back.

use crate::host::extract::batch::Leaf;

/// What one thread takes at a time.
const GROUP_FILES: usize = 256;
const GROUP_BYTES: u64 = 1 << 20;

/// Sorts leaves by the start of their content, and cuts them into groups.
pub(super) fn groups<'a, 'l>(leaves: &'a mut [&'l mut Leaf]) -> Vec<&'a mut [&'l mut Leaf]> {
    leaves.sort_by_cached_key(|leaf| leaf.file()?.extents().find_map(|extent| extent.image_offset));
    let (mut files, mut bytes) = (1..GROUP_FILES, 0u64);
    let belong_together = |last: &&mut Leaf, next: &&mut Leaf| {
        bytes = bytes.saturating_add(last.metadata().len());
        let has_room =
            files.next().is_some() && bytes.saturating_add(next.metadata().len()) <= GROUP_BYTES;
        if !has_room {
            (files, bytes) = (1..GROUP_FILES, 0u64);
        }
        has_room
    };
    leaves.chunk_by_mut(belong_together).collect()
}
