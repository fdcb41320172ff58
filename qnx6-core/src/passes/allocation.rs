//! Pass 3: the bitmap against real use, and the free counters.

use std::ops::Range;

use super::Code;
use super::inodes::Scan;
use super::report::{self, Report};
use crate::Result;

use crate::format::flags;
use crate::read::{Bitmap, View};
use crate::tree::BitSet;

pub(crate) fn check(view: &View, scan: &Scan, report: &mut Report) {
    let (superblock, mut bitmap) = (&view.superblock, Bitmap::new(&view.blocks, &view.superblock));
    (report.used_blocks, report.used_inodes) = (scan.used.count_all(), scan.inodes_in_use());
    let (stated, free) = (superblock.free_inodes, scan.free_inodes(superblock));
    if stated != free {
        report
            .add(Code::FreeInodes, None, None, || format!("it is {stated}, and should be {free}"));
    }
    // What the missing end of an image would own cannot be known.
    if view.blocks.present < superblock.blocks {
        return;
    }
    if report.count(Code::BitmapTree) == 0
        && let Err(error) = compare(view, &mut bitmap, &scan.used, report)
    {
        report.add(Code::BitmapTree, None, None, || error.to_string());
    }
    let (stated, free) = (superblock.free_blocks, scan.free_blocks(superblock));
    if held_back(view, scan).is_none() {
        report
            .add(Code::FreeBlocks, None, None, || format!("it is {stated}, and should be {free}"));
    }
}

/// How many free blocks the superblock leaves out of its count, or `None` if the count cannot be
/// right. It is not known whether QNX counts as free the blocks that holes stand for, or the last
/// few blocks, which may have no bit in the bitmap.
pub(crate) fn held_back(view: &View, scan: &Scan) -> Option<u32> {
    let superblock = &view.superblock;
    let missing = scan.free_blocks(superblock).checked_sub(superblock.free_blocks)?;
    let uncovered = superblock.blocks.saturating_sub(Bitmap::new(&view.blocks, superblock).covered);
    let for_holes = [scan.hole_blocks, superblock.sparse_blocks.into()];
    let mut readings = for_holes.into_iter().filter(|_| superblock.allows_holes()).chain([0]);
    let explains =
        |holes| u64::from(missing).checked_sub(holes).is_some_and(|rest| rest <= uncovered.into());
    readings.any(explains).then_some(missing)
}

/// The part of the bitmap that must be exactly right.
pub(crate) struct Exact {
    pub words: std::ops::Range<u32>,
    /// Whether the bits after the last block are in it. They are not if the bitmap was made for a
    /// larger volume.
    pub has_padding: bool,
}

impl Exact {
    pub fn of(view: &View, bitmap: &Bitmap) -> Self {
        let has_padding = view.superblock.flags & flags::LARGE_BITMAP == 0;
        let words_in_block = if has_padding { view.block_size().get() / 8 } else { 1 };
        Self { words: 0..bitmap.words().next_multiple_of(words_in_block), has_padding }
    }
}

fn compare(view: &View, bitmap: &mut Bitmap, used: &BitSet, report: &mut Report) -> Result<()> {
    let mut runs = [(Code::BlockUnmarked, 0..0), (Code::BlockLeaked, 0..0)];
    let Exact { words, has_padding } = Exact::of(view, bitmap);
    let mut padding_is_whole = true;
    for index in words {
        let (stored, padding) = (bitmap.word(&view.blocks, index)?, bitmap.padding(index));
        padding_is_whole &= stored & padding == padding;
        let wrong = (stored ^ used.word(index)) & !padding;
        if wrong == 0 {
            continue;
        }
        for ((code, run), bits) in runs.iter_mut().zip([wrong & !stored, wrong & stored]) {
            for next in BitSet::runs_of_word(index, bits) {
                if run.end == next.start {
                    run.end = next.end;
                } else {
                    report_run(report, *code, &std::mem::replace(run, next));
                }
            }
        }
    }
    runs.iter().for_each(|(code, run)| report_run(report, *code, run));
    if has_padding && !padding_is_whole {
        let detail =
            || format!("bits from {} on stand for no block, and some are 0", bitmap.covered);
        report.add(Code::BitmapPadding, None, None, detail);
    }
    Ok(())
}

fn report_run(report: &mut Report, code: Code, run: &Range<u32>) {
    let what = match code {
        Code::BlockUnmarked => "in use, and free in the bitmap",
        _ => "marked in the bitmap, with no owner",
    };
    if !run.is_empty() {
        report.add(code, None, Some(run.start), || format!("{}: {what}", report::blocks(run)));
    }
}
