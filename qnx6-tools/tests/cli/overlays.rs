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

/// `v.img` is the base of `overlay`, and `other.img` is a copy of it.
fn with_overlay() -> Scratch {
    let scratch = Scratch::with_demo();
    scratch.write("other.img", &scratch.read("v.img"));
    scratch.witness("qemu-img create -q -f qcow2 -F raw -b v.img overlay");
    scratch
}

#[cfg(target_os = "linux")]
#[test]
fn a_base_is_refused_through_a_loop_device() {
    if has("qemu-img root loop") {
        let scratch = with_overlay();
        let device = scratch.attach_loop("v.img");
        let stacked = scratch.attach_loop(&device.path);
        for path in [&device.path, &stacked.path] {
            for command in [format!("mkdir {path} /new"), format!("mkfs --force {path}")] {
                scratch.refuses(1, "v.img", &command).said("the parent of \"overlay\"");
            }
        }
        scratch.remove("overlay");
        scratch.qnx6(&format!("mkdir {} /new", stacked.path));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_segment_of_a_split_image_is_refused_through_a_loop_device() {
    if has("root loop") {
        let scratch = Scratch::with_demo();
        scratch.witness("split -d -a 3 -b 64K v.img part.");
        let device = scratch.attach_loop("part.001");
        scratch.refuses(1, "part.001", &format!("mkfs {}", device.path)).said("split image");
    }
}

#[cfg(unix)]
#[test]
fn a_base_is_refused_through_hard_and_symbolic_links() {
    if has("qemu-img") {
        let scratch = with_overlay();
        scratch.witness("ln v.img hard.img");
        scratch.refuses(1, "v.img", "mkdir hard.img /new").said("the parent of");
        scratch.create_dir("vm");
        scratch.symlink("../other.img", "vm/link.img");
        scratch.witness("qemu-img create -q -f qcow2 -F raw -b link.img vm/overlay");
        scratch.refuses(1, "other.img", "mkdir vm/link.img /new").said("the parent of");
    }
}

/// Commands that would replace `v.img` with an output.
const REPLACING: [&str; 5] = [
    "extract --force --tar other.img v.img",
    "extract --force --zip other.img v.img",
    "extract --force --manifest v.img other.img out",
    "unallocated --force other.img v.img",
    "report --force other.img v.img",
];

#[track_caller]
fn assert_is_not_replaced(scratch: &Scratch, cause: &str) {
    for command in REPLACING {
        scratch.refuses(1, "v.img", command).said(cause);
    }
    scratch.write("tree/v.img", "new").qnx6("mkfs -q --size 1M -d tree holder.img");
    scratch.refuses(1, "v.img", "extract --force holder.img .").said("v.img");
}

#[test]
fn no_output_replaces_a_base() {
    if has("qemu-img") {
        let scratch = with_overlay();
        assert_is_not_replaced(&scratch, "the parent of \"overlay\"");
        scratch.remove("overlay");
        scratch.qnx6(REPLACING[0]);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn no_output_replaces_an_image_that_qemu_holds() {
    if has("qemu-img qemu-io") {
        let scratch = with_overlay();
        scratch.remove("overlay");
        let mut holder = scratch.process("qemu-io", "-f raw v.img");
        let mut holder = crate::helpers::running::Running::start(
            holder.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::piped()),
        );
        // It prints its prompt once the image is open.
        holder.read_one_byte();
        assert_is_not_replaced(&scratch, "QEMU");
    }
}
