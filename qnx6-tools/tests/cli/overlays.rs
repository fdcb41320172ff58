//! The base of an overlay is never written.

use crate::harness::{Scratch, has};

const BASE_UUID: &str = "01020304-0506-4708-890a-0b0c0d0e0f10";
const NO_UUID: &str = "00000000-0000-0000-0000-000000000000";

#[test]
fn the_base_of_a_qcow2_overlay_is_refused_until_the_overlay_is_gone() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.qnx6("mkdir --undo new.undo v.img /new");
    scratch.witness("qemu-img create -q -f qcow2 -F raw -b v.img overlay");
    for command in [
        "mkdir v.img /other",
        "resize --size 1M v.img",
        "mkfs --force v.img",
        "undo v.img new.undo",
    ] {
        scratch.refuses(1, "v.img", command).said("the parent of \"overlay\"");
    }
    scratch.write("copy.img", &scratch.read("v.img")).qnx6("mkdir copy.img /other");
    scratch.remove("overlay");
    scratch.qnx6("mkdir v.img /other");
}

/// A descriptor as VirtualBox writes it: only a UUID links a snapshot to its parent.
fn descriptor(extent: &str, uuid: &str, parent: &str) -> String {
    format!(
        "# Disk DescriptorFile\nCID=1\nparentCID=ffffffff\nRW 256 {extent}\nddb.uuid.image=\"{uuid}\"\nddb.uuid.parent=\"{parent}\"\n"
    )
}

fn with_virtualbox_base() -> Scratch {
    let scratch = Scratch::with_demo();
    scratch.write("base.vmdk", &descriptor("FLAT \"v.img\" 0", BASE_UUID, NO_UUID));
    scratch.qnx6("mkdir base.vmdk /new");
    scratch
}

#[track_caller]
fn assert_base_is_refused(scratch: &Scratch) {
    for base in ["base.vmdk", "v.img"] {
        scratch
            .refuses(1, "v.img", &format!("mkdir {base} /other"))
            .said("the parent of \"snapshot.");
    }
}

#[test]
fn the_base_of_a_virtualbox_snapshot_is_refused() {
    if !has("qemu-img") {
        return;
    }
    let scratch = with_virtualbox_base();
    scratch
        .witness("qemu-img create -q -f vmdk -o subformat=twoGbMaxExtentSparse snapshot.vmdk 128K");
    let own_uuid = "ffffffff-0506-4708-890a-0b0c0d0e0f10";
    scratch
        .write("snapshot.vmdk", &descriptor("SPARSE \"snapshot-s001.vmdk\"", own_uuid, BASE_UUID));
    assert_base_is_refused(&scratch);
    assert_eq!(scratch.qnx6("cat snapshot.vmdk /etc/version"), "demo 1.0\n");
}

#[test]
fn the_base_of_a_vdi_snapshot_is_refused() {
    if has("qemu-img") {
        let scratch = with_virtualbox_base();
        scratch.witness("qemu-img create -q -f vdi snapshot.vdi 128K");
        scratch.qnx6("mkdir base.vmdk /unrelated");
        scratch.patch(
            "snapshot.vdi",
            424,
            &[4, 3, 2, 1, 6, 5, 8, 0x47, 0x89, 10, 11, 12, 13, 14, 15, 16],
        );
        assert_base_is_refused(&scratch);
    }
}
