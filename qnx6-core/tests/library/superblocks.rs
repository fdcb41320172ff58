//! Every copy of the superblock is weighed, in every layout and byte order.

use qnx6_core::{Snapshot, Volume};

use crate::support::model::geometry;
use crate::support::*;

const SPARE: usize = 0xE00;

/// A volume whose `/id` was `oldest`, then `old`, and is `new`.
#[derive(Clone)]
struct Image {
    bytes: Vec<u8>,
    newer: usize,
    older: usize,
    oldest: Vec<u8>,
}

impl Image {
    fn all() -> impl Iterator<Item = Self> {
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

    fn with_spares(mut self) -> Self {
        for slot in [self.newer, self.older] {
            self.bytes.copy_within(slot..slot + 512, slot + SPARE);
        }
        self
    }

    fn wipe(&mut self, slot: usize) {
        self.bytes[slot..][..512].fill(0);
    }

    fn volume(&self) -> Volume {
        Volume::from_device(self.bytes.clone()).unwrap()
    }
}

fn id(volume: &Volume) -> String {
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
