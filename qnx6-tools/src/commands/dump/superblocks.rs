//! `qnx6 dump`: both superblocks side by side, sound or not.

use std::io::Write;

use qnx6_core::{BlockNumber, Root, Slot, Snapshot, Superblock, Superblocks, Volume, inspect};
use serde_json::{Value, json};

use super::pointers::pointers;
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::show;

fn state(superblocks: &Superblocks, slot: &Slot) -> &'static str {
    match superblocks.slot(Snapshot::Active) {
        _ if slot.fault().is_some() => "bad",
        Some(active) if active.offset() == slot.offset() => "active",
        _ => "previous",
    }
}

fn roots(superblock: &Superblock) -> [(&'static str, Root); 5] {
    [
        ("inode_table", superblock.inode_table()),
        ("bitmap", superblock.bitmap()),
        ("long_names", superblock.long_names()),
        ("iclaim", superblock.iclaim()),
        ("iextra", superblock.iextra()),
    ]
}

fn lines(superblock: &Superblock) -> Vec<(String, String)> {
    let fields = [
        ("magic", format!("{:#010x}", superblock.magic())),
        ("checksum", format!("{:#010x}", superblock.checksum())),
        ("serial", superblock.serial().to_string()),
        ("formatted", show::time(superblock.format_time())),
        ("committed", show::time(superblock.commit_time())),
        ("flags", format!("{:#x} {}", superblock.flags(), superblock.flag_names().join(","))),
        ("version", superblock.version().to_string()),
        ("reserved", format!("{}%", superblock.reserved_percent())),
        ("uuid or label", show::identity(superblock)),
        ("block size", superblock.block_size().to_string()),
        ("blocks", format!("{} ({} free)", superblock.blocks(), superblock.free_blocks())),
        ("inodes", format!("{} ({} free)", superblock.inodes(), superblock.free_inodes())),
        ("groups", superblock.groups().to_string()),
        ("sparse blocks", superblock.sparse_blocks().to_string()),
        ("inode checksum", superblock.inode_checksum().to_string()),
    ];
    let roots = roots(superblock).into_iter().flat_map(|(name, root)| {
        let shape = format!("{} bytes, level {}", root.size(), root.levels());
        [(name.replace('_', " "), shape), ("  pointers".into(), pointers(&root))]
    });
    fields.into_iter().map(|(name, value)| (name.into(), value)).chain(roots).collect()
}

pub fn print_text(offset: u64, superblocks: &Superblocks, volume: Option<&Volume>) -> Result {
    let (mut out, slots) = (stdout(), [superblocks.first(), superblocks.second()]);
    let mut rows = vec![vec!["offset".to_owned(), offset.to_string()]];
    if let Some(superblock) = slots.iter().find_map(|slot| slot.superblock()) {
        rows.push(vec!["layout".into(), superblock.layout().to_string()]);
        rows.push(vec!["byte order".into(), format!("{}-endian", superblock.byte_order())]);
    }
    if let Some(volume) = volume {
        let (blocks, half) = (volume.superblock().blocks(), inspect::system_area(volume).end / 2);
        let start = inspect::block_offset(volume, BlockNumber::new(0));
        rows.push(vec![
            "geometry".into(),
            format!("{blocks} blocks of {} bytes, from offset {start:#x}", volume.block_size()),
        ]);
        let area = match half {
            0 => "none that fits the volume".into(),
            _ => format!("blocks 0-{}, twinned with {half}-{}", half - 1, half * 2 - 1),
        };
        rows.push(vec!["system area".into(), area]);
    }
    rows.push(Vec::new());
    let heading = |name, slot: &Slot| {
        format!("{name}, at {:#x} ({})", slot.offset(), state(superblocks, slot))
    };
    rows.push(vec!["superblock".into(), heading("first", slots[0]), heading("second", slots[1])]);
    let columns = slots.map(|slot| slot.superblock().map_or_else(Vec::new, lines));
    for (index, (name, _)) in
        columns.iter().max_by_key(|column| column.len()).into_iter().flatten().enumerate()
    {
        let values = columns
            .iter()
            .map(|column| column.get(index).map_or("?".into(), |(_, value)| value.clone()));
        rows.push([name.clone()].into_iter().chain(values).collect());
    }
    for (name, slot) in ["first", "second"].into_iter().zip(slots) {
        rows.extend(slot.fault().map(|fault| vec![format!("{name} is bad"), fault.to_string()]));
    }
    show::table(&mut out, &rows)?;
    Ok(out.flush()?)
}

pub fn print_json(
    offset: u64,
    superblocks: &Superblocks,
    volume: Option<&Volume>,
    console: &Console,
) -> Result {
    let mut out = Json::new(stdout())?;
    out.field("offset", offset)?;
    out.field(
        "data_offset",
        volume.map(|volume| inspect::block_offset(volume, BlockNumber::new(0))),
    )?;
    out.field("system_blocks", volume.map(|volume| inspect::system_area(volume).end))?;
    out.begin_array("superblocks")?;
    for slot in [superblocks.first(), superblocks.second()] {
        out.begin_item()?;
        let fault = slot.fault().map(ToString::to_string);
        out.fields(
            json!({"offset": slot.offset(), "state": state(superblocks, slot), "fault": fault}),
        )?;
        if let Some(superblock) = slot.superblock() {
            out.identity(superblock)?;
            out.fields(json!({
                "magic": superblock.magic(),
                "checksum": superblock.checksum(),
                "flags": superblock.flags(),
                "flag_names": superblock.flag_names(),
                "version": superblock.version(),
                "reserved_percent": superblock.reserved_percent(),
                "groups": superblock.groups(),
                "sparse_blocks": superblock.sparse_blocks(),
                "inode_checksum": superblock.inode_checksum(),
            }))?;
            let describe = |root: Root| json!({"size": root.size(), "levels": root.levels(), "pointers": root.pointers()});
            out.field(
                "roots",
                Value::from_iter(roots(superblock).map(|(name, root)| (name, describe(root)))),
            )?;
        }
        out.end()?;
    }
    Ok(out.finish(console)?)
}
