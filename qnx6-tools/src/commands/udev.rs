//! `qnx6 scan --udev`: a volume's type, label and UUID, as udev imports them from blkid.

use std::io::Write;
use std::path::Path;

use qnx6_core::device::FileDevice;
use qnx6_core::{OpenOptions, Snapshot};

use crate::console::{Failure, Result, stdout};
use crate::show;

/// Only a volume that starts at the first byte counts, since a whole disk is no filesystem. Nothing
/// is searched, so this is quick on a device of any size.
pub fn print(device: &Path) -> Result {
    let superblocks = OpenOptions::new().superblocks(FileDevice::open(device)?)?;
    if superblocks.first().fault().is_some() {
        return Err(Failure::Failed("no valid superblock is at its start".into()));
    }
    let (superblock, mut out) = (superblocks.get(Snapshot::Active)?, stdout());
    writeln!(out, "ID_FS_TYPE=qnx6\nID_FS_USAGE=filesystem")?;
    writeln!(out, "ID_FS_BLOCKSIZE={}", superblock.block_size())?;
    if let Some(uuid) = show::uuid(superblock) {
        writeln!(out, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
    }
    if let Some(label) = superblock.label().filter(|label| !label.is_empty()) {
        writeln!(out, "ID_FS_LABEL={}", safe(label, |_| "_".into()))?;
        writeln!(out, "ID_FS_LABEL_ENC={}", safe(label, |byte| format!("\\x{byte:02x}")))?;
    }
    Ok(out.flush()?)
}

/// Keeps what udev allows in the name of a link, and has `replace` write each other byte.
fn safe(label: &[u8], replace: impl Fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for character in chunk.valid().chars() {
            let is_allowed = character.is_ascii_alphanumeric() || "#+-.:=@_".contains(character);
            match u8::try_from(character).ok().filter(u8::is_ascii) {
                Some(byte) if !is_allowed => text += &replace(byte),
                _ => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| replace(byte)));
    }
    text
}
