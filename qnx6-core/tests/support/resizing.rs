//! What must hold after any resize.

use qnx6_core::{Layout, Snapshot, Volume, inspect};

/// Each path with its inode number and four times, and then the volume's own identity.
pub fn identities(volume: &Volume) -> Vec<String> {
    let line = |entry: qnx6_core::WalkEntry| {
        let file = entry.metadata();
        format!(
            "{:?}",
            (
                entry.path(),
                file.inode(),
                file.len(),
                file.created(),
                file.modified(),
                file.accessed(),
                file.changed()
            )
        )
    };
    let superblock = volume.superblock();
    let own = format!(
        "{:?}",
        (superblock.uuid(), superblock.label(), superblock.format_time(), superblock.groups())
    );
    volume.walk("/").unwrap().map(|entry| line(entry.unwrap())).chain([own]).collect()
}

/// The volume fills its image, is laid out as a formatter would, and has no third superblock.
#[track_caller]
pub fn assert_finished(image: &[u8]) {
    let volume = Volume::from_device(image.to_vec()).unwrap();
    super::assert_clean(&volume);
    let (superblock, superblocks) = (volume.superblock(), volume.superblocks());
    assert_eq!(
        (superblocks.unused_blocks(), superblocks.get(Snapshot::Previous).unwrap()),
        (0, superblock)
    );
    let slots = [superblocks.first(), superblocks.second()].map(|slot| slot.offset() as usize);
    let starts_like_first = |start: &usize| {
        image[*start..].starts_with(&image[slots[0]..][..4])
            && image[*start + 16..][..4] == image[slots[0] + 16..][..4]
    };
    assert_eq!(
        (0..image.len() - 511).step_by(512).filter(starts_like_first).collect::<Vec<_>>(),
        slots
    );
    if superblock.layout() == Layout::Standard {
        assert_eq!(u32::from_le_bytes(image[12..16].try_into().unwrap()) as usize * 512, slots[1]);
    }
    let options = super::options(superblock.block_size())
        .layout(superblock.layout())
        .blocks(superblock.blocks())
        .inodes(superblock.inodes());
    let fresh = Volume::from_device(super::formatted(&options, image.len())).unwrap();
    assert_eq!(
        (superblock.bitmap(), superblock.inode_table()),
        (fresh.superblock().bitmap(), fresh.superblock().inode_table())
    );
    assert_eq!(inspect::system_area(&volume), inspect::system_area(&fresh));
}
