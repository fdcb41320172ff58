//! Images in compressed streams, archives and pipes, as the real tools make them.

use crate::harness::{BINARY, Finished, Scratch, fixture, has};

const TOOLS: &str = "sh gzip pigz xz zstd bzip2 zip 7z tar split";

/// Each script packs `v.img`. Then come the file to open, and the containers that it has.
const VARIANTS: [(&str, &str, &str); 27] = [
    ("gzip -c v.img >a", "a", "gzip"),
    ("pigz -b 32 -c v.img >a; head -c 999 /dev/zero >>a", "a", "gzip"),
    ("split -b 300001 --filter=gzip v.img >a", "a", "gzip"),
    ("xz -0 -c v.img >a", "a", "xz"),
    ("split -b 700001 --filter='xz -0 -C sha256 --block-size=99999' v.img >a", "a", "xz"),
    ("zstd -qc v.img >a", "a", "zstd"),
    ("split -b 700001 --filter=zstd v.img >a", "a", "zstd"),
    ("split -b 700001 --filter=bzip2 v.img >a", "a", "bzip2"),
    ("zip -q a.zip notes v.img", "a.zip", "zip"),
    ("zip -q0 -fz a.zip v.img", "a.zip", "zip"),
    ("zip -q - - <v.img | cat >a", "a", "zip"),
    ("7z a -mm=Deflate64 -mx1 a.zip notes v.img", "a.zip", "zip"),
    ("zip -q -s 200k a.zip v.img", "a.zip", "zip"),
    ("zip -q0 -s 200k a.zip v.img", "a.z01", "zip"),
    ("7z a -mx1 a.7z notes v.img", "a.7z", "7z"),
    ("7z a -mx1 -v200k a.7z v.img", "a.7z.001", "split 7z"),
    ("7z a -mx1 -v200k a.zip v.img", "a.zip.002", "split zip"),
    ("tar -czf a notes v.img", "a", "gzip tar"),
    ("cp --sparse=always v.img s; tar -Scf a s", "a", "tar"),
    ("cp --sparse=always v.img s; tar --format=pax --zstd -Scf a s", "a", "zstd tar"),
    ("tar -cz v.img | split -d -a1 -b 200000 - a.tar.gz.", "a.tar.gz.0", "split gzip tar"),
    ("tar -cz v.img | split -d -a1 -b 200000 - a.tar.gz.", "a.tar.gz.1", "split gzip tar"),
    ("xz -0 -c v.img >x; split -n 3 x a.xz.", "a.xz.aa", "split xz"),
    ("gzip -c v.img >g; zip -q z.zip g; tar -cJf a z.zip", "a", "xz tar zip gzip"),
    ("mkdir d; split -d -a3 -b 1M v.img d/d.; zip -qr a.zip d notes", "a.zip", "zip split"),
    ("gzip -k v.img; tar -cf a notes v.img.gz", "a", "tar gzip"),
    (
        "gzip -c v.img | gzip | gzip | gzip | gzip | gzip | gzip | gzip >a",
        "a",
        "gzip gzip gzip gzip gzip gzip gzip gzip",
    ),
];

/// Text that compresses a little, so that a stream of it spans several restart points.
fn text(len: usize) -> Vec<u8> {
    let states = std::iter::successors(Some(1u32), |state| {
        Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223))
    });
    states.map(|state| b'a' + (state >> 28) as u8).take(len).collect()
}

/// A scratch folder with `v.img`, which holds `/big`, and `notes`, which is no image.
fn with_volume() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .write("tree/big", &text(1_200_000))
        .write("tree/a", "early")
        .write("notes", &text(5000));
    scratch.qnx6("mkfs -q --size 3M -d tree v.img");
    scratch
}

fn packed(original: &Scratch, script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("v.img", &original.read("v.img")).write("notes", &original.read("notes"));
    scratch.witness_fed("sh -e", script);
    scratch
}

#[track_caller]
fn assert_is_the_volume(scratch: &Scratch, name: &str, containers: &str) {
    let verified = scratch.exits(0, &format!("verify --json {name}")).json();
    let expected = scratch.exits(0, "verify --json v.img").json();
    assert_eq!(verified["sha256"], expected["sha256"], "{containers}");
    let containers: Vec<&str> = containers.split(' ').collect();
    assert_eq!(verified["image"]["containers"], serde_json::json!(containers));
    assert!(scratch.exits(0, &format!("cat {name} /big")).bytes() == text(1_200_000));
}

#[test]
fn every_packing_gives_every_byte() {
    if has(TOOLS) {
        let original = with_volume();
        for (script, name, containers) in VARIANTS {
            println!("{script}");
            assert_is_the_volume(&packed(&original, script), name, containers);
        }
    }
}

#[test]
fn a_cut_or_a_changed_byte_is_never_success() {
    if !has(TOOLS) {
        return;
    }
    let original = with_volume();
    // A tar has no checksum of its content.
    for (script, name, _) in VARIANTS.into_iter().filter(|variant| variant.2 != "tar") {
        let scratch = packed(&original, script);
        let whole = scratch.read(name);
        let mut changed = whole.clone();
        changed[whole.len() / 2] ^= 0x10;
        let padding = if script.contains("/dev/zero") { 999 } else { 0 };
        // GNU tar pads its output to 10 KiB.
        let padding = if script.contains("tar -cf") { 10240 } else { padding };
        for damaged in
            [&changed[..], &whole[..whole.len() / 2], &whole[..whole.len() - padding - 1]]
        {
            let output =
                scratch.write(name, damaged).command(BINARY, &format!("ls {name}")).output();
            let status = output.unwrap().status.code();
            assert!(matches!(status, Some(1 | 3)), "{script}: {} bytes: {status:?}", damaged.len());
        }
    }
}

#[test]
fn a_cut_stream_gives_what_lies_before_the_cut() {
    if has(TOOLS) {
        let original = with_volume();
        for script in [
            "gzip -c v.img",
            "xz -0 -c v.img",
            "zstd -c v.img",
            "bzip2 -1 -c v.img",
            "zip -q - notes v.img | cat",
            "zip -q z.zip notes v.img; cat z.zip",
            "tar -cz v.img",
        ] {
            let scratch = packed(&original, &format!("({script}) >whole; head -c 400000 whole >a"));
            assert_eq!(scratch.exits(3, "cat a /a").said("cut short").text(), "early", "{script}");
        }
    }
}

#[test]
fn a_wrong_checksum_in_any_member_is_reported() {
    if has(TOOLS) {
        let scratch = packed(&with_volume(), "zip -q0 a.zip notes v.img");
        let mut zip = scratch.read("a.zip");
        zip[1000] ^= 1;
        scratch.write("a.zip", &zip).exits(3, "verify a.zip").said("\"notes\"").said("checksum");
    }
}

#[test]
fn containers_find_their_other_files_in_an_archive() {
    if has(TOOLS) && has("ewfacquire qemu-img") {
        let original = with_volume();
        for (script, containers) in [
            ("ewfacquire -q -u -c none -S 1M -t d/e v.img", "zip ewf"),
            ("qemu-img convert -O vmdk -o subformat=twoGbMaxExtentFlat v.img d/k.vmdk", "zip vmdk"),
            (
                "qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse v.img d/k.vmdk",
                "zip vmdk",
            ),
            ("cp v.img d/base; qemu-img create -f qcow2 -F raw -b base d/top", "zip qcow2"),
        ] {
            let scratch = packed(&original, &format!("mkdir d; {script}; zip -qr a.zip d notes"));
            assert_is_the_volume(&scratch, "a.zip", containers);
        }
    }
}

/// `a.zip` has a bare volume, and in a directory a disk with two.
fn with_several_images() -> Scratch {
    let scratch = Scratch::with_demo();
    let volume = fixture("demo.img");
    let mut disk = vec![0; 512];
    disk[450..462].copy_from_slice(&[0xB1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0]);
    disk[466..478].copy_from_slice(&[0xB1, 0, 0, 0, 1, 1, 0, 0, 0, 1, 0, 0]);
    disk[510..].copy_from_slice(&[0x55, 0xAA]);
    scratch.write("d/disk.img", &[disk, volume.clone(), volume].concat()).write("notes", "text");
    scratch.witness("zip -qr a.zip v.img notes d");
    scratch
}

#[test]
fn each_of_several_images_is_a_folder() {
    if !has("zip") {
        return;
    }
    let scratch = with_several_images();
    let version = scratch.qnx6("cat v.img /etc/version");
    scratch.qnx6("extract --manifest m.json a.zip out");
    for folder in ["v.img", "d/disk.img/p1", "d/disk.img/p2"] {
        assert_eq!(scratch.read(format!("out/{folder}/etc/version")), version.as_bytes());
        assert_eq!(scratch.qnx6(&format!("cat a.zip {folder}/etc/version")), version);
    }
    let manifest: serde_json::Value = serde_json::from_slice(&scratch.read("m.json")).unwrap();
    assert_eq!(manifest["image"]["members"][0]["member"], "d/disk.img");
    assert_eq!(scratch.qnx6("ls a.zip"), "d/disk.img/p1\nd/disk.img/p2\nv.img\n");
    assert_eq!(scratch.qnx6("ls a.zip d/disk.img"), "d/disk.img/p1\nd/disk.img/p2\n");
    assert_eq!(scratch.qnx6("ls --member v.img a.zip"), scratch.qnx6("ls v.img"));
    assert_eq!(scratch.qnx6("ls --member disk.img -P 2 a.zip"), scratch.qnx6("ls v.img"));
    scratch.exits(1, "ls --member other a.zip").said("d/disk.img");
    scratch.exits(1, "ls --member other v.img").said("no archive");
    for command in ["ls -P 1 a.zip", "dump a.zip", "unallocated --all a.zip free"] {
        scratch.exits(2, command).said("--member v.img");
    }
    scratch.exits(0, "scan a.zip").printed("d/disk.img").printed("v.img");
    scratch.exits(0, "verify a.zip").printed(&scratch.qnx6("verify v.img"));
    scratch.qnx6("fsck --all a.zip");
    scratch.qnx6("recover --all a.zip recovered");
    scratch.qnx6("report a.zip page.html");
    assert!(String::from_utf8_lossy(&scratch.read("page.html")).contains("disk.img"));
}

#[test]
#[cfg(all(target_os = "linux", feature = "mount"))]
fn several_images_are_mounted_as_folders() {
    if has("zip fuse") {
        let scratch = with_several_images();
        scratch.qnx6("mount a.zip mnt");
        assert_eq!(
            scratch.witness("ls mnt mnt/d/disk.img"),
            "mnt:\nd\nv.img\n\nmnt/d/disk.img:\np1\np2\n"
        );
        assert_eq!(
            scratch.read("mnt/d/disk.img/p2/etc/version"),
            scratch.read("mnt/v.img/etc/version")
        );
    }
}

#[test]
fn a_plain_tar_keeps_its_offsets() {
    if has("sh tar") {
        let scratch = Scratch::with_demo();
        scratch.write("w.img", &fixture("mmi.img")).witness("tar -cf a.tar v.img w.img");
        assert_eq!(scratch.qnx6("ls a.tar"), "512\n132096\n");
        assert_eq!(scratch.qnx6("ls --offset 512 a.tar"), scratch.qnx6("ls v.img"));
        assert_eq!(scratch.qnx6("ls --member w.img a.tar"), scratch.qnx6("ls w.img"));
    }
}

#[test]
fn numbered_streams_that_are_whole_are_not_joined() {
    if has(TOOLS) {
        let script = "gzip -c v.img >a.0; cp a.0 a.1; cp a.0 b.0; cp v.img b.1";
        let scratch = packed(&with_volume(), script);
        for name in ["a.0", "a.1", "b.0"] {
            assert_is_the_volume(&scratch, name, "gzip");
        }
    }
}

#[test]
fn what_is_not_read_is_refused_by_name() {
    if has(TOOLS) {
        let original = with_volume();
        for (script, words) in [
            ("zip -q -P secret a.zip v.img; mv a.zip a", "encrypted"),
            ("7z a -mx1 -psecret a. v.img", "encrypted"),
            ("7z a -mx1 -psecret -mhe a. v.img", "encrypted"),
            ("xz --lzma2=dict=192M,mf=hc3,mode=fast <notes >a", "128 MiB"),
            ("cat notes | zstd --long=28 >a", "128 MiB"),
            ("cp notes a; for n in 1 2 3 4 5 6 7 8 9; do gzip a; mv a.gz a; done", "more than 8"),
            ("cp notes other; zip -q a.zip notes other; mv a.zip a", "no member"),
        ] {
            packed(&original, script).exits(1, "ls a").said(words);
        }
        packed(&original, "gzip v.img").refuses(1, "v.img.gz", "mkdir v.img.gz /d").said("gzip");
    }
}

#[test]
fn standard_input_is_an_image_a_file_or_a_tar() {
    let scratch = Scratch::with_demo();
    let fed = |status, arguments: &str, input: &[u8]| {
        Finished::expect(status, scratch.command(BINARY, arguments).write_stdin(input))
    };
    let (image, listing) = (scratch.read("v.img"), scratch.qnx6("ls -R v.img"));
    assert_eq!(fed(0, "ls -R -", &image).text(), listing);
    fed(1, "ls -", b"").said("empty");
    fed(1, "diff - -", &image).said("only once");

    let tar = scratch.exits(0, "extract --tar v.img -");
    fed(0, "mkfs -q -d - new.img", tar.bytes());
    assert_eq!(scratch.qnx6("ls -R new.img"), listing);
    fed(1, "mkfs -q -d - cut.img", &tar.bytes()[..2048]);
    assert!(!scratch.exists("cut.img"));

    fed(0, "put v.img - /piped", &text(5000));
    assert!(scratch.exits(0, "cat v.img /piped").bytes() == text(5000));
    fed(2, "put v.img - /etc", b"text").said("must name a file");
}

#[test]
fn the_temporary_file_is_in_tmpdir_and_leaves_nothing() {
    let scratch = Scratch::with_demo();
    let list = |status| {
        let mut command = scratch.command(BINARY, "ls -");
        Finished::expect(
            status,
            command.env("TMPDIR", scratch.path("tmp")).write_stdin(fixture("demo.img")),
        )
    };
    list(1).said("temporary file");
    std::fs::create_dir(scratch.path("tmp")).unwrap();
    list(0);
    assert_eq!(scratch.path("tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn no_output_replaces_a_piece_or_standard_input() {
    if !has(TOOLS) {
        return;
    }
    let original = with_volume();
    for (script, name, piece) in [
        ("xz -0 -c v.img >x; split -n 3 x a.xz.", "a.xz.aa", "a.xz.ab"),
        ("7z a -mx1 -v200k a.7z v.img", "a.7z.001", "a.7z.002"),
    ] {
        packed(&original, script).refuses(
            1,
            piece,
            &format!("extract --tar --force {name} {piece}"),
        );
    }
    packed(&original, "zip -q -s 200k a.zip v.img").refuses(1, "a.zip", "mkfs a.zip").said("zip");
    let before = original.read("v.img");
    let script = format!("! '{BINARY}' extract --tar --force - v.img <v.img");
    original.witness_fed("sh -e", script);
    assert!(original.read("v.img") == before);
}

#[test]
fn fsck_does_not_call_a_volume_clean_whose_stream_has_a_wrong_checksum() {
    if !has(TOOLS) {
        return;
    }
    let scratch = packed(&with_volume(), "gzip -c v.img >a");
    let mut stream = scratch.read("a");
    let checksum = stream.len() - 8;
    stream[checksum] ^= 1;
    scratch.write("a", &stream).exits(4, "fsck -n a").printed("damaged");
}

#[test]
fn a_lost_image_beside_a_sound_one_is_reported() {
    if !has(TOOLS) {
        return;
    }
    let original = with_volume();
    for script in [
        "tail -c +12289 v.img | head -c 16K >dead.img; zip -q a.zip v.img dead.img",
        "cp notes w.7z.002; zip -q a.zip v.img w.7z.002",
    ] {
        packed(&original, script).exits(3, "ls a.zip").said("its member");
    }
}

#[test]
fn a_plain_tar_names_the_images_that_its_search_does_not_show() {
    if !has(TOOLS) {
        return;
    }
    let scratch = packed(&with_volume(), "gzip -k v.img; tar -cf a v.img v.img.gz");
    assert_eq!(scratch.exits(0, "cat a /a").said("v.img.gz").text(), "early");
}

#[test]
fn a_long_hole_after_a_gzip_stream_is_not_read() {
    if has(TOOLS) {
        let script = "gzip v.img; truncate -s 1T v.img.gz; tar -Scf a v.img.gz";
        assert_eq!(packed(&with_volume(), script).qnx6("cat a /a"), "early");
    }
}
