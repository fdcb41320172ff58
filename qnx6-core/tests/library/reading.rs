//! Reading: the reference images, and every corner of the format.

use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use qnx6_core::device::{Device, FileDevice};
use qnx6_core::{ErrorKind, ExtentKind, FileType, Layout, OpenOptions, Snapshot, Volume};

use crate::support::raw::*;
use crate::support::*;

#[track_caller]
fn assert_matches_tar(volume: &Volume, tar: &str) {
    let tar = std::fs::File::open(shared(tar).unwrap()).unwrap();
    let mut left = tree(volume);
    for member in tar::Archive::new(flate2::read::GzDecoder::new(tar)).entries().unwrap() {
        let mut member = member.unwrap();
        let name = String::from_utf8(member.path_bytes().into()).unwrap();
        let path = format!("/{}", name.trim_start_matches("./").trim_end_matches('/'));
        let (entry, header) = (left.remove(&path).expect(&path), member.header().clone());
        let mut content = member.link_name_bytes().unwrap_or_default().into_owned();
        member.read_to_end(&mut content).unwrap();
        assert!(entry.content == content, "{path}");
        assert_eq!(u32::from(entry.permissions), header.mode().unwrap() & 0o7777, "{path}");
        assert_eq!(
            entry.owner,
            (header.uid().unwrap() as u32, header.gid().unwrap() as u32),
            "{path}"
        );
        assert_eq!(entry.file_type == FileType::Fifo, header.entry_type().is_fifo(), "{path}");
        assert_eq!(
            u64::from(volume.symlink_metadata(&path).unwrap().modified().get()),
            header.mtime().unwrap()
        );
    }
    assert!(left.keys().all(|path| path == "/" || path == "/.boot"), "{left:?}");
}

#[test]
fn images_from_qnx_read_right_in_both_snapshots() {
    let (Some(nfi), Some(fox)) = (shared("nfi.img"), shared("fox-le.img")) else { return };
    let [nfi, fox] = [nfi, fox].map(|path| Volume::open(path).unwrap());
    assert_matches_tar(&nfi, "nfi.tar.gz");
    assert_eq!(tree(&fox).len(), 9);
    assert_eq!(fox.read("symlink.txt").unwrap(), fox.read("dir/another.txt").unwrap());
    assert_eq!(
        fox.read("another_very_long_file_name_to_find_out_how_the_long_entries_work.txt")
            .unwrap()
            .len(),
        10
    );
    for volume in [nfi, fox] {
        let previous = volume.with_snapshot(Snapshot::Previous).unwrap();
        assert_eq!(tree(&previous).into_keys().collect::<Vec<_>>(), ["/", "/.boot"]);
        assert!(volume.warnings().is_empty());
        assert_clean(&volume);
        assert_clean(&previous);
    }
}

#[test]
fn samples_read_right_in_both_snapshots() {
    for name in ["sample-be-512.img", "sample-mmi.img", "sample-16k.img"] {
        let Some(path) = shared(name) else { return };
        let volume = Volume::from_device(FileDevice::open(path).unwrap().mapped()).unwrap();
        assert_eq!(volume.superblock().layout() == Layout::Mmi, name.contains("mmi"));
        assert_matches_tar(&volume, "sample.tar.gz");
        let previous = volume.with_snapshot(Snapshot::Previous).unwrap();
        assert_eq!(previous.read("settings.ini").unwrap(), b"volume=3\n");
        assert_eq!(previous.read("media/gone.txt").unwrap().len(), 2500);
        assert_clean(&volume);
        assert_clean(&previous);
    }
}

/// Counts reads and their bytes.
pub struct Counting(pub Vec<u8>, pub AtomicU64, pub AtomicU64);

impl Device for Counting {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.2.fetch_add(buf.len() as u64, Ordering::Relaxed);
        self.0.read_exact_at(buf, offset)
    }
}

#[test]
fn opening_reads_only_superblocks_and_a_file_is_one_read() {
    fn is_shareable(_: &(impl Send + Sync)) {}
    let device = Arc::new(Counting(sample(options(512)), AtomicU64::new(0), AtomicU64::new(0)));
    let volume = Volume::from_device(device.clone()).unwrap();
    assert!(device.2.load(Ordering::Relaxed) <= 4096);
    let file = volume.open_file("/big").unwrap();
    is_shareable(&(&volume, &file, volume.walk("/").unwrap()));
    assert_eq!(file.extents().count(), 1);
    device.1.store(0, Ordering::Relaxed);
    assert_eq!(file.read_at(&mut [0; 30_000], 0).unwrap(), 20_000);
    assert_eq!(device.1.load(Ordering::Relaxed), 1);
}

#[test]
fn files_seek_as_std_files_do() {
    let mut file = Raw::sample().before.open_file("/big").unwrap();
    let mut bytes = Vec::new();
    assert_eq!(file.seek(SeekFrom::End(-1000)).unwrap(), 19_000);
    file.read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes, pattern(2, 20_000)[19_000..]);
    assert!(file.seek(SeekFrom::Current(-20_001)).is_err());
    file.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(file.read(&mut [0; 9]).unwrap(), 0);
}

#[test]
fn both_kinds_of_hole_are_zeros_at_any_level() {
    for hole in [0xFFFF_FFFF, 0xFFFF_FFFE] {
        let mut raw = Raw::sample();
        raw.set(raw.block(raw.pointer("/big", 0)) + 8, hole);
        raw.set_pointer("/big", 1, hole);
        raw.set_inode("/big", 0, &100_000u64.to_le_bytes());
        let mut wanted = pattern(2, 20_000);
        wanted[1024..1536].fill(0);
        wanted.resize(100_000, 0);
        // The block that the first hole replaced has no owner now, which only sparse files excuse.
        assert!(raw.volume().read("/big").unwrap_err().is_damage());
        raw.set(FLAGS, raw.get(FLAGS) | 0x2_0000);
        let volume = raw.volume();
        assert!(volume.read("/big").unwrap() == wanted);
        let kinds: Vec<_> =
            volume.open_file("/big").unwrap().extents().map(|extent| extent.kind()).collect();
        assert_eq!(kinds, [ExtentKind::Data, ExtentKind::Hole, ExtentKind::Data, ExtentKind::Hole]);
    }
}

#[test]
fn links_are_followed_within_the_volume_only() {
    let device = formatted(&options(512), 128 << 10);
    commit(&device, |change| {
        change.create_dir_all("/etc/deep")?;
        change.write("/etc/passwd", "ours")?;
        change.symlink("/etc/passwd", "/etc/deep/absolute")?;
        change.symlink("../../../../etc/passwd", "/upward")?;
        change.symlink("etc/deep", "/shortcut")?;
        change.symlink("loop", "/loop")
    })
    .unwrap();
    let volume = Volume::from_device(device).unwrap();
    for path in ["etc/deep/absolute", "/upward", "shortcut/../passwd", "//etc/./passwd"] {
        assert_eq!(volume.read(path).unwrap(), b"ours", "{path}");
    }
    let kind = |path| volume.metadata(path).unwrap_err().kind();
    assert_eq!(
        [kind("loop"), kind("etc/passwd/"), kind("nothing")],
        [ErrorKind::SymlinkLoop, ErrorKind::NotADirectory, ErrorKind::NotFound]
    );
}

#[test]
fn names_are_bytes() {
    let mut raw = Raw::sample();
    raw.rename("/big", b"M\xe4rz");
    assert_eq!(raw.volume().read(b"/M\xe4rz").unwrap().len(), 20_000);
    assert_clean(&raw.volume());
}

#[test]
fn encryption_and_unknown_features_are_named() {
    let mut raw = Raw::sample();
    raw.set_inode("/big", 104, &[1]);
    raw.put(raw.entry("/dir/inner") + 4, &[0xFE]);
    let volume = raw.volume();
    assert_eq!(volume.read("/big").unwrap_err().kind(), ErrorKind::Encrypted);
    let errors: Vec<_> = volume
        .read_dir("/dir")
        .unwrap()
        .filter_map(Result::err)
        .map(|error| error.kind())
        .collect();
    assert_eq!(errors, [ErrorKind::Encrypted]);
    assert_clean(&volume);
    for flag in [0x1_0000, 0x80_0000] {
        raw.set(FLAGS, flag);
        assert_eq!(
            Volume::from_device(raw.bytes.clone()).unwrap_err().kind(),
            ErrorKind::Unsupported
        );
    }
    assert_eq!(Volume::from_device(vec![0; 1 << 20]).unwrap_err().kind(), ErrorKind::NotQnx6);
    assert_eq!(
        OpenOptions::new().mmi(true).from_device(raw.bytes).unwrap_err().kind(),
        ErrorKind::NotQnx6
    );
}

#[test]
fn the_second_superblock_is_found_at_the_end_of_a_larger_partition() {
    // As QNX 6.5 leaves it: newer there than in the first slot, and an old one after the last block.
    let mut raw = Raw::sample();
    let (wanted, second) = (tree(&raw.before), raw.second_superblock());
    let (new, old) = (raw.bytes[SUPERBLOCK..][..512].to_vec(), raw.bytes[second..][..512].to_vec());
    raw.put(SUPERBLOCK, &old);
    raw.bytes.resize(raw.bytes.len() + 40_960 + 512, 0);
    raw.put(second + 40_960, &new);
    assert_eq!(tree(&raw.volume()), wanted);
    assert!(raw.volume().warnings().is_empty());

    // One that an earlier format left there does not count.
    raw.set(second + 40_960 + 16, 1);
    seal_all(&mut raw.bytes);
    assert!(raw.volume().metadata("/gone").is_ok());
}

#[test]
fn a_mapped_image_that_shrinks_gives_errors() {
    for len in [0, 0x3000 + 30 * 512 + 100, 40_960] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, sample(options(512))).unwrap();
        let volume = Volume::from_device(FileDevice::open(&file).unwrap().mapped()).unwrap();
        let big = volume.open_file("/big").unwrap();
        assert!(big.lend(0, 20_000).is_some());
        file.as_file().set_len(len).unwrap();
        let error = big.read_at(&mut [0; 20_000], 0).unwrap_err();
        assert!(error.to_string().contains("shrank"), "{error}");
        assert!(big.lend(0, 20_000).is_none());
    }
}
