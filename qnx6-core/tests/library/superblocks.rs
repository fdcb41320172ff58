//! Every copy of the superblock is weighed, in every layout and byte order.

use std::sync::Arc;

use qnx6_core::check::{self, Code, Origin, Outcome, RepairMode};
use qnx6_core::device::MemoryDevice;
use qnx6_core::write::Editor;
use qnx6_core::{Layout, Snapshot, Volume};

use crate::support::model::geometry;
use crate::support::*;

const SPARE: usize = 0xE00;
// Offsets in a superblock of version 4.
const FREE_INODES: usize = 56;
const FREE_BLOCKS: usize = 64;
const GROUPS: usize = 68;

/// A volume whose `/id` was `oldest`, then `old`, and is `new`.
#[derive(Clone)]
pub struct Image {
    pub bytes: Vec<u8>,
    pub newer: usize,
    older: usize,
    oldest: Vec<u8>,
}

impl Image {
    pub fn all() -> impl Iterator<Item = Self> {
        let shapes = [0, 12, 21, 131, 140, 149, 8];
        shapes.into_iter().flat_map(|choice| {
            let image = Self::new(choice);
            [image.clone().swapped(), image]
        })
    }

    fn new(choice: u8) -> Self {
        let (options, block_size) = geometry(choice);
        let device = formatted(&options, 40 * block_size + (96 << 10));
        let mut oldest = Vec::new();
        for id in ["oldest", "old", "new"] {
            commit(&device, |change| change.write("/id", id)).unwrap();
            if oldest.is_empty() {
                oldest = device.to_vec();
            }
        }
        let volume = Volume::from_device(device.clone()).unwrap();
        let [newer, older] = [volume.superblocks().first(), volume.superblocks().second()]
            .map(|slot| slot.offset() as usize);
        Self { bytes: device.to_vec(), newer, older, oldest: oldest[newer..][..512].to_vec() }
    }

    /// QNX leaves the active superblock in either slot.
    fn swapped(mut self) -> Self {
        let (front, back) = self.bytes.split_at_mut(self.older);
        front[self.newer..][..512].swap_with_slice(&mut back[..512]);
        Self { newer: self.older, older: self.newer, ..self }
    }

    pub fn with_spares(mut self) -> Self {
        for slot in [self.newer, self.older] {
            self.bytes.copy_within(slot..slot + 512, slot + SPARE);
        }
        self
    }

    fn wipe(&mut self, slot: usize) {
        self.bytes[slot..][..512].fill(0);
    }

    /// Makes a count one more or less, under a right checksum.
    fn miscount(&mut self, slot: usize, field: usize) {
        let superblock = self.volume().superblock().clone();
        let field = if superblock.layout() == Layout::Mmi { field - 8 } else { field };
        let lowest_byte = if superblock.byte_order() == qnx6_core::ByteOrder::Big { 3 } else { 0 };
        self.bytes[slot + field + lowest_byte] ^= 2;
        raw::seal_all(&mut self.bytes[slot..][..512]);
    }

    fn editor(&self) -> Editor {
        Editor::from_device(Arc::new(MemoryDevice::from(self.bytes.clone())))
    }

    #[track_caller]
    fn repaired(&self, origin: Option<Origin>) -> Editor {
        let mut editor = self.editor();
        let repair = check::repair(&mut editor, RepairMode::All).unwrap();
        assert_eq!(*repair.outcome(), Outcome::Repaired);
        assert_eq!(repair.restorations().first().map(|restoration| restoration.origin()), origin);
        assert_clean(&editor.volume().unwrap());
        editor
    }

    fn volume(&self) -> Volume {
        Volume::from_device(self.bytes.clone()).unwrap()
    }
}

fn ids(editor: &Editor) -> [String; 2] {
    let volume = editor.volume().unwrap();
    [id(&volume), id(&volume.with_snapshot(Snapshot::Previous).unwrap())]
}

pub fn id(volume: &Volume) -> String {
    String::from_utf8(volume.read("/id").unwrap()).unwrap()
}

#[test]
fn a_spare_stands_in_for_a_wiped_superblock_with_a_warning() {
    for mut image in Image::all().map(Image::with_spares) {
        assert!(image.volume().warnings().is_empty());
        for (slot, warnings) in [(image.newer, 1), (image.older, 2)] {
            image.wipe(slot);
            let volume = image.volume();
            assert_eq!((id(&volume), volume.warnings().len()), ("new".into(), warnings));
            assert_eq!(id(&volume.with_snapshot(Snapshot::Previous).unwrap()), "old");
        }
    }
}

#[test]
fn a_spare_that_is_newer_than_its_slot_is_used_with_a_warning() {
    for mut image in Image::all().map(Image::with_spares) {
        image.bytes.copy_within(image.older..image.older + 512, image.newer);
        assert_eq!((id(&image.volume()), image.volume().warnings().len()), ("new".into(), 1));
    }
}

#[test]
fn a_spare_that_has_not_kept_up_is_no_snapshot() {
    for mut image in Image::all() {
        image.bytes[image.older + SPARE..][..512].copy_from_slice(&image.oldest);
        assert!(image.volume().warnings().is_empty());
        image.wipe(image.older);
        assert!(image.volume().with_snapshot(Snapshot::Previous).is_err());
    }
}

#[test]
fn a_repair_restores_wiped_superblocks_from_their_spares() {
    for mut image in Image::all().map(Image::with_spares) {
        for slot in [image.newer, image.older] {
            image.wipe(slot);
            assert_eq!(ids(&image.repaired(Some(Origin::Spare))), ["new", "old"]);
        }
    }
}

#[test]
fn one_bad_bit_anywhere_in_either_superblock_or_in_both_is_corrected() {
    for (index, image) in Image::all().enumerate() {
        for byte in (index % 7..512).step_by(7).chain([0, 4, 8, 15]) {
            for slots in [&[image.newer][..], &[image.older], &[image.newer, image.older]] {
                let mut image = image.clone();
                // With both magic numbers gone, nothing says that there is a volume.
                if slots.len() == 1 || byte >= 4 {
                    slots.iter().for_each(|slot| image.bytes[slot + byte] ^= 1 << (byte % 8));
                    assert_eq!(
                        ids(&image.repaired(Some(Origin::Remnant))),
                        ["new", "old"],
                        "{index} {byte} {slots:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_newer_superblock_with_no_checksum_to_prove_it_is_kept_for_a_rollback() {
    for mut image in Image::all() {
        image.bytes[image.newer + 4..][..4].fill(0x55);
        let mut editor = image.repaired(Some(Origin::Remnant));
        assert_eq!(ids(&editor), ["old", "new"]);
        check::rollback(&mut editor).unwrap();
        assert_eq!(ids(&editor), ["new", "old"]);

        image.miscount(image.older, FREE_BLOCKS);
        assert_eq!(ids(&image.repaired(Some(Origin::Remnant))), ["new", "old"]);
    }
}

#[test]
fn a_bad_superblock_is_called_newer_only_if_it_was() {
    for image in Image::all() {
        for (slot, times_said) in [(image.newer, 1), (image.older, 0)] {
            // The checksum alone, and the volume's identity with it.
            for also_damaged in [16..16, 16..40] {
                let mut image = image.clone();
                image.bytes[slot + 4..][..4].fill(0x55);
                image.bytes[slot..][also_damaged.clone()].fill(0x55);
                let report = check::check(&image.volume()).unwrap();
                assert_eq!(report.count(Code::SuperblockNewer), times_said, "{also_damaged:?}");
            }
        }
    }
}

#[test]
fn a_repair_says_which_snapshot_a_restored_superblock_holds() {
    for image in Image::all().map(Image::with_spares) {
        for (slot, role) in [(image.newer, "as the active"), (image.older, "as the previous")] {
            let mut image = image.clone();
            image.wipe(slot);
            let repair = check::repair(&mut image.editor(), RepairMode::All).unwrap();
            assert!(repair.restorations()[0].to_string().contains(role), "{role}");
        }
    }
}

#[test]
fn a_wrong_counter_does_not_stop_a_rollback() {
    for (mut image, field) in
        Image::all().zip([FREE_BLOCKS, FREE_INODES, GROUPS].into_iter().cycle())
    {
        image.miscount(image.older, field);
        let mut editor = image.editor();
        check::rollback(&mut editor).unwrap();
        assert_eq!(ids(&editor), ["old", "new"]);
        assert_clean(&editor.volume().unwrap());
    }
}

#[test]
fn group_counts_that_differ_are_reported_and_both_snapshots_survive_the_repair() {
    for mut image in Image::all() {
        image.miscount(image.older, GROUPS);
        assert_eq!(check::check(&image.volume()).unwrap().count(Code::GroupCount), 1);
        assert_eq!(ids(&image.repaired(None)), ["new", "old"]);
    }
}
