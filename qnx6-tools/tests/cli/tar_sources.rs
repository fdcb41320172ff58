//! `mkfs -d` of tars as other programs write them.

use crate::harness::{Finished, Scratch, has};
use crate::helpers::files::MIB;

/// The sample tree, with a sparse file of many parts and a path too long for a header's name.
fn with_source() -> Scratch {
    let scratch = Scratch::with_tree();
    scratch.resize("tree/sparse", 3 * MIB);
    (1..30).for_each(|part| scratch.patch("tree/sparse", part << 16, b"data"));
    scratch.write(format!("tree/{0}/{0}", "long".repeat(20)), "deep\n");
    scratch
}

#[track_caller]
fn filled_from_tar(scratch: &Scratch) -> Finished {
    let finished = scratch.exits(0, "mkfs -q -d t.tar v.img");
    scratch.qnx6("fsck v.img");
    scratch.qnx6("extract v.img out");
    finished
}

macro_rules! writers {
    ($($test:ident: $line:expr,)*) => {$(
        #[test]
        fn $test() {
            if has($line.split(' ').next().unwrap()) {
                let scratch = with_source();
                scratch.witness($line);
                assert_eq!(filled_from_tar(&scratch).messages(), "");
                scratch.assert_same_tree("tree", "out");
            }
        }
    )*};
}

writers! {
    gnu_sparse: "tar -C tree -Scf t.tar .",
    gnu_with_a_label: "tar -C tree -V label -cf t.tar .",
    gnu_incremental: "tar -C tree --listed-incremental=list -cf t.tar .",
    gnu_ustar: "tar -C tree --format=ustar -cf t.tar .",
    pax_with_a_label: "tar -C tree --format=pax -V label -cf t.tar .",
    pax_with_lists_that_repeat_the_mode: "tar -C tree --acls -cf t.tar .",
    pax_sparse_0_0: "tar -C tree --format=pax --sparse-version=0.0 -Scf t.tar .",
    pax_sparse_0_1: "tar -C tree --format=pax --sparse-version=0.1 -Scf t.tar .",
    pax_sparse_1_0: "tar -C tree --format=pax --sparse-version=1.0 -Scf t.tar .",
    bsdtar: "bsdtar -C tree -cf t.tar .",
    bsdtar_pax: "bsdtar -C tree --format=pax -cf t.tar .",
    busybox: "busybox tar -C tree -cf t.tar .",
    python: "python3 -c \"import tarfile; t = tarfile.open('t.tar', 'w:gz'); t.add('tree', '.'); t.close()\"",
}

#[test]
fn a_gzip_stream_may_be_padded_for_a_pipe() {
    if has("bsdtar") {
        let scratch = with_source();
        let piped = Finished::expect(0, &mut scratch.command("bsdtar", "-C tree -czf - ."));
        assert!(piped.bytes().ends_with(&[0; 16]));
        filled_from_tar(scratch.write("t.tar", piped.bytes()));
        scratch.assert_same_tree("tree", "out");
    }
}

#[test]
fn git_archive() {
    if has("git") {
        let scratch = with_source();
        for line in ["init -q", "add .", "commit -qm .", "archive -o ../t.tar HEAD"] {
            scratch
                .witness(&format!("git -C tree -c user.name=a -c user.email=a@example.org {line}"));
        }
        filled_from_tar(&scratch);
        scratch.assert_same_bytes("tree/sparse", "out/sparse");
        assert_eq!(scratch.text("out/link"), "small\n");
    }
}

#[test]
fn access_lists_are_reported_once() {
    if has("tar setfacl") {
        let scratch = with_source();
        scratch.witness("setfacl -m u:7:r tree/big tree/sparse");
        scratch.witness("tar -C tree --acls -cf t.tar .");
        filled_from_tar(&scratch).said("access control lists, so they are dropped: 2 in all");
        scratch.assert_same_tree("tree", "out");
    }
}

#[test]
fn an_appended_member_replaces_one_of_another_kind() {
    if has("tar") {
        let scratch = Scratch::new();
        scratch.write("old/x", "file").write("new/x/inner", "inner");
        scratch.witness("tar -C old -cf t.tar x");
        scratch.witness("tar -C new -rf t.tar x");
        filled_from_tar(&scratch);
        scratch.assert_same_tree("new", "out");
    }
}
