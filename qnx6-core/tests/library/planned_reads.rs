//! An extraction reads in disk order, and every way of reading gives the same result.

use std::io;
use std::sync::{Arc, Mutex};

use qnx6_core::Volume;
use qnx6_core::device::Device;
use qnx6_core::host::{ExtractOptions, Notice};

use crate::support::{commit, formatted, options, pattern};

/// Counts the bytes that are read, and fails for some sectors.
struct Watched {
    image: Vec<u8>,
    bad: Vec<u64>,
    reads: Mutex<Vec<usize>>,
}

impl Device for Watched {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.reads.lock().unwrap().push(buf.len());
        if self.bad.iter().any(|bad| (offset..offset + buf.len() as u64).contains(bad)) {
            return Err(io::Error::other("bad sector"));
        }
        self.image.read_exact_at(buf, offset)
    }
}

/// Extracts with hashes, and returns the records and warnings in their order.
fn notices(device: Arc<Watched>, folder: Option<&std::path::Path>) -> Vec<String> {
    let notices = Arc::new(Mutex::new(Vec::new()));
    let shared = Arc::clone(&notices);
    let observer = move |notice: Notice<'_>| {
        shared.lock().unwrap().extend(match notice {
            Notice::Damage(error) => Some(error.to_string()),
            Notice::Extracted(entry) => Some(format!("{:?}", (entry.path(), entry.sha256()))),
            _ => None,
        });
    };
    let options = ExtractOptions::new().records(true);
    let mut extractor = match folder {
        Some(folder) => options.to_folder(folder, observer).unwrap(),
        None => options.to_tar(io::sink(), observer),
    };
    extractor.add(&Volume::from_device(device).unwrap(), None, &[""; 0]).unwrap();
    extractor.finish().unwrap();
    notices.lock().unwrap().clone()
}

#[test]
fn files_that_were_made_across_folders_take_few_reads() {
    let device = formatted(&options(1024).inodes(4096), 16 << 20);
    commit(&device, |change| {
        (0..4000).try_for_each(|index| {
            change.create_dir_all(format!("/{}", index % 40))?;
            change.write(format!("/{}/{index}", index % 40), pattern(index, 1500))
        })
    })
    .unwrap();
    let device = Arc::new(Watched { image: device.to_vec(), bad: vec![], reads: Mutex::default() });
    let folder = tempfile::tempdir().unwrap();
    let to_folder = notices(device.clone(), Some(folder.path()));

    let reads = device.reads.lock().unwrap().clone();
    assert!(reads.len() < 300, "{} reads", reads.len());
    assert!(reads.iter().sum::<usize>() < 4000 * 2048 * 5 / 4);
    assert_eq!(std::fs::read(folder.path().join("7/47")).unwrap(), pattern(47, 1500));
    assert!(to_folder == notices(device, None));
}

/// Most filesystems of Linux can hold a file without a name.
#[test]
#[cfg(target_os = "linux")]
fn a_volume_of_several_batches_is_read_about_once() {
    const FILES: u64 = 70_000;
    let device = formatted(&options(512).inodes(FILES as u32 + 200), 64 << 20);
    commit(&device, |change| {
        (0..FILES).try_for_each(|index| {
            change.create_dir_all(format!("/{}", index % 100))?;
            change.write(format!("/{}/{index}", index % 100), index.to_string())
        })
    })
    .unwrap();
    let device = Arc::new(Watched { image: device.to_vec(), bad: vec![], reads: Mutex::default() });
    let folder = tempfile::tempdir().unwrap();
    notices(device.clone(), Some(folder.path()));

    let reads = device.reads.lock().unwrap();
    assert!(reads.len() < 2000, "{} reads", reads.len());
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 101);
    for index in 0..FILES {
        let path = folder.path().join(format!("{}/{index}", index % 100));
        assert_eq!(std::fs::read_to_string(path).unwrap(), index.to_string());
    }
}

#[test]
fn a_large_file_on_every_core_has_the_losses_and_the_hash_that_one_core_finds() {
    let device = formatted(&options(1024), 8 << 20);
    commit(&device, |change| change.write("/large", pattern(1, 6 << 20))).unwrap();
    let file = Volume::from_device(device.clone()).unwrap().open_file("/large").unwrap();
    let start = file.extents().next().unwrap().image_offset().unwrap();
    // The first two lie on either side of a boundary between parts.
    let bad = [(1 << 20) - 1, 1 << 20, 5 << 20].map(|offset| start + offset).into();
    let device = Arc::new(Watched { image: device.to_vec(), bad, reads: Mutex::default() });

    let folder = tempfile::tempdir().unwrap();
    let to_folder = notices(device.clone(), Some(folder.path()));
    assert!(to_folder.iter().any(|notice| notice.contains("bytes 1048064-1049087, 5242880-")));
    assert_eq!(to_folder, notices(device, None));
    let mut wanted = pattern(1, 6 << 20);
    wanted[1048064..1049088].fill(0);
    wanted[5 << 20..][..512].fill(0);
    assert!(std::fs::read(folder.path().join("large")).unwrap() == wanted);
}
