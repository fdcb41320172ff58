//! Blocks that are marked and have no owner are evidence: some inode lost them through damage.

use crate::format::{FileType, Inode, Root};
use crate::read::{Bitmap, View};
use crate::tree::{BitSet, Flow, Place};

#[derive(Debug, Default)]
pub(crate) struct Leaks {
    blocks: BitSet,
    /// Pointer blocks that may still be read on trial. It bounds the work.
    trials: u32,
}

impl Leaks {
    pub fn find(view: &View, used: &BitSet) -> Self {
        let mut leaks = Self { blocks: BitSet::default(), trials: view.blocks.present };
        // Where the counter agrees with real use, the bitmap pass says all there is to say.
        let counted = view.superblock.blocks.saturating_sub(view.superblock.free_blocks);
        if u64::from(counted) > used.len() && view.blocks.present == view.superblock.blocks {
            let marked =
                Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks).unwrap_or_default();
            marked
                .words()
                .for_each(|(index, bits)| leaks.blocks.set_word(index, bits & !used.word(index)));
        }
        leaks
    }

    pub fn any(&self) -> bool {
        self.blocks.len() > 0
    }

    fn holds(&self, span: std::ops::Range<u32>) -> bool {
        self.blocks.count(span.clone()) as usize == span.len()
    }

    /// Whether an inode that is marked free still has its links and every one of its blocks.
    pub fn revives(&mut self, view: &View, inode: &Inode) -> bool {
        let is_candidate = self.any()
            && inode.links > 0
            && inode.root.size > 0
            && inode.file_type() != FileType::Unknown;
        let Some(tree) = view.tree(&inode.root).ok().filter(|_| is_candidate) else { return false };
        let mut is_whole = true;
        tree.visit(&mut |node| {
            self.trials = self.trials.saturating_sub(node.is_pointers.into());
            is_whole = self.trials > 0 && node.stored().is_some_and(|span| self.holds(span));
            if is_whole { Flow::Continue } else { Flow::Stop }
        });
        is_whole
    }

    /// The size that takes in the leaked blocks that a tree's pointers name after its end.
    pub fn longer_size(&mut self, view: &View, root: &Root) -> Option<u64> {
        let size = view.block_size();
        let len = view.tree(root).ok().filter(|_| self.any())?.len();
        let most = Root::capacity(size, root.levels).min(view.blocks.present.into());
        let whole = Root { size: size.bytes(most), ..*root };
        let (tree, mut end) = (view.tree(&whole).ok()?, len);
        while end < most
            && let Place::Stored(block) = tree.run_at(end, 1).place
            && self.holds(block.span(1))
        {
            self.blocks.remove_range(block.span(1));
            end = end.saturating_add(1);
        }
        (end > len).then(|| size.bytes(end))
    }
}
