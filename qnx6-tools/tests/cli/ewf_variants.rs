//! E01 images as other tools write them. Each is an acquisition with changed sections, and
//! `ewfverify` is the witness that it is still a sound one.

use serde_json::json;

use crate::harness::{Scratch, has};
use crate::support::pattern;

const FILE_HEADER: usize = 13;
const SECTION_HEADER: usize = 76;

/// `case.E01` to `case.E03`.
fn with_acquisition() -> Option<Scratch> {
    has("ewfacquire ewfverify").then(|| {
        let scratch = Scratch::new();
        scratch.write("disk.raw", &pattern(1, 5 << 19));
        scratch.witness("ewfacquire -q -u -S 1MiB -t case disk.raw");
        scratch
    })
}

/// The bytes, and their Adler-32.
fn summed(bytes: &[u8]) -> Vec<u8> {
    let (low, high) = bytes.iter().fold((1, 0), |(low, high), &byte| {
        let low = (low + u32::from(byte)) % 65521;
        (low, (high + low) % 65521)
    });
    [bytes, &(high << 16 | low).to_le_bytes()].concat()
}

fn section_offset(segment: &[u8], kind: &str) -> usize {
    let mut offset = FILE_HEADER;
    while !segment[offset..].starts_with(kind.as_bytes()) {
        let next = u64::from_le_bytes(segment[offset + 16..][..8].try_into().unwrap()) as usize;
        assert!(next > offset, "there is no {kind} section");
        offset = next;
    }
    offset
}

fn section_header(kind: &str, next: usize, size: usize) -> Vec<u8> {
    let mut header = kind.as_bytes().to_vec();
    header.resize(16, 0);
    header.extend([next as u64, size as u64].map(u64::to_le_bytes).as_flattened());
    header.resize(SECTION_HEADER - 4, 0);
    summed(&header)
}

/// Adds an `error2` section to the last segment, with this count and these bytes as its list.
fn list_as_unread(scratch: &Scratch, count: u32, list: &[u8]) {
    let mut segment = scratch.read("case.E03");
    segment.truncate(section_offset(&segment, "done"));
    let body = [&summed(&[&count.to_le_bytes()[..], &[0; 512]].concat())[..], list].concat();
    let size = SECTION_HEADER + body.len();
    let end = segment.len() + size;
    segment.extend(
        [section_header("error2", end, size), body, section_header("done", end, 0)].concat(),
    );
    scratch.write("case.E03", &segment);
}

#[test]
fn the_filler_of_unread_sectors_is_hashed_and_is_no_content() {
    use qnx6_core::device::Device;

    let Some(scratch) = with_acquisition() else { return };
    list_as_unread(&scratch, 1, &summed([10u32, 2].map(u32::to_le_bytes).as_flattened()));
    scratch.witness("ewfverify -q case.E01");
    let verified = scratch.exits(3, "verify --json case.E01").said("5120-6143 were not acquired");
    let verified = verified.json();
    assert_eq!(verified["md5"]["matches"], true);
    assert_eq!(verified["unacquired"], json!([{"offset": 5120, "size": 1024}]));
    assert_eq!(verified["unreadable"], verified["unacquired"]);
    let disk = qnx6_core::disk::Disk::open(scratch.path("case.E01")).unwrap();
    let reads = |offset| disk.whole().read_exact_at(&mut [0; 512], offset).is_ok();
    assert_eq!([4608, 5120, 5632, 6144].map(reads), [true, false, false, true]);
}

#[test]
fn an_empty_list_of_unread_sectors_needs_no_checksum() {
    for list in [&[][..], &[0; 4], &summed(&[])] {
        let Some(scratch) = with_acquisition() else { return };
        list_as_unread(&scratch, 0, list);
        scratch.witness("ewfverify -q case.E01");
        scratch.exits(0, "verify case.E01").printed("matches");
    }
}

#[test]
fn a_data_section_of_zeros_is_not_of_another_image() {
    for zeros in [vec![0; 1052], summed(&[0; 1048])] {
        let Some(scratch) = with_acquisition() else { return };
        let offset = section_offset(&scratch.read("case.E02"), "data");
        scratch.patch("case.E02", offset + SECTION_HEADER, &zeros);
        scratch.witness("ewfverify -q case.E01");
        scratch.exits(0, "verify case.E01").printed("matches");
        scratch.exits(0, "verify case.E02").printed("matches");
    }
}

#[test]
fn a_neighbour_with_three_letters_is_not_a_segment() {
    let Some(scratch) = with_acquisition() else { return };
    scratch.create_dir("case.OUT");
    scratch.write("case.TXT", "notes");
    let notes = std::fs::File::open(scratch.path("case.TXT")).unwrap();
    notes.lock().unwrap();
    scratch.exits(0, "verify case.E01").printed("matches");
    scratch.write("case.OLD", &scratch.read("case.E02")).remove("case.E02");
    scratch.exits(3, "verify case.E01").said("segment 2 is missing");
}

#[test]
fn lower_case_names_go_on_past_the_first_letter() {
    let Some(scratch) = with_acquisition() else { return };
    // Segment 776 follows `ezz` or `szz`. With those between missing, it is placed from the end.
    let mut last = scratch.read("case.E03");
    last[9..11].copy_from_slice(&776u16.to_le_bytes());
    scratch.remove("case.E03");
    for name in ["case.faa", "case.taa"] {
        scratch.write(name, &last);
        scratch.exits(3, "verify case.E01").printed("matches");
        scratch.remove(name);
    }
}
