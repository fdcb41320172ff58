//! How an overlay finds a parent that it names by a path, and a VMDK its extents.

use qnx6_core::disk::{DiskOptions, Opener};

use crate::container_variants::assert_reads_as;
use crate::harness::{Scratch, fixture, has};
use crate::helpers::files::quoted;

fn overlay(scratch: &Scratch, name: &str, format: &str, parent: &str) {
    scratch.witness(&format!("qemu-img create -f qcow2 -u -F {format} -b {parent} {name} 128K"));
}

#[test]
fn an_absolute_or_windows_path_is_looked_for_beside_the_overlay() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    for path in ["/home/them/v.img", r"'C:\VMs\v.img'", r"'..\v.img'", r"'\\server\share\v.img'"] {
        overlay(&scratch, "top", "raw", path);
        assert_reads_as(&scratch, "top", "v.img");
    }
}

#[test]
fn a_parent_elsewhere_is_opened_only_if_it_is_named() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.create_dir("vm");
    for path in ["../v.img", &quoted(&scratch.path("v.img")), "renamed.img"] {
        overlay(&scratch, "vm/top", "raw", path);
        scratch.exits(1, "ls vm/top").said("--parent FILE");
        assert_eq!(scratch.qnx6("cat --parent v.img vm/top /etc/version"), "demo 1.0\n");
    }
    for command in ["scan", "verify", "fsck", "diff v.img"] {
        let flag = if command.starts_with("diff") { "--other-parent" } else { "--parent" };
        scratch.qnx6(&format!("{command} vm/top {flag} v.img"));
    }
    let opener = Opener::new(DiskOptions::new()).parent(scratch.path("v.img"));
    assert_eq!(opener.open(scratch.path("vm/top")).unwrap().size(), 128 << 10);
}

#[test]
fn a_named_parent_is_preferred_to_the_one_beside_and_must_be_needed() {
    if has("qemu-img") {
        let scratch = Scratch::with_demo();
        scratch.write("vm/v.img", &[0; 512]);
        overlay(&scratch, "vm/top", "raw", "/old/v.img");
        scratch.exits(0, "ls --parent v.img vm/top").printed("etc");
        scratch.write("other.img", &fixture("demo.img"));
        scratch.exits(1, "ls --parent other.img v.img").said("no overlay in its chain needs it");
        scratch.exits(1, "ls --parent absent vm/top").said("the parent absent");
    }
}

#[test]
fn a_chain_passes_through_several_folders_under_one_name() {
    if has("qemu-img") {
        let scratch = Scratch::new();
        ["a", "b", "c"].into_iter().for_each(|folder| scratch.create_dir(folder));
        scratch.write("c/v.img", &fixture("demo.img"));
        overlay(&scratch, "c/disk", "raw", "v.img");
        overlay(&scratch, "b/disk", "qcow2", "/c/disk");
        overlay(&scratch, "a/disk", "qcow2", "/b/disk");
        scratch.exits(1, "ls --parent b/disk a/disk").said("--parent FILE");
        scratch.exits(0, "ls --parent b/disk --parent c/disk a/disk").printed("etc");
        scratch.exits(1, "ls --parent a/disk a/disk").said("--parent FILE");
    }
}

#[test]
fn a_virtualbox_snapshot_in_its_own_folder_takes_only_the_parent_with_its_uuid() {
    if has("qemu-img") {
        let scratch = Scratch::with_demo();
        scratch.create_dir("Snapshots");
        scratch.witness("qemu-img convert -f raw -O vdi v.img base.vdi");
        scratch.witness("qemu-img convert -f raw -O vdi v.img other.vdi");
        scratch.witness("qemu-img create -f vdi Snapshots/top.vdi 128K");
        scratch.patch("Snapshots/top.vdi", 76, &[4]);
        scratch.patch("Snapshots/top.vdi", 424, &scratch.read("base.vdi")[392..424]);
        scratch.exits(0, "ls --parent base.vdi Snapshots/top.vdi").printed("etc");
        scratch.exits(1, "ls --parent other.vdi Snapshots/top.vdi").said("the UUID differs");
        scratch.exits(1, "ls --parent v.img Snapshots/top.vdi").said("parent is missing");
    }
}

#[test]
fn a_vmdk_child_with_a_windows_path_and_encoding_finds_its_parent() {
    if has("qemu-img") {
        let scratch = Scratch::with_demo();
        scratch.write("é.vmdk", "# Disk DescriptorFile\nCID=7\nRW 256 FLAT \"v.img\" 0\n");
        scratch.witness("qemu-img create -f vmdk -o subformat=twoGbMaxExtentSparse top.vmdk 128K");
        scratch.write(
            "top.vmdk",
            b"# Disk DescriptorFile\r\nencoding=\"windows-1252\"\r\nparentCID=7\r\n\
            parentFileNameHint=\"D:\\VMs\\\xe9.vmdk\"\r\nRW 256 SPARSE \"top-s001.vmdk\"\r\n",
        );
        assert_reads_as(&scratch, "top.vmdk", "v.img");
        scratch.refuses(1, "v.img", "mkdir v.img /new").said("the parent of \"top.vmdk\"");
    }
}

#[test]
fn a_descriptor_that_is_cut_anywhere_in_its_extent_names_the_raw_file() {
    let scratch = Scratch::new();
    scratch.write("disk-qemu", &fixture("demo.img")).write("unrelated", &[0; 512]);
    let text = "# Disk DescriptorFile\nCID=1\nRW 256 FLAT \"disk-qemu\" 0\n";
    for len in text.find("CID").unwrap()..=text.rfind('"').unwrap() {
        // QEMU leaves the file at its size, with zeros in place of what is lost.
        scratch.write("disk-qemu.vmdk", &text[..len]).resize("disk-qemu.vmdk", text.len() as u64);
        for command in ["ls disk-qemu.vmdk", "mkdir disk-qemu.vmdk /new"] {
            scratch.exits(1, command).said("cut short").said("\"disk-qemu\" beside it");
        }
    }
    scratch.qnx6("mkdir disk-qemu /new");
}
