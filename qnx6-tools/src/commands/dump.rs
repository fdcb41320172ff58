//! `qnx6 dump`: its arguments, and the view of the superblocks.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use qnx6_core::{
    BlockNumber, InodeNumber, Root, Slot, Snapshot, Superblock, Superblocks, Volume, inspect,
};
use serde_json::{Value, json};

use super::dump_details::{self, pointers};
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::select::ReadingSnapshot;
use crate::{numbers, show};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Show an inode's every field and extent, whether it is in use or not
    #[arg(long, value_name = "N", group = "what", value_parser = numbers::parse::<u32>)]
    inode: Option<u32>,
    /// The same for the inode at a path
    #[arg(long, group = "what")]
    path: Option<OsString>,
    /// Show who owns a block in each snapshot, and its bytes
    #[arg(long, value_name = "N", group = "what", value_parser = numbers::parse::<u32>)]
    block: Option<u32>,
    /// Draw which blocks are in use
    #[arg(long, group = "what")]
    map: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = || self.reading.volume(&self.image, console);
        if let Some(inode) = self.inode {
            dump_details::inode(&volume()?, InodeNumber::new(inode), self.json, console)
        } else if let Some(path) = &self.path {
            let volume = volume()?;
            dump_details::inode(
                &volume,
                volume.symlink_metadata(path.as_bytes())?.inode(),
                self.json,
                console,
            )
        } else if let Some(block) = self.block {
            dump_details::block(&volume()?, BlockNumber::new(block), self.json, console)
        } else if self.map {
            dump_details::map(&volume()?, self.json, console)
        } else {
            self.overview(console)
        }
    }

    fn overview(&self, console: &Console) -> Result {
        let reading = &self.reading.reading;
        let disk = reading.disk(&self.image)?;
        let region = reading.region(&disk, console)?;
        let options = reading.options(Snapshot::Active);
        let superblocks = options.superblocks(disk.device(&region))?;
        superblocks.warnings().iter().for_each(|warning| console.damage(warning));
        let volume =
            options.from_device(disk.device(&region)).inspect_err(|error| console.note(error)).ok();
        if self.json {
            print_json(region.offset(), &superblocks, volume.as_ref(), console)
        } else {
            print_text(region.offset(), &superblocks, volume.as_ref())
        }
    }
}

fn state(superblocks: &Superblocks, slot: &Slot) -> &'static str {
    match superblocks.slot(Snapshot::Active) {
        _ if slot.fault().is_some() => "bad",
        Some(active) if active.offset() == slot.offset() => "active",
        _ => "previous",
    }
}

fn roots(it: &Superblock) -> [(&'static str, Root); 5] {
    [
        ("inode_table", it.inode_table()),
        ("bitmap", it.bitmap()),
        ("long_names", it.long_names()),
        ("iclaim", it.iclaim()),
        ("iextra", it.iextra()),
    ]
}

fn lines(it: &Superblock) -> Vec<(String, String)> {
    let fields = [
        ("magic", format!("{:#010x}", it.magic())),
        ("checksum", format!("{:#010x}", it.checksum())),
        ("serial", it.serial().to_string()),
        ("formatted", show::time(it.format_time())),
        ("committed", show::time(it.commit_time())),
        ("flags", format!("{:#x} {}", it.flags(), it.flag_names().join(","))),
        ("version", it.version().to_string()),
        ("reserved", format!("{}%", it.reserved_percent())),
        ("uuid or label", show::identity(it)),
        ("block size", it.block_size().to_string()),
        ("blocks", format!("{} ({} free)", it.blocks(), it.free_blocks())),
        ("inodes", format!("{} ({} free)", it.inodes(), it.free_inodes())),
        ("groups", it.groups().to_string()),
        ("sparse blocks", it.sparse_blocks().to_string()),
        ("inode checksum", it.inode_checksum().to_string()),
    ];
    let roots = roots(it).into_iter().flat_map(|(name, root)| {
        let shape = format!("{} bytes, level {}", root.size(), root.levels());
        [(name.replace('_', " "), shape), ("  pointers".into(), pointers(&root))]
    });
    fields.into_iter().map(|(name, value)| (name.into(), value)).chain(roots).collect()
}

fn print_text(offset: u64, superblocks: &Superblocks, volume: Option<&Volume>) -> Result {
    let (mut out, slots) = (stdout(), [superblocks.first(), superblocks.second()]);
    let mut rows = vec![vec!["offset".to_owned(), offset.to_string()]];
    if let Some(it) = slots.iter().find_map(|slot| slot.superblock()) {
        rows.push(vec!["layout".into(), it.layout().to_string()]);
        rows.push(vec!["byte order".into(), format!("{}-endian", it.byte_order())]);
    }
    if let Some(volume) = volume {
        let (blocks, half) = (volume.superblock().blocks(), inspect::system_area(volume).end / 2);
        let start = inspect::block_offset(volume, BlockNumber::new(0));
        rows.push(vec![
            "geometry".into(),
            format!("{blocks} blocks of {} bytes, from offset {start:#x}", volume.block_size()),
        ]);
        rows.push(vec![
            "system area".into(),
            format!("blocks 0-{}, twinned with {half}-{}", half - 1, half * 2 - 1),
        ]);
    }
    rows.push(Vec::new());
    let heading = |name, slot: &Slot| {
        format!("{name}, at {:#x} ({})", slot.offset(), state(superblocks, slot))
    };
    rows.push(vec!["superblock".into(), heading("first", slots[0]), heading("second", slots[1])]);
    let columns = slots.map(|slot| slot.superblock().map(lines).unwrap_or_default());
    for (index, (name, _)) in
        columns.iter().max_by_key(|it| it.len()).into_iter().flatten().enumerate()
    {
        let values =
            columns.iter().map(|column| column.get(index).map_or("?".into(), |it| it.1.clone()));
        rows.push([name.clone()].into_iter().chain(values).collect());
    }
    for (name, slot) in ["first", "second"].into_iter().zip(slots) {
        rows.extend(slot.fault().map(|fault| vec![format!("{name} is bad"), fault.to_string()]));
    }
    show::table(&mut out, &rows)?;
    Ok(out.flush()?)
}

fn print_json(
    offset: u64,
    superblocks: &Superblocks,
    volume: Option<&Volume>,
    console: &Console,
) -> Result {
    let mut out = Json::new(stdout())?;
    out.field("offset", offset)?;
    out.field("data_offset", volume.map(|it| inspect::block_offset(it, BlockNumber::new(0))))?;
    out.field("system_blocks", volume.map(|it| inspect::system_area(it).end))?;
    out.begin_array("superblocks")?;
    for slot in [superblocks.first(), superblocks.second()] {
        out.begin_item()?;
        let fault = slot.fault().map(ToString::to_string);
        out.fields(
            json!({"offset": slot.offset(), "state": state(superblocks, slot), "fault": fault}),
        )?;
        if let Some(it) = slot.superblock() {
            out.identity(it)?;
            out.fields(json!({
                "magic": it.magic(),
                "checksum": it.checksum(),
                "flags": it.flags(),
                "flag_names": it.flag_names(),
                "version": it.version(),
                "reserved_percent": it.reserved_percent(),
                "groups": it.groups(),
                "sparse_blocks": it.sparse_blocks(),
                "inode_checksum": it.inode_checksum(),
            }))?;
            let root = |it: Root| json!({"size": it.size(), "levels": it.levels(), "pointers": it.pointers()});
            out.field("roots", Value::from_iter(roots(it).map(|(name, it)| (name, root(it)))))?;
        }
        out.end()?;
    }
    Ok(out.finish(console)?)
}
