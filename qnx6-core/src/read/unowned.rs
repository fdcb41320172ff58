//! Finds blocks that the bitmap marks and no tree names: the sign that pointers to them were lost.
//!
//! Erased flash reads as 0xFF, which is also how an unused pointer is stored. On a volume without
//! sparse files, only such blocks tell a file that lost its pointers from one that has a hole.

use super::{Bitmap, View};
use crate::Result;
use crate::format::Root;
use crate::tree::{BitSet, Claims};

impl View {
    /// The marked blocks that are not in `used`.
    pub fn unowned_blocks(&self, used: &BitSet) -> Result<BitSet> {
        let mut unowned = BitSet::default();
        // If the counter agrees with real use, then only the bitmap is wrong. And what the missing
        // end of an image would own cannot be known.
        if u64::from(self.superblock.counted_blocks()) > used.len()
            && self.blocks.present == self.superblock.blocks
        {
            let marked = Bitmap::new(&self.blocks, &self.superblock).load(&self.blocks)?;
            for (index, bits) in marked.words() {
                unowned.set_word(index, bits & !used.word(index));
            }
        }
        Ok(unowned)
    }

    /// Whether the holes in this volume's files stand for lost blocks. The first call on a volume
    /// without sparse files reads every inode and pointer block, so ask only on meeting a hole.
    pub fn are_holes_losses(&self) -> bool {
        // Where damage keeps the count from being made, zeros must not pass for content.
        let count = || self.used_blocks().and_then(|used| self.unowned_blocks(&used));
        !self.superblock.allows_holes()
            && *self.has_unowned_blocks.get_or_init(|| !count().is_ok_and(|lost| lost.len() == 0))
    }

    fn used_blocks(&self) -> Result<BitSet> {
        let (superblock, mut claims) = (&self.superblock, Claims::new(&self.blocks));
        let mut claimed = Ok(());
        let mut claim = |root: &Root| {
            // A root that does not fit its size names no block for certain.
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
