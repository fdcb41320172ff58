//! Our tars and zips, as other programs read them.

use std::os::unix::fs::MetadataExt;

use crate::harness::{Scratch, has};
use crate::helpers::awkward::AFTER_2038;
use crate::helpers::volumes::sample_with_holes_in_big;
use crate::support::{commit, formatted, options};

const PYTHON_TAR: &str = "python3 -W ignore -c \"import tarfile; \
    tar = tarfile.open('a.tar'); tar.extraction_filter = lambda member, _: member; tar.extractall('got')\"";
const PYTHON_ZIP: &str = "python3 -m zipfile -e a.zip got";

/// Packs `v.img` as `a.tar` or `a.zip`, unpacks that to `got`, and extracts it to `out` as well.
fn unpacked(scratch: Scratch, kind: &str, unpack: &str) -> Option<Scratch> {
    has(unpack.split(' ').next().unwrap()).then(|| {
        scratch.qnx6(&format!("extract --{kind} v.img a.{kind}"));
        scratch.qnx6("extract v.img out");
        scratch.create_dir("got");
        scratch.witness(unpack);
        scratch
    })
}

#[track_caller]
fn assert_reads_our_tar(unpack: &str) {
    let Some(scratch) = unpacked(Scratch::with_awkward_volume(), "tar", unpack) else { return };
    if unpack.starts_with("7z") {
        // It makes a plain file of a FIFO.
        scratch.remove("got/fifo");
        scratch.remove("out/fifo");
    }
    scratch.assert_same_contents("out", "got");
    let readme = scratch.metadata("got/README");
    assert_eq!((readme.mtime(), readme.mode() & 0o777), (AFTER_2038.into(), 0o751));
    assert_eq!(readme.ino(), scratch.metadata("got/hard").ino());
}

/// More regions than a header holds, and a hole at each end.
#[track_caller]
fn assert_reads_our_holes(kind: &str, unpack: &str) {
    let scratch = Scratch::with_raw(&sample_with_holes_in_big((0..40).step_by(2).chain([39])));
    if let Some(scratch) = unpacked(scratch, kind, unpack) {
        scratch.assert_same_bytes("out/big", "got/big");
        scratch.assert_same_bytes("out/dir/inner", "got/dir/inner");
    }
}

macro_rules! tar_readers {
    ($($reader:ident: $unpack:expr,)*) => {$(
        mod $reader {
            #[test]
            fn reads_our_tar() {
                super::assert_reads_our_tar($unpack);
            }

            #[test]
            fn reads_the_holes_in_our_tar() {
                super::assert_reads_our_holes("tar", $unpack);
            }
        }
    )*};
}

tar_readers! {
    gnu_tar: "tar -C got -xf a.tar",
    bsdtar: "bsdtar -C got -xf a.tar",
    python: super::PYTHON_TAR,
    seven_zip: "7z x -ogot a.tar",
}

/// It knows no sparse files.
#[test]
fn busybox_reads_our_tar() {
    assert_reads_our_tar("busybox tar -C got -xf a.tar");
}

#[test]
fn each_reader_gets_every_file_from_our_zip() {
    for unpack in ["unzip -q a.zip -d got", "7z x -ogot a.zip"] {
        println!("{unpack}");
        let Some(scratch) = unpacked(Scratch::with_awkward_volume(), "zip", unpack) else {
            continue;
        };
        scratch.assert_awkward_files_arrived("got");
        let readme = scratch.metadata("got/README");
        assert_eq!((readme.mtime(), readme.mode() & 0o777), (AFTER_2038.into(), 0o751));
        assert_eq!(scratch.path("got/link").read_link().unwrap().as_os_str().len(), 150);
    }
}

#[test]
fn python_gets_every_file_from_our_zip() {
    if let Some(scratch) = unpacked(Scratch::with_awkward_volume(), "zip", PYTHON_ZIP) {
        // It makes a plain file of a link.
        scratch.remove("got/link");
        scratch.assert_awkward_files_arrived("got");
        assert_eq!(scratch.text("got/é"), "/é");
    }
}

#[test]
fn a_zip_spells_out_holes() {
    assert_reads_our_holes("zip", "unzip -q a.zip -d got");
}

#[test]
fn a_zip_is_read_from_a_pipe() {
    if has("bsdtar") {
        let scratch = Scratch::with_demo();
        let zip = scratch.exits(0, "extract --zip v.img -");
        assert_eq!(scratch.witness_fed("bsdtar -xOf - etc/version", zip.bytes()), "demo 1.0\n");
    }
}

#[test]
fn no_name_in_a_zip_leads_elsewhere_on_windows() {
    let scratch = Scratch::with_awkward_volume();
    scratch
        .exits(0, "extract --zip --manifest m.json v.img a.zip")
        .said("changed to")
        .said("only in case");
    for entry in scratch.manifest_entries("m.json").values() {
        let path = entry["output_path"].as_str().filter(|_| entry.get("output_path_hex").is_none());
        assert!(path.is_none_or(|path| !path.contains('\\') && !path.starts_with("C:")), "{entry}");
    }
}

#[test]
fn holes_past_the_limit_leave_a_file_out_of_a_zip() {
    Scratch::with_sparse_volume().exits(3, "extract --zip v.img a.zip").said("--max-zeros");
}

#[test]
fn a_zip_holds_more_entries_than_16_bits_count() {
    if !has("python3") {
        return;
    }
    let device = formatted(&options(4096).inodes(256), 8 << 20);
    commit(&device, |change| {
        (0..66).try_for_each(|dir| {
            change.create_dir(format!("/{dir}"))?;
            change.symlink("x", format!("/{dir}/0"))?;
            (1..1000).try_for_each(|n| change.hard_link(format!("/{dir}/0"), format!("/{dir}/{n}")))
        })
    })
    .unwrap();
    let scratch = Scratch::new();
    scratch.write("v.img", &device.to_vec()).qnx6("extract --zip v.img a.zip");
    let count = "python3 -c \"import zipfile; print(len(zipfile.ZipFile('a.zip').namelist()))\"";
    assert_eq!(scratch.witness(count), "66067\n");
}
