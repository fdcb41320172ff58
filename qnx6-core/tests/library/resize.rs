//! Growing, shrinking and trimming keep every file, wherever the power is cut.

use std::sync::Arc;

use qnx6_core::device::{Device, FileDevice, MemoryDevice};
use qnx6_core::resize::{ResizeOptions, Room};
use qnx6_core::write::{Editor, FormatOptions};
use qnx6_core::{ErrorKind, Layout, Volume, recover};

use crate::support::cuts::{Recorder, states};
use crate::support::lived_in::{Dice, lived_in};
use crate::support::model::geometry;
use crate::support::raw::Raw;
use crate::support::resizing::{assert_finished, identities};
use crate::support::*;

fn in_file() -> ResizeOptions {
    ResizeOptions::new().room(Room::File)
}

#[track_caller]
fn resized(image: &[u8], options: ResizeOptions) -> Vec<u8> {
    let device = Arc::new(MemoryDevice::from(image.to_vec()));
    options.resize(&mut Editor::from_device(device.clone()).time(TIME)).unwrap();
    device.to_vec()
}

fn open(image: &[u8]) -> Volume {
    Volume::from_device(image.to_vec()).unwrap()
}

#[test]
fn any_sequence_of_sizes_keeps_every_file_number_and_time() {
    for seed in 0..24 {
        let (mut image, mut dice) = (lived_in(seed), Dice::new(seed));
        let (files, before) = (tree(&open(&image)), identities(&open(&image)));
        for _ in 0..4 {
            let smallest =
                in_file().minimum().rehearse(&Editor::for_rehearsal(image.clone())).unwrap().size();
            let options = match dice.below(4) {
                0 => in_file().minimum(),
                1 => in_file().size(smallest + dice.below(40_000) as u64),
                2 => in_file().size(smallest * 3 + 400_000).inodes(dice.below(1500) as u32),
                _ => in_file().size(smallest * (2 + dice.below(8)) as u64),
            };
            image = resized(&image, options);
            assert_eq!(
                (tree(&open(&image)), identities(&open(&image))),
                (files.clone(), before.clone()),
                "seed {seed}"
            );
            assert_finished(&image);
        }
    }
}

#[test]
fn a_size_that_is_too_small_is_refused_with_the_smallest_that_works() {
    for seed in 0..12 {
        let image = lived_in(seed);
        let device = Arc::new(MemoryDevice::from(image.clone()));
        let mut editor = Editor::from_device(device.clone());
        let smallest = in_file().minimum().rehearse(&editor).unwrap().size();
        for size in [0, 20_000, smallest - 1] {
            let error = in_file().size(size).resize(&mut editor).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NoSpace);
            assert!(error.message().ends_with(&format!("is {smallest} bytes")), "{error}");
        }
        assert!(device.to_vec() == image);
        in_file().size(smallest).resize(&mut editor).unwrap();
        assert!(!in_file().minimum().resize(&mut editor).unwrap().has_changed());
    }
}

/// Files of 17 blocks have the most pointer blocks, and every other one is removed.
fn full_of_holes(choice: u8) -> Vec<u8> {
    let (options, block_size) = geometry(choice);
    let device = formatted(&options.inodes(200).reserved_percent(0), 1900 * block_size);
    commit(&device, |change| {
        (0..96)
            .try_for_each(|file| change.write(format!("/{file}"), pattern(file, 17 * block_size)))
    })
    .unwrap();
    commit(&device, |change| {
        (0..48).try_for_each(|file| change.remove_file(format!("/{}", 2 * file)))
    })
    .unwrap();
    device.to_vec()
}

#[test]
fn a_shrink_with_no_room_for_all_its_copies_goes_in_steps() {
    let image = full_of_holes(0);
    let small = resized(&image, in_file().minimum());
    assert!(open(&small).superblock().free_blocks() < 40);
    assert_eq!(tree(&open(&small)), tree(&open(&image)));
    assert_finished(&small);
}

#[test]
fn a_tight_volume_reaches_every_size_that_is_promised() {
    for seed in 0..16 {
        let (mut image, mut dice) = (
            if seed % 2 == 0 { lived_in(seed) } else { sample(options(512 << (seed % 3))) },
            Dice::new(seed),
        );
        let files = tree(&open(&image));
        for _ in 0..6 {
            let inodes = [0, 100, 300, 700, 3000][dice.below(5)];
            image = resized(&image, in_file().minimum().inodes(inodes));
            assert_eq!(tree(&open(&image)), files, "seed {seed}");
            assert_finished(&image);
        }
    }
}

#[test]
fn only_what_lies_in_the_new_system_area_moves() {
    let image = full_of_holes(3);
    let (before, after) =
        (open(&image), open(&resized(&image, in_file().size(2 * image.len() as u64))));
    let floor = qnx6_core::inspect::system_area(&after).end;
    let blocks = |volume: &Volume, path| {
        volume
            .open_file(path)
            .unwrap()
            .extents()
            .map(|extent| extent.block().unwrap().get())
            .collect::<Vec<_>>()
    };
    let paths: Vec<String> = (0..48).map(|file| format!("/{}", 2 * file + 1)).collect();
    let (low, high): (Vec<_>, Vec<_>) =
        paths.iter().partition(|path| blocks(&before, *path)[0] < floor);
    assert!(!low.is_empty() && high.len() > 40);
    high.into_iter().for_each(|path| assert_eq!(blocks(&before, path), blocks(&after, path)));
}

#[test]
fn in_a_partition_both_places_get_the_second_superblock() {
    let image = sample(options(512));
    let small = resized(&image, ResizeOptions::new().minimum());
    let volume = open(&small);
    let end = 0x3000 + volume.superblock().blocks() as usize * 512;
    assert_eq!(
        (small.len(), &small[end..][..512]),
        (image.len(), &small[image.len() - 4096..][..512])
    );
    assert!(volume.superblocks().unused_blocks() > 0);
    // The partition is then cut to size.
    assert_finished(&resized(&small[..end + 4096], ResizeOptions::new()));
    assert_eq!(
        ResizeOptions::new()
            .size(1 << 20)
            .rehearse(&Editor::for_rehearsal(image))
            .unwrap_err()
            .kind(),
        ErrorKind::InvalidInput
    );
}

#[test]
fn a_damaged_volume_is_not_resized_or_trimmed() {
    let damages: [fn(&mut Raw); 2] = [
        |raw| raw.put(raw.second_superblock(), &[0; 512]),
        |raw| raw.flip_bitmap(raw.spare_block(0)),
    ];
    for damage in damages {
        let mut raw = Raw::sample();
        damage(&mut raw);
        let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
        let mut editor = Editor::from_device(device.clone());
        assert!(in_file().size(1 << 20).resize(&mut editor).is_err() && editor.trim().is_err());
        assert!(device.to_vec() == raw.bytes);
    }
}

#[test]
fn after_a_cut_at_any_write_the_files_are_there_and_the_same_call_finishes() {
    let shapes = [
        options(512),
        options(512).layout(Layout::Mmi),
        options(1024).layout(Layout::NoBootArea).byte_order(qnx6_core::ByteOrder::Big),
    ];
    let mut tried = 0;
    for mut image in shapes.map(sample) {
        if open(&image).superblock().layout() == Layout::Standard {
            image[0x20..0x1F0].fill(0x90);
        }
        let padded = [&image[..], &[0x5A; 70_000]].concat();
        let large = resized(&image, in_file().size(400_000));
        let jobs = [
            (&image, in_file().size(3 << 19)),
            (&image, in_file().inodes(160)),
            (&image, in_file().minimum()),
            (&large, in_file().minimum()),
            (&padded, ResizeOptions::new()),
            (&large, ResizeOptions::new().size(100_000)),
        ];
        for (job, (before, options)) in jobs.into_iter().enumerate() {
            let device = Recorder::new(before, None);
            let result =
                options.resize(&mut Editor::from_device(device.clone()).time(TIME)).unwrap();
            let (files, whole) = (tree(&open(before)), device.memory.to_vec());
            for (label, state) in states(before, &device.steps(), 2) {
                assert_eq!(tree(&open(&state)), files, "job {job}, {label}");
                let finished = resized(&state, options);
                let volume = open(&finished);
                assert_clean(&volume);
                assert_eq!(
                    (tree(&volume), volume.superblock().blocks(), finished.len()),
                    (files.clone(), result.blocks(), whole.len()),
                    "job {job}, {label}"
                );
                assert!(
                    finished[..512] == whole[..512]
                        || volume.superblock().layout() != Layout::Standard,
                    "job {job}, {label}"
                );
                if job < 5 {
                    assert_finished(&finished);
                }
                tried += 1;
            }
        }
    }
    assert!(tried > 1000, "only {tried} states");
}

#[test]
fn a_small_volume_grows_to_a_terabyte_and_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("v.img");
    let image = sample(FormatOptions::new().block_size(qnx6_core::BlockSize::new(2048).unwrap()));
    std::fs::write(&path, &image).unwrap();
    for size in [1 << 40, image.len() as u64] {
        in_file().size(size).resize(&mut Editor::open(&path).unwrap()).unwrap();
        let device = FileDevice::open(&path).unwrap();
        assert_eq!(device.size(), size);
        let volume = Volume::from_device(device).unwrap();
        assert_clean(&volume);
        assert_eq!(tree(&volume), tree(&open(&image)));
    }
}

/// The sample with a secret in every kind of leftover.
fn with_secrets() -> Vec<u8> {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    let names = ["/secret".to_owned(), format!("/dir/{LONG} secret")];
    commit(&device, |change| {
        names.iter().try_for_each(|name| change.write(name, "secret".repeat(200)))?;
        change.write("/cut", "open secret")
    })
    .unwrap();
    commit(&device, |change| {
        change.set_len("/cut", 4)?;
        names.iter().try_for_each(|name| change.remove_file(name))
    })
    .unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.put(raw.entry("/big") + 20, b"secret");
    raw.put(raw.block(raw.get(raw::NAMES + 8)) + 300, b"secret");
    raw.bytes
}

#[test]
fn a_trim_leaves_nothing_but_the_live_tree_wherever_it_is_cut() {
    let image = with_secrets();
    let (files, before) = (tree(&open(&image)), identities(&open(&image)));
    let device = Recorder::new(&image, None);
    assert_eq!(Editor::from_device(device.clone()).trim().unwrap().inodes(), 3);
    let (trimmed, volume) = (device.memory.to_vec(), Volume::from_device(device.clone()).unwrap());
    assert!(!trimmed.windows(4).any(|bytes| bytes == b"secr" || bytes == b"gone"));
    assert!(recover::find(&volume, &mut |error| panic!("{error}")).unwrap().items().is_empty());
    assert_eq!((tree(&volume), identities(&volume)), (files.clone(), before));
    assert_clean(&volume);
    for (label, state) in states(&image, &device.steps(), 6) {
        let volume = open(&state);
        assert_eq!(tree(&volume), files, "{label}");
        volume
            .with_snapshot(qnx6_core::Snapshot::Previous)
            .iter()
            .for_each(|previous| drop(tree(previous)));
    }
}

#[test]
fn a_trim_of_a_volume_with_history_keeps_its_files_and_can_be_edited_after() {
    for image in (0..12).map(lived_in) {
        let device = Arc::new(MemoryDevice::from(image.clone()));
        Editor::from_device(device.clone()).trim().unwrap();
        let volume = open(&device.to_vec());
        assert_eq!(
            (tree(&volume), identities(&volume)),
            (tree(&open(&image)), identities(&open(&image)))
        );
        assert!(recover::find(&volume, &mut |error| panic!("{error}")).unwrap().items().is_empty());
        commit(&device, |change| change.write(format!("/a/{LONG} new"), "x")).unwrap();
        commit(&device, |change| {
            ["/a", "/b"].iter().try_for_each(|dir| change.remove_dir_all(dir))
        })
        .unwrap();
        assert_clean(&open(&device.to_vec()));
    }
}
