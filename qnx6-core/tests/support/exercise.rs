//! What must hold for any bytes at all. The fuzz targets and the property tests both run these.

use std::io;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use qnx6_core::check::{self, Outcome, RepairMode};
use qnx6_core::device::{Device, MemoryDevice};
use qnx6_core::disk::{Depth, Disk, DiskOptions, Region};
use qnx6_core::host::{ExtractOptions, Notice};
use qnx6_core::write::Editor;
use qnx6_core::{
    BlockNumber, Error, Escaped, Files, InodeNumber, Snapshot, Volume, inspect, recover,
};

use super::{LONG, TIME, pattern};

fn assert_printable(error: &Error) {
    assert!(!error.to_string().chars().any(Escaped::hides), "{error:?}");
}

/// Counts what is written to it.
struct Counter(u64);

impl io::Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a volume in every way. The tar of it stays in proportion to the image.
pub fn read_volume(volume: &Volume) {
    read_files(volume.files());
}

/// Reads every filesystem of an image, of whatever kind.
pub fn filesystems(image: Vec<u8>) {
    let disk = DiskOptions::new().from_device(image);
    let Ok(found) = disk.filesystems_on(&disk.map(Depth::Usual, &mut |_| {})) else { return };
    for files in
        found.regions().iter().flat_map(|region| disk.files(region).inspect_err(assert_printable))
    {
        files.warnings().iter().chain(&files.notes()).for_each(assert_printable);
        assert!(!files.headers().iter().any(|(_, value)| value.chars().any(Escaped::hides)));
        read_files(&files);
    }
}

fn read_files(volume: &Files) {
    for entry in volume.walk("/").into_iter().flatten() {
        let Ok(entry) = entry.inspect_err(assert_printable) else { continue };
        assert!(
            !entry.path().contains(&0)
                && !entry.path().split(|&byte| byte == b'/').any(|part| part == b"..")
        );
        if entry.depth() < 8 {
            let _ = volume.metadata(entry.path()).inspect_err(assert_printable);
        }
        if let Ok(file) = volume.open_file_of(entry.metadata().inode()) {
            for offset in [0, 511, file.metadata().len().saturating_sub(100)] {
                let mut buf = [0; 1500];
                if let (Ok(len), Some(lent)) =
                    (file.read_at(&mut buf, offset), file.lend(offset, 1500))
                {
                    assert_eq!(&buf[..len], lent);
                }
            }
        }
    }
    let mut tar = Counter(0);
    let options = ExtractOptions::new().records(true).zero_limit(1 << 16);
    let mut extractor = options.to_tar(&mut tar, |notice| {
        if let Notice::Damage(error) = notice {
            assert_printable(error);
        }
    });
    extractor.add_all(volume).unwrap();
    extractor.finish().unwrap();
    assert!(tar.0 <= 128 * volume.capacity() + 4096, "{} bytes of tar", tar.0);
}

pub fn read(image: &[u8]) {
    let Ok(active) = Volume::from_device(image.to_vec()).inspect_err(assert_printable) else {
        return;
    };
    for volume in active.with_snapshot(Snapshot::Previous).iter().chain([&active]) {
        read_volume(volume);
    }
    let _ = inspect::block_usage(&active, BlockNumber::new(inspect::system_area(&active).end));
    let _ = inspect::allocation(&active, 64.try_into().unwrap());
    let _ = inspect::inode(&active, InodeNumber::new(5))
        .and_then(|record| inspect::stored_bytes(&active, &record));
}

/// A repair ends clean, or declines and writes nothing.
pub fn repair(image: &[u8]) -> Option<(Outcome, Vec<u8>)> {
    let device = Arc::new(MemoryDevice::from(image.to_vec()));
    let repair =
        check::repair(&mut Editor::from_device(device.clone()).time(TIME), RepairMode::All).ok()?;
    let after = device.to_vec();
    if *repair.outcome() == Outcome::Repaired {
        super::assert_clean(&Volume::from_device(device).unwrap());
    } else {
        assert!(after == image, "{:?} wrote to the image", repair.outcome());
    }
    Some((repair.outcome().clone(), after))
}

pub fn recover(image: &[u8]) {
    let disk = DiskOptions::new().from_raw_device(image.to_vec());
    search(&disk, disk.regions());
    let Ok(volume) = Volume::from_device(image.to_vec()) else { return };
    let damage = &mut |error| assert_printable(&error);
    let _ = recover::diff(&volume, &mut |_| ControlFlow::Continue(()), damage);
    let mut line = |event: recover::Event| {
        assert_eq!(event.body_line().split(['|', '\n']).count(), 11);
        ControlFlow::Continue(())
    };
    let _ = recover::timeline(&volume, &mut line, damage);
    let written =
        recover::unallocated(&volume, true, &mut io::sink(), &mut |_| Ok(()), damage).unwrap();
    assert!(written <= 2 * volume.capacity());
    if let Ok(recovery) = recover::find(&volume, damage) {
        let mut extractor = ExtractOptions::new().to_tar(io::sink(), |_| {});
        extractor.add_recovered(recovery.items()).unwrap();
    }
}

/// Writing to a damaged volume may fail, but a clean one stays clean, and no write lands in the
/// active snapshot's inode table.
pub fn write(image: &[u8]) {
    let Ok(before) = Volume::from_device(image.to_vec()) else { return };
    let was_clean = check::check(&before).is_ok_and(|report| report.is_clean());
    let device = Arc::new(MemoryDevice::from(image.to_vec()));
    let mut editor = Editor::from_device(device.clone()).time(TIME);
    for step in 0..8 {
        let Ok(mut change) = editor.transaction().inspect_err(assert_printable) else { return };
        let result = match step {
            0 => change.write(format!("/dir/new {LONG}"), pattern(9, 9000)),
            1 => change.write_at("/big", &pattern(9, 3000), 19_000),
            2 => change.set_len("/big", 100),
            3 => change.rename("/dir/sub", "/moved"),
            4 => change.remove_file(LONG),
            5 => change.append("/link", b"more"),
            6 => change.hard_link("/small", "/another"),
            _ => change.remove_dir_all("/dir"),
        };
        let is_committed =
            result.and_then(|()| change.commit()).inspect_err(assert_printable).is_ok();
        if is_committed && step == 0 {
            let old = Volume::from_device(device.clone())
                .unwrap()
                .with_snapshot(Snapshot::Previous)
                .unwrap();
            let record = |volume, number| {
                inspect::inode(volume, InodeNumber::new(number))
                    .map(|record| *record.metadata())
                    .ok()
            };
            (1..32).for_each(|number| assert_eq!(record(&old, number), record(&before, number)));
        }
    }
    if was_clean {
        super::assert_clean(&Volume::from_device(device).unwrap());
    }
}

pub fn disk(disk: &Disk) {
    disk.warnings().iter().chain(disk.table_warnings()).for_each(assert_printable);
    for offset in [0, disk.size() / 3, disk.size().saturating_sub(3000)] {
        let _ = disk.whole().read_exact_at(&mut [0; 3000], offset);
        assert!(disk.whole().next_data(offset) >= offset);
    }
    // A search takes as long as the disk is large, and a few bytes of container can claim any size.
    if disk.size() > 128 << 10 {
        return;
    }
    for region in disk.regions().iter().take(2) {
        let _ = (disk.check_writable(region), disk.at(region.offset().saturating_add(512)));
    }
    let map = disk.map(Depth::Deep, &mut |_| {});
    map.warnings().iter().for_each(assert_printable);
    let end = map.stretches().iter().fold(0, |end, stretch| {
        assert_eq!(stretch.offset(), end, "the map has a hole or an overlap");
        end + stretch.size()
    });
    assert_eq!(end, disk.size());
    let Ok(found) = disk.volumes_on(&map).inspect_err(assert_printable) else { return };
    for volume in found.regions().iter().flat_map(|region| Volume::from_device(disk.device(region)))
    {
        volume.walk("/").into_iter().flatten().for_each(drop);
    }
    search(disk, found.regions());
}

/// Every hit and every offset gets a place, and a hit's place is that of its offset.
fn search(disk: &Disk, regions: &[Region]) {
    static QUERY: LazyLock<recover::Query> =
        LazyLock::new(|| recover::QueryOptions::new().compile(&["[a-z]{4}", "bytes"]).unwrap());
    let mut locator = recover::Locator::new(disk);
    for region in regions {
        let damage = &mut |error| assert_printable(&error);
        let _ = disk.files(region).and_then(|files| locator.add(region, &files, damage));
    }
    locator.search(&QUERY, 0..disk.size(), &mut |event| {
        if let recover::SearchEvent::Hit(hit) = event
            && let Some(offset) = hit.place().image_offset()
        {
            assert_eq!(locator.locate(offset).unwrap().filesystem(), hit.place().filesystem());
        }
        ControlFlow::Continue(())
    });
}
