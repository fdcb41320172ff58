//! The commands on boot images, QNX4 volumes, and disks that have these beside QNX6.

use crate::harness::{Scratch, has};
use crate::helpers::files::{quoted, reference, sha256};
use crate::support::neighbours::{Packing, Record, boot_image, qnx4_volume};
use crate::support::{commit, formatted, options};

const FILE: u32 = 0o100_644;
const PARTITION: usize = 256 << 10;

fn ifs(id: &[u8]) -> Vec<u8> {
    let script = b"\x0c\0\x03\0hello\n\0\0\0\0\0\0";
    let records: [Record<'_>; 2] = [(FILE, b"id", id), (FILE, b"proc/boot/.script", script)];
    boot_image(&records, Packing::Ucl, false)
}

fn fat() -> Vec<u8> {
    let mut bytes = vec![7; PARTITION];
    bytes[54..59].copy_from_slice(b"FAT16");
    bytes
}

/// A disk with an MBR of up to four partitions, all of the type that QNX6 has.
fn disk(partitions: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = vec![0; 512];
    bytes[510..].copy_from_slice(&[0x55, 0xAA]);
    for (index, content) in partitions.iter().enumerate() {
        let (entry, start) = (446 + 16 * index, bytes.len());
        bytes[entry + 4] = 0xB1;
        bytes[entry + 8..][..4].copy_from_slice(&(start as u32 / 512).to_le_bytes());
        bytes[entry + 12..][..4].copy_from_slice(&(PARTITION as u32 / 512).to_le_bytes());
        bytes.extend(content);
        bytes.resize(start + PARTITION, 0);
    }
    bytes
}

fn qnx6_volume() -> Vec<u8> {
    let device = formatted(&options(1024).inodes(32), PARTITION);
    commit(&device, |change| change.write("/id", "qnx6")).unwrap();
    device.to_vec()
}

fn with_mixed_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("d", &disk(&[ifs(b"ifs"), qnx4_volume(), qnx6_volume(), fat()]));
    scratch
}

#[test]
fn the_reference_images_match_their_listings() {
    if !has("shared") {
        return;
    }
    let names = [
        "fox-qnx4.img",
        "sample-qnx4.img",
        "qnx66-table.ifs",
        "qnx80-table.ifs",
        "sample-lzo-be.ifs",
        "sample-zlib.ifs",
    ];
    for name in names {
        let scratch = Scratch::new();
        let manifest = scratch
            .exits(0, &format!("extract --tar --json {} out.tar", quoted(&reference(name))))
            .json();
        let entries = manifest["volumes"][0]["entries"].as_array().unwrap();
        let listing = std::fs::read_to_string(reference(&format!("{name}.txt"))).unwrap();
        for line in listing.lines() {
            let [mode, uid, gid, time, hash, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..]
            else {
                panic!("{line}")
            };
            let is_it = |entry: &&serde_json::Value| {
                entry["path"].as_str().unwrap().replace(".hidden/", "/") == format!("/{path}")
            };
            let entry = entries.iter().find(is_it).unwrap_or_else(|| panic!("{name}: {path}"));
            let mode = u16::from_str_radix(mode, 8).unwrap();
            let content = entry["target"].as_str().map(|target| sha256(target.as_bytes()));
            let content =
                content.or(entry["sha256"].as_str().map(String::from)).unwrap_or(sha256(b""));
            assert_eq!(content, hash, "{name}: {path}");
            let found = [&entry["uid"], &entry["gid"], &entry["mtime"]].map(ToString::to_string);
            assert_eq!(found, [uid, gid, time], "{name}: {path}");
            assert_eq!(entry["mode"], format!("{:04o}", mode & 0o7777), "{name}: {path}");
        }
        let is_no_directory = |entry: &&serde_json::Value| entry["type"] != "directory";
        let listed = listing.lines().filter(|line| !line.starts_with("04")).count();
        assert_eq!(entries.iter().filter(is_no_directory).count(), listed, "{name}");
    }
}

#[test]
fn other_filesystems_are_read_only_when_named_or_with_all() {
    let scratch = with_mixed_disk();
    assert_eq!(scratch.exits(0, "cat d /id").said("--all").text(), "qnx6");
    assert_eq!(scratch.qnx6("cat --all d p1/id p2/id p3/id"), "ifsqnx4qnx6");
    assert_eq!(scratch.qnx6("ls --all d"), "p1\np2\np3\n");
    assert_eq!(scratch.qnx6("ls --all -P 3 d"), "p3\n");
    assert_eq!(scratch.qnx6("cat -P 2 d id"), "qnx4");
    scratch.exits(0, "timeline --all d").printed("|/p1/id|").printed("|/id|");
    scratch.qnx6("report d page.html");
    assert!(scratch.text("page.html").contains("/p2/scattered"));
}

#[test]
fn a_disk_without_qnx6_shows_its_other_filesystems() {
    let scratch = Scratch::new();
    let padded = |mut image: Vec<u8>| {
        image.resize(4096, 0xFF);
        image
    };
    scratch
        .write("one", &ifs(b"1"))
        .write("two", &[padded(ifs(b"1")), ifs(b"2")].concat())
        .write("other", &ifs(b"2"));
    assert_eq!(scratch.qnx6("cat one id"), "1");
    assert_eq!(scratch.qnx6("cat two 0/id 4104/id"), "12");
    assert_eq!(scratch.qnx6("diff one other"), "content   /id  (content)\n");
    scratch.exits(0, "dump one").printed("UCL").printed("display_msg hello");
}

#[test]
fn a_wrong_checksum_gives_the_files_and_status_3() {
    let (scratch, mut image) =
        (Scratch::new(), boot_image(&[(FILE, b"id", b"right")], Packing::Plain, false));
    let end = image.len();
    image[end - 1] ^= 1;
    scratch.write("i", &image);
    assert_eq!(scratch.exits(3, "cat i id").said("checksum").text(), "right");
    scratch.exits(3, "scan i").printed("QNX IFS, damaged");
}

#[test]
fn commands_for_qnx6_alone_say_so_and_write_nothing() {
    let scratch = with_mixed_disk();
    for command in ["mkdir -P 1 d x", "recover -P 2 --list d", "trim -P 2 d", "diff -P 1 d"] {
        scratch.refuses(1, "d", command).said("works only on QNX6");
    }
    scratch.refuses(8, "d", "fsck -y -P 2 d").said("works only on QNX6");
    scratch.exits(1, "ls -P 1 --snapshot previous d").said("no previous snapshot");
}

#[test]
fn any_partition_can_be_copied_out_and_hashed() {
    let scratch = with_mixed_disk();
    scratch.exits(1, "ls -P 4 d").said("extract --raw");
    scratch.qnx6("extract --raw -P 4 d fat.img");
    assert!(scratch.read("fat.img") == fat());
    scratch.exits(0, "verify -P 4 d").printed(&sha256(&fat()));
    scratch.resize("d", 512 + 3 * PARTITION as u64 + 4096);
    scratch.exits(3, "verify -P 4 d").said("ends");
    scratch.exits(3, "extract --raw -P 4 d cut.img");
}

#[test]
fn blank_partitions_and_flash_filesystems_are_named() {
    let (mut efs, mut etfs) = (vec![0xFF; 4096], vec![1; 4096]);
    efs[..8].copy_from_slice(&[16, 0, b'L', 0xFF, 16, 0, 0xFF, 0xFF]);
    etfs[96..106].copy_from_slice(b".filetable");
    etfs[160..168].copy_from_slice(b".badblks");
    let scratch = Scratch::new();
    scratch.write("d", &disk(&[Vec::new(), qnx6_volume(), efs, etfs]));
    let listed = scratch.exits(0, "scan --json d").json();
    let contents = [0, 2, 3].map(|index| listed["partitions"][index]["content"].clone());
    assert_eq!(contents, ["blank", "QNX EFS", "QNX ETFS"]);
    assert!(!scratch.exits(0, "ls d").messages().contains("p1"));
}

#[cfg(target_os = "linux")]
#[test]
fn the_linux_driver_reads_the_same_qnx4_files() {
    use crate::helpers::linux_driver::{Layout, NEEDS};

    if !has(NEEDS) || !has("shared") {
        return;
    }
    let scratch = Scratch::new();
    scratch
        .write("own", &qnx4_volume())
        .write("fox", &std::fs::read(reference("fox-qnx4.img")).unwrap());
    for (image, view) in ["own", "fox"]
        .into_iter()
        .zip(scratch.read_with_linux(&[("own", Layout::Qnx4), ("fox", Layout::Qnx4)]))
    {
        // The driver shows an alias in place of a long name.
        let files = view.inodes.keys().filter(|path| !path.contains('~'));
        let files: Vec<_> =
            files.filter(|path| scratch.path(&view.folder).join(path).is_file()).collect();
        assert!(files.len() >= 4, "{files:?}");
        for path in files {
            let ours = scratch.exits(0, &format!("cat {image} '{path}'"));
            assert!(ours.bytes() == scratch.read(format!("{}/{path}", view.folder)), "{path}");
        }
    }
}

#[test]
fn a_boot_image_with_links_equals_itself() {
    let scratch = Scratch::new();
    let image = |target: &[u8]| boot_image(&[(0o120_777, b"link", target)], Packing::Ucl, false);
    scratch.write("a", &image(b"one")).write("b", &image(b"two"));
    assert_eq!(scratch.exits(0, "diff a a").text(), "");
    scratch.exits(0, "diff a b").printed("/link");
}

#[test]
fn no_boot_image_of_a_row_is_passed_over_in_silence() {
    let scratch = Scratch::new();
    let (first, second) = (ifs(b"1"), ifs(b"2"));
    let offset = first.len() + 1 + 8;
    let row = [&first[..], &[0], &second].concat();
    scratch.write("row", &row).write("d", &disk(&[row.clone(), qnx6_volume()]));
    assert_eq!(scratch.qnx6(&format!("cat row 0/id {offset}/id")), "12");
    scratch.exits(0, "ls -P 1 d").said(&(512 + offset).to_string());
    for byte in [8, 9, 10, 11, 12, 17].into_iter().flat_map(|byte| [byte, first.len() + byte]) {
        let mut damaged = [&first[..], &second].concat();
        damaged[byte] ^= 4;
        scratch.write("bad", &damaged);
        scratch.exits(3, "ls bad").said("damaged header");
        scratch.exits(3, "scan bad");
    }
    scratch.write("cut", &row[..offset + 100]).exits(3, "ls cut").said("damaged header");
    scratch.write("mib2", &[&first[..], b"LZOZ", &[1; 9000]].concat());
    scratch.exits(0, "ls mib2").said("MIB2").said("not blank");
}

#[test]
fn a_deep_search_finds_every_filesystem_of_a_dump_without_a_table() {
    let scratch = Scratch::new();
    let parts =
        [vec![0xFF; 70_001], ifs(b"a"), qnx6_volume(), qnx4_volume(), qnx4_volume(), ifs(b"b")];
    scratch.write("dump", &parts.concat());
    let folders = scratch.exits(0, "ls --all --deep dump").text();
    let mut folders: Vec<usize> = folders.lines().map(|name| name.parse().unwrap()).collect();
    folders.sort_unstable();
    let paths: Vec<String> = folders.iter().map(|folder| format!("{folder}/id")).collect();
    let ids = scratch.exits(0, &format!("cat --all --deep dump {}", paths.join(" "))).text();
    assert_eq!(ids, "aqnx6qnx4qnx4b");
}

#[test]
fn a_volume_after_a_flash_filesystem_is_still_found() {
    let scratch = Scratch::new();
    let mut efs = vec![0xFF; 4096];
    efs[44..52].copy_from_slice(b"QSSL_F3S");
    let small = formatted(&options(1024).inodes(32), 128 << 10).to_vec();
    scratch.write("d", &disk(&[qnx6_volume(), [efs, small].concat()]));
    scratch.exits(0, "ls d").printed("p1").printed(&(512 + PARTITION + 4096).to_string());
}

#[test]
fn a_volume_inside_a_boot_image_is_not_written_and_does_not_hide_it() {
    let scratch = Scratch::new();
    let image = boot_image(
        &[(FILE, b"a", &[1; 20_000]), (FILE, b"ram", &qnx6_volume())],
        Packing::Plain,
        false,
    );
    scratch.write("i", &image).exits(0, "ls i").said("--all");
    let offset =
        image.windows(4).position(|magic| magic == [0x22, 0x11, 0x19, 0x68]).unwrap() - 0x2000;
    scratch.refuses(1, "i", &format!("mkdir --offset {offset} i x")).said("never written");
}

#[test]
fn a_qnx4_directory_that_lost_its_size_is_damage() {
    let scratch = Scratch::new();
    let dir = 3 * 512 + 6 * 64;
    // No size at all, a size less than its extent, and an interrupted change of size.
    for (offset, value) in [(dir + 17, 0), (dir + 24, 2), (dir + 63, 5)] {
        let mut image = qnx4_volume();
        image[offset] = value;
        scratch.write("v", &image).exits(3, "ls -R v");
        scratch.exits(3, "scan v").printed("QNX4, damaged");
    }
    let mut image = qnx4_volume();
    image[510..512].copy_from_slice(&[0x55, 0xAA]);
    assert_eq!(scratch.write("v", &image).qnx6("cat v id"), "qnx4");
}

#[test]
fn the_entries_of_all_boot_images_share_one_limit_on_memory() {
    let scratch = Scratch::new();
    let paths: Vec<Vec<u8>> =
        (0..190).map(|top| format!("{top}{}", "/a".repeat(500)).into()).collect();
    let records: Vec<Record<'_>> = paths.iter().map(|path| (FILE, &path[..], &b""[..])).collect();
    scratch.write("row", &boot_image(&records, Packing::Bare, false).repeat(4));
    scratch.exits(3, "scan row").said("limit on memory");
}

#[test]
fn a_left_over_container_header_does_not_hide_a_disk() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::new();
    scratch.witness("qemu-img create -q -f qcow2 old.qcow2 1M");
    let mut image = disk(&[qnx6_volume()]);
    image[..440].copy_from_slice(&scratch.read("old.qcow2")[..440]);
    scratch.write("d", &image).witness("qemu-img convert -f raw -O qcow2 d d.qcow2");
    assert_eq!(scratch.qnx6("cat d.qcow2 id"), "qnx6");
}
