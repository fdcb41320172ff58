//! What the writer cannot keep right, it refuses, and it leaves the image as it was.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use qnx6_core::device::MemoryDevice;
use qnx6_core::write::{Editor, Progress, Transaction};
use qnx6_core::{ErrorKind, Remedy, Result};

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
    let edit = |change: &mut Transaction<'_>| change.write("/new", "x");
    for flags in [0x2000, 0x1000, 0x8_0000, 0x100_0000] {
        refused(ErrorKind::Unsupported, |raw| raw.set(FLAGS, flags), edit);
    }
    refused(ErrorKind::Unsupported, |raw| raw.put(SUPERBLOCK + 484, &[1]), edit);
    refused(ErrorKind::Corrupt, |raw| raw.put(raw.second_superblock() + 9, &[1]), edit);
    refused(ErrorKind::Corrupt, |raw| raw.put(SUPERBLOCK + 8, &[0xFF; 8]), edit);
    refused(ErrorKind::Unreadable, |raw| raw.bytes.truncate(100_000), edit);
    refused(ErrorKind::Corrupt, |raw| raw.flip_bitmap(raw.pointer("/small", 0)), edit);
    let frees_a_system_block = |raw: &mut Raw| {
        [3, raw.spare_block(0)].into_iter().for_each(|block| raw.flip_bitmap(block))
    };
    refused(ErrorKind::Corrupt, frees_a_system_block, edit);
}

#[test]
fn a_wrong_link_count_or_bitmap_is_found_among_many_files() {
    let device = formatted(&options(512).inodes(60_000), 24 << 20);
    commit(&device, |change| {
        (0..51_000).try_for_each(|index| change.create_file(format!("/{index}")))?;
        change.write("/kept", "content")?;
        change.hard_link("/kept", "/again")
    })
    .unwrap();
    let damages: [fn(&mut Raw); 2] = [
        |raw| raw.set_inode("/kept", LINKS, &[1]),
        // The count of free blocks stays right.
        |raw| {
            [raw.pointer("/kept", 0), raw.spare_block(0)]
                .into_iter()
                .for_each(|block| flip_far_bit(raw, block))
        },
    ];
    for damage in damages {
        let mut raw = Raw::new(device.to_vec());
        damage(&mut raw);
        let steps = Arc::new(AtomicU64::new(0));
        let seen = Arc::clone(&steps);
        let observer = move |progress: Progress| seen.store(progress.done(), Ordering::Relaxed);
        let mut editor = Editor::from_device(MemoryDevice::from(raw.bytes)).on_progress(observer);
        assert_eq!(editor.transaction().unwrap_err().remedy(), Some(Remedy::Repair));
        assert!(steps.load(Ordering::Relaxed) > 51_000);
    }
}

/// Flips a bit of a bitmap that has several blocks of 512 bytes.
fn flip_far_bit(raw: &mut Raw, block: u32) {
    let leaf = raw.get(BITMAP + 8 + 4 * (block as usize / 4096));
    let at = raw.block(leaf) + block as usize % 4096 / 8;
    raw.bytes[at] ^= 1 << (block % 8);
}

#[test]
fn a_change_does_not_replace_a_healthier_previous_snapshot() {
    let wipe = |raw: &mut Raw, path| raw.set(raw.entry(path), 0);
    // The last commit changed the root, so the previous snapshot has its own block of it.
    refused(ErrorKind::Corrupt, |raw| wipe(raw, "/big"), |change| change.write("/dir/new", "x"));
    let mut raw = Raw::sample();
    wipe(&mut raw, "/dir/inner");
    commit(&Arc::new(raw.bytes.into()), |change| change.write("/new", "x")).unwrap();
}

#[test]
fn inodes_that_cannot_be_kept_right() {
    type Edit = fn(&mut Transaction<'_>) -> Result<()>;
    let edits: [Edit; 4] = [
        |change| change.write("/dir/inner", "x"),
        |change| change.set_permissions("/dir/inner", 0o600),
        |change| change.rename("/dir/inner", "/other"),
        |change| change.remove_dir_all("/dir"),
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
        |change| change.remove_dir_all("/dir"),
    );
}

#[test]
fn names_and_links_that_qnx_would_reject() {
    let invalid = |edit: &dyn Fn(&mut Transaction<'_>) -> Result<()>| {
        refused(ErrorKind::InvalidInput, |_| {}, edit)
    };
    invalid(&|change| change.create_file("n".repeat(511)));
    invalid(&|change| change.create_file(b"M\xe4rz"));
    invalid(&|change| change.create_dir("a\0b"));
    invalid(&|change| change.symlink("t".repeat(513), "/new"));
    invalid(&|change| change.symlink("", "/new"));
    invalid(&|change| change.remove_dir_all("/.boot"));
    invalid(&|change| change.remove_dir_all("/"));
    invalid(&|change| change.rename("/.boot", "/boot"));
    invalid(&|change| change.rename("/dir/sub", "/.boot"));
    invalid(&|change| change.rename("/dir", "/dir/sub/inside"));
    refused(ErrorKind::IsADirectory, |_| {}, |change| change.hard_link("/dir", "/new"));
    refused(
        ErrorKind::NoSpace,
        |_| {},
        |change| (0..40).try_for_each(|index| change.create_file(index.to_string())),
    );
    refused(ErrorKind::NoSpace, |_| {}, |change| change.write_at("/small", b"x", u64::MAX));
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
