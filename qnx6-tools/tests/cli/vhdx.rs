//! The log and the parent of a VHDX. The tests change images that QEMU made.

use crate::container_variants::{assert_reads_as, assert_reads_as_qemu, with_disk};
use crate::harness::{Scratch, has};

// Where QEMU puts things.
const MIB: usize = 1 << 20;
const HEADERS: [usize; 2] = [64 << 10, 128 << 10];
const LOG: usize = MIB;
const TABLE: usize = 2 * MIB;
const METADATA: usize = 3 * MIB;

fn put(file: &mut [u8], offset: usize, bytes: &[u8]) {
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn number(file: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(file[offset..][..8].try_into().unwrap())
}

fn seal(record: &mut [u8]) {
    record[4..8].fill(0);
    let sum = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(record);
    put(record, 4, &sum.to_le_bytes());
}

fn with_base() -> Scratch {
    let scratch = with_disk();
    scratch.witness("qemu-img convert -f raw -O vhdx -o block_size=1M disk.raw base.vhdx");
    scratch
}

/// Turns `base.vhdx` into what a crash leaves: the last change to the table is only in the log.
/// Returns the offset of that entry.
fn crash(scratch: &Scratch) -> usize {
    let mut file = scratch.read("base.vhdx");
    let entries = (LOG..TABLE).step_by(4096).filter(|&at| file[at..].starts_with(b"loge"));
    let newest = entries.max_by_key(|&at| number(&file, at + 16)).unwrap();
    let log_guid = file[newest + 32..][..16].to_vec();
    for header in HEADERS {
        put(&mut file, header + 48, &log_guid);
        seal(&mut file[header..][..4096]);
    }
    file[TABLE..][..4096].fill(0);
    scratch.write("base.vhdx", &file);
    newest
}

#[test]
fn a_log_is_replayed_in_memory_as_qemu_replays_it() {
    if has("sfdisk qemu-img") {
        let scratch = with_base();
        crash(&scratch);
        let before = scratch.read("base.vhdx");
        scratch.write("repaired.vhdx", &before).witness("qemu-img check -r all repaired.vhdx");
        assert_reads_as_qemu(&scratch, "repaired.vhdx");
        assert_reads_as(&scratch, "base.vhdx", "witness.raw");
        scratch.assert_same_bytes("witness.raw", "disk.raw");
        assert!(scratch.read("base.vhdx") == before);
    }
}

#[test]
fn a_log_that_cannot_be_replayed_is_reported() {
    if has("sfdisk qemu-img") {
        let scratch = with_base();
        scratch.patch("base.vhdx", crash(&scratch) + 5000, b"x");
        scratch.exits(3, "verify base.vhdx").said("cannot be replayed");
    }
}

#[test]
fn one_damaged_header_is_reported_and_two_are_refused() {
    if has("sfdisk qemu-img") {
        let scratch = with_base();
        scratch.patch("base.vhdx", HEADERS[0] + 999, b"x");
        scratch.exits(3, "ls -P 1 base.vhdx").said("two headers").printed("data");
        scratch.patch("base.vhdx", HEADERS[1] + 999, b"x");
        scratch.exits(1, "ls -P 1 base.vhdx").said("both of its headers");
    }
}

fn parent_locator(base: &[u8]) -> Vec<u8> {
    let header = HEADERS.into_iter().max_by_key(|&at| number(base, at + 8)).unwrap();
    let guid = uuid::Uuid::from_slice_le(&base[header + 32..][..16]).unwrap();
    let kind = uuid::Uuid::from_u128(0xb04aefb7_d19e_4a81_b789_25b8e9445913);
    let pairs = [
        ["parent_linkage", &format!("{{{guid}}}")],
        ["absolute_win32_path", r"C:\disks\base.vhdx"],
    ];
    let mut locator = [&kind.to_bytes_le()[..], &[0, 0, 2, 0], &[0; 24]].concat();
    for (entry, pair) in [20, 32].into_iter().zip(pairs) {
        for (index, text) in pair.into_iter().enumerate() {
            let offset = locator.len() as u32;
            put(&mut locator, entry + 4 * index, &offset.to_le_bytes());
            put(&mut locator, entry + 8 + 2 * index, &(2 * text.len() as u16).to_le_bytes());
            locator.extend(text.encode_utf16().flat_map(u16::to_le_bytes));
        }
    }
    locator
}

/// `top.vhdx` has nothing of its first block, part of its second, and all of its third.
fn with_child() -> Scratch {
    let scratch = with_base();
    scratch.witness("qemu-img create -f vhdx -o block_size=1M top.vhdx 3M");
    scratch.witness("qemu-io -c 'write -P 7 1M 2M' top.vhdx");
    let mut top = scratch.read("top.vhdx");
    let locator = parent_locator(&scratch.read("base.vhdx"));
    let item = uuid::Uuid::from_u128(0xa8d35f2d_b30b_454d_abf7_d3d84834ab0c).to_bytes_le();
    let fields = [128 << 10, locator.len() as u32, 4].map(u32::to_le_bytes).concat();
    put(&mut top, METADATA + 32 * 6, &[&item[..], &fields].concat());
    put(&mut top, METADATA + (128 << 10), &locator);
    top[METADATA + 10] = 6;
    top[METADATA + (64 << 10) + 4] = 2;

    let bitmap = top.len();
    top.resize(bitmap + MIB, 0);
    put(&mut top, TABLE + 4096 * 8, &(bitmap as u64 | 6).to_le_bytes());
    (top[TABLE], top[TABLE + 8]) = (0, 7);
    top[bitmap + 256] = 0b0000_0110;
    scratch.write("top.vhdx", &top).write("expected", &scratch.read("disk.raw"));
    scratch.patch("expected", MIB + 512, &[7; 1024]);
    scratch.patch("expected", 2 * MIB, &vec![7; MIB]);
    scratch
}

#[test]
fn a_differencing_vhdx_shows_its_parent_until_that_changes() {
    if has("sfdisk qemu-img qemu-io") {
        let scratch = with_child();
        assert_reads_as(&scratch, "top.vhdx", "expected");
        scratch.refuses(1, "base.vhdx", "mkfs --force base.vhdx").said("the parent of");
        scratch.witness("qemu-io -c 'write 4k 512' base.vhdx");
        scratch.exits(1, "ls top.vhdx").said("has changed");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn libvhdi_reads_the_differencing_vhdx_alike() {
    if has("sfdisk qemu-img qemu-io vhdimount fuse") {
        crate::vhd::assert_libvhdi_agrees(&with_child(), "top.vhdx");
    }
}
