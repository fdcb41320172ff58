//! Every volume of a disk is found, and no guess passes for a fact.

use qnx6_core::write::FormatOptions;
use qnx6_core::{ByteOrder, Layout, Volume};
use serde_json::{Value, json};

use crate::harness::{Scratch, has};
use crate::helpers::files::MIB;
use crate::support::raw::{self, Raw};
use crate::support::{commit, formatted, options, pattern};

const SIZE: usize = 128 << 10;
const LAYOUTS: [Layout; 3] = [Layout::Standard, Layout::NoBootArea, Layout::Mmi];

/// A volume whose `/id` got each of these contents in turn. All are copies of one format.
fn history(options: FormatOptions, ids: &[&str]) -> Vec<u8> {
    let device = formatted(&options.uuid([7; 16]).inodes(32), SIZE);
    ids.iter().for_each(|id| commit(&device, |change| change.write("/id", id)).unwrap());
    device.to_vec()
}

fn volume(id: &str) -> Vec<u8> {
    history(options(1024), &[id])
}

fn with_image(pieces: &[&[u8]]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("disk", &pieces.concat());
    scratch
}

/// A disk of 2 MiB with the table that `sfdisk` makes of a script.
fn with_table(script: &str) -> Scratch {
    let scratch = with_image(&[&vec![0; 2 << 20]]);
    scratch.witness_fed("sfdisk -q disk", script);
    scratch
}

/// What `extract` gives as `/id`, for each volume in order of its folder's name.
#[track_caller]
fn ids(scratch: &Scratch, status: i32, flags: &str) -> Vec<String> {
    drop(std::fs::remove_dir_all(scratch.path("out")));
    scratch.exits(status, &format!("extract {flags} disk out"));
    let files = scratch.walk("out").into_keys().filter(|path| path.ends_with("id"));
    files
        .map(|path| String::from_utf8(scratch.read(scratch.path("out").join(path))).unwrap())
        .collect()
}

#[test]
fn volumes_are_found_back_to_back_and_at_any_byte() {
    for layout in LAYOUTS {
        for order in [ByteOrder::Little, ByteOrder::Big] {
            let volume = |id| history(options(1024).layout(layout).byte_order(order), &[id]);
            // The last gap puts a magic number across two of the pieces that a search reads.
            let last_gap = (256 << 10) - 2 - if layout == Layout::Standard { 0x2000 } else { 0 };
            for gap in [0, 333, last_gap] {
                let scratch = with_image(&[&volume("A"), &pattern(1, gap), &volume("B")]);
                assert_eq!(ids(&scratch, 0, ""), ["A", "B"], "{layout} after {gap}");
            }
        }
    }
}

#[test]
fn a_volume_that_is_cut_short_by_the_next_gives_none_of_its_bytes() {
    let scratch = with_image(&[&volume("A")[..SIZE / 2], &volume("B")]);
    assert_eq!(ids(&scratch, 3, ""), ["A", "B"]);
    scratch.exits(3, "ls --offset 0 disk").said("cut short");
}

#[test]
fn a_slot_that_is_cut_short_does_not_lend_its_superblock() {
    for layout in LAYOUTS {
        let slot = |ids| history(options(1024).layout(layout), ids);
        let kept = if layout == Layout::Standard { 0x3000 } else { 0x1000 };
        let scratch = with_image(&[&slot(&["1", "2"]), &slot(&["1", "2", "3", "4"])[..kept]]);
        assert_eq!(scratch.qnx6("cat --offset 0 disk id"), "2", "{layout}");
    }
}

#[test]
fn the_superblock_of_a_volume_that_cannot_be_read_is_reported() {
    let scratch = with_image(&[&volume("A"), &[0; 999], &volume("B")[..0x3000]]);
    scratch.exits(3, "cat disk id").printed("A").said("cut short or overwritten");
}

#[test]
fn a_spare_superblock_is_no_volume_of_its_own() {
    for wiped in [&[][..], &[0x2000], &[0x2000, SIZE - 4096]] {
        let mut spared = volume("A");
        for slot in [0x2000, SIZE - 4096] {
            spared.copy_within(slot..slot + 512, slot + 0xE00);
        }
        wiped.iter().for_each(|&slot| spared[slot..slot + 512].fill(0));
        let scratch = with_image(&[&[0; 70_000], &spared, &[0; 70_000]]);
        let scan = scratch.exits(if wiped.is_empty() { 0 } else { 3 }, "scan --deep --json disk");
        let offsets = column(&scan.json()["partitions"], "offset");
        assert_eq!(offsets, json!([0, 70_000]), "without {wiped:?}");
    }
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

#[test]
fn a_left_over_gpt_backup_does_not_hide_the_newer_volume() {
    if !has("sfdisk") {
        return;
    }
    let scratch = with_table("label: gpt\n2048,256\n");
    scratch.patch("disk", 1 << 20, &volume("old"));
    scratch.patch("disk", 0, &volume("new"));
    scratch.exits(3, "cat disk id").printed("new").said("--offset 1048576");
    assert_eq!(ids(&scratch, 3, "--deep"), ["new", "old"]);
    scratch.wipe("disk", 2048, 256);
    assert_eq!(scratch.qnx6("cat disk id"), "new");
}

#[test]
fn a_volume_under_a_new_table_is_named_and_can_be_reached() {
    if !has("sfdisk") {
        return;
    }
    let scratch = with_image(&[&volume("old"), &[0; SIZE]]);
    scratch.witness_fed("sfdisk -q --wipe never disk", "label: dos\n128,256\n");
    scratch.patch("disk", 128 * 512, &volume("new"));
    scratch.exits(3, "cat disk id").printed("new").said("--offset 0");
    scratch.exits(3, "cat --offset 0 disk id").printed("old");
    scratch.qnx6("mkdir -P 1 disk more");
}

#[test]
fn a_table_inside_a_partition_is_read() {
    if !has("sfdisk") {
        return;
    }
    let scratch = with_table("63,1000,b1\n2048,256,b1\n");
    scratch.resize("inner", 1000 * 512);
    scratch.witness_fed("sfdisk -q inner", "63,256\n");
    scratch.patch("inner", 63 * 512, &volume("A"));
    scratch.patch("disk", 63 * 512, &scratch.read("inner"));
    scratch.patch("disk", 1 << 20, &volume("B"));
    assert_eq!(ids(&scratch, 0, ""), ["A", "B"]);
    scratch.refuses(1, "disk", "mkfs -P 1 disk").said("partition table");
}

#[track_caller]
fn assert_numbered_as_partx(scratch: &Scratch) {
    let scan = scratch.exits(0, "scan --json disk").json();
    let line = |entry: &Value| {
        format!("{} {}\n", entry["number"], entry["offset"].as_u64().unwrap() / 512)
    };
    let ours: String = scan["partitions"].as_array().unwrap().iter().map(line).collect();
    assert_eq!(ours, scratch.witness("partx -g -r -o NR,START disk"));
}

#[test]
fn partitions_have_the_numbers_that_partx_gives() {
    if !has("sfdisk sgdisk partx") {
        return;
    }
    let logical = "63,100\n200,,5\n263,100\n463,100\n663,100\n";
    let backwards = "200,,f\n63,100\ndisk5: start=900,size=50\ndisk6: start=300,size=50\n";
    for script in [logical, backwards, "disk3: start=63,size=9\n", "label: gpt\ndisk7: size=9\n"] {
        assert_numbered_as_partx(&with_table(script));
    }
    let scratch = with_table(logical);
    scratch.patch("disk", 200 * 512 + 478, b"Text in slots three and four....");
    assert_numbered_as_partx(&scratch);
    for flags in ["", "-j 100", "-S 4", "-S 300", "-h 1", "-m 1:3"] {
        let scratch = with_image(&[&vec![0; 4 << 20]]);
        scratch.witness(&format!("sgdisk -n 1:2048:+9 -n 3:4096:+9 {flags} disk"));
        assert_numbered_as_partx(&scratch);
    }
}

#[test]
fn a_partition_of_a_qnx6_type_must_be_blank_or_hold_a_volume() {
    if !has("sfdisk") {
        return;
    }
    let gpt = "label: gpt\n2048,256\n2400,256,CEF5A9AD-73BC-4601-89F3-CDEEEEE321A1\n";
    for (script, status) in
        [("2048,256\n2400,256,b2\n", 3), (gpt, 3), ("2048,256\n2400,256,4d\n", 0)]
    {
        let scratch = with_table(script);
        scratch.patch("disk", 1 << 20, &volume("A"));
        scratch.patch("disk", 2400 * 512, &[0xFF; 4096]);
        scratch.qnx6("ls disk");
        scratch.patch("disk", 2500 * 512, b"noise");
        scratch.exits(status, "ls disk");
    }
}

#[test]
fn scan_accounts_for_every_byte() {
    if !has("sfdisk") {
        return;
    }
    let scratch = with_table("2048,512\n");
    scratch.patch("disk", 1 << 20, &volume("A"));
    scratch.patch("disk", 3 << 19, &[1; 1024]);
    let map = &scratch.exits(0, "scan --json disk").json()["map"];
    let uses = ["table", "blank", "QNX6", "blank", "blank", "unexplained", "blank"];
    assert_eq!(column(map, "use"), json!(uses));
    assert_eq!(column(map, "in"), json!([null, null, "p1", "p1", null, null, null]));
    let end = map.as_array().unwrap().iter().fold(0, |end, stretch| {
        assert_eq!(stretch["offset"], end);
        end + stretch["size"].as_u64().unwrap()
    });
    assert_eq!(end, 2 * MIB);
}

#[test]
fn what_the_budget_leaves_out_is_said_and_deep_finds_it() {
    let noise = vec![1; qnx6_core::limits::SEARCH_BYTES as usize + (1 << 20)];
    let scratch = with_image(&[&volume("A"), &noise, &volume("B")]);
    scratch.exits(0, "cat disk id").printed("A").said("not searched").said("--deep");
    assert_eq!(ids(&scratch, 0, "--deep"), ["A", "B"]);
}

/// An image in which `/inner` is a volume whose `/id` was `old`, and `new` since part of it moved.
fn with_nested() -> (Scratch, u64) {
    let (old, new) = (history(options(1024), &["old"]), history(options(1024), &["old", "new"]));
    let outer = formatted(&options(1024), 1 << 20);
    commit(&outer, |change| change.write("/inner", &old)).unwrap();
    let file = Volume::from_device(outer.clone()).unwrap().open_file("/inner").unwrap();
    let offset = file.extents().next().unwrap().image_offset().unwrap();
    let scratch = with_image(&[&outer.to_vec()]);
    scratch.exits(0, &format!("cat --offset {offset} disk id")).printed("old").said("/inner");
    let (start, end) = (0x3000, SIZE);
    commit(&outer, |change| change.write_at("/inner", &new[start..end], start as u64)).unwrap();
    commit(&outer, |change| change.write_at("/inner", &new[0x2000..0x2400], 0x2000)).unwrap();
    let moved = Volume::from_device(outer.clone()).unwrap().open_file("/inner").unwrap();
    let superblock = moved.extents_from(0x2000).next().unwrap().image_offset().unwrap();
    scratch.write("disk", &outer.to_vec());
    assert_ne!(superblock - 0x2000, offset);
    (scratch, offset)
}

#[test]
fn a_volume_inside_another_is_read_through_its_file() {
    let (scratch, offset) = with_nested();
    assert_eq!(ids(&scratch, 0, ""), [""; 0]);
    assert!(ids(&scratch, 3, "--deep").contains(&"new".to_owned()));
    // Its first blocks are still where they were, but they no longer lead to the newest state.
    scratch.exits(3, &format!("ls --offset {offset} disk")).said("inside the volume");
}

#[test]
fn a_volume_inside_another_is_never_written() {
    let (scratch, offset) = with_nested();
    for command in ["mkdir", "fsck -y", "rollback", "mkfs --force"] {
        let (status, path) = match command {
            "mkdir" => (1, "new"),
            "fsck -y" => (8, ""),
            _ => (1, ""),
        };
        let line = format!("{command} --offset {offset} disk {path}");
        scratch.refuses(status, "disk", &line).said("put it back");
    }
}

#[test]
fn mkfs_refuses_a_target_with_a_volume_anywhere() {
    let scratch = with_image(&[&[0; 70_001], &volume("A"), &[0; 300_000]]);
    for flags in ["", "--offset 512", "--offset 4096 --size 128K"] {
        scratch
            .refuses(1, "disk", &format!("mkfs {flags} disk"))
            .said("offset 70001")
            .said("--force");
    }
    scratch.qnx6("mkfs --offset 262144 --size 128K disk");
    scratch.qnx6("mkfs --force disk");
}

#[test]
fn mkfs_refuses_a_gpts_entries_wherever_they_are() {
    if !has("sgdisk") {
        return;
    }
    let scratch = with_image(&[&vec![0; 4 << 20]]);
    scratch.witness("sgdisk -j 1000 -n 1:4096:+999 disk");
    scratch.refuses(1, "disk", "mkfs --offset 400K --size 128K disk").said("partition table");
    scratch.qnx6("mkfs --offset 100K --size 128K disk");
}

/// A volume with the other magic number and its inode table first, cut after its last used block.
fn blackberry(id: &str) -> Vec<u8> {
    let mut image = Raw::new(history(options(1024), &["older", id]));
    let (table, bitmap) = (image.get(raw::TABLE + 8), image.get(raw::BITMAP + 8));
    let (table_at, bitmap_at) = (image.block(table), image.block(bitmap));
    (0..1024).for_each(|index| image.bytes.swap(table_at + index, bitmap_at + index));
    image.set(raw::TABLE + 8, bitmap);
    image.set(raw::BITMAP + 8, table);
    image.set(raw::SUPERBLOCK, 0x97E6_EEDD);
    let used = qnx6_core::inspect::allocation(&image.before, 1.try_into().unwrap()).unwrap();
    let end = image.block(used.iter().rposition(|&count| count == 1).unwrap() as u32 + 1);
    image.bytes[..end].to_vec()
}

#[test]
fn a_blackberry_volume_needs_no_tail_and_is_not_written() {
    let scratch = with_image(&[&blackberry("user")]);
    assert_eq!(scratch.qnx6("cat disk id"), "user");
    for command in ["fsck disk", "scan disk", "dump disk", "timeline disk", "recover --list disk"] {
        scratch.qnx6(command);
    }
    scratch.refuses(1, "disk", "mkdir disk new").said("BlackBerry");
    scratch.refuses(1, "disk", "rollback disk");
    scratch.resize("disk", blackberry("user").len() as u64 - 1024);
    scratch.exits(3, "scan disk").said("cut short");
}

#[test]
fn blackberry_volumes_are_found_one_after_another() {
    let pieces = [&pattern(1, 77)[..], &blackberry("A"), &blackberry("B"), &volume("C")];
    let mut found = ids(&with_image(&pieces), 0, "");
    found.sort();
    assert_eq!(found, ["A", "B", "C"]);
}
