//! `qnx6 dump --map`: a drawing of which blocks are in use.

use std::io::Write;
use std::num::NonZeroU32;

use qnx6_core::{Volume, inspect};
use serde_json::json;

use crate::console::{Console, Result, stdout};
use crate::json::Json;

const MAP_COLUMNS: usize = 64;
const MAP_CELLS: u32 = 64 * 16;

pub fn print(volume: &Volume, as_json: bool, console: &Console) -> Result {
    let blocks = (volume.capacity() / u64::from(volume.block_size().get())) as u32;
    let per_cell = NonZeroU32::new(blocks.div_ceil(MAP_CELLS)).unwrap_or(NonZeroU32::MIN);
    let (cells, system) =
        (inspect::allocation(volume, per_cell)?, inspect::system_area(volume).end);
    if as_json {
        let mut out = Json::new(stdout())?;
        out.volume(volume)?;
        out.fields(
            json!({"system_blocks": system, "blocks_per_cell": per_cell.get(), "used": cells}),
        )?;
        return Ok(out.finish(console)?);
    }
    let mut out = stdout();
    writeln!(out, "blocks in a cell: {per_cell}    S system   # full   + partly used   . free")?;
    let starts = (0..blocks).step_by(per_cell.get() as usize);
    let cells: Vec<(u32, u32)> = starts.zip(cells).collect();
    for row in cells.chunks(MAP_COLUMNS) {
        let symbol = |&(start, used): &(u32, u32)| match used {
            _ if start < system => 'S',
            0 => '.',
            _ if used == per_cell.get().min(blocks - start) => '#',
            _ => '+',
        };
        let (first_block, _) = row[0];
        writeln!(out, "{first_block:10} {}", row.iter().map(symbol).collect::<String>())?;
    }
    Ok(out.flush()?)
}
