//! Mends a file whose pointers are damaged, from its version in the previous snapshot.
//!
//! A block of that version that is still marked, and has no owner, is the file's block today. If
//! those fill every gap, the file is whole. If not, the two versions are never mixed: the older one
//! takes the name, and what is left of the newer becomes a file of its own.

use super::Remnant;
use super::copies::TreeBlocks;
use super::records::{Mender, Older};
use crate::format::{BlockNumber, FileType, Inode, InodeNumber, Owner};
use crate::passes::inodes::Rebuild;
use crate::passes::trees::{Segment, Source};
use crate::repair::{Origin, Restoration};
use crate::span::Span;
use crate::tree::{BitSet, RunLocation, Tree};

/// A file's content, with its gaps filled as far as they can be.
#[derive(Default)]
struct PatchedContent {
    segments: Vec<Segment>,
    filled: u64,
    /// Whether some block is certainly lost.
    has_lost_blocks: bool,
}

impl Mender<'_> {
    /// `named_before` is what one of the file's names stood for in the previous snapshot.
    pub(super) fn mend_content(&mut self, number: InodeNumber, named_before: Option<InodeNumber>) {
        if self.mends.records.contains_key(&number) || self.seen.contains(number.get()) {
            return;
        }
        let Some(now) = self.record(number).filter(|now| !now.is_dir()) else { return };
        // Damage may have changed the type.
        let is_corrected = self.scan.corrected.contains_key(&number);
        let is_same = |before: &Inode| {
            before.has_birth_of(&now) || (is_corrected && before.created == now.created)
        };
        let by_number = self.copies.previous_record(number).filter(is_same);
        let before = by_number.or_else(|| {
            self.copies
                .previous_record(named_before?)
                .filter(|before| before.file_type() == now.file_type())
        });
        let has_content =
            |before: &Inode| matches!(before.file_type(), FileType::File | FileType::Symlink);
        let Some(before) = before
            .filter(|before| has_content(before) && (is_corrected || before.root != now.root))
        else {
            return;
        };
        self.seen.insert(number.get());
        let own = self.copies.tree_blocks(self.view, &now.root);
        let older = self.copies.tree_blocks(self.view, &before.root);
        let content = self.doubtful_content(number, &now, &own);
        if by_number.is_some()
            && (is_corrected || content.is_some())
            && self.is_same_version(&older, &own)
        {
            let mut record = now;
            (record.root, record.encryption, record.acl) =
                (before.root, before.encryption, before.acl);
            record.mode =
                if before.file_type() == now.file_type() { now.mode } else { before.mode };
            return self.restore(
                number,
                Older { record, origin: Origin::Previous },
                &older,
                "its type, size and pointers",
            );
        }
        // The check had to guess the size, so the older version may be the better one.
        self.mends.has_doubts |= is_corrected;
        let Some(content) = content else { return };
        let (true, Ok(old_tree)) = (older.is_whole, self.view.tree(&before.root)) else { return };

        let mut patched = PatchedContent::default();
        content.segments.iter().for_each(|&segment| self.patch(segment, &old_tree, &mut patched));
        let content = Rebuild { segments: patched.segments, ..content };
        if patched.has_lost_blocks && self.is_free_to_take(&older, &own) {
            self.keep_remains(now, content, &older);
            let mut record = before;
            record.links = now.links;
            self.restore(
                number,
                Older { record, origin: Origin::Previous },
                &older,
                "its inode and content",
            );
        } else if patched.filled > 0 {
            let detail = format!("the pointers to {} of its blocks", patched.filled);
            self.mends.restorations.push(Restoration::new(Origin::Previous, Some(number), detail));
            self.mends.rebuilds.insert(number, content);
        }
    }

    /// Whether the last commit left a file's content alone: all the older blocks are still its own or
    /// have no owner, and it has no sound block besides.
    fn is_same_version(&self, older: &TreeBlocks, own: &TreeBlocks) -> bool {
        let old_blocks = set_of(older);
        let mut further = own
            .runs
            .iter()
            .flat_map(|run| old_blocks.split(run.clone()))
            .filter(|(_, is_old)| !is_old);
        older.is_whole
            && older.runs.iter().all(|run| self.copies.marked.covers(run.clone()))
            && self.is_free_to_take(older, own)
            && further
                .all(|(run, _)| run.map(BlockNumber).all(|block| self.is_doubtful(block.span(1))))
    }

    /// The content of a file that has a bad pointer, or one to a free block.
    fn doubtful_content(
        &self,
        number: InodeNumber,
        now: &Inode,
        own: &TreeBlocks,
    ) -> Option<Rebuild> {
        if let Some(&damaged) = self.damaged.get(&number) {
            return Some(damaged.clone());
        }
        let tree = self.view.tree(&now.root).ok()?;
        let is_doubtful = own.is_whole && own.runs.iter().any(|run| self.is_doubtful(run.clone()));
        let segments = tree.extents(tree.indexes()).filter_map(|(indexes, place)| match place {
            RunLocation::Stored(block) => Some(Segment { indexes, source: Source::Keep(block) }),
            _ => None,
        });
        is_doubtful.then(|| Rebuild {
            owner: Owner::Inode(number),
            size: now.root.size,
            segments: segments.collect(),
        })
    }

    pub(super) fn is_free(&self, run: std::ops::Range<u32>) -> bool {
        self.copies.is_bitmap_sound && !self.copies.marked.covers(run)
    }

    fn is_doubtful(&self, run: std::ops::Range<u32>) -> bool {
        self.scan.shared.intersects(run.clone()) || self.is_free(run)
    }

    fn patch(&mut self, segment: Segment, old_tree: &Tree<'_>, patched: &mut PatchedContent) {
        let Segment { indexes, source } = segment;
        if matches!(source, Source::Keep(first) if !self.is_doubtful(first.span(indexes.len()))) {
            return patched.segments.push(segment);
        }
        let part = |part: Span| Segment {
            indexes: part,
            source: source.after(indexes.offset_of(part.start())),
        };
        let shared = indexes.intersection(old_tree.indexes());
        for (extent, place) in old_tree.extents(shared) {
            let RunLocation::Stored(first) = place else {
                self.leave(part(extent), patched);
                continue;
            };
            for (one, old) in extent.pieces(0).zip(first.span(extent.len()).map(BlockNumber)) {
                let now = part(one);
                if now
                    .source
                    .block()
                    .is_some_and(|block| block == old || !self.is_doubtful(block.span(1)))
                {
                    patched.segments.push(now);
                } else if self.copies.is_leaked(old) {
                    self.copies.owned.insert(old.get());
                    self.mends.blocks.insert(old.get());
                    patched.filled = patched.filled.saturating_add(1);
                    patched.segments.push(Segment { indexes: one, source: Source::Keep(old) });
                } else {
                    self.leave(now, patched);
                }
            }
        }
        let beyond = indexes.after(old_tree.len());
        if !beyond.is_empty() {
            self.leave(part(beyond), patched);
        }
    }

    /// Keeps a segment that the older version cannot mend. A shared block that is new in the last
    /// commit may well be this file's own.
    fn leave(&mut self, segment: Segment, patched: &mut PatchedContent) {
        let run = segment.source.block().map(|first| first.span(segment.indexes.len()));
        self.mends.has_doubts |= run.clone().is_none_or(|run| self.is_doubtful(run));
        patched.has_lost_blocks |= run.is_none_or(|run| {
            let was_anothers = self
                .scan
                .shared
                .runs(run.clone())
                .any(|shared| self.copies.marked_before.intersects(shared));
            was_anothers || self.is_free(run)
        });
        patched.segments.push(segment);
    }

    /// Whether no other file owns a block of the older version.
    fn is_free_to_take(&self, older: &TreeBlocks, own: &TreeBlocks) -> bool {
        let own = set_of(own);
        let mut owned =
            older.runs.iter().flat_map(|run| self.copies.owned.runs(run.clone())).flatten();
        owned.all(|block| own.contains(block) || self.mends.blocks.contains(block))
    }

    /// Keeps the newer version, if it has a block that the older lacks.
    fn keep_remains(&mut self, mut record: Inode, mut content: Rebuild, older: &TreeBlocks) {
        let older = set_of(older);
        let mut has_own_block = false;
        for segment in &mut content.segments {
            let Source::Keep(first) = segment.source else { continue };
            let run = first.span(segment.indexes.len());
            has_own_block |= !older.covers(run.clone()) && !self.is_doubtful(run.clone());
            if older.intersects(run.clone()) || self.is_doubtful(run) {
                segment.source = Source::Copy(first);
            }
        }
        if has_own_block && content.size <= self.view.blocks.present_bytes() {
            (record.links, record.root) = (1, crate::Root::EMPTY);
            self.mends.remains.push(Remnant { record, content });
        }
    }
}

fn set_of(tree_blocks: &TreeBlocks) -> BitSet {
    let mut set = BitSet::default();
    tree_blocks.runs.iter().for_each(|run| _ = set.insert_range(run.clone()));
    set
}
