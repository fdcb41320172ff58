//! Tells a directory block that was wiped from one that was never used.

use super::View;
use crate::tree::{BitSet, Claims};

impl View {
    /// Whether some inode in use has no name. Both kinds of block are all zeros, and only this
    /// shows that entries were lost. It reads every directory, once, and is seldom needed.
    pub fn has_orphans(&self) -> bool {
        *self.orphans.get_or_init(|| {
            let (mut in_use, mut named) = (BitSet::default(), BitSet::default());
            let mut claims = Claims::new(&self.blocks);
            named.insert(crate::InodeNumber::ROOT.0);
            let scanned = self.scan_inodes(&mut |number, inode| {
                if !inode.in_use() || inode.links == 0 {
                    return;
                }
                in_use.insert(number.0);
                if inode.is_dir()
                    && self.directory_tree(inode).and_then(|tree| claims.claim(&tree)).is_ok()
                {
                    let _ = self.scan_entries(inode, &mut |slot, target, _| {
                        if slot >= 2 && target.0 <= self.superblock.inodes {
                            named.insert(target.0);
                        }
                    });
                }
            });
            scanned.is_err() || in_use.words().any(|(index, bits)| bits & !named.word(index) != 0)
        })
    }
}
