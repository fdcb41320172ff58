//! Damaged and hostile images: all that is there is read, and the rest is named.

use std::ops::Range;

use proptest::prelude::*;
use qnx6_core::device::Device;
use qnx6_core::{Layout, Snapshot, Volume};

use crate::support::raw::*;
use crate::support::*;

#[test]
fn either_superblock_is_enough() {
    for layout in [Layout::Standard, Layout::NoBootArea, Layout::Mmi] {
        for block_size in [512, 1024, 4096, 16384] {
            let device = formatted(&options(block_size).layout(layout), 1 << 20);
            commit(&device, |change| change.write("/old", "1")).unwrap();
            commit(&device, |change| change.write("/new", "2")).unwrap();
            let whole = Volume::from_device(device.clone()).unwrap();
            let [first, second] = [whole.superblocks().first(), whole.superblocks().second()]
                .map(|slot| slot.offset() as usize);
            let open = |wiped: Range<usize>, len: usize| {
                let mut bytes = device.to_vec();
                bytes[wiped].fill(0);
                bytes.resize(len, 0);
                let volume = Volume::from_device(bytes).unwrap();
                assert_eq!(volume.superblock().layout(), layout);
                (
                    volume.warnings().len(),
                    volume.metadata("/old").is_ok(),
                    volume.metadata("/new").is_ok(),
                )
            };
            assert_eq!(open(0..first, 1 << 20), (0, true, true));
            assert_eq!(open(0..first + 4096, 1 << 20), (1, true, false));
            assert_eq!(open(0..first + 4096, (1 << 20) + 70_000), (1, true, false));
            assert_eq!(open(first + 8..first + 9, 1 << 20), (1, true, false));
            assert_eq!(open(second + 40..second + 512, 1 << 20), (1, true, true));
            assert_eq!(open(0..0, second + 100), (1, true, true));
        }
    }
}

#[test]
fn without_a_second_superblock_there_is_no_previous_snapshot() {
    let mut raw = Raw::sample();
    raw.put(raw.second_superblock(), &[0; 4]);
    assert!(
        raw.volume()
            .with_snapshot(Snapshot::Previous)
            .unwrap_err()
            .to_string()
            .contains("no previous")
    );
}

/// Fails for every read that touches these bytes.
pub struct BadSectors<D>(pub D, pub Range<u64>);

impl<D: Device> Device for BadSectors<D> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
        if offset < self.1.end && self.1.start < offset + buf.len() as u64 {
            return Err(std::io::Error::from_raw_os_error(5));
        }
        self.0.read_exact_at(buf, offset)
    }
}

#[test]
fn only_the_bad_sectors_of_a_file_are_lost() {
    let device = formatted(&options(4096), 1 << 20);
    commit(&device, |change| change.write("/file", pattern(1, 300_000))).unwrap();
    let file = Volume::from_device(device.clone()).unwrap().open_file("/file").unwrap();
    let start = file.extents().next().unwrap().image_offset().unwrap();
    let file = Volume::from_device(BadSectors(device, start + 5120..start + 6144))
        .unwrap()
        .open_file("/file")
        .unwrap();
    let (mut copy, mut wanted) = (Vec::new(), pattern(1, 300_000));
    let losses = file.copy_to(&mut copy).unwrap();
    wanted[5120..6144].fill(0);
    assert!(copy == wanted);
    assert_eq!(losses.ranges(), std::slice::from_ref(&(5120..6144)));
    assert!(file.read_at(&mut [0; 8192], 0).is_err());
}

#[test]
fn no_bad_sector_or_cut_gives_a_wrong_result_in_silence() {
    let image = sample(options(1024));
    let wanted = tree(&Volume::from_device(image.clone()).unwrap());
    for at in (0..image.len() as u64).step_by(512) {
        let opened = [
            Volume::from_device(BadSectors(image.clone(), at..at + 512)),
            Volume::from_device(image[..at as usize].to_vec()),
        ];
        for volume in
            opened.into_iter().flatten().filter(|volume| volume.superblock().serial() == 3)
        {
            let (found, errors) = readable(&volume);
            assert!(found.iter().all(|(path, entry)| wanted[path] == *entry), "at {at}");
            assert!(errors > 0 || found == wanted, "at {at}");
        }
    }
}

#[test]
fn wiped_blocks_do_not_read_as_content() {
    let mut raw = Raw::sample();
    raw.put(raw.block(raw.pointer("/big", 0)), &[0; 512]);
    raw.put(raw.block(raw.pointer("/dir", 0)), &[0; 512]);
    let volume = raw.volume();
    assert!(volume.read("/big").unwrap_err().is_damage());
    assert!(volume.read_dir("/dir").unwrap().any(|entry| entry.is_err()));
    assert!(volume.metadata("/dir/inner").unwrap_err().is_damage());
}

#[test]
fn hostile_images_end_in_every_part_of_the_library() {
    for (name, _, image) in
        hostile::images().into_iter().filter(|(.., image)| image.len() < 4 << 20)
    {
        if !name.starts_with("fatal") {
            assert_eq!(
                Volume::from_device(image.clone()).unwrap().read("/small").unwrap(),
                pattern(1, 700),
                "{name}"
            );
        }
        exercise::read(&image);
        exercise::repair(&image);
        exercise::recover(&image);
        exercise::write(&image);
    }
}

/// Random bytes, small numbers and extremes, in the parts of the sample that hold structure.
pub fn damaged_samples() -> impl Strategy<Value = Vec<u8>> {
    let raw = Raw::sample();
    let mut places: Vec<usize> = (SUPERBLOCK + 8..SUPERBLOCK + 400)
        .chain(raw.block(raw.get(BITMAP + 8))..raw.block(raw.get(BITMAP + 8)) + 40)
        .collect();
    for (path, entry) in tree(&raw.before) {
        places.extend(raw.inode(&path)..raw.inode(&path) + 116);
        if entry.file_type == qnx6_core::FileType::Directory || path == "/big" {
            places.extend(raw.block(raw.pointer(&path, 0))..raw.block(raw.pointer(&path, 0)) + 320);
        }
    }
    places.extend(
        [NAMES + 8, NAMES + 12]
            .into_iter()
            .flat_map(|at| raw.block(raw.get(at))..raw.block(raw.get(at)) + 50),
    );
    let word = prop_oneof![0..20u32, 0..230u32, Just(u32::MAX), any::<u32>()];
    prop::collection::vec((prop::sample::select(places), word, any::<bool>()), 1..5).prop_map(
        move |hits| {
            let mut bytes = raw.bytes.clone();
            for (at, word, is_byte) in hits {
                if is_byte {
                    bytes[at] = word as u8
                } else {
                    bytes[at & !3..][..4].copy_from_slice(&word.to_le_bytes())
                }
            }
            seal_all(&mut bytes);
            bytes
        },
    )
}

#[test]
fn random_damage_is_survived_by_readers_and_the_writer() {
    crate::check_property(1500, damaged_samples().no_shrink(), |image| {
        exercise::read(&image);
        exercise::recover(&image);
        exercise::write(&image);
    });
}

#[test]
fn the_check_suspects_a_blank_last_block_of_a_directory_only_if_files_lost_their_names() {
    let device = formatted(&options(512).inodes(64), 128 << 10);
    commit(&device, |change| (0..20).try_for_each(|index| change.create_file(index.to_string())))
        .unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.put(raw.block(raw.pointer("/", 1)), &[0; 512]);
    let suspicions = |raw: &Raw| {
        let report = qnx6_core::check::check(&raw.volume()).unwrap();
        report.problems().iter().filter(|it| it.to_string().contains("blank block")).count()
    };
    assert_eq!(suspicions(&raw), 7);
    (13..20).for_each(|index| raw.set_inode(&format!("/{index}"), 0, &[0; 128]));
    assert_eq!(suspicions(&raw), 0);
}

#[test]
fn an_orphan_elsewhere_does_not_make_a_directory_with_a_blank_tail_unreadable() {
    let device = formatted(&options(512).inodes(64), 128 << 10);
    commit(&device, |change| {
        change.create_dir("/dir")?;
        change.create_file("/orphan")?;
        (0..20).try_for_each(|index| change.create_file(format!("/dir/{index}")))
    })
    .unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.put(raw.block(raw.pointer("/dir", 1)), &[0; 512]);
    (14..20).for_each(|index| raw.set_inode(&format!("/dir/{index}"), 0, &[0; 128]));
    raw.set(raw.entry("/orphan"), 0);
    assert_eq!(readable(&raw.volume()).1, 0);
    assert_eq!(
        raw.volume().metadata("/dir/15").unwrap_err().kind(),
        qnx6_core::ErrorKind::NotFound
    );
}
