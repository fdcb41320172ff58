//! `qnx6 dump --block`: who owns a block in each snapshot, and its bytes.

use std::io::Write;

use qnx6_core::inspect::{self, BlockUsage, Owner};
use qnx6_core::{BlockNumber, Escaped, Snapshot, Volume};
use serde_json::json;

use qnx6_core::recover::{self, Item, Recovery, Source};

use crate::commands::recover::{attributes, state};
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::show;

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
        for entry in console.survive(volume.walk("/"))?.into_iter().flatten() {
            let Some(entry) = console.survive(entry)? else { continue };
            let owner = Owner::Inode(entry.metadata().inode());
            let claims = paths.iter_mut().zip(usage.claims());
            for (path, _) in claims.filter(|(_, claim)| claim.owner() == owner) {
                path.get_or_insert_with(|| entry.path().to_vec());
            }
        }
    }
    Ok(Usage { snapshot: volume.snapshot(), usage, paths })
}

fn inode_of(owner: Owner) -> Option<u32> {
    if let Owner::Inode(number) = owner { Some(number.get()) } else { None }
}

/// The files older than both snapshots that have content at an offset, and where in each that is.
fn old_owners(recovery: &Recovery, image_offset: u64) -> Vec<(&Item, u64)> {
    let position_in = |item: &Item| {
        item.file()?.extents().find_map(|extent| {
            let within = image_offset.checked_sub(extent.image_offset()?)?;
            (within < extent.size()).then(|| extent.offset() + within)
        })
    };
    let items = recovery.items().iter().filter(|item| item.source() != Source::Previous);
    items.filter_map(|item| Some((item, position_in(item)?))).collect()
}

pub fn print(volume: &Volume, block: BlockNumber, as_json: bool, console: &Console) -> Result {
    let mut usages = Vec::new();
    for snapshot in [Snapshot::Active, Snapshot::Previous] {
        match volume.with_snapshot(snapshot) {
            Ok(volume) => usages.push(usage(&volume, block, console)?),
            Err(error) => console.note(error),
        }
    }
    let (offset, bytes) =
        (inspect::block_offset(volume, block), console.survive(inspect::block(volume, block))?);
    let is_system = inspect::system_area(volume).contains(&block.get());
    let is_live = usages.first().is_some_and(|active| !active.usage.claims().is_empty());
    let recovery = (!is_live).then(|| recover::find(volume, &mut |error| console.note(error)));
    let recovery = console.survive(recovery.transpose())?.flatten();
    let old_owners = recovery.as_ref().map_or(Vec::new(), |found| old_owners(found, offset));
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
        out.begin_array("old_owners")?;
        for (item, file_offset) in &old_owners {
            out.begin_item()?;
            out.field("state", state(item))?;
            out.field("source", item.source().to_string())?;
            out.field("inode", attributes(item).map(|metadata| metadata.inode().get()))?;
            out.name("path", item.path())?;
            out.name("recovered_name", Some(item.name()))?;
            out.field("offset", *file_offset)?;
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
        let marked = usage
            .marked()
            .map_or("bitmap unreadable", |is_marked| if is_marked { "in use" } else { "free" });
        writeln!(out, "{snapshot}: {marked}{}", if paths.is_empty() { ", no owner" } else { "" })?;
        for (claim, path) in usage.claims().iter().zip(paths) {
            let number =
                inode_of(claim.owner()).map_or(String::new(), |number| format!(" {number}"));
            let path =
                path.as_ref().map_or(String::new(), |path| format!(" ({})", Escaped::new(path)));
            let role = if claim.is_pointers() { "pointers to content" } else { "content" };
            writeln!(
                out,
                "  {}{number}{path}: {role} from byte {}",
                claim.owner(),
                claim.offset()
            )?;
        }
    }
    for (item, file_offset) in old_owners {
        let (name, source) = (Escaped::new(item.path().unwrap_or(item.name())), item.source());
        writeln!(out, "{}: {name} ({source}): content from byte {file_offset}", state(item))?;
    }
    bytes.iter().try_for_each(|bytes| hex_dump(&mut out, bytes))?;
    Ok(out.flush()?)
}

/// As `hexdump -C`: a star stands for lines that repeat the one before.
fn hex_dump(out: &mut dyn Write, bytes: &[u8]) -> std::io::Result<()> {
    let lines: Vec<&[u8]> = bytes.chunks(16).collect();
    let mut offset = 0;
    for same in lines.chunk_by(|line, next| line == next) {
        let hex: Vec<String> = same[0].iter().map(|byte| format!("{byte:02x}")).collect();
        let printable =
            |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' };
        let text: String = same[0].iter().map(printable).collect();
        let star = if same.len() > 1 { "\n*" } else { "" };
        writeln!(out, "{offset:04x}  {}  |{text}|{star}", hex.join(" "))?;
        offset += 16 * same.len();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_stands_for_repeated_lines() {
        let mut out = Vec::new();
        super::hex_dump(&mut out, &[&[0; 48][..], b"ab"].concat()).unwrap();
        assert!(
            String::from_utf8(out).unwrap().ends_with("|................|\n*\n0030  61 62  |ab|\n")
        );
    }
}
