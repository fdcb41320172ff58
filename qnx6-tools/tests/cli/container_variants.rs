//! Containers as their tools write them, held against what those tools read back.

use qnx6_core::device::Device;
use qnx6_core::disk::Disk;

use crate::harness::{Scratch, fixture, has};
use crate::support::pattern;

/// A scratch folder with `disk.raw`: 3 MiB in two partitions, with text, noise and zeros.
pub fn with_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("disk.raw", &vec![0; 3 << 20]);
    scratch.witness_fed("sfdisk -q disk.raw", "63,3000,4d\n3100,3000,4e\n");
    let step = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1));
    let noise = std::iter::successors(Some(1), step).map(|state| (state >> 56) as u8);
    scratch.write("one/data", &noise.take(1_200_000).collect::<Vec<u8>>());
    scratch.write("two/data", &pattern(2, 300_000));
    scratch.qnx6("mkfs -q -P 1 -d one disk.raw");
    scratch.qnx6("mkfs -q -P 2 -d two disk.raw");
    scratch
}

#[track_caller]
pub fn assert_reads_as(scratch: &Scratch, image: &str, raw: &str) {
    let disk = Disk::open(scratch.path(image)).unwrap_or_else(|error| panic!("{image}: {error}"));
    let mut bytes = vec![0xEE; disk.size() as usize];
    disk.whole().read_exact_at(&mut bytes, 0).unwrap_or_else(|error| panic!("{image}: {error}"));
    assert!(bytes == scratch.read(raw), "{image} is not read as {raw}");
    assert!(disk.warnings().is_empty(), "{image}: {:?}", disk.warnings());
}

#[track_caller]
pub fn assert_reads_as_qemu(scratch: &Scratch, image: &str) {
    scratch.witness(&format!("qemu-img convert -O raw {image} witness.raw"));
    assert_reads_as(scratch, image, "witness.raw");
}

/// The files of a folder, in order, as paths.
fn files(scratch: &Scratch, folder: &str) -> Vec<String> {
    let entries = scratch.path(folder).read_dir().unwrap();
    let name = |entry: std::fs::DirEntry| format!("{folder}/{}", entry.file_name().display());
    let mut names: Vec<String> = entries.map(|entry| name(entry.unwrap())).collect();
    names.sort();
    names
}

/// Acquires into a new folder, and returns the first segment.
fn acquire(scratch: &Scratch, options: &str, source: &str) -> String {
    let folder = format!("{options}{source}").replace([' ', '-', '.'], "");
    std::fs::create_dir(scratch.path(&folder)).unwrap();
    scratch.witness(&format!("ewfacquire -q -u {options} -t {folder}/image {source}"));
    files(scratch, &folder).remove(0)
}

const EWF_FORMATS: &str =
    "ewf smart ftk encase2 encase3 encase4 encase5 encase6 encase7 linen5 linen6 linen7 ewfx";

#[test]
fn every_ewf_variant_reads_as_ewfexport_reads_it() {
    if !has("sfdisk ewfacquire ewfexport") {
        return;
    }
    let scratch = with_disk();
    let formats = EWF_FORMATS.split(' ').flat_map(|format| {
        ["none", "empty-block", "fast -S 1MiB"].map(|level| format!("-f {format} -c {level}"))
    });
    let others = [
        "-b 16",
        "-b 32768",
        "-P 4096",
        "-P 2048 -m optical",
        "-c best -d sha1",
        "-M logical",
        "-s",
    ];
    for options in formats.chain(others.map(String::from)) {
        let image = acquire(&scratch, &options, "disk.raw");
        scratch.witness(&format!("ewfexport -q -u -f raw -t {image}-witness {image}"));
        assert_reads_as(&scratch, &image, &format!("{image}-witness.raw"));
    }
}

/// `ewfexport` leaves out the part of a sector, so the source is the witness here.
#[test]
fn an_e01_of_no_whole_number_of_sectors_gives_all_that_was_acquired() {
    if !has("ewfacquire") {
        return;
    }
    let scratch = Scratch::new();
    for size in [100_001, 65_536 + 100] {
        let source = format!("{size}.raw");
        scratch.write(&source, &pattern(1, size));
        for options in ["-c none", "-c fast", "-f smart", "-f encase2"] {
            assert_reads_as(&scratch, &acquire(&scratch, options, &source), &source);
        }
    }
}

#[test]
fn every_qcow2_and_vmdk_variant_reads_as_qemu_reads_it() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = with_disk();
    let qcow2 = [
        "compat=0.10",
        "cluster_size=512",
        "cluster_size=2M",
        "lazy_refcounts=on",
        "refcount_bits=1",
        "compression_type=zstd",
        "compression_type=zstd,cluster_size=512",
        "extended_l2=on",
        "extended_l2=on,cluster_size=16K,compression_type=zstd",
    ];
    let qcow2 =
        qcow2.into_iter().flat_map(|option| ["", "-c"].map(|c| format!("qcow2 {c} -o {option}")));
    let filled = ["metadata", "falloc", "full"].map(|how| format!("qcow2 -o preallocation={how}"));
    let kinds =
        "monolithicSparse monolithicFlat twoGbMaxExtentSparse twoGbMaxExtentFlat streamOptimized";
    let vmdk = kinds.split(' ').flat_map(|kind| {
        ["", ",zeroed_grain=on", ",compat6=on", ",adapter_type=lsilogic"]
            .map(|option| format!("vmdk -o subformat={kind}{option}"))
    });
    let vmdk = vmdk.filter(|format| !format.contains("Flat,zeroed"));
    for (index, format) in qcow2.chain(filled).chain(vmdk).enumerate() {
        scratch.witness(&format!("qemu-img convert -f raw -O {format} disk.raw image{index}"));
        assert_reads_as_qemu(&scratch, &format!("image{index}"));
    }
}

#[test]
fn what_is_not_read_is_refused_by_name() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = with_disk();
    let secret = "--object secret,id=key,data=word -o encrypt.format=aes,encrypt.key-secret=key";
    for (format, name) in [
        ("qcow", "qcow version 1"),
        ("qed", "QED"),
        ("parallels", "Parallels"),
        ("qcow2 -o data_file=data", "external data file"),
        (&format!("qcow2 {secret}"), "encrypted"),
    ] {
        scratch.witness(&format!("qemu-img convert -f raw -O {format} disk.raw image"));
        scratch.exits(1, "ls image").said(name).said("qemu-img convert");
    }
    scratch.write("zlib", b"\x78\x9c\x01\x02").exits(1, "ls zlib").said("zlib stream");
    scratch.write("os.signed", b"mfcq\0\0\0\0").exits(1, "ls os.signed").said("BlackBerry");
}

#[test]
fn an_overlay_shows_what_is_below_it_where_it_has_nothing() {
    if !has("sfdisk qemu-img qemu-io") {
        return;
    }
    let scratch = with_disk();
    let changes = "-c 'write -P 7 1k 3k' -c 'write -z 256k 128k' -c 'write -P 9 2047k 70k'";
    for (number, (below, above)) in [
        ("raw", "qcow2"),
        ("qcow2", "qcow2 -o extended_l2=on"),
        ("vmdk", "qcow2 -o compat=0.10"),
        ("vmdk", "vmdk -o zeroed_grain=on"),
        ("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse"),
    ]
    .into_iter()
    .enumerate()
    {
        let format = above.split(' ').next().unwrap();
        let [base, middle, top] = ["base", "middle", "top"].map(|name| format!("{number}-{name}"));
        scratch.witness(&format!("qemu-img convert -f raw -O {below} disk.raw {base}"));
        scratch.witness(&format!("qemu-img create -f {above} -F {below} -b {base} {middle}"));
        scratch.witness(&format!("qemu-io {changes} {middle}"));
        scratch.witness(&format!("qemu-img create -f {above} -F {format} -b ./{middle} {top} 4M"));
        scratch.witness(&format!("qemu-io -c 'write -P 5 2k 512' -c 'write 3071k 2k' {top}"));
        assert_reads_as_qemu(&scratch, &top);
        std::fs::remove_file(scratch.path(&base)).unwrap();
        scratch.exits(1, &format!("ls {top}")).said(&format!("\"{base}\" is missing"));
    }
}

#[test]
fn a_chain_of_backing_files_ends() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::new();
    let link = |name: &str, below: &str| {
        scratch.witness(&format!("qemu-img create -f qcow2 -u -F qcow2 -b {below} {name} 1M"));
    };
    link("left", "right");
    link("right", "left");
    scratch.exits(1, "ls left").said("loop");
    (0..20).for_each(|depth| link(&format!("layer{depth}"), &format!("layer{}", depth + 1)));
    scratch.exits(1, "ls layer0").said("more than 16");
}

#[test]
fn one_extent_of_a_child_never_gives_zeros_for_its_parent() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.witness("qemu-img convert -f raw -O vmdk v.img base.vmdk");
    let child = "-o subformat=twoGbMaxExtentSparse -F vmdk -b base.vmdk child.vmdk";
    scratch.witness(&format!("qemu-img create -f vmdk {child}"));
    assert_reads_as(&scratch, "child-s001.vmdk", "v.img");
    std::fs::remove_file(scratch.path("child.vmdk")).unwrap();
    scratch.exits(1, "ls child-s001.vmdk").said("one extent of a VMDK");
}

#[test]
fn no_output_replaces_a_descriptor_that_the_disk_is_read_through() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    let split = "-o subformat=twoGbMaxExtentSparse";
    scratch.witness(&format!("qemu-img convert -f raw -O vmdk {split} v.img base.vmdk"));
    scratch.witness("qemu-img create -f vmdk -F vmdk -b base.vmdk child.vmdk");
    for image in ["base-s001.vmdk", "child.vmdk"] {
        scratch.refuses(1, "base.vmdk", &format!("report --force {image} base.vmdk"));
    }
}

#[test]
fn a_flat_vmdk_is_written_through_its_descriptor() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = with_disk();
    let raw = scratch.read("disk.raw");
    let descriptor = "# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\n\
        createType=\"twoGbMaxExtentFlat\"\nRW 3200 FLAT \"./front\" 0\nRW 2944 FLAT \"back\" 0\n";
    scratch
        .write("d.vmdk", descriptor)
        .write("front", &raw[..3200 * 512])
        .write("back", &raw[3200 * 512..]);
    scratch.write("new", &pattern(3, 90_000)).qnx6("put -P 2 d.vmdk new /");
    scratch.qnx6("mkfs -q --force -P 1 d.vmdk");
    scratch.witness("qemu-img convert -O raw d.vmdk after.raw");
    assert_eq!(scratch.exits(0, "cat -P 2 after.raw new").bytes(), pattern(3, 90_000));
    scratch.qnx6("fsck -P 1 after.raw");
    assert_eq!(scratch.read("d.vmdk"), descriptor.as_bytes());

    scratch.witness("qemu-img create -f vmdk -F vmdk -b d.vmdk child.vmdk");
    scratch.refuses(1, "back", "mkdir -P 2 d.vmdk more").said("parent of");
    scratch.witness("qemu-img convert -O vmdk -o subformat=monolithicFlat disk.raw one.vmdk");
    scratch.witness("qemu-img create -f vmdk -F vmdk -b one.vmdk other-child.vmdk");
    scratch.refuses(1, "one-flat.vmdk", "mkdir -P 2 one-flat.vmdk more").said("parent of");
    scratch.refuses(1, "child.vmdk", "mkdir -P 2 child.vmdk more").said("flat VMDKs");
}

#[test]
fn every_way_that_split_names_segments_is_joined_from_any_of_them() {
    if !has("sfdisk split") {
        return;
    }
    let scratch = with_disk();
    let ways = [
        "-b 700K",
        "-b 700K -a 1",
        "-b 700K -a 4",
        "-b 700K -d",
        "-b 700K -d -a 1",
        "-b 700K -d -a 3",
        "-b 700K --numeric-suffixes=1",
        "-b 700K --numeric-suffixes=1 -a 1",
        "-b 700K --numeric-suffixes=1 -a 5",
        "-b 700K --additional-suffix=.bin",
        "-b 700K -d --additional-suffix=.img",
        "-b 100K -x",
        "-b 100K",
        "-b 30K -d",
        "-b 1550K",
        "-n 7",
    ];
    for (index, way) in ways.iter().enumerate() {
        for (kind, prefix) in ["disk.", "x", "disk2_part"].iter().enumerate() {
            let folder = format!("{index}-{kind}");
            std::fs::create_dir(scratch.path(&folder)).unwrap();
            scratch.witness(&format!("split {way} disk.raw {folder}/{prefix}"));
            let names = files(&scratch, &folder);
            for name in [&names[0], &names[1], names.last().unwrap()] {
                assert_reads_as(&scratch, name, "disk.raw");
            }
        }
    }
    scratch.refuses(1, "0-1/xaa", "mkdir -P 1 0-1/xaa new").said("split image");
}

#[test]
fn a_short_segment_after_the_last_volume_is_reported() {
    if has("split") {
        let scratch = Scratch::with_demo();
        scratch.resize("v.img", 500 << 10);
        scratch.witness("split -b 100K -d -a 3 v.img s.");
        scratch.resize("s.002", 50 << 10);
        scratch.exits(3, "verify s.000").said("s.002");
    }
}

#[test]
fn numbered_files_that_are_each_a_whole_disk_are_not_joined() {
    if !has("sfdisk") {
        return;
    }
    let scratch = with_disk();
    let (disk, demo) = (scratch.read("disk.raw"), fixture("demo.img"));
    let firmware = |volume: &[u8]| [&pattern(4, 65_536), volume, &[0; 5000]].concat();
    let pairs = [
        [disk.clone(), disk.clone()],
        [disk.clone(), demo.clone()],
        [disk[..1 << 20].to_vec(), disk.clone()],
        [disk[..1 << 20].to_vec(), disk[..1 << 20].to_vec()],
        [demo.clone(), vec![0; demo.len()]],
        [firmware(&demo), firmware(&fixture("mmi.img"))],
    ];
    for names in [["dump.001", "dump.002"], ["unit1.img", "unit2.img"], ["xaa", "xab"]] {
        for [first, second] in &pairs {
            scratch.write(names[0], first).write(names[1], second);
            names.iter().for_each(|name| assert_reads_as(&scratch, name, name));
        }
    }
}
