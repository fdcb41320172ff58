//! Pass 3: the bitmap against real use, and the free counters.

use std::ops::Range;

use super::Code;
use super::inodes::Scan;
use super::report::{self, Report};
use crate::Result;
use crate::bytes::to_u32;
use crate::format::flags;
use crate::read::{Bitmap, View};
use crate::tree::BitSet;

pub(crate) fn check(view: &View, scan: &Scan, report: &mut Report) {
    (report.used_blocks, report.used_inodes) = (to_u32(scan.used.len()), to_u32(scan.inodes.len()));
    let (superblock, mut bitmap) = (&view.superblock, Bitmap::new(&view.blocks, &view.superblock));
    let (stated, free) =
        (superblock.free_inodes, superblock.inodes.saturating_sub(report.used_inodes));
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
    let (stated, free) =
        (superblock.free_blocks, superblock.blocks.saturating_sub(report.used_blocks));
    let uncovered = superblock.blocks.saturating_sub(bitmap.covered);
    if !(free.saturating_sub(uncovered)..=free).contains(&stated) {
        report
            .add(Code::FreeBlocks, None, None, || format!("it is {stated}, and should be {free}"));
    }
}

/// The words that must be exactly right: up to the end of the bitmap's last block, unless the
/// bitmap was made for a larger volume.
pub(crate) fn exact_words(view: &View, bitmap: &Bitmap) -> (u32, bool) {
    let size = view.block_size();
    if view.superblock.flags & flags::LARGE_BITMAP != 0 {
        return (bitmap.words(), false);
    }
    (to_u32(size.bytes(size.blocks_for(view.superblock.bitmap_size(size))) / 8), true)
}

fn compare(view: &View, bitmap: &mut Bitmap, used: &BitSet, report: &mut Report) -> Result<()> {
    let mut runs = [(Code::BlockUnmarked, 0..0), (Code::BlockLeaked, 0..0)];
    let (words, has_padding) = exact_words(view, bitmap);
    let mut padding_is_whole = true;
    for index in 0..words {
        let (stored, padding) = (bitmap.word(&view.blocks, index)?, bitmap.padding(index));
        padding_is_whole &= stored & padding == padding;
        let wrong = (stored ^ used.word(index)) & !padding;
        if wrong == 0 {
            continue;
        }
        for ((code, run), bits) in runs.iter_mut().zip([wrong & !stored, wrong & stored]) {
            let span = index << 6..(index << 6).saturating_add(64);
            for (next, _) in BitSet::split_words(span, |_| bits).filter(|run| run.1) {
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
