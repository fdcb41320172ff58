//! The long-lived editor, against a model, on volumes so small that they are often full.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use qnx6_core::device::{MemoryDevice, WritableDevice};
use qnx6_core::write::{Attributes, Editor, InodeEditor, New};
use qnx6_core::{ErrorKind, InodeNumber, Result, Volume, check};

use crate::support::cuts::{Recorder, after_cut};
use crate::support::lived_in::Dice;
use crate::support::model::geometry;
use crate::support::*;

const ROOT: InodeNumber = InodeNumber::ROOT;

/// The content of each named file.
type Files = BTreeMap<String, Vec<u8>>;

fn open(device: impl WritableDevice + 'static) -> InodeEditor {
    Editor::from_device(device).time(TIME).into_inode_editor().unwrap()
}

fn new_file(editor: &mut InodeEditor, name: &str, content: &[u8]) -> InodeNumber {
    let inode = editor.create(ROOT, name, New::File, Attributes::new()).unwrap().inode();
    editor.write_at(inode, content, 0).unwrap();
    inode
}

fn content(editor: &mut InodeEditor, inode: InodeNumber) -> Result<Vec<u8>> {
    let mut bytes = vec![0; editor.metadata(inode)?.len() as usize];
    editor.read_at(inode, &mut bytes, 0).map(|_| bytes)
}

fn files_of(volume: &Volume) -> Files {
    let entries = tree(volume).into_iter();
    let files = entries.filter(|(_, entry)| entry.file_type == qnx6_core::FileType::File);
    files.map(|(path, entry)| (path, entry.content)).collect()
}

/// Random operations in two directories. Some files stay held after their names are gone.
struct Run {
    editor: InodeEditor,
    dice: Dice,
    dirs: [(&'static str, InodeNumber); 2],
    names: BTreeMap<String, InodeNumber>,
    contents: BTreeMap<InodeNumber, Vec<u8>>,
    held: Vec<InodeNumber>,
    largest_write: usize,
    shortages: usize,
}

impl Run {
    fn new(device: impl WritableDevice + 'static, seed: u64, largest_write: usize) -> Self {
        let mut editor = open(device);
        let dir = editor.create(ROOT, "d", New::Directory, Attributes::new()).unwrap().inode();
        let (names, contents, held) = Default::default();
        let (dice, dirs) = (Dice::new(seed), [("", ROOT), ("/d", dir)]);
        Self { editor, dice, dirs, names, contents, held, largest_write, shortages: 0 }
    }

    fn place(&mut self) -> (InodeNumber, String, String) {
        let (above, dir) = self.dirs[self.dice.below(2)];
        let name = format!("{}{}", ["f", LONG][self.dice.below(2)], self.dice.below(6));
        (dir, format!("{above}/{name}"), name)
    }

    fn files(&self) -> Files {
        self.names
            .iter()
            .map(|(path, inode)| (path.clone(), self.contents[inode].clone()))
            .collect()
    }

    fn step(&mut self) {
        match self.try_step() {
            Err(error) if error.kind() == ErrorKind::NoSpace => self.shortages += 1,
            result => result.unwrap(),
        }
        assert!(self.editor.failure().is_none());
        let (names, held) = (&self.names, &self.held);
        self.contents
            .retain(|inode, _| held.contains(inode) || names.values().any(|named| named == inode));
    }

    fn try_step(&mut self) -> Result<()> {
        let ((dir, path, name), choice) = (self.place(), self.dice.below(12));
        let named = self.names.get(&path).copied();
        let orphan = self.held.first().copied().filter(|_| self.dice.below(3) == 0);
        match (choice, named, orphan.or(named)) {
            (..6, _, Some(inode)) => {
                let offset = self.dice.below(self.contents[&inode].len() + 700);
                let bytes =
                    pattern(self.dice.below(999) as u32, 1 + self.dice.below(self.largest_write));
                self.editor.write_at(inode, &bytes, offset as u64)?;
                let content = self.contents.get_mut(&inode).unwrap();
                content.resize(content.len().max(offset + bytes.len()), 0);
                content[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            (6, _, Some(inode)) => {
                let len = self.dice.below(self.largest_write);
                self.editor.set_len(inode, len as u64)?;
                self.contents.get_mut(&inode).unwrap().resize(len, 0);
            }
            (7, Some(_), _) => {
                self.editor.remove_file(dir, &name).expect("a full volume lets files be removed");
                self.names.remove(&path);
            }
            (8, Some(inode), _) => {
                let (to_dir, to_path, to_name) = self.place();
                self.editor.rename(dir, &name, to_dir, to_name)?;
                if self.names.insert(to_path, inode) != Some(inode) {
                    self.names.remove(&path);
                }
            }
            (9, Some(inode), _) if self.held.len() < 3 => {
                self.editor.hold(inode);
                self.held.push(inode);
            }
            (9, ..) if !self.held.is_empty() => self.editor.release(self.held.remove(0), 1)?,
            (10, ..) => self.editor.commit()?,
            (_, None, _) => {
                let inode = self.editor.create(dir, name, New::File, Attributes::new())?.inode();
                assert!(
                    self.contents.insert(inode, Vec::new()).is_none(),
                    "a held inode was reused"
                );
                self.names.insert(path, inode);
            }
            _ => {
                for (&inode, expected) in &self.contents {
                    assert!(content(&mut self.editor, inode)? == *expected, "inode {inode}");
                }
            }
        }
        Ok(())
    }
}

fn small_volume(seed: u64) -> (Vec<u8>, usize) {
    let (options, block_size) = geometry((seed * 37) as u8);
    let options = if seed.is_multiple_of(3) { options.reserved_percent(0) } else { options };
    (formatted(&options, 200 * block_size + (64 << 10)).to_vec(), 30 * block_size)
}

#[test]
fn a_volume_that_is_often_full_holds_what_the_model_holds_and_every_commit_is_clean() {
    let mut shortages = 0;
    for seed in 0..40 {
        println!("seed {seed}");
        let (image, largest_write) = small_volume(seed);
        let device = Arc::new(MemoryDevice::from(image));
        let mut run = Run::new(device.clone(), seed, largest_write);
        for round in 0..20 {
            (0..20).for_each(|_| run.step());
            if round == 10 {
                run.editor.start_writing_behind().unwrap();
            }
            run.editor.commit().unwrap();
            let volume = Volume::from_device(device.clone()).unwrap();
            assert_clean(&volume);
            assert!(files_of(&volume) == run.files());
        }
        shortages += run.shortages;
    }
    assert!(shortages > 500, "only {shortages} operations found no space");
}

#[test]
fn a_power_cut_at_any_write_leaves_a_clean_volume_with_all_that_was_committed() {
    let mut states = 0;
    for seed in [0, 1, 2, 3, 6, 10] {
        let (image, largest_write) = small_volume(seed);
        let device = Recorder::new(&image, None);
        let mut run = Run::new(device.clone(), seed, largest_write);
        let mut before = (image, Files::new(), 0);
        for _ in 0..120 {
            let files_before = run.files();
            run.step();
            let (steps, files) = (device.steps(), run.files());
            let (image, committed, done) = &before;
            // Only a write can be committed in pieces, and it leaves the other files alone.
            let is_between = |found: &Files| {
                found.keys().eq(files.keys())
                    && files.iter().all(|(path, new)| {
                        found[path] == *new || files_before.get(path) != Some(new)
                    })
            };
            for cut in done + 1..=steps.len() {
                let state = after_cut(image, &steps[*done..cut], cut as u64);
                let volume = Volume::from_device(state).unwrap();
                let report = check::check(&volume).unwrap();
                let is_torn = |code| {
                    matches!(code, check::Code::SuperblockBad | check::Code::SuperblockNewer)
                };
                assert!(report.counts().all(|(code, _)| is_torn(code)), "seed {seed}: {report:?}");
                let found = files_of(&volume);
                let is_known = [committed, &files_before].contains(&&found) || is_between(&found);
                assert!(is_known, "seed {seed}, cut {cut}");
                states += 1;
            }
            let now = device.memory.to_vec();
            let committed = files_of(&Volume::from_device(now.clone()).unwrap());
            assert!(run.editor.has_changes() || committed == files);
            before = (now, committed, steps.len());
        }
    }
    assert!(states > 2000, "only {states} states");
}

#[test]
fn a_large_file_is_overwritten_in_place_on_a_volume_that_is_full() {
    let device = formatted(&options(512).reserved_percent(0), 2 << 20);
    let mut editor = open(device.clone());
    let (file, mut len) = (new_file(&mut editor, "big", b""), 0);
    while editor.write_at(file, &[1; 512], len).is_ok() {
        len += 512;
    }
    assert!(editor.usage().free_blocks() < 10);
    let bytes = pattern(1, len as usize - 100);
    editor.write_at(file, &bytes, 100).unwrap();
    editor.commit().unwrap();
    let volume = Volume::from_device(device).unwrap();
    assert_clean(&volume);
    assert!(volume.read("/big").unwrap()[100..] == bytes);
}

#[test]
fn an_editor_without_changes_writes_nothing_even_while_it_holds_an_orphan() {
    let device = Recorder::new(&sample(options(512)), None);
    let mut editor = open(device.clone());
    let big = editor.lookup(ROOT, "big").unwrap().inode();
    editor.commit().unwrap();
    assert!(device.steps().is_empty());
    editor.hold(big);
    editor.remove_file(ROOT, "big").unwrap();
    editor.commit().unwrap();
    let steps = device.steps().len();
    assert_eq!(content(&mut editor, big).unwrap(), pattern(2, 20_000));
    editor.commit().unwrap();
    assert_eq!(device.steps().len(), steps);
    assert_eq!(editor.link(big, ROOT, "back").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn after_a_failed_write_nothing_is_written_and_lost_changes_do_not_read_as_old_bytes() {
    let image = sample(options(512));
    for fail_at in 0..6 {
        // The recorder itself panics at a write after the failure.
        let mut editor = open(Recorder::new(&image, Some(fail_at)));
        let [small, big] = ["small", "big"].map(|name| editor.lookup(ROOT, name).unwrap().inode());
        editor.write_at(big, &[7; 3000], 0).unwrap();
        assert_eq!(editor.commit().unwrap_err().kind(), ErrorKind::Io);
        assert!(editor.failure().is_some() && editor.set_len(small, 0).is_err());
        assert!(editor.commit().is_err() && content(&mut editor, big).is_err());
        assert_eq!(content(&mut editor, small).unwrap(), pattern(1, 700));
    }
}

#[test]
fn a_listing_that_is_resumed_after_removals_skips_and_repeats_nothing() {
    let mut editor = open(formatted(&options(512).inodes(4000), 2 << 20));
    let mut names: Vec<String> = (0..3000).map(|index| format!("f{index}")).collect();
    names.iter().for_each(|name| _ = new_file(&mut editor, name, b""));
    // The first three entries are the dots and `.boot`.
    let (mut position, mut seen) = (3, Vec::new());
    loop {
        let mut next = None;
        let listed = editor.read_dir(ROOT, position, |position, name, _| {
            next = Some((position + 1, String::from_utf8(name.into()).unwrap()));
            ControlFlow::Break(())
        });
        let Some((after, name)) = listed.map(|()| next).unwrap() else { break };
        editor.remove_file(ROOT, &name).unwrap();
        seen.push(name);
        position = after;
    }
    names.sort();
    seen.sort();
    assert_eq!(seen, names);
}

#[test]
fn a_directory_cannot_be_moved_below_itself() {
    let mut editor = open(MemoryDevice::from(sample(options(512))));
    let dir = editor.lookup(ROOT, "dir").unwrap().inode();
    let sub = editor.lookup(dir, "sub").unwrap().inode();
    assert_eq!(editor.rename(ROOT, "dir", sub, "x").unwrap_err().kind(), ErrorKind::InvalidInput);
}
