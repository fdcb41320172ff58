//! Android sparse images, held against `simg2img`.

use qnx6_core::device::Device;
use qnx6_core::disk::Disk;

use crate::container_variants::{assert_reads_as, with_disk};
use crate::harness::{Scratch, has};

const NEEDS: &str = "sfdisk img2simg simg2img simg2simg";

fn with_sparse_image() -> Scratch {
    let scratch = with_disk();
    scratch.patch("disk.raw", (3 << 20) - (64 << 10), &b"fill".repeat(4096));
    scratch.witness("img2simg disk.raw image");
    scratch
}

#[test]
fn every_block_size_reads_as_simg2img_reads_it() {
    if has(NEEDS) {
        let scratch = with_sparse_image();
        for block_size in [1024, 4096, 65536] {
            scratch.witness(&format!("img2simg disk.raw image {block_size}"));
            scratch.witness("simg2img image witness.raw");
            assert_reads_as(&scratch, "image", "witness.raw");
        }
        let mut unaligned = [0; 6];
        let disk = Disk::open(scratch.path("image")).unwrap();
        disk.whole().read_exact_at(&mut unaligned, (3 << 20) - (64 << 10) + 3).unwrap();
        assert_eq!(&unaligned, b"lfillf");
        drop(disk);
        scratch.refuses(1, "image", "mkdir -P 1 image /new").said("simg2img");
    }
}

#[test]
fn the_pieces_of_simg2simg_are_one_image_and_numbered_images_are_not() {
    if has(NEEDS) {
        let scratch = with_sparse_image();
        scratch.witness("simg2simg image piece 400000");
        let pieces: Vec<_> =
            scratch.names(".").into_iter().filter(|name| name.starts_with("piece.")).collect();
        scratch.witness(&format!("simg2img {} witness.raw", pieces.join(" ")));
        pieces.iter().for_each(|piece| assert_reads_as(&scratch, piece, "witness.raw"));
        scratch.remove("piece.1");
        scratch.exits(3, "verify piece.0").said("is missing");

        scratch.write("version.1", &scratch.read("image")).qnx6("mkdir -P 1 disk.raw /new");
        scratch.witness("img2simg disk.raw version.2");
        assert_reads_as(&scratch, "version.2", "disk.raw");
    }
}

#[test]
fn a_wrong_checksum_is_reported_in_the_header_and_in_a_chunk() {
    if !has(NEEDS) {
        return;
    }
    let scratch = with_sparse_image();
    let plain = scratch.read("image");
    let sum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(&scratch.read("disk.raw"));
    let in_header = [&plain[..24], &sum.to_le_bytes(), &plain[28..]].concat();
    let mut in_chunk = [plain, [0xCAC4, 0, 16, sum].map(u32::to_le_bytes).concat()].concat();
    in_chunk[20] += 1;
    for mut image in [in_header, in_chunk] {
        scratch.write("image", &image).witness("simg2img image witness.raw");
        assert_reads_as(&scratch, "image", "witness.raw");
        image[600_000] ^= 1;
        scratch.write("image", &image).exits(3, "ls -P 2 image").said("fails its checksum");
    }
}

#[test]
fn what_follows_a_cut_or_a_damaged_chunk_is_unreadable() {
    if !has(NEEDS) {
        return;
    }
    let scratch = with_sparse_image();
    let whole = scratch.read("image");
    let mut damaged = whole.clone();
    damaged[28 + 12 + 4096] = 0;
    for image in [&whole[..600_000], &whole[..whole.len() - 1], &damaged] {
        let disk = Disk::open(scratch.write("image", image).path("image")).unwrap();
        assert_eq!(disk.warnings().len(), 1);
        let mut sector = [0; 512];
        disk.whole().read_exact_at(&mut sector, 0).unwrap();
        assert!(sector == scratch.read("disk.raw")[..512]);
        assert!(disk.whole().read_exact_at(&mut sector, disk.size() - 512).is_err());
        assert!(disk.whole().next_data(disk.size() - 512) < disk.size());
    }
}

#[test]
fn a_checksum_may_count_gaps_and_fills_as_defined_or_as_libsparse_does() {
    let scratch = Scratch::new();
    let disk = [b"fill".repeat(2048), vec![0; 4096]].concat();
    scratch.write("disk.raw", &disk);
    for covered in [&disk[..], &disk[..4096]] {
        let sum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(covered);
        let header = [0xED26_FF3A, 1, 12 << 16 | 28, 4096, 3, 3, 0];
        let fill = [0xCAC2, 2, 16, u32::from_le_bytes(*b"fill")];
        let words = [&header[..], &fill, &[0xCAC3, 1, 12], &[0xCAC4, 0, 16, sum]].concat();
        scratch.write("image", &words.into_iter().flat_map(u32::to_le_bytes).collect::<Vec<_>>());
        assert_reads_as(&scratch, "image", "disk.raw");
    }
}
