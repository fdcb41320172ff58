//! Has `strace` fail each read of the image in turn under the writing commands.

use crate::harness::{BINARY, Scratch, fixture, has, output_of};

/// The command must give the image that it gives when nothing fails, or fail and write nothing.
#[track_caller]
fn assert_right_or_refused(scratch: &Scratch, arguments: &str) {
    let before = scratch.read("v.img");
    let run = |injection: &str| {
        scratch.write("v.img", &before);
        let _ = std::fs::remove_file(scratch.path("new.undo"));
        let traced =
            format!("-f -qq -o trace -P v.img -e trace=pread64 {injection} {BINARY} {arguments}");
        let output =
            output_of(scratch.command("strace", &traced).env("SOURCE_DATE_EPOCH", "1700000000"));
        (output.status.code(), scratch.read("v.img"))
    };
    let (status, right) = run("");
    assert!(status == Some(0) && right != before, "{arguments}");
    let reads = scratch.text("trace").matches("pread64(").count();
    assert!(reads > 0);
    for victim in 1..=reads {
        let (status, after) = run(&format!("-e inject=pread64:error=EIO:when={victim}"));
        let expected = if status == Some(0) { &right } else { &before };
        assert!(after == *expected, "`{arguments}`, read {victim}: status {status:?}");
    }
    scratch.write("v.img", &before);
}

/// The demo volume, with its newer superblock in the second slot.
fn second_is_newer() -> Scratch {
    let mut image = fixture("demo.img");
    let volume = qnx6_core::Volume::from_device(image.clone()).unwrap();
    let (start, end) = image.split_at_mut(volume.superblocks().second().offset() as usize);
    start[0x2000..0x2200].swap_with_slice(&mut end[..512]);
    let scratch = Scratch::new();
    scratch.write("v.img", &image);
    scratch
}

#[test]
fn edits() {
    if has("strace") {
        let scratch = second_is_newer();
        scratch.write("note", "text").write(
            "script",
            "put note /etc\nmkdir -p /a/b\nmv /etc/note /a\nln /a/note /a/b\nchmod -R 700 /a\nchown 1:1 /a\nrm -f /etc/version\n",
        );
        assert_right_or_refused(&scratch, "batch v.img script");
        assert_right_or_refused(&scratch, "rm -rf --undo new.undo v.img /etc");
    }
}

#[test]
fn resize() {
    if has("strace") {
        assert_right_or_refused(&second_is_newer(), "resize --size 256K v.img");
    }
}

#[test]
fn trim_rollback_and_undo() {
    if has("strace") {
        let scratch = second_is_newer();
        assert_right_or_refused(&scratch, "trim v.img");
        assert_right_or_refused(&scratch, "rollback v.img");
        scratch.qnx6("rm -r --undo old.undo v.img /etc");
        assert_right_or_refused(&scratch, "undo v.img old.undo");
    }
}

#[test]
fn mkfs() {
    if has("strace sfdisk") {
        let scratch = Scratch::new();
        scratch.write("v.img", &vec![0; 512 << 10]).write("tree/note", "text");
        scratch.witness_fed("sfdisk -q v.img", "8,400\n408,400\n");
        scratch.qnx6("mkfs -P 1 -b 512 v.img");
        for force in ["", "--force"] {
            assert_right_or_refused(
                &scratch,
                &format!("mkfs {force} -P 2 -b 512 -v two -d tree v.img"),
            );
        }
    }
}
