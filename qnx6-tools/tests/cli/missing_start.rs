//! Volumes whose start is missing, and the remains of volumes that cannot be read.

use qnx6_core::write::FormatOptions;
use qnx6_core::{ByteOrder, Layout, Volume};

use crate::harness::{Scratch, has};
use crate::support::{commit, formatted, options, pattern};

const SIZE: usize = 1 << 20;
const LAYOUTS: [Layout; 3] = [Layout::Standard, Layout::NoBootArea, Layout::Mmi];
const BLOCK_SIZES: [u32; 5] = [512, 4096, 8192, 16384, 32768];
const BOOT_AREA: usize = 0x2000;

/// A volume whose `/id` is `old` in the second superblock, and `new` in the first.
fn volume(options: FormatOptions) -> Vec<u8> {
    let device = formatted(&options.inodes(32), SIZE);
    for id in ["old", "new"] {
        commit(&device, |change| change.write("/id", id)).unwrap();
    }
    device.to_vec()
}

fn neighbour() -> Vec<u8> {
    let device = formatted(&options(1024).inodes(32), 128 << 10);
    commit(&device, |change| change.write("/id", "neighbour")).unwrap();
    device.to_vec()
}

/// The offset of a block in a whole volume.
fn block_offset(image: &[u8], block: u32) -> usize {
    let volume = Volume::from_device(image.to_vec()).unwrap();
    qnx6_core::inspect::block_offset(&volume, qnx6_core::BlockNumber::new(block)) as usize
}

fn superblock_offsets(image: &[u8]) -> [usize; 2] {
    let volume = Volume::from_device(image.to_vec()).unwrap();
    [volume.superblocks().first(), volume.superblocks().second()].map(|slot| slot.offset() as usize)
}

#[test]
fn a_volume_that_is_cut_at_its_superblock_is_read_and_written() {
    let scratch = Scratch::new();
    for block_size in BLOCK_SIZES {
        let whole = volume(options(block_size));
        scratch.write("cut", &whole[BOOT_AREA..]);
        assert_eq!(scratch.qnx6("cat cut id"), "new", "{block_size}");
        scratch.refuses(0, "cut", "fsck -y cut");
        for command in ["mkdir cut more", "resize --size 2M cut", "trim cut", "fsck -n cut"] {
            scratch.qnx6(command);
        }
        // With its boot area back, it must be a sound standard volume.
        scratch.write("whole", &[&[0; BOOT_AREA], &scratch.read("cut")[..]].concat());
        scratch.qnx6("fsck -n whole");
        assert_eq!(scratch.qnx6("cat whole more/../id"), "new");

        scratch.write("cut", &whole[777..]);
        assert_eq!(scratch.qnx6("cat cut id"), "new", "{block_size}");
    }
}

#[test]
fn a_cut_volume_that_lost_a_superblock_gets_it_back_in_the_right_place() {
    let scratch = Scratch::new();
    for block_size in [8192, 32768] {
        let whole = volume(options(block_size));
        for (slot, id) in superblock_offsets(&whole).into_iter().zip(["old", "new"]) {
            scratch.write("cut", &whole[BOOT_AREA..]);
            scratch.wipe("cut", (slot - BOOT_AREA) / 512, 1);
            scratch.exits(1, "fsck -y cut");
            scratch.write("whole", &[&[0; BOOT_AREA], &scratch.read("cut")[..]].concat());
            scratch.qnx6("fsck -n whole");
            assert_eq!(scratch.qnx6("cat whole id"), id);
        }
    }
}

#[test]
fn a_volume_whose_blocks_cannot_be_placed_is_not_written() {
    let whole = volume(options(8192));
    let mut cut = whole[BOOT_AREA..].to_vec();
    cut[0x1000..].fill(0);
    let scratch = Scratch::new();
    scratch.write("cut", &cut);
    scratch.refuses(4, "cut", "fsck -y cut");
    scratch.refuses(1, "cut", "mkdir cut more").said("where the blocks start");
}

#[test]
fn a_volume_that_is_cut_inside_its_first_area_is_read_and_not_written() {
    let scratch = Scratch::new();
    for (layout, block_size) in
        LAYOUTS.into_iter().flat_map(|it| BLOCK_SIZES.map(|size| (it, size)))
    {
        let whole = volume(options(block_size).layout(layout));
        for kept in [0, 333, 0xE00] {
            println!("{layout}, blocks of {block_size}, {kept} bytes before block 0");
            let cut = &whole[block_offset(&whole, 0) - kept..];
            scratch.write("cut", cut);
            scratch.exits(3, "cat cut id").printed("old").said("start of the volume is missing");
            scratch.refuses(4, "cut", "fsck -y cut");
            scratch.refuses(1, "cut", "mkdir cut more");

            scratch.write("disk", &[cut, &neighbour()].concat());
            scratch.exits(3, &format!("cat disk 0/id {}/id", cut.len())).printed("oldneighbour");
            scratch.write("disk", &[&neighbour(), cut].concat());
            scratch.exits(3, "cat disk 0/id 131072/id").printed("neighbourold");
        }
    }
}

#[test]
fn the_spare_copy_outlasts_a_cut() {
    let mut whole = volume(options(1024));
    whole.copy_within(0x2000..0x2200, 0x2E00);
    let scratch = Scratch::new();
    for cut in [0x2200, 0x2E00] {
        scratch.write("cut", &whole[cut..]);
        scratch.exits(3, "cat cut id").printed("new");
        scratch.refuses(4, "cut", "fsck -y cut");
    }
}

#[test]
fn a_volume_that_is_cut_within_its_blocks_is_reported() {
    let scratch = Scratch::new();
    for layout in LAYOUTS {
        let whole = volume(options(1024).layout(layout));
        let (start, end) = (&whole[..block_offset(&whole, 1)], &whole[SIZE - (64 << 10)..]);
        for pieces in [[end, &neighbour()], [&neighbour(), end], [&neighbour(), start]] {
            scratch.write("disk", &pieces.concat());
            scratch.exits(3, "cat disk id").printed("neighbour").said("left out");
        }
    }
}

#[test]
fn a_volume_without_superblocks_is_reported_under_any_partition_type() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::new();
    let shapes = LAYOUTS.into_iter().zip([ByteOrder::Little, ByteOrder::Big, ByteOrder::Little]);
    for ((layout, order), kind) in shapes.zip(["83", "bb", "4d"]) {
        let whole = volume(options(1024).layout(layout).byte_order(order));
        scratch.write("before", &vec![0; 2 << 20]);
        scratch.witness_fed("sfdisk -q before", format!("63,256,4d\n400,2048,{kind}\n"));
        scratch.patch("before", 63 * 512, &neighbour());
        scratch.patch("before", 400 * 512, &whole);
        scratch.write("after", &scratch.read("before"));
        scratch.wipe("after", 400, block_offset(&whole, 0) / 512);
        scratch.wipe("after", 400 + superblock_offsets(&whole)[1] / 512, 1);

        scratch.exits(3, "ls after").said("p2: no superblock is usable");
        wipe_directories(&scratch, "after", 400, &whole);
        scratch.exits(3, "ls after").said("in partition 2");
        assert_eq!(scratch.exits(3, "diff before after").said("not compared").text(), "");
        scratch.wipe("before", 63, 0x3000 / 512);
        scratch.wipe("before", 63 + 248, 1);
        wipe_directories(&scratch, "before", 63, &neighbour());
        scratch.exits(2, "diff before after").said("no volume of the two images stands for");
        scratch.patch("after", 400 * 512, &pattern(1, SIZE));
        scratch.qnx6("ls after");
    }
}

/// Wipes every copy of a volume's directories, without which it cannot be inferred.
fn wipe_directories(scratch: &Scratch, name: &str, first_sector: usize, volume: &[u8]) {
    let starts_directory =
        |sector: &[u8]| sector[4..6] == *b"\x01." && sector[36..39] == *b"\x02..";
    for (index, _) in volume.chunks_exact(512).enumerate().filter(|(_, own)| starts_directory(own))
    {
        scratch.wipe(name, first_sector + index, 1);
    }
}
