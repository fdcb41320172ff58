//! Reads ahead for an archive, whose order is fixed.

use std::io;

use super::batch::{Context, Step};
use super::held::{Held, LARGEST_HELD};
use crate::File;

const STAGE_BYTES: u64 = 4 << 20;

fn small_file(step: &Step) -> Option<&File> {
    let Step::Leaf(leaf) = step else { return None };
    leaf.file().filter(|file| file.len() <= LARGEST_HELD && !leaf.is_further_name)
}

/// Calls `write` for each step in turn. Before each stage of them, it reads their small files in
/// disk order and on every core.
pub(super) fn write_in_order(
    steps: &mut [Step],
    context: Context<'_>,
    mut write: impl FnMut(&mut Step, Context<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let mut bytes = 0u64;
    let stages = steps.split_inclusive_mut(|step| {
        bytes = bytes.saturating_add(small_file(step).map_or(0, File::len));
        let ends_stage = bytes >= STAGE_BYTES;
        if ends_stage {
            bytes = 0;
        }
        ends_stage
    });
    for stage in stages {
        let held = Held::load(stage.iter().filter_map(small_file));
        let context = Context { held: Some(&held), ..context };
        stage.iter_mut().try_for_each(|step| write(step, context))?;
    }
    Ok(())
}
