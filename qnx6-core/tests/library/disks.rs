//! Searching, and partition tables that lie. Tables from real tools are in the command's tests.

use qnx6_core::disk::{Disk, DiskOptions};
use qnx6_core::{ErrorKind, Layout, Volume};

use crate::support::*;

fn disk(size: usize, pieces: &[(usize, &[u8])]) -> Disk {
    let mut image = vec![0; size];
    pieces.iter().for_each(|(at, bytes)| image[*at..][..bytes.len()].copy_from_slice(bytes));
    DiskOptions::new().from_device(image)
}

fn offsets(disk: &Disk) -> Vec<u64> {
    disk.volumes(&mut |_| {}).unwrap().regions().iter().map(|region| region.offset()).collect()
}

fn boot_record(entries: &[(u8, u32, u32)]) -> Vec<u8> {
    let mut sector = vec![0; 446];
    for (kind, first, sectors) in entries {
        sector.extend(
            [[0; 4], [*kind, 0, 0, 0], first.to_le_bytes(), sectors.to_le_bytes()].as_flattened(),
        );
    }
    sector.resize(510, 0);
    [sector, vec![0x55, 0xAA]].concat()
}

#[test]
fn a_search_finds_each_volume_once() {
    let (plain, mmi) = (sample(options(512)), sample(options(1024).layout(Layout::Mmi)));
    let mut headless = plain.clone();
    headless[..0x3000].fill(0);
    let mut forged = plain[0x2000..0x2200].to_vec();
    forged[100] ^= 1;
    let twin = 512 + plain.len();
    let disk = disk(
        2 << 20,
        &[
            (512, &plain),
            (twin, &plain),
            (63 << 13, &mmi),
            (1 << 20, &headless),
            (3 << 19, &forged),
        ],
    );
    assert_eq!(offsets(&disk), [512, twin as u64, 63 << 13, 1 << 20]);
    for region in disk.volumes(&mut |_| {}).unwrap().regions() {
        assert_eq!(
            Volume::from_device(disk.device(region)).unwrap().read("/small").unwrap(),
            pattern(1, 700)
        );
    }
}

#[test]
fn a_long_search_misses_nothing_around_a_bad_sector() {
    let volume = sample(options(512));
    let places = [9_000_001, 20 << 20, 30_000_003];
    let mut image = vec![1; 40 << 20];
    places.iter().for_each(|&place| image[place..][..volume.len()].copy_from_slice(&volume));
    let bad = 17 << 20..(17 << 20) + 512;
    let found =
        DiskOptions::new().from_device(crate::damage::BadSectors(image, bad)).search(&mut |_| {});
    let offsets: Vec<usize> =
        found.regions().iter().map(|region| region.offset() as usize).collect();
    assert_eq!(offsets, places);
    assert!(found.warnings()[0].message().contains("could not read 512 bytes"));
}

#[test]
fn an_image_inside_a_volume_is_not_a_second_volume() {
    let outer = formatted(&options(512), 1 << 20);
    commit(&outer, |change| change.write("/inner.img", sample(options(1024)))).unwrap();
    let disk = disk(2 << 20, &[(4096, &outer.to_vec())]);
    assert_eq!(offsets(&disk), [4096]);
    assert_eq!(
        disk.search(&mut |_| {}).regions().iter().map(|region| region.inside()).collect::<Vec<_>>(),
        [None, Some(4096)]
    );
}

#[test]
fn a_twin_at_the_end_of_the_image_does_not_lend_its_superblock() {
    let older = formatted(&options(512).inodes(32), 128 << 10).to_vec();
    let mut twin = sample(options(512));
    twin[..0x3000].fill(0);
    let volume = Volume::from_device([older, twin].concat()).unwrap();
    assert_eq!((volume.superblock().serial(), volume.warnings().len()), (1, 0));
}

#[test]
fn a_small_volume_that_lost_its_start_is_found_in_its_partition() {
    let mut volume = sample(options(512));
    volume[..0x3000].fill(0);
    let disk = disk(8 << 20, &[(0, &boot_record(&[(0x83, 63, 12_000)])), (63 * 512, &volume)]);
    assert!(
        Volume::from_device(disk.device(&disk.partition(1).unwrap()))
            .unwrap()
            .metadata("/gone")
            .is_ok()
    );
}

#[test]
fn an_ebr_loop_ends_and_is_reported() {
    let ebr = boot_record(&[(0xBB, 63, 256), (0x05, 0, 400)]);
    let disk = disk(
        1 << 20,
        &[
            (0, &boot_record(&[(0x05, 100, 1000)])),
            (100 * 512, &ebr),
            (163 * 512, &sample(options(512))),
        ],
    );
    assert_eq!(offsets(&disk), [163 * 512]);
    assert!(disk.table_warnings()[0].to_string().contains("loops"));
    assert_eq!(disk.partition(1).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn overlapping_partitions_are_read_once_and_never_written() {
    let disk = disk(
        1 << 20,
        &[
            (0, &boot_record(&[(0x4D, 63, 256), (0x4E, 63, 300)])),
            (63 * 512, &sample(options(512))),
        ],
    );
    assert_eq!(offsets(&disk), [63 * 512]);
    assert!(!disk.table_warnings().is_empty());
    assert!(disk.check_writable(&disk.partition(1).unwrap()).is_err());
}

#[test]
fn editing_a_partition_changes_nothing_else_and_is_guarded() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk.img");
    let volume = sample(options(512));
    let sectors = volume.len() as u32 / 512;
    let save = |entries: &[(u8, u32, u32)]| {
        let image = [&boot_record(entries)[..], &volume, &volume, &[0; 1 << 16]].concat();
        std::fs::write(&path, &image).unwrap();
        image
    };
    let refusal = |partition| DiskOptions::new().edit(&path, partition).unwrap_err().kind();

    let before =
        save(&[(0xB1, 1, sectors), (0xB1, 1 + sectors, sectors), (0xB1, 1 + 2 * sectors, 128)]);
    assert_eq!(refusal(None), ErrorKind::InvalidInput);
    assert_eq!(refusal(Some(3)), ErrorKind::NotQnx6);
    assert_eq!(refusal(Some(4)), ErrorKind::NotFound);
    let mut editor = DiskOptions::new().edit(&path, Some(2)).unwrap();
    assert_eq!(refusal(Some(1)), ErrorKind::Busy);
    let mut change = editor.transaction().unwrap();
    change.write("/added", "new").unwrap();
    change.commit().unwrap();
    drop(editor);
    let after = std::fs::read(&path).unwrap();
    let (start, end) = (512 + volume.len(), 512 + 2 * volume.len());
    assert!(after[..start] == before[..start] && after[end..] == before[end..]);
    assert_eq!(
        Volume::from_device(after[start..end].to_vec()).unwrap().read("/added").unwrap(),
        b"new"
    );

    save(&[(0xB1, 1, sectors), (0x83, sectors - 8, 8)]);
    assert_eq!(refusal(Some(1)), ErrorKind::Corrupt, "another partition overlaps it");
    std::fs::write(&path, [&[0; 1 << 16][..], &volume].concat()).unwrap();
    assert_eq!(refusal(None), ErrorKind::InvalidInput, "only a search found it");
    std::fs::write(&path, [&b"QFI\xfb"[..], &volume[4..]].concat()).unwrap();
    assert_eq!(refusal(None), ErrorKind::Unsupported);
}

/// A version 2 qcow2 image of up to 16 MiB: the header, the L1 table, one L2 table and the clusters.
#[cfg(feature = "qcow2")]
fn qcow2(disk: &[u8]) -> Vec<u8> {
    const CLUSTER: usize = 1 << 14;
    let mut file = vec![0; 3 * CLUSTER];
    let header = [(0, 0x5146_49FB_0000_0002), (16, 14), (24, disk.len() as u64), (32, 1)];
    let tables = [(40, CLUSTER as u64), (CLUSTER, 2 * CLUSTER as u64)];
    let clusters = (0..disk.len().div_ceil(CLUSTER))
        .map(|index| (2 * CLUSTER + 8 * index, ((3 + index) * CLUSTER) as u64));
    for (offset, value) in header.into_iter().chain(tables).chain(clusters) {
        file[offset..][..8].copy_from_slice(&value.to_be_bytes());
    }
    [&file, disk].concat()
}

#[cfg(feature = "qcow2")]
#[test]
fn a_container_opens_on_any_device_and_is_not_written_there() {
    use qnx6_core::device::{Device, FileDevice, ReaderDevice};
    use std::io::{Cursor, Write};
    use std::sync::Arc;

    let volume = sample(options(512));
    let image = qcow2(&volume);
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(&image).unwrap();
    let devices: [Arc<dyn Device>; 3] = [
        Arc::new(FileDevice::from_file(file).unwrap()),
        Arc::new(ReaderDevice::new(Cursor::new(image.clone())).unwrap()),
        Arc::new(&*image.clone().leak()),
    ];
    let expected = tree(&Volume::from_device(volume).unwrap());
    for device in devices {
        let disk = DiskOptions::new().from_device(device);
        assert_eq!((disk.containers(), disk.warnings().len()), (&["qcow2"][..], 0));
        let region = &disk.regions()[0];
        assert!(tree(&Volume::from_device(disk.device(region)).unwrap()) == expected);
        assert_eq!(disk.check_writable(region).unwrap_err().kind(), ErrorKind::Unsupported);
    }
    assert_eq!(DiskOptions::new().from_raw_device(image.clone()).container(), "raw");
    let cut = image[..20].to_vec();
    assert!(DiskOptions::new().open_device(cut.clone()).is_err());
    assert_eq!(DiskOptions::new().from_device(cut).warnings().len(), 1);
}

#[test]
fn a_huge_gpt_count_is_refused() {
    let mut header = [b"EFI PART\0\0\x01\0\x5c\0\0\0".as_slice(), &[0; 76]].concat();
    (header[24], header[72], header[84]) = (1, 2, 128);
    header[80..84].fill(0xFF);
    let sum = crc32fast::hash(&header);
    header[16..20].copy_from_slice(&sum.to_le_bytes());
    let disk = disk(
        1 << 20,
        &[(0, &boot_record(&[(0xEE, 1, 2047)])), (512, &header), (40 * 512, &sample(options(512)))],
    );
    assert_eq!(disk.table_warnings()[0].kind(), ErrorKind::LimitExceeded);
    assert_eq!(offsets(&disk), [40 * 512]);
}

#[test]
fn a_search_crosses_a_huge_gap_in_few_reads_and_finds_what_follows() {
    use std::sync::atomic::{AtomicU64, Ordering};
    const GAP: u64 = 1 << 42;
    struct AfterGap(Vec<u8>, AtomicU64);
    impl qnx6_core::device::Device for AfterGap {
        fn size(&self) -> u64 {
            GAP + self.0.len() as u64
        }

        fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
            self.1.fetch_add(1, Ordering::Relaxed);
            self.0.read_exact_at(buf, offset.checked_sub(GAP).ok_or(std::io::ErrorKind::Other)?)
        }
    }
    let device =
        std::sync::Arc::new(AfterGap(crate::support::raw::Raw::sample().bytes, AtomicU64::new(0)));
    let found = DiskOptions::new().from_device(device.clone()).search(&mut |_| {});
    assert_eq!(found.regions().iter().map(|region| region.offset()).collect::<Vec<_>>(), [GAP]);
    assert!(found.warnings()[0].message().contains(&format!("could not read {GAP} bytes")));
    assert!(device.1.load(Ordering::Relaxed) < 20_000);
}
