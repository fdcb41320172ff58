//! Finds blocks that the bitmap marks and no tree names: the sign that pointers to them were lost.
//!
//! Erased flash reads as 0xFF, which is also how an unused pointer is stored. On a volume without
//! sparse files, only such blocks tell a file that lost its pointers from one that has a hole.

use super::{Bitmap, View};
use crate::Result;
use crate::format::Root;
use crate::tree::{BitSet, Claims};

impl View {
    /// Whether blocks are in use that are not among the `used` ones of the files that were found.
    pub fn has_lost_blocks(&self, used: &BitSet) -> bool {
        // If the bitmap agrees with real use, then only the counter is wrong.
        let bitmap_agrees = || {
            let marked = Bitmap::new(&self.blocks, &self.superblock).load(&self.blocks);
            marked.is_ok_and(|marked| marked.words().eq(used.words()))
        };
        // What the missing end of an image would own cannot be known.
        u64::from(self.superblock.counted_blocks()) > used.len()
            && self.blocks.present == self.superblock.blocks
            && !bitmap_agrees()
    }

    /// Whether the holes in this volume's files are really lost blocks. The first call on a volume
    /// without sparse files reads every inode and pointer block, so ask only on meeting a hole.
    pub fn are_holes_losses(&self) -> bool {
        // If damage prevents the count, assume a loss, so that zeros are not returned as content.
        let is_lost = || self.used_blocks().ok().is_none_or(|used| self.has_lost_blocks(&used));
        !self.superblock.allows_holes() && *self.has_unowned_blocks.get_or_init(is_lost)
    }

    fn used_blocks(&self) -> Result<BitSet> {
        let (superblock, mut claims) = (&self.superblock, Claims::new(&self.blocks));
        let mut claimed = Ok(());
        let mut claim = |root: &Root| {
            // If the pointers do not fit the size, none of them can be trusted.
            if let (Ok(()), Ok(tree)) = (&claimed, self.tree(root)) {
                claimed = claims.claim(&tree).map(drop);
            }
        };
        [superblock.long_names, superblock.iclaim, superblock.iextra].iter().for_each(&mut claim);
        self.scan_inodes(&mut |_, inode| {
            if inode.in_use() {
                claim(&inode.root);
            }
        })?;
        claimed?;
        let system_end = super::system::SystemArea::survey(self).end();
        claims.claimed.insert_range(0..system_end.min(self.blocks.present));
        Ok(claims.claimed)
    }
}
