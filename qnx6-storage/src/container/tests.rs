//! Tests of stacking, sibling files and the cache, on qcow2 images that are built in memory.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::ErrorKind;
use crate::device::Window;

const CLUSTER: usize = 1 << 14;

/// A version 2 image: the header, the L1 table, one L2 table, and compressed clusters. Clusters of
/// zeros are left unallocated.
fn qcow2(disk: &[u8], backing: &str) -> Vec<u8> {
    let mut file = vec![0; 3 * CLUSTER];
    let put = |file: &mut Vec<u8>, at: usize, bytes: &[u8]| {
        file[at..][..bytes.len()].copy_from_slice(bytes)
    };
    put(&mut file, 0, b"QFI\xfb\0\0\0\x02");
    put(&mut file, 8, &512u64.to_be_bytes());
    put(&mut file, 16, &(backing.len() as u32).to_be_bytes());
    put(&mut file, 20, &CLUSTER.ilog2().to_be_bytes());
    put(&mut file, 24, &(disk.len() as u64).to_be_bytes());
    put(&mut file, 36, &1u32.to_be_bytes());
    put(&mut file, 40, &(CLUSTER as u64).to_be_bytes());
    put(&mut file, 512, backing.as_bytes());
    put(&mut file, CLUSTER, &(2 * CLUSTER as u64).to_be_bytes());
    for (index, cluster) in disk.chunks(CLUSTER).enumerate() {
        if crate::bytes::is_all(cluster, 0) {
            continue;
        }
        let mut packer = flate2::write::DeflateEncoder::new(Vec::new(), Default::default());
        packer.write_all(cluster).unwrap();
        packer.write_all(&vec![0; CLUSTER - cluster.len()]).unwrap();
        let packed = packer.finish().unwrap();
        let entry = 1 << 62 | (packed.len() as u64 / 512) << 56 | file.len() as u64;
        put(&mut file, 2 * CLUSTER + 8 * index, &entry.to_be_bytes());
        file.extend(packed);
        file.resize(file.len().next_multiple_of(512), 0);
    }
    file
}

fn disk(clusters: u8) -> Vec<u8> {
    (1..=clusters).flat_map(|fill| [fill; CLUSTER]).collect()
}

fn options(cache_bytes: u64) -> Options {
    Options::new(cache_bytes, |_| outline::Outline::default())
}

fn content(opened: &Opened) -> Vec<u8> {
    let mut bytes = vec![0; opened.device.size() as usize];
    opened.device.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

struct MemoryFolder(BTreeMap<OsString, Vec<u8>>);

impl Folder for MemoryFolder {
    fn names(&self) -> Result<Vec<OsString>> {
        Ok(self.0.keys().cloned().collect())
    }

    fn resolve(&self, name: &OsStr) -> Result<Option<OsString>> {
        Ok(self.0.contains_key(name).then(|| name.to_owned()))
    }

    fn open(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        Ok(Arc::new(self.0[name].clone()))
    }
}

/// Opens the first of the files.
fn open_among(files: &[(&str, &[u8])]) -> Result<Opened> {
    let folder =
        MemoryFolder(files.iter().map(|(name, file)| (name.into(), file.to_vec())).collect());
    let location = Location { folder: Arc::new(folder), name: files[0].0.into() };
    open(Arc::new(files[0].1.to_vec()), location, options(CACHE_BYTES))
}

#[test]
fn containers_stack_up_to_the_limit() {
    let mut file = disk(3);
    for depth in 1..=CONTAINER_DEPTH {
        file = qcow2(&file, "");
        let opened = open_among(&[("image", &file)]).unwrap();
        assert_eq!(opened.containers, vec!["qcow2"; depth]);
        assert!(content(&opened) == disk(3));
    }
    let error = open_among(&[("image", &qcow2(&file, ""))]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::LimitExceeded);
}

#[test]
fn a_backing_file_is_found_in_any_folder_but_not_from_inside_a_virtual_disk() {
    let overlay = qcow2(&[0; CLUSTER], "base");
    let opened = open_among(&[("top", &overlay), ("base", &disk(1))]).unwrap();
    assert!(content(&opened) == disk(1));

    let opened = open_among(&[("top", &qcow2(&overlay, "")), ("base", &disk(1))]).unwrap();
    assert!(content(&opened) == overlay);
    assert!(opened.warnings[0].message().contains("\"base\" is missing"));
}

#[test]
fn a_split_container_is_joined_and_numbered_containers_are_not() {
    let file = qcow2(&disk(3), "");
    let (head, tail) = file.split_at(2 * CLUSTER);
    for files in [[("a.001", head), ("a.002", tail)], [("a.002", tail), ("a.001", head)]] {
        let opened = open_among(&files).unwrap();
        assert_eq!(opened.containers, ["split", "qcow2"]);
        assert!(content(&opened) == disk(3));
    }
    assert_eq!(open_among(&[("a.001", &file), ("a.002", &file)]).unwrap().containers, ["qcow2"]);
}

/// Counts the reads of compressed clusters in a file from [`qcow2`].
struct Counting(Vec<u8>, AtomicUsize);

impl Device for Counting {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.1.fetch_add((offset >= 3 * CLUSTER as u64).into(), Ordering::Relaxed);
        self.0.read_exact_at(buf, offset)
    }
}

/// A disk of 16 clusters, and a function that says how many were unpacked since it was opened.
fn counted(cached_clusters: usize) -> (Arc<dyn Device>, impl Fn() -> usize) {
    let file = Arc::new(Counting(qcow2(&disk(16), ""), AtomicUsize::new(0)));
    let options = options((cached_clusters * CLUSTER) as u64);
    let opened = open(Arc::clone(&file) as _, Location::none(), options).unwrap();
    file.1.store(0, Ordering::Relaxed);
    (opened.device, move || file.1.load(Ordering::Relaxed))
}

#[test]
fn the_size_of_the_cache_decides_how_often_a_chunk_is_unpacked() {
    for (cached_clusters, expected) in [(16, 15), (4, 45)] {
        let (device, unpacked) = counted(cached_clusters);
        for cluster in (1..16).cycle().take(45) {
            device.read_exact_at(&mut [0], cluster * CLUSTER as u64).unwrap();
        }
        assert_eq!(unpacked(), expected);
    }
}

#[test]
fn announced_ranges_are_unpacked_once_and_fill_at_most_half_the_cache() {
    let (device, unpacked) = counted(8);
    let cluster = CLUSTER as u64;
    let window = Window::new(device, 2 * cluster, u64::MAX);
    window.prefetch(&[0..1, 5..9, 3 * cluster..u64::MAX]);
    // With one core there is nothing to gain, and the hint is ignored.
    assert_eq!(unpacked(), if crate::threads::are_busy() { 0 } else { 4 });
    for index in [0, 3, 4, 5] {
        let mut byte = [0];
        window.read_exact_at(&mut byte, index * cluster).unwrap();
        assert_eq!(u64::from(byte[0]), index + 3);
    }
    assert_eq!(unpacked(), 4);
}
