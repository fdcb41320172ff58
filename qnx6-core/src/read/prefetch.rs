//! Announces a volume's directories and long names to its device.
//!
//! Each lies in a block of its own between the files' data. A walk on a cold disk would wait for
//! them one at a time, and the system would read the data around each as well.

use super::View;
use crate::format::{InodeNumber, Root};
use crate::tree::RunLocation;

/// The work stays the same on a volume of any size.
const MOST_INODES: u32 = 1 << 16;
const MOST_BYTES_OF_A_TREE: u64 = 64 << 20;
const MOST_BYTES_OF_A_DIRECTORY: u64 = 64 << 10;

/// Damage is passed over, since the walk itself reports it.
pub(super) fn metadata(view: &View) {
    let superblock = &view.superblock;
    let inodes = superblock.counted_inodes().min(MOST_INODES);
    announce(view, &superblock.inode_table, crate::format::table_size(inodes));
    let records = (1..=inodes).map_while(|number| view.inode(InodeNumber::new(number)).ok());
    for directory in records.filter(|inode| inode.in_use() && inode.is_dir()) {
        announce(view, &directory.root, MOST_BYTES_OF_A_DIRECTORY);
    }
    announce(view, &superblock.long_names, MOST_BYTES_OF_A_TREE);
}

fn announce(view: &View, root: &Root, most_bytes: u64) {
    let Ok(tree) = view.system_tree(root) else { return };
    let size = view.block_size();
    for (indexes, place) in tree.extents(tree.indexes().first(size.blocks_for(most_bytes))) {
        if let RunLocation::Stored(first) = place {
            let start = view.blocks.geometry.address(first);
            let range = start..start.saturating_add(size.bytes(indexes.len()));
            view.blocks.device.prefetch(&[range]);
        }
    }
}
