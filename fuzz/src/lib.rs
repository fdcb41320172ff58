//! Turns the fuzzer's bytes into images that get past the checksums.

pub mod neighbours;
#[path = "../../qnx6-core/tests/support/mod.rs"]
mod support;
pub mod undo;
mod virtual_disks;

use std::sync::LazyLock;

use qnx6_core::disk::DiskOptions;
use qnx6_core::host::{CopyOptions, Source};
use qnx6_core::{ByteOrder, Layout};
pub use support::exercise;
use support::{model, options, raw, sample};

/// Volumes from our own formatter, each with the addresses of the words that hold its structure.
static SEEDS: LazyLock<Vec<(Vec<u8>, Vec<usize>)>> = LazyLock::new(|| {
    let shapes =
        [options(512), options(512).byte_order(ByteOrder::Big), options(1024).layout(Layout::Mmi)];
    let with_places = |image: Vec<u8>| {
        // Blank records and the files' content, whose words count up, are not worth a mutation.
        let is_content = |sector: &[u8]| {
            sector[0] != 0
                && sector[..4] == sector[8..12]
                && sector[12] == sector[4].wrapping_add(1)
        };
        let is_structure =
            |sector: &[u8]| sector.iter().any(|&byte| byte != sector[0]) && !is_content(sector);
        let records = image.chunks(32).enumerate().filter(|(_, it)| is_structure(it));
        let places =
            records.flat_map(|(index, _)| (index * 32..index * 32 + 32).step_by(4)).collect();
        (image, places)
    };
    shapes.map(sample).map(with_places).into()
});

/// The first byte picks a seed, and each seven after it say where and how to change it.
pub fn damaged_volume(input: &[u8]) -> Vec<u8> {
    let (choice, patches) = input.split_first().unwrap_or((&0, &[]));
    let (seed, places) = &SEEDS[usize::from(*choice) % SEEDS.len()];
    let mut image = seed.clone();
    let mut len = image.len();
    for &[a, b, how, ref value @ ..] in patches.as_chunks::<7>().0 {
        let (index, number) =
            (usize::from(u16::from_le_bytes([a, b])), u32::from_le_bytes(*value) as usize);
        let (at, from) = (places[index % places.len()], places[number % places.len()]);
        match how % 8 {
            0 | 1 => image[at..at + 4].copy_from_slice(value),
            2 | 3 => image[at + usize::from(how) / 8 % 4] = value[0],
            4 => image.copy_within(from..from + 4, at),
            5 => image.copy_within(from & !127..(from & !127) + 128, at & !127),
            6 if how > 200 => len = number % seed.len(),
            6 => image[index * 2 % (seed.len() - 4)..][..4].copy_from_slice(value),
            _ => image[at & !511..][..512].copy_from_slice(&value.repeat(128)),
        }
    }
    image.truncate(len);
    raw::seal_all(&mut image);
    image
}

/// The first byte picks a geometry, and each five after it are an operation or a commit.
pub fn history(input: &[u8]) {
    let Some((geometry, ops)) = input.split_first() else { return };
    let commits: Vec<&[model::Op]> = ops.as_chunks().0.split(|op| op[0] == 0xFF).take(12).collect();
    model::run_history(*geometry, 1 << 20, &commits);
}

/// Parts the files of one input.
const NEXT_FILE: &[u8] = b"<next file>";
/// They can be a split set, an overlay and its backing file, or two segments of an E01.
const FILE_NAMES: [&str; 3] = ["disk.001", "disk.002", "disk.E02"];

/// The input is the image file itself, and then any files beside it.
pub fn disk(input: &[u8]) {
    let folder = std::env::temp_dir().join(format!("qnx6-fuzz-{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    let mut start = 0;
    let ends = memchr::memmem::find_iter(input, NEXT_FILE).chain([input.len()]);
    for (name, end) in FILE_NAMES.iter().zip(ends) {
        let mut image = virtual_disks::expand(&input[start..end]);
        raw::seal_all(&mut image);
        seal_gpt(&mut image);
        seal_ewf(&mut image);
        virtual_disks::seal(&mut image);
        std::fs::write(folder.join(name), image).unwrap();
        start = end + NEXT_FILE.len();
    }
    if let Ok(disk) = DiskOptions::new().search_bytes(0).open(folder.join(FILE_NAMES[0])) {
        exercise::disk(&disk);
    }
    std::fs::remove_dir_all(folder).unwrap();
}

/// What a stream gave when it was indexed or unpacked must be readable again, to its last byte.
pub fn archive(input: &[u8]) {
    use qnx6_core::device::Device;

    let Ok(disk) = DiskOptions::new().search_bytes(0).open_device(input.to_vec()) else { return };
    for image in disk.images() {
        let streams = ["gzip", "xz", "zstd", "bzip2", "zip", "tar", "7z"];
        if image.containers().iter().all(|name| streams.contains(name)) {
            let mut tail = vec![0; image.size().min(200_000) as usize];
            let offset = image.size() - tail.len() as u64;
            image.whole().read_exact_at(&mut tail, offset).unwrap();
        }
        exercise::disk(image);
    }
}

/// The input is the tar itself. Whatever it makes of a volume must be clean.
pub fn tar(input: &[u8]) {
    let mut tar = input.to_vec();
    for header in tar.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    let path = std::env::temp_dir().join(format!("qnx6-fuzz-{}.tar", std::process::id()));
    std::fs::write(&path, tar).unwrap();
    let source = Source::new(&path, CopyOptions::new()).unwrap();
    let device = support::formatted(&options(512), 256 << 10);
    let fill = |_| support::commit(&device, |change| source.fill(change, &|_| {}));
    if source.survey().and_then(fill).is_ok() {
        support::assert_clean(&qnx6_core::Volume::from_device(device).unwrap());
    }
    std::fs::remove_file(path).unwrap();
}

/// The input is a ddrescue map. Whatever it calls unread must fail to read, and nothing else.
pub fn bad_map(input: &[u8]) {
    let Ok(map) = qnx6_core::disk::BadMap::parse(input) else { return };
    let image = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/demo.img");
    let disk = DiskOptions::new().search_bytes(0).open_rescued(image, &map).unwrap();
    for offset in (0..disk.size()).step_by(4096) {
        let is_read =
            qnx6_core::device::Device::read_exact_at(&disk.whole(), &mut [0; 4096], offset).is_ok();
        assert_eq!(is_read, disk.unread(offset..offset + 4096).next().is_none());
    }
}

fn number(image: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize)
}

fn seal_gpt(image: &mut [u8]) -> Option<()> {
    image.get(512..1024).filter(|header| header.starts_with(b"EFI PART"))?;
    let len = number(image, 592)? * number(image, 596)?;
    let sum = image
        .get(number(image, 584)? * 512..)
        .and_then(|rest| rest.get(..len))
        .map_or(0, crc32fast::hash);
    image[600..604].copy_from_slice(&sum.to_le_bytes());
    image[528..532].fill(0);
    let sum = crc32fast::hash(&image[512..604]);
    image[528..532].copy_from_slice(&sum.to_le_bytes());
    Some(())
}

fn seal_ewf(image: &mut [u8]) -> Option<()> {
    let seal = |image: &mut [u8], at: usize, len: usize| {
        let sum = adler2::adler32_slice(image.get(at..at + len)?);
        image.get_mut(at + len..at + len + 4).map(|field| field.copy_from_slice(&sum.to_le_bytes()))
    };
    let mut at = Some(13).filter(|_| image.starts_with(b"EVF"))?;
    loop {
        seal(image, at, 72)?;
        if image[at..].starts_with(b"table") {
            seal(image, at + 76, 20)?;
            seal(image, at + 100, number(image, at + 76)? * 4);
        } else if image[at..].starts_with(b"volume") {
            seal(image, at + 76, 1048);
        }
        at = number(image, at + 16).filter(|&next| next > at)?;
    }
}
