//! What a check found.

use std::collections::BTreeMap;
use std::fmt;

use super::Code;
use crate::Escaped;
use crate::format::{BlockNumber, InodeNumber, Superblock};

/// How many problems of one code are listed. More are listed if their repair loses data.
const LISTED: u64 = 20;
const LISTED_WITH_LOSS: u64 = 1000;

record! {
    /// One thing that is wrong. A run of blocks counts as one.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Problem {
        /// Its kind.
        code: Code,
        /// The inode that has it.
        inode: Option<InodeNumber>,
        /// That inode's path. It starts with `#` and an inode's number if the root does not lead
        /// there, or if it is very long.
        path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// The first block that is affected.
        block: Option<BlockNumber>,
        /// The particulars, in words.
        detail: String => as_str -> &str,
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.code)?;
        match (&self.path, self.inode) {
            (Some(path), Some(inode)) => write!(f, "{} (inode {inode}): ", Escaped::new(path))?,
            (None, Some(inode)) => write!(f, "inode {inode}: ")?,
            _ => {}
        }
        f.write_str(&self.detail)
    }
}

record! {
    /// The result of a check.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Report {
        /// The problems. Of each code only the first are here; see [`Self::counts`].
        problems: Vec<Problem> => as_slice -> &[Problem],
        /// The number of inodes.
        inodes: u32,
        /// How many of them are in use.
        used_inodes: u32,
        /// The number of blocks.
        blocks: u32,
        /// How many of them are in use.
        used_blocks: u32,
    }
    hidden {
        counts: BTreeMap<Code, u64>,
    }
}

impl Report {
    pub(crate) fn new(superblock: &Superblock) -> Self {
        Self::default().of(superblock)
    }

    /// The same problems, with the counts of this superblock.
    pub(crate) fn of(self, superblock: &Superblock) -> Self {
        let Superblock { inodes, blocks, .. } = *superblock;
        let (used_inodes, used_blocks) = (superblock.counted_inodes(), superblock.counted_blocks());
        Self { inodes, blocks, used_inodes, used_blocks, ..self }
    }

    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.counts.is_empty()
    }

    /// How often each code was found, listed or not.
    pub fn counts(&self) -> impl Iterator<Item = (Code, u64)> {
        self.counts.iter().map(|(&code, &count)| (code, count))
    }

    /// How often a code was found.
    pub fn count(&self, code: Code) -> u64 {
        self.counts.get(&code).copied().unwrap_or(0)
    }

    pub(crate) fn codes(&self) -> impl Iterator<Item = Code> {
        self.counts.keys().copied()
    }

    pub(crate) fn add(
        &mut self,
        code: Code,
        inode: Option<InodeNumber>,
        block: Option<u32>,
        detail: impl FnOnce() -> String,
    ) {
        let count = self.counts.entry(code).or_default();
        *count = count.saturating_add(1);
        if *count <= if code.is_lossless() { LISTED } else { LISTED_WITH_LOSS } {
            let block = block.map(BlockNumber);
            self.problems.push(Problem { code, inode, path: None, block, detail: detail() });
        }
    }

    pub(crate) fn name_paths(&mut self, path_of: impl Fn(InodeNumber) -> Option<Vec<u8>>) {
        for problem in &mut self.problems {
            problem.path = problem.inode.and_then(&path_of);
        }
    }
}

/// Words for a run of blocks.
pub(crate) fn blocks(span: &std::ops::Range<u32>) -> String {
    match span.clone().next_back() {
        Some(last) if last > span.start => format!("blocks {}-{last}", span.start),
        _ => format!("block {}", span.start),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_run_of_blocks_is_named_by_its_first_and_its_last() {
        assert_eq!([super::blocks(&(7..8)), super::blocks(&(7..9))], ["block 7", "blocks 7-8"]);
    }
}
