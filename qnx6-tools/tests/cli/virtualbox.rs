//! Snapshots that only a UUID links to their parent, as VirtualBox writes them.

use crate::harness::{Scratch, has};
use crate::support::pattern;

const NO_UUID: &str = "00000000-0000-0000-0000-000000000000";
const PARENT_UUID: &str = "0badcafe-1111-4222-8333-444444444444";
const CHILD_UUID: &str = "55555555-6666-4777-8888-999999999999";

/// Replaces the descriptor that a sparse file holds from its second sector on.
fn describe(scratch: &Scratch, name: &str, uuid: &str, parent_uuid: &str) {
    let mut text = format!(
        "# Disk DescriptorFile\nversion=1\nCID=1234\nparentCID=ffffffff\n\
        createType=\"monolithicSparse\"\nRW 2048 SPARSE \"{name}\"\n\
        ddb.uuid.image=\"{uuid}\"\nddb.uuid.parent=\"{parent_uuid}\"\n"
    )
    .into_bytes();
    text.resize(2048, 0);
    scratch.patch(name, 512, &text);
}

#[test]
fn a_snapshot_is_read_through_the_one_parent_that_has_its_uuid() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("tree/old", &pattern(1, 400_000)).qnx6("mkfs -q --size 1M -d tree v.img");
    scratch.witness("qemu-img convert -f raw -O vmdk v.img base.vmdk");
    scratch.qnx6("mkdir v.img new");
    // Zeros get no grain, so the snapshot lacks the middle of the file.
    scratch.wipe("v.img", 256, 512);
    scratch.witness("qemu-img convert -f raw -O vmdk v.img top.vmdk");
    describe(&scratch, "base.vmdk", PARENT_UUID, NO_UUID);
    describe(&scratch, "top.vmdk", CHILD_UUID, &PARENT_UUID.to_uppercase());

    scratch.exits(0, "ls top.vmdk").printed("new");
    assert!(scratch.exits(0, "cat top.vmdk old").bytes() == pattern(1, 400_000));
    scratch.write("copy.vmdk", &scratch.read("base.vmdk"));
    scratch.exits(1, "cat top.vmdk old").said("both");
    ["base.vmdk", "copy.vmdk"].into_iter().for_each(|name| scratch.remove(name));
    scratch.exits(1, "cat top.vmdk old").said("parent is missing");
}
