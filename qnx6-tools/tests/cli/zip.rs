//! Names and hard links in a zip, and the manifest of an extraction.

use crate::harness::{Scratch, has};
use crate::support::raw::Raw;
use crate::support::{commit, formatted, options, pattern};

fn volume(
    edit: impl FnOnce(&mut qnx6_core::write::Transaction<'_>) -> qnx6_core::Result<()>,
) -> Raw {
    let device = formatted(&options(1024).inodes(64), 2 << 20);
    commit(&device, edit).unwrap();
    Raw::new(device.to_vec())
}

#[test]
fn folders_that_differ_only_in_case_get_a_warning() {
    let raw = volume(|change| {
        ["/Etc", "/etc"].into_iter().try_for_each(|dir| {
            change.create_dir(dir)?;
            change.write(format!("{dir}/conf"), dir)
        })
    });
    Scratch::with_raw(&raw).exits(0, "extract --zip v.img a.zip").said("only in case").said("/Etc");
}

#[test]
fn a_name_that_is_not_utf8_stays_in_its_folder() {
    if !has("python3") {
        return;
    }
    let mut raw = volume(|change| {
        change.create_dir("/é")?;
        change.write("/é/good", "good")?;
        change.write("/é/odd", "odd")
    });
    raw.rename("/é/odd", b"M\xe4rz");
    let scratch = Scratch::with_raw(&raw);
    scratch.exits(0, "extract --zip v.img a.zip").said("changed to");
    scratch.witness("python3 -m zipfile -e a.zip got");
    assert_eq!(scratch.names("got"), [".boot", "é"]);
    assert_eq!(scratch.names("got/é").len(), 2);
}

#[test]
fn a_file_with_several_names_is_read_once_and_arrives_under_each() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU64, Ordering};

    use qnx6_core::host::{ExtractOptions, Notice};

    const LEN: usize = 300_000;
    let raw = volume(|change| {
        change.write("/a0", pattern(1, LEN))?;
        change.write("/b0", pattern(2, LEN))?;
        (1..4).try_for_each(|n| {
            change.hard_link("/a0", format!("/a{n}"))?;
            change.hard_link("/b0", format!("/b{n}"))
        })
    });
    let read = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&read);
    let mut extractor = ExtractOptions::new().to_zip(std::io::sink(), move |notice| {
        if let Notice::Progress(bytes) = notice {
            counter.fetch_add(bytes, Ordering::Relaxed);
        }
    });
    extractor.add(&raw.volume(), None, &["/"]).unwrap();
    extractor.finish().unwrap();
    assert_eq!(read.load(Ordering::Relaxed), 2 * LEN as u64);

    if has("unzip sha256sum") {
        let scratch = Scratch::with_raw(&raw);
        scratch.qnx6("extract --zip --checksums sums v.img a.zip");
        scratch.witness("unzip -q a.zip");
        assert_eq!(scratch.witness("sha256sum -c sums").lines().count(), 8);
        assert!(scratch.read("a3") == pattern(1, LEN) && scratch.read("b3") == pattern(2, LEN));
    }
}

#[test]
fn the_manifest_says_how_many_problems_it_leaves_out() {
    // A zip changes each name that has a backslash, and reports that.
    let raw = volume(|change| {
        change.symlink("x", "/link")?;
        (0..10_007).try_for_each(|n| change.hard_link("/link", format!("/\\{n}")))
    });
    let scratch = Scratch::with_raw(&raw);
    scratch.qnx6("extract --zip --manifest m.json v.img a.zip");
    let volume = &scratch.json("m.json")["volumes"][0];
    assert_eq!(volume["problems"].as_array().unwrap().len(), 10_000);
    // One more says that hard links became copies.
    assert_eq!(volume["omitted_problems"], 8);
}
