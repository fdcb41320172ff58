//! `qnx6 dump` with `--inode`, `--path`, `--block` or `--map`.

use std::io::Write;
use std::num::NonZeroU32;

use qnx6_core::inspect::{self, BlockUsage, Owner};
use qnx6_core::{BlockNumber, Escaped, ExtentKind, InodeNumber, Root, Snapshot, Volume};
use serde_json::json;

use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::show;

const MAP_COLUMNS: usize = 64;
const MAP_CELLS: u32 = 64 * 16;

/// A root's pointers, without the unused ones at its end.
pub fn pointers(root: &Root) -> String {
    let all = root.pointers();
    let is_absent = root.size() == 0 && all == [0; 16];
    let used = all.iter().rposition(|&it| it != u32::MAX && !is_absent).map_or(0, |last| last + 1);
    let words = all[..used].iter().map(|&pointer| match pointer {
        u32::MAX => "unused".into(),
        0xFFFF_FFFE => "hole".into(),
        block => block.to_string(),
    });
    if used == 0 { "none".into() } else { words.collect::<Vec<String>>().join(" ") }
}

pub fn inode(volume: &Volume, number: InodeNumber, as_json: bool, console: &Console) -> Result {
    let record = inspect::inode(volume, number)?;
    let it = record.metadata();
    let file = console.survive(inspect::stored_bytes(volume, &record))?;
    if record.in_use()
        && file.iter().flat_map(|it| it.extents()).any(|it| it.kind() == ExtentKind::Unreadable)
    {
        console.damage(format_args!("inode {number} has unreadable extents"));
    }
    let target = volume.read_link_of(number).ok();
    let raw = json!({
        "in_use": record.in_use(),
        "status": record.status(),
        "encryption": record.encryption(),
        "extended_mode": record.extended_mode(),
        "acl": record.acl(),
        "generation": record.generation(),
        "checksum": record.checksum(),
        "image_offset": record.image_offset(),
        "levels": it.root().levels(),
    });
    if as_json {
        let mut out = Json::new(stdout())?;
        out.volume(volume)?;
        out.metadata(it)?;
        out.fields(raw)?;
        out.field("pointers", it.root().pointers().to_vec())?;
        out.name("target", target.as_deref())?;
        out.extents(file.as_ref())?;
        return Ok(out.finish(console)?);
    }
    let fields = [
        ("inode", number.to_string()),
        ("type", it.file_type().to_string()),
        ("mode", format!("{:o} {}", it.mode(), it.mode_string())),
        ("size", it.len().to_string()),
        ("links", it.links().to_string()),
        ("uid", it.uid().to_string()),
        ("gid", it.gid().to_string()),
        ("btime", show::time(it.created())),
        ("mtime", show::time(it.modified())),
        ("atime", show::time(it.accessed())),
        ("ctime", show::time(it.changed())),
    ];
    let mut rows: Vec<Vec<String>> =
        fields.into_iter().map(|(name, value)| vec![name.into(), value]).collect();
    rows.extend(
        raw.as_object()
            .into_iter()
            .flatten()
            .map(|(name, it)| vec![name.replace('_', " "), it.to_string()]),
    );
    rows.push(vec!["pointers".into(), pointers(&it.root())]);
    rows.extend(target.map(|target| vec!["target".into(), Escaped::new(&target).to_string()]));
    let mut out = stdout();
    show::table(&mut out, &rows)?;
    writeln!(out, "\n{:>14} {:>14} {:>10} {:>14}", "OFFSET", "SIZE", "BLOCK", "IMAGE OFFSET")?;
    for extent in file.iter().flat_map(|file| file.extents()) {
        write!(out, "{:14} {:14} ", extent.offset(), extent.size())?;
        match extent.block().zip(extent.image_offset()) {
            Some((block, offset)) => writeln!(out, "{block:10} {offset:14}")?,
            None => writeln!(out, "{:>10}", extent.kind())?,
        }
    }
    Ok(out.flush()?)
}

/// A block's use in one snapshot, with a path for each claim that has one.
struct Usage {
    snapshot: Snapshot,
    usage: BlockUsage,
    paths: Vec<Option<Vec<u8>>>,
}

fn usage(volume: &Volume, block: BlockNumber, console: &Console) -> Result<Usage> {
    let usage = inspect::block_usage(volume, block)?;
    usage.incomplete().inspect(|error| console.damage(error));
    let mut paths = vec![None; usage.claims().len()];
    if usage.claims().iter().any(|claim| matches!(claim.owner(), Owner::Inode(_))) {
        for entry in volume.walk("/").into_iter().flatten().flatten() {
            let owner = Owner::Inode(entry.metadata().inode());
            for (path, _) in paths.iter_mut().zip(usage.claims()).filter(|it| it.1.owner() == owner)
            {
                path.get_or_insert_with(|| entry.path().to_vec());
            }
        }
    }
    Ok(Usage { snapshot: volume.snapshot(), usage, paths })
}

fn inode_of(owner: Owner) -> Option<u32> {
    if let Owner::Inode(number) = owner { Some(number.get()) } else { None }
}

pub fn block(volume: &Volume, block: BlockNumber, as_json: bool, console: &Console) -> Result {
    let snapshots = [Snapshot::Active, Snapshot::Previous]
        .into_iter()
        .filter_map(|it| volume.with_snapshot(it).ok());
    let usages =
        snapshots.map(|volume| usage(&volume, block, console)).collect::<Result<Vec<_>>>()?;
    let (offset, bytes) =
        (inspect::block_offset(volume, block), console.survive(inspect::block(volume, block))?);
    let is_system = inspect::system_area(volume).contains(&block.get());
    if as_json {
        let mut out = Json::new(stdout())?;
        out.volume(volume)?;
        out.fields(
            json!({"block": block.get(), "image_offset": offset, "system_area": is_system}),
        )?;
        out.field("hex", bytes.as_deref().map(show::hex))?;
        for Usage { snapshot, usage, paths } in &usages {
            out.begin_object(&snapshot.to_string())?;
            out.field("marked", usage.marked())?;
            out.begin_array("owners")?;
            for (claim, path) in usage.claims().iter().zip(paths) {
                out.begin_item()?;
                out.fields(
                    json!({"owner": claim.owner().to_string(), "inode": inode_of(claim.owner())}),
                )?;
                out.name("path", path.as_deref())?;
                out.fields(
                    json!({"holds_pointers": claim.is_pointers(), "offset": claim.offset()}),
                )?;
                out.end()?;
            }
            out.end()?;
            out.end()?;
        }
        return Ok(out.finish(console)?);
    }
    let mut out = stdout();
    writeln!(
        out,
        "block {block}, at offset {offset:#x}{}",
        if is_system { ", in the system area" } else { "" }
    )?;
    for Usage { snapshot, usage, paths } in &usages {
        let marked =
            usage.marked().map_or("bitmap unreadable", |it| if it { "in use" } else { "free" });
        writeln!(out, "{snapshot}: {marked}{}", if paths.is_empty() { ", no owner" } else { "" })?;
        for (claim, path) in usage.claims().iter().zip(paths) {
            let number = inode_of(claim.owner()).map_or(String::new(), |it| format!(" {it}"));
            let path = path.as_ref().map_or(String::new(), |it| format!(" ({})", Escaped::new(it)));
            let role = if claim.is_pointers() { "pointers to content" } else { "content" };
            writeln!(
                out,
                "  {}{number}{path}: {role} from byte {}",
                claim.owner(),
                claim.offset()
            )?;
        }
    }
    hex_dump(&mut out, &bytes.unwrap_or_default())?;
    Ok(out.flush()?)
}

/// As `hexdump -C`: a star stands for lines that repeat the one before.
fn hex_dump(out: &mut dyn Write, bytes: &[u8]) -> std::io::Result<()> {
    let lines: Vec<(usize, &[u8])> = bytes.chunks(16).enumerate().collect();
    for same in lines.chunk_by(|a, b| a.1 == b.1) {
        let (index, line) = same[0];
        let hex: Vec<String> = line.iter().map(|byte| format!("{byte:02x}")).collect();
        let text: String = line
            .iter()
            .map(|&it| if matches!(it, b' '..=b'~') { it.into() } else { '.' })
            .collect();
        writeln!(
            out,
            "{:04x}  {}  |{text}|{}",
            index * 16,
            hex.join(" "),
            if same.len() > 1 { "\n*" } else { "" }
        )?;
    }
    Ok(())
}

pub fn map(volume: &Volume, as_json: bool, console: &Console) -> Result {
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
        writeln!(out, "{:10} {}", row[0].0, row.iter().map(symbol).collect::<String>())?;
    }
    Ok(out.flush()?)
}
