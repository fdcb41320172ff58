//! `qnx6 scan`: the partitions and volumes of a disk, and what each of its bytes is.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use qnx6_core::disk::{Content, Depth, Disk, DiskOptions, Map, Region};
use qnx6_core::{Kind, Snapshot, Superblocks};
use serde_json::json;

use crate::advice::advised;
use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
use crate::opening::{self, Opening};
use crate::select::note_unsearched;
use crate::show;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Search the whole image for volumes that no table names
    #[arg(long)]
    deep: bool,
    /// Accept only the Audi MMI layout
    #[arg(long)]
    mmi: bool,
    /// The size of the sectors that an MBR counts in [default: as the device states, or detected]
    #[arg(long, value_name = "BYTES", value_parser = crate::select::sector_size)]
    sector_size: Option<u32>,
    #[command(flatten)]
    opening: Opening,
    /// Do not map the image into memory
    #[arg(long)]
    no_mmap: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the type, label and UUID of a bare volume, for a udev rule
    #[arg(long, conflicts_with_all = ["json", "deep"])]
    udev: bool,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        if self.udev {
            return super::udev::print(&self.image);
        }
        let options = DiskOptions::new().mmi(self.mmi).mmap(!self.no_mmap);
        let options = self.sector_size.into_iter().fold(options, DiskOptions::sector_size);
        let disk = self.opening.open(options, &self.image)?;
        opening::warn_of_archive(&disk, console);
        let scan = |image| self.scan(image, &opening::console_for(image, &disk, console));
        let scans = disk.images().iter().map(scan).collect::<Result<Vec<Scan<'_>>>>()?;
        if self.json {
            return print_json(&self.image, &disk, &scans, console);
        }
        for (index, Scan { disk, map, listed }) in scans.iter().enumerate() {
            if index > 0 {
                writeln!(stdout())?;
            }
            print_text(disk, map, listed)?;
        }
        Ok(())
    }

    fn scan<'a>(&self, disk: &'a Disk, console: &Console) -> Result<Scan<'a>> {
        let depth = if self.deep { Depth::Deep } else { Depth::Usual };
        let map = console.searching(disk.size(), |progress| disk.map(depth, progress));
        let listed = listed(disk, &map, console);
        let regions: Vec<&Region> = listed.iter().map(|listed| &listed.region).collect();
        for warning in disk.warnings().iter().chain(disk.table_warnings()).chain(&map.warnings()) {
            console.damage(advised(warning));
        }
        note_unsearched(&map, console);
        for region in &regions {
            let faults = region.superblocks().map(Superblocks::warnings).unwrap_or_default();
            let place =
                region.number().map_or(format!("offset {}", region.offset()), |_| region.id());
            faults.iter().for_each(|fault| console.within(&place).damage(fault));
            // Only a table, or the ends of a bare image, say how large a volume should be.
            if let Some(superblocks) = region
                .superblocks()
                .filter(|_| region.number().is_some() || regions.len() == 1 && region.offset() == 0)
            {
                super::resize::note_if_smaller(superblocks, &console.within(&place));
            }
        }
        if regions.iter().all(|region| region.content() != Content::Qnx6) {
            let is_known = |region: &&Region| matches!(region.content(), Content::Other(_));
            if disk.scheme().is_none() && !regions.iter().any(is_known) {
                return Err(Failure::Failed(
                    "not a QNX6 volume, and it has no partition table".into(),
                ));
            }
            console.note("it holds no QNX6 volume");
        }
        Ok(Scan { disk, map, listed })
    }
}

/// What was found on one image.
struct Scan<'a> {
    disk: &'a Disk,
    map: Map,
    listed: Vec<Listed>,
}

/// A row of the table.
struct Listed {
    region: Region,
    content: String,
    /// Of a boot image or a QNX4 volume.
    health: Option<&'static str>,
}

/// The regions of the map, and the boot images that follow others.
fn listed(disk: &Disk, map: &Map, console: &Console) -> Vec<Listed> {
    let found = disk.filesystems_on(map).unwrap_or_default();
    // The caller reports those of the table and of the map.
    let known: HashSet<String> =
        disk.table_warnings().iter().chain(&map.warnings()).map(ToString::to_string).collect();
    let new = found.warnings().iter().filter(|warning| !known.contains(&warning.to_string()));
    new.for_each(|warning| console.damage(advised(warning)));
    found.notes().iter().for_each(|note| console.note(advised(note)));
    let further = found
        .regions()
        .iter()
        .filter(|region| region.is_found() && region.kind() != Some(Kind::Qnx6));
    let list = |region: &Region| {
        let console = console.within(&region.id());
        let is_other = region.kind().is_some_and(|kind| kind != Kind::Qnx6);
        let health = is_other.then(|| match disk.files(region) {
            Ok(files) => {
                files.warnings().iter().for_each(|warning| console.damage(advised(warning)));
                if files.warnings().is_empty() { "ok" } else { "damaged" }
            }
            Err(error) if error.is_damage() => {
                console.damage(advised(&error));
                "unusable"
            }
            Err(error) => {
                console.note(advised(&error));
                "unsupported"
            }
        });
        let content =
            if map.is_blank(region) { "blank".into() } else { region.content().to_string() };
        Listed { region: region.clone(), content, health }
    };
    map.regions().chain(further).map(list).collect()
}

fn health(superblocks: &Superblocks) -> &'static str {
    match superblocks.get(Snapshot::Active) {
        Err(_) => "unusable",
        Ok(active) if active.check_readable().is_err() => "unsupported",
        Ok(_) if superblocks.warnings().is_empty() => "ok",
        Ok(_) => "damaged",
    }
}

fn describe(Listed { region, content, health: other_health }: &Listed) -> String {
    let Some(superblocks) = region.superblocks() else {
        return other_health.map_or(content.clone(), |health| format!("{content}, {health}"));
    };
    let mut facts = vec![format!("QNX6, {}", health(superblocks))];
    if let Ok(active) = superblocks.get(Snapshot::Active) {
        let (layout, order, size) = (active.layout(), active.byte_order(), active.block_size());
        let used = match active.blocks().checked_sub(active.free_blocks()) {
            Some(used) => format!("{}%", u64::from(used) * 100 / u64::from(active.blocks())),
            None => "an unknown share".into(),
        };
        let previous = superblocks.get(Snapshot::Previous);
        let previous = previous.map_or("none".into(), |previous| previous.serial().to_string());
        let (serial, identity) = (active.serial(), show::identity(active));
        facts.push(format!("{layout}, {order}-endian, {size}-byte blocks, {used} used"));
        facts.push(format!("serial {serial} (previous {previous}), {identity}"));
    }
    facts.extend(region.is_found().then(|| "found by search".into()));
    if let (Some(path), Some(outer)) = (region.file(), region.inside()) {
        facts.push(format!("inside the volume at {outer}, as {}", qnx6_core::Escaped::new(path)));
    }
    facts.extend(region.doubt().map(ToString::to_string));
    facts.join("; ")
}

/// The member, the containers, the size and the table.
pub fn headline(disk: &Disk) -> String {
    let table = disk.scheme().map_or("no partition table".into(), |(scheme, sector)| {
        let copy = if disk.uses_backup_table() { " (read from its backup)" } else { "" };
        format!("{} with {sector}-byte sectors{copy}", scheme.to_string().to_uppercase())
    });
    // The innermost container comes first, as in "qcow2 in zip".
    let chain: Vec<&str> = disk.containers().iter().rev().copied().collect();
    let chain = if chain.is_empty() { disk.container().into() } else { chain.join(" in ") };
    let member = disk.member().map_or(String::new(), |member| format!("{member}: "));
    format!("{member}{chain} image of {}, {table}", show::size(disk.size()))
}

fn print_text(disk: &Disk, map: &Map, listed: &[Listed]) -> Result {
    let mut out = stdout();
    writeln!(out, "{}", headline(disk))?;
    let mut rows =
        vec![["PART", "OFFSET", "SIZE", "TYPE", "NAME", "CONTENT"].map(String::from).to_vec()];
    rows.extend(listed.iter().map(|row @ Listed { region, .. }| {
        vec![
            region.number().map_or("-".into(), |number| number.to_string()),
            region.offset().to_string(),
            show::size(region.size()),
            region.partition_type().unwrap_or("-").into(),
            qnx6_core::Escaped::new(region.name().unwrap_or("-")).to_string(),
            describe(row),
        ]
    }));
    show::table(&mut out, &rows)?;
    let stretches = map.stretches();
    if stretches.len() > 1 {
        let mut rows = vec![["OFFSET", "SIZE", "IN", "USE"].map(String::from).to_vec()];
        rows.extend(stretches.iter().map(|stretch| {
            let (offset, size) = (stretch.offset().to_string(), show::size(stretch.size()));
            vec![offset, size, stretch.region().unwrap_or("-").into(), stretch.usage().to_string()]
        }));
        writeln!(out)?;
        show::table(&mut out, &rows)?;
    }
    Ok(out.flush()?)
}

fn print_json(image: &Path, disk: &Disk, scans: &[Scan<'_>], console: &Console) -> Result {
    let mut out = Json::new(stdout())?;
    out.each_image(image, disk, &mut |out, index| write_scan(out, &scans[index]))?;
    Ok(out.finish(console)?)
}

fn write_scan(
    out: &mut Json<crate::console::Stdout>,
    Scan { disk, map, listed }: &Scan<'_>,
) -> std::io::Result<()> {
    out.fields(json!({
        "table": disk.scheme().map(|(scheme, _)| scheme.to_string()),
        "sector_size": disk.scheme().map(|(_, sector_size)| sector_size),
        "backup_table": disk.uses_backup_table(),
    }))?;
    out.begin_array("partitions")?;
    for Listed { region, content, health: other_health } in listed {
        out.begin_item()?;
        out.fields(json!({
            "number": region.number(),
            "offset": region.offset(),
            "size": region.size(),
            "type": region.partition_type(),
            "name": region.name(),
            "content": content,
            "kind": region.kind().map(|kind| kind.to_string()),
            "health": other_health.or(region.superblocks().map(health)),
            "found_by_search": region.is_found(),
            "inside": region.inside(),
            "doubt": region.doubt().map(ToString::to_string),
        }))?;
        out.name("file", region.file())?;
        if let Some(superblocks) = region.superblocks() {
            out.begin_object("volume")?;
            out.field("health", health(superblocks))?;
            superblocks.get(Snapshot::Active).map_or(Ok(()), |active| out.identity(active))?;
            out.previous_serial(superblocks)?;
            out.end()?;
        } else {
            out.field("volume", ())?;
        }
        out.end()?;
    }
    out.end()?;
    out.begin_array("map")?;
    for stretch in map.stretches() {
        out.item(json!({
            "offset": stretch.offset(),
            "size": stretch.size(),
            "use": stretch.usage().to_string(),
            "in": stretch.region(),
        }))?;
    }
    out.end()
}
