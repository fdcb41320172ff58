//! Fails each read in turn under the library calls of every writing command.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use qnx6_core::check::{self, RepairMode};
use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::disk::DiskOptions;
use qnx6_core::resize::{ResizeOptions, Room};
use qnx6_core::undo::{Recorder, undo};
use qnx6_core::write::Editor;
use qnx6_core::{Result, Volume};

use crate::support::*;

type Image = Arc<dyn WritableDevice>;

#[derive(Clone, Copy, Debug)]
enum Fault {
    None,
    /// So many reads in a row fail, from the one with this number on.
    Passing {
        first: usize,
        count: usize,
    },
    /// The sector at this offset cannot be read until it is written.
    BadSector(u64),
}

struct Failing {
    image: MemoryDevice,
    fault: Mutex<Fault>,
    offsets: Mutex<Vec<u64>>,
    writes: AtomicUsize,
}

impl Failing {
    fn new(image: &[u8], fault: Fault) -> Arc<Self> {
        let (offsets, writes) = Default::default();
        Arc::new(Self { image: image.to_vec().into(), fault: fault.into(), offsets, writes })
    }
}

impl Device for Failing {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut offsets = self.offsets.lock().unwrap();
        let fails = match *self.fault.lock().unwrap() {
            Fault::None => false,
            Fault::Passing { first, count } => (first..first + count).contains(&offsets.len()),
            Fault::BadSector(bad) => offset < bad + 512 && bad < offset + buf.len() as u64,
        };
        offsets.push(offset);
        if fails {
            buf.fill(0xA5);
            return Err(io::Error::other("the medium fails"));
        }
        self.image.read_exact_at(buf, offset)
    }
}

impl WritableDevice for Failing {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.writes.fetch_add(1, SeqCst);
        let mut fault = self.fault.lock().unwrap();
        if matches!(*fault, Fault::BadSector(bad) if (offset..offset + buf.len() as u64).contains(&bad))
        {
            *fault = Fault::None;
        }
        self.image.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.writes.fetch_add(1, SeqCst);
        self.image.set_size(size)
    }
}

/// The sample with its newer superblock in the second slot, where a failed read hides a commit.
fn second_is_newer() -> Vec<u8> {
    let mut image = sample(options(512));
    let volume = Volume::from_device(image.clone()).unwrap();
    let second = volume.superblocks().second().offset() as usize;
    let (start, end) = image.split_at_mut(second);
    start[0x2000..0x2200].swap_with_slice(&mut end[..512]);
    image
}

fn files(image: Vec<u8>) -> Option<Tree> {
    Volume::from_device(image).ok().map(|volume| tree(&volume))
}

/// One failed read gives the right image or no write. A fault that a second attempt does not cure
/// may also stop the command later, with an error and with the old files or the new.
#[track_caller]
fn assert_right_or_refused(before: &[u8], command: impl Fn(Image) -> Result<()>) {
    let sound = Failing::new(before, Fault::None);
    command(sound.clone()).unwrap();
    let (right, mut offsets) = (sound.image.to_vec(), sound.offsets.lock().unwrap().clone());
    assert!(right != before);
    let allowed = [files(before.to_vec()), files(right.clone())];
    let passing =
        (0..offsets.len()).flat_map(|first| [1, 2, 4].map(|count| Fault::Passing { first, count }));
    let mut faults: Vec<Fault> = passing.collect();
    offsets.sort();
    offsets.dedup();
    faults.extend(offsets.iter().map(|offset| Fault::BadSector(offset & !511)));
    for fault in faults {
        let device = Failing::new(before, fault);
        match command(device.clone()) {
            Ok(()) => assert!(device.image.to_vec() == right, "{fault:?} gives a wrong image"),
            Err(_) if device.writes.load(SeqCst) == 0 => {}
            Err(error) => {
                assert!(!matches!(fault, Fault::Passing { count: 1, .. }), "{fault:?}: {error}");
                assert!(allowed.contains(&files(device.image.to_vec())), "{fault:?}: {error}");
            }
        }
    }
}

/// Finds the volume as every writing command does.
fn editor(image: Image) -> Result<Editor> {
    let disk = DiskOptions::new().from_device(image.clone());
    disk.check_writable(&disk.volumes(&mut |_| {})?.regions()[0])?;
    Ok(Editor::from_device(image).time(TIME))
}

fn edit(image: Image) -> Result<()> {
    let mut editor = editor(image)?;
    for start in [Editor::rehearsal, Editor::transaction] {
        let mut change = start(&mut editor)?;
        change.write("/big", pattern(9, 3000))?;
        // The commands ask such questions too, and take any error for a no.
        let is_dir = change.metadata("/dir/sub").is_ok_and(|found| found.is_dir());
        change.rename("/small", if is_dir { "/dir/sub/small" } else { "/elsewhere" })?;
        change.remove_file(LONG)?;
        change.commit()?;
    }
    Ok(())
}

fn resize(image: Image, size: u64) -> Result<()> {
    ResizeOptions::new().room(Room::File).size(size).resize(&mut editor(image)?).map(drop)
}

#[test]
fn an_edit() {
    assert_right_or_refused(&second_is_newer(), edit);
}

#[test]
fn a_rollback() {
    assert_right_or_refused(&second_is_newer(), |image| {
        check::rollback(&mut editor(image)?).map(drop)
    });
}

#[test]
fn a_trim() {
    assert_right_or_refused(&second_is_newer(), |image| editor(image)?.trim().map(drop));
}

#[test]
fn a_resize() {
    for size in [80 << 10, 400 << 10] {
        assert_right_or_refused(&second_is_newer(), |image| resize(image, size));
    }
}

#[test]
fn a_format() {
    assert_right_or_refused(&vec![0; 128 << 10], |image| {
        let disk = DiskOptions::new().from_device(image.clone());
        disk.check_vacant(0..disk.size(), &mut |_| {})?;
        let mut change = options(512).uuid([7; 16]).format_and_fill(image)?;
        change.create_dir("/dir")?;
        change.write("/dir/file", pattern(1, 9000))?;
        change.commit()
    });
}

#[test]
fn a_bad_sector_in_a_file_stops_a_trim_or_a_resize_before_any_write() {
    let before = second_is_newer();
    let file = Volume::from_device(before.clone()).unwrap().open_file("/dir/sub/deep").unwrap();
    let bad = file.extents().next().unwrap().image_offset().unwrap();
    let device = Failing::new(&before, Fault::BadSector(bad));
    assert!(editor(device.clone()).unwrap().trim().is_err());
    assert!(resize(device.clone(), 64 << 20).is_err());
    assert_eq!(device.writes.load(SeqCst), 0);
}

fn recorded_edit(image: Image, file: Image) -> Result<()> {
    let recorder = Arc::new(Recorder::new(image.clone(), file, 0..image.size())?);
    edit(recorder.clone())?;
    recorder.finish()
}

#[test]
fn an_undo_file_gives_the_image_back_whichever_read_failed() {
    let before = second_is_newer();
    assert_right_or_refused(&before, |image| {
        let file = Arc::new(MemoryDevice::new(0));
        recorded_edit(image.clone(), file.clone())?;
        let after = Arc::new(MemoryDevice::from(before.clone()));
        edit(after.clone()).unwrap();
        undo(&after, &file).unwrap();
        assert!(after.to_vec() == before);
        Ok(())
    });
}

#[test]
fn an_undo() {
    let [image, file] =
        [second_is_newer(), vec![]].map(|bytes| Arc::new(MemoryDevice::from(bytes)));
    recorded_edit(image.clone(), file.clone()).unwrap();
    assert_right_or_refused(&image.to_vec(), |image| {
        undo(&image, &MemoryDevice::from(file.to_vec())).map(drop)
    });
}

#[test]
fn a_repair_records_a_bad_sector_as_unreadable_and_its_undo_says_so() {
    const FIRST_SUPERBLOCK: usize = 0x2000;
    let before = second_is_newer();
    let image = Failing::new(&before, Fault::BadSector(FIRST_SUPERBLOCK as u64));
    let (whole, file) = (0..image.size(), Arc::new(MemoryDevice::new(0)));
    assert!(Recorder::new(image.clone(), MemoryDevice::new(0), whole.clone()).is_err());

    let disk = DiskOptions::new().from_device(image.clone());
    let region = &disk.regions()[0];
    assert!(disk.check_writable(region).is_err());
    assert!(disk.check_writable_despite(region, 0..512).is_err());
    assert!(disk.check_writable_despite(region, whole.clone()).unwrap().is_some());

    let recorder =
        Arc::new(Recorder::despite_bad_sectors(image.clone(), file.clone(), whole).unwrap());
    check::repair(&mut Editor::from_device(recorder.clone()), RepairMode::All).unwrap();
    recorder.finish().unwrap();
    assert_eq!(recorder.unreadable_bytes(), 512);
    assert_clean(&Volume::from_device(image.clone()).unwrap());

    assert_eq!(undo(&image, &file).unwrap().lost_bytes(), 512);
    let mut expected = before;
    expected[FIRST_SUPERBLOCK..][..512].copy_from_slice(&b"UNREADABLESECTOR".repeat(32));
    assert!(image.image.to_vec() == expected);
}

#[test]
fn a_repair_does_not_go_on_after_a_passing_fault_in_the_search_for_its_volume() {
    let image = Failing::new(&second_is_newer(), Fault::Passing { first: 0, count: 1 });
    let disk = DiskOptions::new().from_device(image);
    assert!(disk.check_writable_despite(&disk.regions()[0], 0..disk.size()).is_err());
}

#[test]
fn a_read_that_fails_for_a_moment_does_not_change_a_repair() {
    let mut raw = raw::Raw::new(second_is_newer());
    raw.set_inode("/dir/inner", 0, &[0; 128]);
    let repair = |fault| {
        let device = Failing::new(&raw.bytes, fault);
        let mut editor = Editor::from_device(device.clone()).time(TIME);
        let repair = check::repair(&mut editor, RepairMode::All).unwrap();
        let reads = device.offsets.lock().unwrap().len();
        ((device.image.to_vec(), repair.unreadable_sectors()), reads)
    };
    let (right, reads) = repair(Fault::None);
    for first in 0..reads {
        assert!(repair(Fault::Passing { first, count: 2 }).0 == right, "read {first}");
    }
    let pointers = raw.block(raw.pointer("/big", 0)) as u64;
    assert_eq!(repair(Fault::BadSector(pointers)).0.1, 1);
}
