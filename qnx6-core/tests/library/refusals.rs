//! What the writer cannot keep right, it refuses, and it leaves the image as it was.

use std::sync::Arc;

use qnx6_core::device::MemoryDevice;
use qnx6_core::write::{Editor, Transaction};
use qnx6_core::{ErrorKind, Result};

use crate::support::raw::*;
use crate::support::*;

#[track_caller]
fn refused(
    kind: ErrorKind,
    damage: impl FnOnce(&mut Raw),
    edit: impl FnOnce(&mut Transaction<'_>) -> Result<()>,
) {
    let mut raw = Raw::sample();
    damage(&mut raw);
    let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
    let error = commit(&device, edit).unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(device.to_vec() == raw.bytes);
}

#[test]
fn volumes_that_cannot_be_kept_right() {
    let edit = |it: &mut Transaction<'_>| it.write("/new", "x");
    for flags in [0x2000, 0x1000, 0x8_0000, 0x100_0000] {
        refused(ErrorKind::Unsupported, |raw| raw.set(FLAGS, flags), edit);
    }
    refused(ErrorKind::Unsupported, |raw| raw.put(SUPERBLOCK + 484, &[1]), edit);
    refused(ErrorKind::Corrupt, |raw| raw.put(raw.second_superblock() + 9, &[1]), edit);
    refused(ErrorKind::Corrupt, |raw| raw.put(SUPERBLOCK + 8, &[0xFF; 8]), edit);
    refused(ErrorKind::Unreadable, |raw| raw.bytes.truncate(100_000), edit);
    refused(ErrorKind::Corrupt, |raw| raw.flip_bitmap(raw.pointer("/small", 0)), edit);
    let frees_a_system_block =
        |raw: &mut Raw| [3, raw.spare_block(0)].into_iter().for_each(|it| raw.flip_bitmap(it));
    refused(ErrorKind::Corrupt, frees_a_system_block, edit);
}

#[test]
fn inodes_that_cannot_be_kept_right() {
    type Edit = fn(&mut Transaction<'_>) -> Result<()>;
    let edits: [Edit; 4] = [
        |it| it.write("/dir/inner", "x"),
        |it| it.set_permissions("/dir/inner", 0o600),
        |it| it.rename("/dir/inner", "/other"),
        |it| it.remove_dir_all("/dir"),
    ];
    for edit in edits {
        refused(ErrorKind::Encrypted, |raw| raw.set_inode("/dir/inner", 104, &[1]), edit);
        refused(ErrorKind::Unsupported, |raw| raw.set_inode("/dir/inner", 112, &[1]), edit);
        refused(ErrorKind::Unsupported, |raw| raw.set_pointer("/dir/inner", 1, 0xFFFF_FFFE), edit);
        refused(ErrorKind::Corrupt, |raw| raw.set_pointer("/dir/inner", 1, 2), edit);
    }
    refused(
        ErrorKind::Corrupt,
        |raw| raw.relink("/dir/sub/deep", "/.boot"),
        |it| it.remove_dir_all("/dir"),
    );
}

#[test]
fn names_and_links_that_qnx_would_reject() {
    let invalid = |edit: &dyn Fn(&mut Transaction<'_>) -> Result<()>| {
        refused(ErrorKind::InvalidInput, |_| {}, edit)
    };
    invalid(&|it| it.create_file("n".repeat(511)));
    invalid(&|it| it.create_file(b"M\xe4rz"));
    invalid(&|it| it.create_dir("a\0b"));
    invalid(&|it| it.symlink("t".repeat(513), "/new"));
    invalid(&|it| it.symlink("", "/new"));
    invalid(&|it| it.remove_dir_all("/.boot"));
    invalid(&|it| it.remove_dir_all("/"));
    invalid(&|it| it.rename("/.boot", "/boot"));
    invalid(&|it| it.rename("/dir/sub", "/.boot"));
    invalid(&|it| it.rename("/dir", "/dir/sub/inside"));
    refused(ErrorKind::IsADirectory, |_| {}, |it| it.hard_link("/dir", "/new"));
    refused(
        ErrorKind::NoSpace,
        |_| {},
        |it| (0..40).try_for_each(|index| it.create_file(index.to_string())),
    );
    refused(ErrorKind::NoSpace, |_| {}, |it| it.write_at("/small", b"x", u64::MAX));
}

#[test]
fn an_operation_that_fails_halfway_ends_the_transaction() {
    let mut editor = Editor::from_device(MemoryDevice::from(sample(options(512))));
    let mut change = editor.transaction().unwrap();
    assert_eq!(change.remove_file("/nothing").unwrap_err().kind(), ErrorKind::NotFound);
    change.create_dir("/still-usable").unwrap();
    assert_eq!(
        change.write_from("/big", &b"too short"[..], 5000).unwrap_err().kind(),
        ErrorKind::Io
    );
    assert!(change.commit().is_err());
}
