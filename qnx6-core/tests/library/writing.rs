//! The formatter and the writer, against QNX's images and against a model.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use qnx6_core::device::{Device, FileDevice, MemoryDevice, WritableDevice};
use qnx6_core::write::{Editor, FormatOptions, Preset, Times};
use qnx6_core::{ErrorKind, Layout, Snapshot, Timestamp, Volume, check, inspect};

use crate::support::raw::*;
use crate::support::*;

#[test]
fn the_formatter_writes_what_qnx_wrote() {
    for name in ["nfi.img", "fox-le.img"] {
        let Some(path) = shared(name) else { return };
        let theirs = std::fs::read(path).unwrap();
        let volume = Volume::from_device(theirs.clone()).unwrap();
        let options = options(1024)
            .uuid(volume.superblock().uuid().unwrap())
            .time(volume.superblock().format_time());
        let ours = formatted(&options, theirs.len()).to_vec();
        let half = inspect::system_area(&volume).end as usize / 2 * 1024;
        for range in [SUPERBLOCK..BLOCK_0 + half, BLOCK_0 + 2 * half..BLOCK_0 + 2 * half + 2048] {
            assert!(ours[range.clone()] == theirs[range.clone()], "{name}: {range:?}");
        }
    }
}

#[test]
fn the_number_of_groups_grows_with_the_bitmap() {
    let groups = |mib: u64| options(1024).preset(Preset::Desktop).plan(mib << 20).unwrap().groups();
    assert_eq!([24, 25, 56, 57, 120, 121, 248, 249].map(groups), [1, 4, 4, 8, 8, 16, 16, 32]);
}

#[test]
fn a_label_must_fit_and_hold_no_nul() {
    let is_taken = |label: &str| options(1024).label(label).plan(1 << 20).is_ok();
    assert_eq!(["unit", "a\0b", &"x".repeat(17)].map(is_taken), [true, false, false]);
    let mmi = |len| options(1024).layout(Layout::Mmi).label("x".repeat(len)).plan(1 << 20).is_ok();
    assert_eq!([12, 13].map(mmi), [true, false]);
}

#[test]
fn the_size_that_options_ask_for_holds_their_blocks() {
    let options = options(1024).blocks(1000);
    assert_eq!(options.image_size().unwrap(), 1016 << 10);
    assert_eq!(options.plan(1016 << 10).unwrap().blocks(), 1000);
}

#[test]
fn each_of_the_four_times_can_be_set() {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    let [birth, content, access, inode] = [1, 2, 3, 4].map(Timestamp::new);
    let times = Times::new().created(birth).modified(content).accessed(access).changed(inode);
    commit(&device, |change| change.set_times("/big", times)).unwrap();
    let big = Volume::from_device(device).unwrap().metadata("/big").unwrap();
    let stored = [big.created(), big.modified(), big.accessed(), big.changed()];
    assert_eq!(stored, [birth, content, access, inode]);
}

#[test]
fn a_directory_gives_its_empty_end_back_and_grows_again_in_the_same_commit() {
    let device = formatted(&options(512).inodes(128), 1 << 20);
    let size = || Volume::from_device(device.clone()).unwrap().metadata("/").unwrap().len();
    let name = |index: u32| format!("/{index}");
    commit(&device, |change| (0..60).try_for_each(|index| change.create_file(name(index))))
        .unwrap();
    assert_eq!(size(), 2048);
    commit(&device, |change| {
        (13..60).try_for_each(|index| change.remove_file(name(index)))?;
        change.create_file("/late")
    })
    .unwrap();
    assert_eq!(size(), 1024);
    assert_clean(&Volume::from_device(device).unwrap());
}

#[test]
fn defaults_follow_qnx() {
    let plan = |options: FormatOptions, size: u64| {
        let new = options.plan(size).unwrap();
        (new.block_size(), new.blocks(), new.inodes(), new.groups(), new.reserved_percent())
    };
    assert_eq!(plan(FormatOptions::new(), 64 << 20), (4096, 16380, 2048, 1, 3));
    assert_eq!(plan(options(1024), 1 << 30), (1024, 1_048_560, 131_072, 4, 3));
    assert_eq!(plan(options(1024), 2 << 30), (1024, 2_097_136, 65536, 8, 3));
    assert_eq!(plan(FormatOptions::new(), 1 << 40), (4096, 268_435_452, 2_097_152, 32, 3));
    assert_eq!(
        plan(FormatOptions::new().preset(Preset::Media), 1 << 30),
        (2048, 524_280, 1024, 8, 1)
    );
    assert_eq!(
        plan(FormatOptions::new().preset(Preset::Desktop), 1 << 30),
        (1024, 1_048_560, 131_072, 32, 5)
    );
}

#[test]
fn the_writer_agrees_with_a_model() {
    crate::check_property(300, crate::histories(8, 25), |(geometry, commits)| {
        model::run_history(
            geometry,
            5 << 20,
            &commits.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        );
    });
}

#[test]
fn trees_grow_and_shrink_through_every_level() {
    let device = formatted(&options(512).inodes(16), 140 << 20);
    let free = Volume::from_device(device.clone()).unwrap().superblock().free_blocks();
    let top = [16 * 512, 16 * 128 * 512, 16 * 128 * 128 * 512];
    commit(&device, |change| change.write("/file", pattern(1, 100))).unwrap();
    for (len, levels) in [
        (top[0], 0),
        (top[0] + 1, 1),
        (top[1] + 1, 2),
        (top[2] + 1, 3),
        (top[2], 2),
        (top[1], 1),
        (200, 0),
        (top[2] + 9, 3),
        (100, 0),
    ] {
        commit(&device, |change| {
            change.set_len("/file", len).and_then(|()| change.write_at("/file", b"\0", len - 1))
        })
        .unwrap();
        let volume = Volume::from_device(device.clone()).unwrap();
        let (file, mut start, mut end) = (volume.open_file("/file").unwrap(), [0; 99], [1; 50]);
        file.read_at(&mut start, 0).unwrap();
        file.read_at(&mut end, len.max(150) - 50).unwrap();
        assert_eq!((file.metadata().root().levels(), start.to_vec()), (levels, pattern(1, 99)));
        assert!(len < 150 || end == [0; 50]);
        assert_clean(&volume);
    }
    commit(&device, |change| change.remove_file("/file")).unwrap();
    assert_eq!(Volume::from_device(device).unwrap().superblock().free_blocks(), free);
}

#[test]
fn long_name_slots_are_freed_and_reused() {
    let device = formatted(&options(512).inodes(400), 1 << 20);
    let names =
        || Volume::from_device(device.clone()).unwrap().superblock().long_names().size() / 512;
    let name = |index| format!("{LONG} {index}");
    commit(&device, |change| (0..300).try_for_each(|index| change.create_file(name(index))))
        .unwrap();
    commit(&device, |change| (10..200).try_for_each(|index| change.remove_file(name(index))))
        .unwrap();
    commit(&device, |change| (1000..1190).try_for_each(|index| change.create_file(name(index))))
        .unwrap();
    assert_eq!(names(), 300);
    commit(&device, |change| {
        (0..10)
            .chain(200..300)
            .chain(1000..1190)
            .try_for_each(|index| change.remove_file(name(index)))
    })
    .unwrap();
    assert_eq!(names(), 0);
    let volume = Volume::from_device(device).unwrap();
    assert_eq!(volume.metadata("/").unwrap().len(), 512);
    assert_clean(&volume);
}

#[test]
fn a_volume_that_we_filled_can_be_emptied() {
    for reserve in [0, 3] {
        let device = formatted(&options(512).inodes(2000).reserved_percent(reserve), 1 << 20);
        let path = |index| format!("/dir/{LONG} {index}");
        commit(&device, |change| {
            change
                .create_dir("/dir")
                .and_then(|()| (0..500).try_for_each(|index| change.create_file(path(index))))
        })
        .unwrap();
        let mut count = 0;
        for len in [50_000, 5000, 1, 0] {
            while commit(&device, |change| change.write(path(1000 + count), pattern(count, len)))
                .is_ok()
            {
                count += 1;
            }
        }
        let before = device.to_vec();
        let error =
            commit(&device, |change| change.write("/more", pattern(0, 51_200))).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NoSpace);
        assert!(error.to_string().contains("101 more blocks"), "{error}");
        assert!(device.to_vec() == before);
        commit(&device, |change| change.remove_file(path(250))).unwrap();
        commit(&device, |change| change.remove_dir_all("/dir")).unwrap();
        assert_clean(&Volume::from_device(device).unwrap());
    }
}

#[test]
fn what_is_not_understood_is_kept() {
    let mut raw = Raw::sample();
    let (extra, second) = (raw.spare_block(0), raw.second_superblock());
    raw.put(0x20, b"boot code");
    raw.put(raw.block(extra), b"keys");
    raw.put(
        IEXTRA,
        &[&512u64.to_le_bytes()[..], &extra.to_le_bytes(), &[0xFF; 60], &[0, 1, 9]].concat(),
    );
    raw.flip_bitmap(extra);
    raw.set(SUPERBLOCK + 64, raw.get(SUPERBLOCK + 64) - 1);
    raw.set(FLAGS, 0x302);
    raw.put(SUPERBLOCK + 490, b"spare");
    raw.set_inode("/big", 120, b"rest");
    for at in [SUPERBLOCK, second] {
        raw.bytes.copy_within(at..at + 512, at + 0xE00);
    }
    assert_clean(&raw.volume());

    let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
    commit(&device, |change| change.write("/big", pattern(8, 40_000))).unwrap();
    let after = Raw::new(device.to_vec());
    for range in [
        0..SUPERBLOCK,
        IEXTRA..SUPERBLOCK + 512,
        FLAGS..FLAGS + 24,
        raw.block(extra)..raw.block(extra + 1),
    ] {
        assert_eq!(after.bytes[range.clone()], raw.bytes[range]);
    }
    assert_eq!(&after.bytes[after.inode("/big") + 120..][..4], b"rest");
    for at in [SUPERBLOCK, second] {
        assert_eq!(after.bytes[at..at + 512], after.bytes[at + 0xE00..at + 0x1000]);
    }
    assert_clean(&after.before);
}

#[test]
fn a_rehearsal_and_a_dropped_transaction_change_no_byte() {
    let before = sample(options(512));
    let device = Arc::new(MemoryDevice::from(before.clone()));
    let mut editor = Editor::from_device(device.clone());
    let mut change = editor.rehearsal().unwrap();
    change.write("/big", pattern(1, 30_000)).unwrap();
    change.commit().unwrap();
    editor.transaction().unwrap().remove_dir_all("/dir").unwrap();
    assert!(device.to_vec() == before);
}

#[test]
fn rollback_swaps_the_snapshots_unless_the_old_one_is_damaged() {
    let mut raw = Raw::sample();
    let (new, old) = (tree(&raw.before), raw.before.with_snapshot(Snapshot::Previous).unwrap());
    let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
    for wanted in [tree(&old), new] {
        check::rollback(&mut Editor::from_device(device.clone())).unwrap();
        assert_eq!(tree(&Volume::from_device(device.clone()).unwrap()), wanted);
    }
    raw.put(raw.block(old.metadata("/gone").unwrap().root().pointers()[0]), &[0; 512]);
    let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
    assert_eq!(
        check::rollback(&mut Editor::from_device(device.clone())).unwrap_err().kind(),
        ErrorKind::Corrupt
    );
    assert!(device.to_vec() == raw.bytes);
}

/// Counts the bytes that are read and written.
struct Metered(FileDevice, AtomicU64);

impl Device for Metered {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
        self.1.fetch_add(buf.len() as u64, Ordering::Relaxed);
        self.0.read_exact_at(buf, offset)
    }
}

impl WritableDevice for Metered {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> std::io::Result<()> {
        self.1.fetch_add(buf.len() as u64, Ordering::Relaxed);
        self.0.write_all_at(buf, offset)
    }

    fn flush(&self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_small_edit_of_a_terabyte_touches_little() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("huge.img");
    let mut file = FileDevice::create(&path).unwrap();
    file.reset(1 << 40).unwrap();
    FormatOptions::new().format(file).unwrap();
    let device = Arc::new(Metered(FileDevice::open_writable(&path).unwrap(), AtomicU64::new(0)));
    let mut editor = Editor::from_device(device.clone());
    // The editor's one check reads all metadata. The edit itself must not.
    drop(editor.rehearsal().unwrap());
    device.1.store(0, Ordering::Relaxed);
    let mut change = editor.transaction().unwrap();
    change.write("/file", "hello").unwrap();
    change.commit().unwrap();
    assert!(device.1.load(Ordering::Relaxed) < 512 << 10);
    assert_eq!(Volume::open(&path).unwrap_err().kind(), ErrorKind::Busy);
    drop((editor, device));
    assert_clean(&Volume::open(&path).unwrap());
}

/// Large writes are slow, so that the writer runs ahead of them, and one can be made to fail.
struct Sluggish(Arc<MemoryDevice>, Option<u64>);

impl Device for Sluggish {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
        self.0.read_exact_at(buf, offset)
    }
}

impl WritableDevice for Sluggish {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> std::io::Result<()> {
        if buf.len() >= 512 << 10 {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        if self.1.is_some_and(|bad| (offset..offset + buf.len() as u64).contains(&bad)) {
            return Err(std::io::ErrorKind::StorageFull.into());
        }
        self.0.write_all_at(buf, offset)
    }

    fn flush(&self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn filling_keeps_the_order_of_writes_and_a_failed_one_leaves_no_volume() {
    let name = |index: u32| format!("/a name that needs a block of its own {index}");
    let fill = |bad| {
        let memory = Arc::new(MemoryDevice::new(24 << 20));
        let run = || {
            let device = Sluggish(memory.clone(), bad);
            let mut change = options(4096).inodes(1000).format_and_fill(device)?;
            for index in 0..600 {
                change.write(name(index), pattern(index, 20_000))?;
                // These blocks are still on their way to the device.
                match index % 150 {
                    80 => change.write_at(name(index - 50), b"patch", 100)?,
                    140 => change.remove_file(name(index - 40))?,
                    _ => {}
                }
            }
            change.commit()
        };
        (run(), Volume::from_device(memory.clone()))
    };
    let (filled, volume) = fill(None);
    let volume = filled.and(volume).unwrap();
    assert_clean(&volume);
    for index in 0..600 {
        let mut content = pattern(index, 20_000);
        if index % 150 == 30 {
            content[100..105].copy_from_slice(b"patch");
        }
        assert!(volume.read(name(index)).ok() == (index % 150 != 100).then_some(content));
    }
    for bad in [1 << 20, 5 << 20, 12 << 20] {
        let (filled, volume) = fill(Some(bad));
        let cause = filled.unwrap_err().io_error().map(std::io::Error::kind);
        assert_eq!(cause, Some(std::io::ErrorKind::StorageFull));
        assert!(volume.is_err());
    }
}

#[test]
fn a_file_that_can_be_written_lends_no_bytes() {
    use qnx6_core::device::{Device, FileDevice};

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    std::fs::write(&path, vec![1; 1 << 20]).unwrap();
    assert!(FileDevice::open_writable(&path).unwrap().mapped().lend(0, 1).is_none());
    assert_eq!(FileDevice::open(&path).unwrap().mapped().lend(0, 1).is_some(), cfg!(unix));
}
