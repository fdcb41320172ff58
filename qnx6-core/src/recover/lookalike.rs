//! Tells when an old file's block holds one of the filesystem's own structures.
//!
//! Directories, long names and pointers are rewritten at almost every commit and leave few records,
//! so they are what most often lies in a deleted file's blocks. Such a block is only held against
//! the file; nothing is taken from it.

use crate::bytes::is_all;
use crate::format::{UNUSED, entry};
use crate::read::View;

/// `used` is how many of the block's bytes the file has.
pub(super) fn is_structure(view: &View, block: &[u8], used: u64) -> bool {
    is_directory(view, block) || is_pointers(view, block) || is_long_name(view, block, used)
}

/// Two entries or more, and nothing else.
fn is_directory(view: &View, block: &[u8]) -> bool {
    let (entries, _) = block.as_chunks::<{ entry::SIZE }>();
    let is_entry = |raw: &entry::Raw| {
        let (number, name) = entry::decode(raw, view.order());
        let is_name = match name {
            entry::Name::Short(name) => {
                let padding = raw.last_chunk::<27>().and_then(|field| field.get(name.len()..));
                !name.contains(&0)
                    && !name.contains(&b'/')
                    && padding.is_some_and(|rest| is_all(rest, 0))
            }
            entry::Name::Long { .. } => raw.last_chunk::<16>().is_some_and(|rest| is_all(rest, 0)),
            _ => false,
        };
        is_name && number.get() <= view.superblock.inodes
    };
    let used = entries.iter().take_while(|raw| is_entry(raw)).count();
    used >= 2 && entries.iter().skip(used).all(|raw| is_all(raw, 0))
}

/// Two different blocks of the data area or more, and then only unused pointers.
fn is_pointers(view: &View, block: &[u8]) -> bool {
    let pointers = || view.order().pointers(block, 0);
    let data_area = view.floor.max(1)..view.superblock.blocks;
    let used = pointers().take_while(|pointer| data_area.contains(pointer)).count();
    let mut rest = pointers().skip(used).peekable();
    used >= 2
        && rest.peek().is_some()
        && rest.all(|pointer| pointer == UNUSED)
        && pointers().zip(pointers().skip(1)).take(used).all(|(pointer, next)| pointer != next)
}

/// A length and a name of that length, where the file does not end just there.
fn is_long_name(view: &View, block: &[u8], used: u64) -> bool {
    let name = block.first_chunk().and_then(|record| entry::decode_long_name(record, view.order()));
    let after_length = block.get(size_of::<u16>()..);
    name.zip(after_length).is_some_and(|(name, after_length)| {
        name.len() > 27
            && entry::is_legal_name(name)
            && used.checked_sub(size_of::<u16>() as u64) != Some(name.len() as u64)
            && after_length.get(name.len()..).is_some_and(|rest| is_all(rest, 0))
    })
}
