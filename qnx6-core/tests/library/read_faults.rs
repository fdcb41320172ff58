//! Fails each read in turn under the library call of every reading command. The call must give an
//! error, a warning, or the result that it gives when nothing fails.

use std::fmt::Write as _;
use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use qnx6_core::device::Device;
use qnx6_core::disk::DiskOptions;
use qnx6_core::host::{ExtractOptions, Notice};
use qnx6_core::{BlockNumber, Error, Result, Snapshot, Volume, check, inspect, recover};

use crate::support::{options, sample};

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// Only the one read fails.
    Passing,
    /// So does every later read of its first sector.
    Lasting,
}

struct Failing {
    image: Vec<u8>,
    fault: Fault,
    victim: usize,
    reads: AtomicUsize,
    bad_offset: Mutex<Option<u64>>,
}

impl Device for Failing {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut bad_offset = self.bad_offset.lock().unwrap();
        let is_victim = self.reads.fetch_add(1, SeqCst) == self.victim;
        if is_victim && matches!(self.fault, Fault::Lasting) {
            *bad_offset = Some(offset);
        }
        let wanted = offset..offset + buf.len() as u64;
        if is_victim || bad_offset.is_some_and(|bad| wanted.contains(&bad)) {
            // A failed read may leave anything behind.
            buf.fill(0xA5);
            return Err(io::Error::other("the medium fails"));
        }
        self.image.read_exact_at(buf, offset)
    }
}

/// What a command would print, and whether it would warn.
#[derive(Default)]
struct Seen {
    text: String,
    has_warned: bool,
}

impl Seen {
    fn show(&mut self, value: impl std::fmt::Debug) {
        writeln!(self.text, "{value:?}").unwrap();
    }

    fn warn_of<T>(&mut self, warnings: impl IntoIterator<Item = T>) {
        self.has_warned |= warnings.into_iter().count() > 0;
    }

    /// Runs a call that reports damage as it goes.
    fn surviving<T>(&mut self, call: impl FnOnce(&mut dyn FnMut(Error)) -> T) -> T {
        call(&mut |_| self.has_warned = true)
    }
}

#[track_caller]
fn assert_no_fault_is_hidden(command: impl Fn(&Volume, &mut Seen) -> Result<()>) {
    let image = sample(options(512));
    let run = |fault, victim| {
        let (image, reads, bad_offset) = (image.clone(), AtomicUsize::new(0), Mutex::default());
        let device = Arc::new(Failing { image, fault, victim, reads, bad_offset });
        let mut seen = Seen::default();
        let result = open(device.clone(), &mut seen).and_then(|volume| command(&volume, &mut seen));
        seen.warn_of(result.err());
        (seen, device.reads.load(SeqCst))
    };
    let (right, reads) = run(Fault::Passing, usize::MAX);
    assert!(!right.has_warned && !right.text.is_empty());
    for fault in [Fault::Passing, Fault::Lasting] {
        for victim in 0..reads {
            let (seen, _) = run(fault, victim);
            let difference = seen.text.lines().zip(right.text.lines()).find(|(a, b)| a != b);
            assert!(
                seen.has_warned || seen.text == right.text,
                "a {fault:?} fault at read {victim} of {reads} is hidden: {difference:.300?}"
            );
        }
    }
}

/// Finds the volume as every command does.
fn open(device: Arc<Failing>, seen: &mut Seen) -> Result<Volume> {
    let disk = DiskOptions::new().from_device(device);
    let found = disk.volumes(&mut |_| {})?;
    seen.warn_of(disk.warnings().iter().chain(found.warnings()));
    let volume = Volume::from_device(disk.device(&found.regions()[0]))?;
    seen.warn_of(volume.warnings());
    seen.show((found.regions().len(), volume.offset(), volume.superblock().serial()));
    Ok(volume)
}

#[test]
fn scan() {
    assert_no_fault_is_hidden(|volume, seen| {
        seen.show(volume.superblocks().get(Snapshot::Previous)?);
        Ok(())
    });
}

#[test]
fn ls() {
    assert_no_fault_is_hidden(|volume, seen| {
        for entry in volume.with_snapshot(Snapshot::Previous)?.walk("/")?.chain(volume.walk("/")?) {
            seen.show(entry?);
        }
        seen.show(volume.read_link("/link")?);
        Ok(())
    });
}

#[test]
fn cat() {
    assert_no_fault_is_hidden(|volume, seen| {
        for path in ["/big", "/link"] {
            let mut content = Vec::new();
            seen.warn_of(volume.open_file(path)?.copy_to(&mut content)?.error());
            seen.show(content);
        }
        Ok(())
    });
}

#[test]
fn mount() {
    assert_no_fault_is_hidden(|volume, seen| {
        volume.check_unchanged()?;
        for entry in volume.read_dir("/")? {
            let inode = volume.lookup(qnx6_core::InodeNumber::ROOT, entry?.file_name())?;
            if volume.metadata_of(inode)?.is_file() {
                let mut content = vec![0; 30_000];
                seen.show(volume.open_file_of(inode)?.read_at(&mut content, 1)?);
                seen.show(content);
            }
        }
        Ok(())
    });
}

/// Runs an extraction with records, which are part of the result.
fn extract(
    seen: &mut Seen,
    run: impl FnOnce(ExtractOptions, Observer) -> Result<()>,
) -> Result<()> {
    let noticed = Arc::new(Mutex::new(Seen::default()));
    let shared = Arc::clone(&noticed);
    let observer = move |notice: Notice<'_>| match notice {
        Notice::Damage(_) => shared.lock().unwrap().has_warned = true,
        Notice::Extracted(entry) => {
            let extents = entry.file().map(|file| file.extents().collect::<Vec<_>>());
            shared.lock().unwrap().show((entry.path(), entry.sha256(), entry.target(), extents));
        }
        _ => {}
    };
    run(ExtractOptions::new().records(true), Box::new(observer))?;
    let noticed = noticed.lock().unwrap();
    seen.text += &noticed.text;
    seen.has_warned |= noticed.has_warned;
    Ok(())
}

type Observer = Box<dyn Fn(Notice<'_>) + Send + Sync>;

#[test]
fn extract_to_a_folder() {
    assert_no_fault_is_hidden(|volume, seen| {
        let folder = tempfile::tempdir().unwrap();
        extract(seen, |options, observer| {
            let mut extractor = options.to_folder(folder.path(), observer)?;
            extractor.add(volume, None, &[""; 0])?;
            extractor.finish()
        })?;
        seen.show(std::fs::read(folder.path().join("big")).ok());
        Ok(())
    });
}

#[test]
fn extract_to_archives() {
    assert_no_fault_is_hidden(|volume, seen| {
        for start in [ExtractOptions::to_tar, ExtractOptions::to_zip] {
            let archive = Arc::new(tempfile::tempfile().unwrap());
            extract(seen, |options, observer| {
                let mut extractor = start(options, Arc::clone(&archive), observer);
                extractor.add(volume, None, &["/big", "/dir/sub/deep", "/link"])?;
                extractor.finish()
            })?;
            io::Seek::rewind(&mut &*archive).unwrap();
            seen.show(io::Read::bytes(io::BufReader::new(archive)).flatten().collect::<Vec<_>>());
        }
        Ok(())
    });
}

#[test]
fn dump() {
    assert_no_fault_is_hidden(|volume, seen| {
        let big = volume.metadata("/big")?;
        let record = inspect::inode(volume, big.inode())?;
        seen.show((record.metadata(), record.image_offset()));
        let block = BlockNumber::new(big.root().pointers()[0]);
        seen.show(inspect::block(volume, block)?);
        let usage = inspect::block_usage(volume, block)?;
        seen.has_warned |= usage.marked().is_none() || usage.incomplete().is_some();
        seen.show(usage);
        seen.show(inspect::allocation(volume, 16.try_into().unwrap())?);
        Ok(())
    });
}

#[test]
fn fsck() {
    assert_no_fault_is_hidden(|volume, seen| {
        seen.warn_of(check::check(volume)?.problems());
        Ok(())
    });
}

#[test]
fn diff() {
    assert_no_fault_is_hidden(|volume, seen| {
        let mut changes = Vec::new();
        let mut note = |change| {
            changes.push(change);
            ControlFlow::Continue(())
        };
        seen.surviving(|damage| recover::diff(volume, &mut note, damage))?;
        seen.show(changes);
        Ok(())
    });
}
#[test]
fn recover() {
    assert_no_fault_is_hidden(|volume, seen| {
        let recovery = seen.surviving(|damage| recover::find(volume, damage))?;
        for item in recovery.items() {
            seen.warn_of(item.cause());
            seen.show((item.name(), item.verdict(), item.reused(), item.is_deleted()));
        }
        seen.show(recovery.names());
        extract(seen, |options, observer| {
            options.to_tar(io::sink(), observer).add_recovered(recovery.items()).map(drop)
        })
    });
}

#[test]
fn timeline() {
    assert_no_fault_is_hidden(|volume, seen| {
        let mut lines = Vec::new();
        let mut note = |event: recover::Event| {
            lines.push(event.body_line());
            ControlFlow::Continue(())
        };
        seen.surviving(|damage| recover::timeline(volume, &mut note, damage))?;
        lines.into_iter().for_each(|line| seen.show(line));
        Ok(())
    });
}

#[test]
fn unallocated() {
    assert_no_fault_is_hidden(|volume, seen| {
        let (mut bytes, mut areas) = (Vec::new(), Vec::new());
        let mut note = |area| {
            areas.push(area);
            Ok(())
        };
        seen.surviving(|damage| recover::unallocated(volume, true, &mut bytes, &mut note, damage))?;
        seen.show((areas, bytes));
        Ok(())
    });
}
