//! Tells a directory block that was wiped from one that was never used.

use super::View;
use crate::tree::{BitSet, Claims};

impl View {
    /// Takes a check's word for it. In the middle of a removal, files have no name and are not lost.
    pub fn assume_orphans(&self, has_orphans: bool) {
        self.orphans.get_or_init(|| has_orphans);
    }
    /// Whether some inode in use has no name. Both kinds of block are all zeros, and only this
    /// shows that entries were lost. It reads every directory, once, and is seldom needed.
    pub fn has_orphans(&self) -> bool {
        *self.orphans.get_or_init(|| {
            let (mut in_use, mut named) = (BitSet::default(), BitSet::default());
            let mut claims = Claims::new(&self.blocks);
            named.insert(crate::InodeNumber::ROOT.get());
            let scanned = self.scan_inodes(&mut |number, inode| {
                if !inode.in_use() || inode.links == 0 {
                    return;
                }
                in_use.insert(number.get());
                // A directory that cannot be read names nothing, so its files count as orphans.
                if self.directory_tree(inode).and_then(|tree| claims.claim(&tree)).is_ok() {
                    let _ = self.scan_entries(inode, &mut |slot, target, _| {
                        if slot >= 2 && target.get() <= self.superblock.inodes {
                            named.insert(target.get());
                        }
                    });
                }
            });
            scanned.is_err() || in_use.words().any(|(index, bits)| bits & !named.word(index) != 0)
        })
    }
}
