//! `qnx6 scan`.

use std::io::Write;
use std::path::{Path, PathBuf};

use qnx6_core::disk::{Content, Disk, DiskOptions, Region};
use qnx6_core::{Snapshot, Superblocks};
use serde_json::json;

use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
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
    /// Do not map the image into memory
    #[arg(long)]
    no_mmap: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let disk = DiskOptions::new().mmi(self.mmi).mmap(!self.no_mmap).open(&self.image)?;
        let mut regions = disk.regions().to_vec();
        let has_volume =
            |regions: &[Region]| regions.iter().any(|it| it.content() == Content::Qnx6);
        if self.deep || !has_volume(&regions) {
            let found = console.searching(disk.size(), |progress| disk.search(progress));
            found.warnings().iter().for_each(|warning| console.damage(warning));
            regions.extend_from_slice(found.regions());
        }
        disk.warnings()
            .iter()
            .chain(disk.table_warnings())
            .for_each(|warning| console.damage(warning));
        for region in &regions {
            let faults = region.superblocks().map(Superblocks::warnings).unwrap_or_default();
            let place =
                region.number().map_or(format!("offset {}", region.offset()), |_| region.id());
            faults.iter().for_each(|fault| console.within(&place).damage(fault));
        }
        if !has_volume(&regions) {
            if disk.scheme().is_none()
                && regions.iter().all(|it| !matches!(it.content(), Content::Other(_)))
            {
                return Err(Failure::Failed(
                    "not a QNX6 volume, and it has no partition table".into(),
                ));
            }
            console.note("it holds no QNX6 volume");
        }
        if self.json {
            print_json(&self.image, &disk, &regions, console)
        } else {
            print_text(&disk, &regions)
        }
    }
}

fn health(superblocks: &Superblocks) -> &'static str {
    match superblocks.get(Snapshot::Active) {
        Err(_) => "unusable",
        Ok(active) if active.check_readable().is_err() => "unsupported",
        Ok(_) if superblocks.warnings().is_empty() => "ok",
        Ok(_) => "damaged",
    }
}

fn describe(region: &Region) -> String {
    let Some(superblocks) = region.superblocks() else { return region.content().to_string() };
    let mut facts = vec![format!("QNX6, {}", health(superblocks))];
    if let Ok(it) = superblocks.get(Snapshot::Active) {
        let used =
            u64::from(it.blocks().saturating_sub(it.free_blocks())) * 100 / u64::from(it.blocks());
        let previous =
            superblocks.get(Snapshot::Previous).map_or("none".into(), |it| it.serial().to_string());
        facts.push(format!(
            "{}, {}-endian, {}-byte blocks, {used}% used",
            it.layout(),
            it.byte_order(),
            it.block_size()
        ));
        facts.push(format!("serial {} (previous {previous}), {}", it.serial(), show::identity(it)));
    }
    facts.extend(region.is_found().then(|| "found by search".into()));
    facts.extend(
        region
            .inside()
            .map(|offset| format!("inside the volume at {offset}: extract it as a file first")),
    );
    facts.join("; ")
}

fn print_text(disk: &Disk, regions: &[Region]) -> Result {
    let mut out = stdout();
    let table = disk.scheme().map_or("no partition table".into(), |(scheme, sector)| {
        let copy = if disk.uses_backup_table() { " (read from its backup)" } else { "" };
        format!("{} with {sector}-byte sectors{copy}", scheme.to_string().to_uppercase())
    });
    writeln!(out, "{} image of {}, {table}", disk.container(), show::size(disk.size()))?;
    let mut rows =
        vec![["PART", "OFFSET", "SIZE", "TYPE", "NAME", "CONTENT"].map(String::from).to_vec()];
    rows.extend(regions.iter().map(|region| {
        vec![
            region.number().map_or("-".into(), |it| it.to_string()),
            region.offset().to_string(),
            show::size(region.size()),
            region.partition_type().unwrap_or("-").into(),
            qnx6_core::Escaped::new(region.name().unwrap_or("-")).to_string(),
            describe(region),
        ]
    }));
    show::table(&mut out, &rows)?;
    Ok(out.flush()?)
}

fn print_json(image: &Path, disk: &Disk, regions: &[Region], console: &Console) -> Result {
    let mut out = Json::new(stdout())?;
    out.image(image, disk)?;
    out.fields(json!({
        "table": disk.scheme().map(|it| it.0.to_string()),
        "sector_size": disk.scheme().map(|it| it.1),
        "backup_table": disk.uses_backup_table(),
    }))?;
    out.begin_array("partitions")?;
    for region in regions {
        out.begin_item()?;
        out.fields(json!({
            "number": region.number(),
            "offset": region.offset(),
            "size": region.size(),
            "type": region.partition_type(),
            "name": region.name(),
            "content": region.content().to_string(),
            "found_by_search": region.is_found(),
            "inside": region.inside(),
        }))?;
        if let Some(superblocks) = region.superblocks() {
            out.begin_object("volume")?;
            out.field("health", health(superblocks))?;
            superblocks.get(Snapshot::Active).map_or(Ok(()), |it| out.identity(it))?;
            out.previous_serial(superblocks)?;
            out.end()?;
        } else {
            out.field("volume", ())?;
        }
        out.end()?;
    }
    Ok(out.finish(console)?)
}
