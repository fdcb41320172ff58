//! An undo gives back every byte, wherever the change or the undo itself was cut short.

use std::io;
use std::sync::{Arc, Mutex};

use qnx6_core::check::{self, RepairMode};
use qnx6_core::device::{Device, MemoryDevice, Window, WritableDevice};
use qnx6_core::undo::{self, undo};
use qnx6_core::write::Editor;
use qnx6_core::{ErrorKind, Result};

use crate::support::cuts::{Recorder, after_cut};
use crate::support::lived_in::Dice;
use crate::support::raw::Raw;
use crate::support::*;

type Image = Arc<dyn WritableDevice>;
type Change = fn(Image) -> Result<()>;

fn edit(image: Image) -> Result<()> {
    let mut editor = Editor::from_device(image).time(TIME);
    let mut change = editor.transaction()?;
    change.write("/big", pattern(9, 30_000))?;
    change.remove_dir_all("/dir")?;
    change.commit()
}

fn reformat(image: Image) -> Result<()> {
    [700, 0, 150_001].into_iter().for_each(|size| image.set_size(size).unwrap());
    options(1024).format(Window::new(image, 3, 140_000)).map(drop)
}

fn damaged() -> Vec<u8> {
    let mut raw = Raw::sample();
    raw.put(raw.block(raw.pointer("/", 0)), &[0; 512]);
    raw.bytes
}

fn changes() -> [(Vec<u8>, Change); 4] {
    let whole = || sample(options(512));
    [
        (whole(), edit),
        (whole(), |image| check::rollback(&mut Editor::from_device(image)).map(drop)),
        (whole(), reformat),
        (damaged(), |image| {
            check::repair(&mut Editor::from_device(image), RepairMode::All).map(drop)
        }),
    ]
}

fn record(image: Image, file: Image, change: Change) {
    let size = image.size();
    let recorder = Arc::new(undo::Recorder::new(image, file, 0..size).unwrap());
    change(recorder.clone()).unwrap();
    recorder.finish().unwrap();
}

/// The image and the undo file after a change.
fn recorded(before: &[u8], change: Change) -> [Vec<u8>; 2] {
    let [image, file] = [before, &[]].map(|bytes| Arc::new(MemoryDevice::from(bytes.to_vec())));
    record(image.clone(), file.clone(), change);
    assert!(image.to_vec() != before);
    [image.to_vec(), file.to_vec()]
}

fn undone(image: &[u8], file: &[u8]) -> Result<Vec<u8>> {
    let device = MemoryDevice::from(image.to_vec());
    let result = undo(&device, &MemoryDevice::from(file.to_vec()));
    assert!(result.is_ok() || device.to_vec() == image, "a refused undo wrote");
    result.map(|_| device.to_vec())
}

/// One of two media that lose power together. Each step notes how far both are.
struct Paired {
    media: [Arc<Recorder>; 2],
    own: usize,
    moments: Arc<Mutex<Vec<[usize; 2]>>>,
}

impl Paired {
    fn noted(&self, result: io::Result<()>) -> io::Result<()> {
        self.moments.lock().unwrap().push(self.media.each_ref().map(|medium| medium.steps().len()));
        result
    }
}

impl Device for Paired {
    fn size(&self) -> u64 {
        self.media[self.own].size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.media[self.own].read_exact_at(buf, offset)
    }
}

impl WritableDevice for Paired {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.noted(self.media[self.own].write_all_at(buf, offset))
    }

    fn flush(&self) -> io::Result<()> {
        self.noted(self.media[self.own].flush())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.noted(self.media[self.own].set_size(size))
    }
}

/// What an image and an undo file can hold if the power goes at any step of `work`.
fn cuts(start: [&[u8]; 2], work: impl FnOnce(Image, Image)) -> Vec<[Vec<u8>; 2]> {
    let (media, moments) = (start.map(|bytes| Recorder::new(bytes, None)), Arc::default());
    let paired =
        |own| Arc::new(Paired { media: media.clone(), own, moments: Arc::clone(&moments) });
    work(paired(0), paired(1));
    let (steps, moments) = (media.map(|medium| medium.steps()), moments.lock().unwrap().clone());
    let seeded = moments.into_iter().flat_map(|moment| std::iter::repeat_n(moment, 6)).zip(0..);
    seeded
        .map(|(moment, seed)| {
            [0, 1].map(|own| after_cut(start[own], &steps[own][..moment[own]], seed))
        })
        .collect()
}

#[test]
fn every_kind_of_change_is_undone_and_a_second_undo_writes_nothing() {
    for (before, change) in changes() {
        let [image, file] = recorded(&before, change).map(MemoryDevice::from);
        let recording = file.to_vec();
        assert!(undo(&image, &file).unwrap().has_changed());
        assert!(image.to_vec() == before && file.to_vec() == recording);
        assert!(!undo(&image, &file).unwrap().has_changed());
    }
}

#[test]
fn a_change_that_was_cut_short_is_undone() {
    for (before, change) in changes() {
        let states = cuts([&before, &[]], |image, file| record(image, file, change));
        let changed: Vec<_> = states.iter().filter(|[image, _]| *image != before).collect();
        assert!(changed.len() > 40);
        changed
            .into_iter()
            .for_each(|[image, file]| assert!(undone(image, file).unwrap() == before));
    }
}

#[test]
fn an_undo_that_was_cut_short_is_finished_by_the_next() {
    for (before, change) in changes() {
        let [image, file] = recorded(&before, change);
        for [image, file] in cuts([&image, &file], |image, file| _ = undo(&image, &file).unwrap()) {
            assert!(undone(&image, &file).unwrap() == before);
        }
    }
}

#[test]
fn a_file_with_any_wrong_byte_or_another_length_is_refused() {
    let [image, file] = recorded(&sample(options(512)), edit);
    for index in
        (0..file.len()).filter(|index| index % 13 == 0 || *index < 64 || file.len() - index < 64)
    {
        let mut wrong = file.clone();
        wrong[index] ^= 1 << (index % 8);
        assert!(undone(&image, &wrong).is_err(), "byte {index}");
        assert!(undone(&image, &file[..index]).is_err(), "length {index}");
    }
    assert!(undone(&image, &file[..4096]).is_err());
    assert!(undone(&image, &[&file[..], b"x"].concat()).is_err());
}

#[test]
fn another_image_or_one_that_has_changed_since_is_refused() {
    let before = sample(options(512));
    let [image, file] = recorded(&before, edit);
    let later = Arc::new(MemoryDevice::from(image.clone()));
    commit(&later, |change| change.create_file("/later")).unwrap();
    let mut dice = Dice::new(1);
    let flipped = (0..200).map(|_| {
        let mut changed = image.clone();
        changed[dice.below(image.len())] ^= 1;
        changed
    });
    for other in flipped.chain([later.to_vec(), sample(options(1024)), [&image[..], &[0]].concat()])
    {
        assert_eq!(undone(&other, &file).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn the_released_undo_file_still_gives_its_image_back() {
    let fixture = |name| std::fs::read(repository().join("fixtures").join(name)).unwrap();
    assert!(
        undone(&fixture("edited.bin"), &fixture("edited.undo")).unwrap() == fixture("demo.img")
    );
}
