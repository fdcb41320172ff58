//! Writes damaged directories anew, gives names back, reconnects orphans and corrects link counts.

use std::collections::{BTreeMap, BTreeSet};

use super::ledger::Ledger;
use super::mend::LostName;
use crate::bytes::lock;
use crate::format::{InodeNumber, Root, entry};
use crate::passes::directories::{Rewrite, raw_entry};
use crate::passes::inodes::Scan;
use crate::read::listing::{Listing, State};
use crate::write::InodeEditor;
use crate::write::namespace::New;
use crate::{ErrorKind, Result};

/// With its prefix, a longer name might not fit the 255 bytes that hosts allow.
const LONGEST_KEPT_NAME: usize = 200;

pub(super) fn rewrite(
    change: &mut InodeEditor,
    scan: &Scan,
    dir: InodeNumber,
    how: &Rewrite,
) -> Result<()> {
    let mut inode = change.view().inode(dir)?;
    let listing = Listing::load(change.view(), dir, &inode)?;
    let parent = scan.known(dir).and_then(|known| known.parent());
    inode.root = Root::EMPTY;
    change.write_dots(&mut inode, dir, parent.unwrap_or(InodeNumber::ROOT))?;
    let kept = listing.entries.iter().filter(|entry| {
        matches!(entry.state, State::Live | State::Encrypted) && !how.drop.contains(&entry.slot)
    });
    for (slot, entry) in (2..).zip(kept) {
        let name = listing.name(entry);
        let raw = match entry.long() {
            Some(_) if how.unshare.contains(&entry.slot) => {
                let (raw, _) = change.encode_entry(entry.inode, name)?;
                raw
            }
            Some(index) => change.encode_long_entry(entry.inode, index, name),
            None => raw_entry(change.view(), scan, dir, entry.slot)?,
        };
        *change.edit_entry(&mut inode.root, slot)? = raw;
    }
    lock(&change.view().listings).take(dir);
    change.put_inode(dir, &inode)
}

/// Gives back the names whose files lack a link, and returns them.
pub(super) fn restore_names<'a>(
    change: &mut InodeEditor,
    scan: &Scan,
    orphans: &[InodeNumber],
    names: &'a [LostName],
) -> Result<Vec<&'a LostName>> {
    let mut orphans: BTreeSet<InodeNumber> = orphans.iter().copied().collect();
    let mut restored = Vec::new();
    for lost in names {
        let (Some(dir), Some(file)) = (scan.known(lost.dir), scan.known(lost.inode)) else {
            continue;
        };
        let lacks_link = if file.is_dir {
            orphans.contains(&file.number) && file.number != dir.number
        } else {
            lost.is_current || file.found < u32::from(file.links)
        };
        if !dir.is_dir
            || !lacks_link
            || change.view().listing(dir.number)?.find(&lost.name).is_some()
        {
            continue;
        }
        let mut record = [0; entry::LONG_RECORD];
        let stored = lost.long.filter(|&index| {
            change.view().long_name(index, &mut record).is_ok_and(|name| name == lost.name)
        });
        // The directory had this name all along, so its times stay.
        let before = change.view().inode(dir.number)?;
        change.checked_inodes.insert(dir.number.get());
        change.add_entry_with(dir.number, &lost.name, file.number, stored)?;
        let mut after = before;
        after.root = change.view().inode(dir.number)?.root;
        change.put_inode(dir.number, &after)?;
        if file.is_dir {
            orphans.remove(&file.number);
            change.set_parent(file.number, dir.number)?;
        }
        restored.push(lost);
    }
    Ok(restored)
}

/// Gives each orphan a name. A `doubtful` one is labelled as such, followed by its former name.
pub(super) fn reconnect(
    change: &mut InodeEditor,
    orphans: &[InodeNumber],
    doubtful: &BTreeMap<InodeNumber, Vec<u8>>,
    ledger: &mut Ledger,
) -> Result<()> {
    doubtful.keys().for_each(|number| _ = ledger.doubtful.insert(number.get()));
    change.checked_inodes.insert(InodeNumber::ROOT.get());
    let mut home = None;
    for &orphan in orphans {
        let is_dir = change.view().inode(orphan)?.is_dir();
        let has_boot = change.view().listing(InodeNumber::ROOT)?.find(b".boot").is_some();
        let (dir, name) = if orphan == InodeNumber::BOOT && is_dir && !has_boot {
            (InodeNumber::ROOT, ".boot".to_owned())
        } else {
            let (dir, dir_path) = match &home {
                Some(home) => home,
                None => home.insert(lost_and_found(change, ledger)?),
            };
            let name = vacant_name(
                &*change.view().listing(*dir)?,
                &orphan_name(orphan, doubtful.get(&orphan)),
            );
            ledger.reconnected.insert(orphan, format!("{dir_path}/{name}").into_bytes());
            (*dir, name)
        };
        change.add_entry(dir, name.as_bytes(), orphan)?;
        if is_dir {
            change.set_parent(orphan, dir)?;
        }
    }
    Ok(())
}

fn orphan_name(number: InodeNumber, doubtful_name: Option<&Vec<u8>>) -> String {
    match doubtful_name.map(|name| std::str::from_utf8(name)) {
        None => format!("#{number}"),
        Some(Ok(name)) if (1..=LONGEST_KEPT_NAME).contains(&name.len()) => {
            format!("#{number}-doubtful-{name}")
        }
        Some(_) => format!("#{number}-doubtful"),
    }
}

fn vacant_name(listing: &Listing, wanted: &str) -> String {
    let mut name = wanted.to_owned();
    let mut suffixes = 1u64..;
    while listing.find(name.as_bytes()).is_some()
        && let Some(suffix) = suffixes.next()
    {
        name = format!("{wanted}.{suffix}");
    }
    name
}

/// The directory for orphans, and its path: `/lost+found`, or the root if no inode is free to make it.
fn lost_and_found(change: &mut InodeEditor, ledger: &mut Ledger) -> Result<(InodeNumber, String)> {
    let root = change.view().listing(InodeNumber::ROOT)?;
    if let Some(entry) = root.find(b"lost+found")
        && change.changeable_dir(entry.inode).is_ok()
    {
        return Ok((entry.inode, "/lost+found".into()));
    }
    let name = vacant_name(&root, "lost+found");
    match change.create_in(InodeNumber::ROOT, name.as_bytes(), New::Directory) {
        Ok(dir) => {
            let mut inode = change.view().inode(dir)?;
            inode.mode = inode.file_type().with_permissions(0o700);
            ledger.created.insert(dir.get());
            change.put_inode(dir, &inode).map(|()| (dir, format!("/{name}")))
        }
        Err(error)
            if error.kind() == ErrorKind::NoSpace && change.view().superblock.free_inodes == 0 =>
        {
            Ok((InodeNumber::ROOT, String::new()))
        }
        Err(error) => Err(error),
    }
}

pub(super) fn link_counts(change: &mut InodeEditor, scan: &Scan) -> Result<()> {
    for known in scan.inodes.iter().filter(|known| known.is_miscounted()) {
        let mut inode = change.view().inode(known.number)?;
        let Ok(links) = u16::try_from(known.found) else {
            fail!(Corrupt, "inode {} has {} links, too many to count", known.number, known.found);
        };
        inode.links = links;
        change.put_inode(known.number, &inode)?;
    }
    Ok(())
}
