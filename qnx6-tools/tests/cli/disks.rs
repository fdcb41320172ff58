//! Partitioned disks that real tools made.

use serde_json::{Value, json};

use crate::harness::{Scratch, has};
use crate::helpers::files::{MIB, SECTOR};
use crate::helpers::mmi_disk::{P1_SECTOR, P5_SECTOR, PARTITION_SECTORS};

#[test]
fn an_mmi_disk_extracts_whole() {
    if has("sfdisk") {
        Scratch::with_mmi_disk().assert_extracts_whole("disk.img");
    }
}

#[test]
fn ls_shows_each_volume_of_a_disk_as_a_folder() {
    if has("sfdisk") {
        let listing = Scratch::with_mmi_disk().qnx6("ls disk.img");
        assert_eq!(listing, "p1\np2\np3\np5\np6\np7\np8\np9\n");
    }
}

#[test]
fn scan_finds_the_partitions_that_sfdisk_lists() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    let scan = scratch.exits(0, "scan --deep --json disk.img").json();
    let table: Value = serde_json::from_str(&scratch.witness("sfdisk -J disk.img")).unwrap();
    let bytes = |sectors: &Value| sectors.as_u64().unwrap() * 512;
    let found = scan["partitions"].as_array().unwrap().iter();
    let found = found.map(|partition| json!([partition["offset"], partition["size"]]));
    let listed = table["partitiontable"]["partitions"].as_array().unwrap().iter();
    let listed = listed.map(|entry| json!([bytes(&entry["start"]), bytes(&entry["size"])]));
    assert_eq!(found.collect::<Vec<_>>(), listed.collect::<Vec<_>>());
}

#[test]
fn cat_asks_which_partition_is_meant() {
    if has("sfdisk") {
        Scratch::with_mmi_disk().exits(2, "cat disk.img data").said("-P 9");
    }
}

#[test]
fn mkfs_refuses_an_extended_partition() {
    if has("sfdisk") {
        Scratch::with_mmi_disk().refuses(1, "disk.img", "mkfs -P 4 disk.img");
    }
}

#[test]
fn mkfs_refuses_a_partition_that_holds_a_volume() {
    if has("sfdisk") {
        Scratch::with_mmi_disk().refuses(1, "disk.img", "mkfs -P 5 disk.img");
    }
}

#[test]
fn mkfs_an_edit_and_a_repair_write_only_inside_their_partition() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    let (start, end) = (P5_SECTOR * SECTOR, (P5_SECTOR + PARTITION_SECTORS) * SECTOR);
    let before = scratch.read("disk.img");
    scratch.qnx6("mkfs -F -P 5 disk.img");
    scratch.qnx6(&format!("mkdir --offset {start} disk.img new"));
    scratch.wipe("disk.img", P5_SECTOR + 16, 1);
    scratch.exits(1, "fsck -y -P 5 disk.img");
    let after = scratch.read("disk.img");
    assert!(after[..start] == before[..start], "bytes before the partition changed");
    assert!(after[end..] == before[end..], "bytes after the partition changed");
}

#[test]
fn volumes_are_found_without_a_partition_table() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    scratch.wipe("disk.img", 0, 1);
    scratch.qnx6("extract disk.img found");
    scratch.assert_same_bytes(&format!("found/{}/data", P1_SECTOR * SECTOR), "all/p1/data");
    assert_eq!(scratch.names("found").len(), 8);
}

/// What is typed into `fdisk` for two partitions of 4 MiB.
const GPT_KEYS: &str = "g\nn\n1\n\n+4M\nn\n2\n\n+4M\nw\n";
const MBR_KEYS: &str = "o\nn\np\n1\n\n+4M\nn\np\n2\n\n+4M\nw\n";
const SECTOR_SIZES: [u32; 2] = [512, 4096];

/// A disk with ext2 in its first partition and QNX6 in its second.
fn mixed_disk(keys: &str, sector_size: u32) -> Scratch {
    let scratch = Scratch::new();
    scratch.resize("disk.img", 16 * MIB);
    scratch.witness_fed(&format!("fdisk -b {sector_size} disk.img"), keys);
    // This comes first, because empty partitions do not show the size of a sector.
    scratch.witness(&format!("mke2fs -q -F -E offset={MIB} disk.img 4M"));
    scratch.qnx6("mkfs -q -P 2 disk.img");
    scratch
}

#[track_caller]
fn assert_scanned_in_both_sector_sizes(keys: &str) {
    for sector_size in SECTOR_SIZES {
        let scan = mixed_disk(keys, sector_size).exits(0, "scan --json disk.img").json();
        assert_eq!(scan["sector_size"], sector_size);
        let partitions = scan["partitions"].as_array().unwrap().iter();
        let found: Value = partitions
            .map(|partition| json!([partition["offset"], partition["content"]]))
            .collect();
        assert_eq!(found, json!([[MIB, "ext"], [5 * MIB, "QNX6"]]), "sectors of {sector_size}");
    }
}

#[test]
fn a_gpt_is_read_with_small_and_large_sectors() {
    if has("fdisk mke2fs") {
        assert_scanned_in_both_sector_sizes(GPT_KEYS);
    }
}

#[test]
fn an_mbr_is_read_with_small_and_large_sectors() {
    if has("fdisk mke2fs") {
        assert_scanned_in_both_sector_sizes(MBR_KEYS);
    }
}

#[test]
fn the_backup_of_a_wiped_gpt_is_used_and_that_is_said() {
    if !has("fdisk mke2fs") {
        return;
    }
    for sector_size in SECTOR_SIZES {
        let scratch = mixed_disk(GPT_KEYS, sector_size);
        scratch.wipe("disk.img", 1, 20);
        scratch.exits(0, "ls -P 2 disk.img").said("backup");
    }
}

/// `ls` must say what an image holds, once `format` has filled it.
#[track_caller]
fn assert_named(filesystem: &str, format: impl FnOnce(&Scratch)) {
    let scratch = Scratch::new();
    scratch.resize("other.img", 4 * MIB);
    format(&scratch);
    let messages = scratch.exits(1, "ls other.img").messages();
    let names_it =
        |line: &str| line.split_once("holds").is_some_and(|(_, held)| held.contains(filesystem));
    assert!(messages.lines().any(names_it), "{messages}");
}

#[test]
fn a_fat_volume_is_named() {
    if has("mkfs.vfat") {
        assert_named("FAT", |scratch| drop(scratch.witness("mkfs.vfat other.img")));
    }
}

#[test]
fn an_ntfs_volume_is_named() {
    if has("mkntfs") {
        assert_named("NTFS", |scratch| drop(scratch.witness("mkntfs -qFf other.img")));
    }
}

#[test]
fn a_qnx4_volume_is_named() {
    assert_named("QNX4", |scratch| scratch.patch("other.img", SECTOR, b"/"));
}

#[test]
fn a_boot_image_is_named() {
    assert_named("IFS", |scratch| scratch.patch("other.img", 0, b"\xeb\x7e\xff\0\x01\0"));
}

#[test]
fn edits_take_paths_that_start_with_a_volumes_folder() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    scratch.write("note", "text").write("script", "mkdir p2/b\nrm /p2/data\n");
    for command in [
        "mkdir -p disk.img p2/a/sub",
        "put disk.img note p2",
        "mv disk.img p2/note /p2/a/",
        "ln disk.img p2/a/note p2/hard",
        "ln -s disk.img p3/text p2/soft",
        "chmod disk.img 600 p2/hard",
        "chown disk.img 7:7 p2/hard",
        "rm -r disk.img p2/a/sub",
        "batch disk.img script",
    ] {
        assert_eq!(scratch.exits(0, command).messages(), "", "{command}");
    }
    assert_eq!(scratch.qnx6("ls -P 2 disk.img"), ".boot\na\nb\nhard\nsoft\n");
    assert_eq!(scratch.qnx6("cat disk.img p2/a/note"), "text");
    scratch.exits(0, "ls -l -P 2 disk.img").printed("soft -> p3/text").printed("-rw-------");
    scratch.refuses(2, "disk.img", "mv disk.img p2/hard p3/hard").said("both p2 and p3");
    scratch.refuses(2, "disk.img", "mv disk.img p2/hard /other").said("-P 9");
    scratch.refuses(1, "disk.img", "rm -r disk.img p2");
}

#[test]
fn a_folders_name_after_the_volume_was_chosen_gets_a_warning() {
    if has("sfdisk") {
        let scratch = Scratch::with_mmi_disk();
        scratch.exits(0, "mkdir -p -P 2 disk.img p2/x").said("this means /p2 inside it");
        assert_eq!(scratch.exits(0, "mkdir -P 2 disk.img p2/y").messages(), "");
        assert_eq!(scratch.qnx6("ls disk.img p2/p2"), "x\ny\n");
    }
}
