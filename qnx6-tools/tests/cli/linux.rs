//! The real Linux driver, in User-Mode Linux, reads what we made and edited.

use crate::harness::{Scratch, has};
use crate::helpers::files::{numbered_lines, quoted, reference};
use crate::helpers::linux_driver::{self, Layout};

#[test]
fn linux_finds_the_right_tree_in_what_we_made_and_edited() {
    if !has(linux_driver::NEEDS) {
        return;
    }
    let scratch = Scratch::with_tree();
    for index in 1..=150 {
        let name = format!("tree/empty/a long name for the pointer blocks {index}");
        scratch.write(name, &format!("{index}\n"));
    }
    scratch.write("start/big", &numbered_lines(1..=9000));
    scratch.witness("cp -a tree/dir start/old");
    scratch.write("changes", "rm -r /old\nput -p tree/. /\n");

    let mut images = Vec::new();
    let mut make_and_edit = |image: &str, flags: &str, layout| {
        scratch.qnx6(&format!("mkfs -q --size 8M {flags} -d start {image}"));
        scratch.qnx6(&format!("batch {image} changes"));
        images.push((image.to_owned(), layout));
    };
    for size in [512, 1024, 2048, 4096] {
        for order in ["little", "big"] {
            let flags = format!("-i 4000 -b {size} -e {order}");
            make_and_edit(&format!("{size}-{order}.img"), &flags, Layout::Standard);
        }
    }
    make_and_edit("mmi.img", "-b 1k --mmi", Layout::Mmi);
    make_and_edit("bare.img", "--no-boot-area", Layout::Standard);
    scratch.qnx6("mkfs -q -d tree made.img");
    images.push(("made.img".into(), Layout::Standard));
    let views = scratch.read_with_linux(&images);

    // The driver gives every file one link, so a hard link shows only in its inode number.
    scratch.remove("tree/hard");
    scratch.witness("cp -p tree/dir/small tree/hard");
    for view in views {
        scratch.assert_same_tree("tree", &view.folder);
        assert_eq!(view.inodes["hard"], view.inodes["dir/small"], "{}", view.folder);
    }
}

#[test]
fn linux_reads_an_edited_volume_from_qnx() {
    const NEW: &str = "a new file with a rather long name";
    if !has(linux_driver::NEEDS) || !has("shared root") {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("v.img", &std::fs::read(reference("nfi.img")).unwrap());
    scratch.write(NEW, &numbered_lines(1..=9000));
    scratch.qnx6(&format!("put v.img '{NEW}' /directory_1"));
    scratch.qnx6("rm -r v.img directory_2");

    let folder = scratch.read_with_linux(&[("v.img", Layout::Standard)]).remove(0).folder;
    let tar = quoted(&reference("nfi.tar.gz"));
    scratch.witness(&format!("tar -C {folder} --anchored --exclude=directory_2 -dzf {tar}"));
    scratch.assert_same_bytes(NEW, &format!("{folder}/directory_1/{NEW}"));
    assert!(!scratch.exists(format!("{folder}/directory_2")));
}

#[test]
fn linux_reads_volumes_from_qnx_that_were_grown_filled_emptied_and_shrunk() {
    if !has(linux_driver::NEEDS) || !has("shared root") {
        return;
    }
    for name in ["nfi.img", "fox-le.img"] {
        let (scratch, image) = (Scratch::new(), std::fs::read(reference(name)).unwrap());
        scratch.write("v.img", &image).qnx6("extract v.img tree");
        (0..300).for_each(|index| {
            _ = scratch.write(
                format!("fill/a long name for a file that fills {index}"),
                &numbered_lines(1..=index * 20),
            )
        });
        scratch.qnx6(&format!("resize --size {} v.img", image.len() * 1000));
        scratch.qnx6("put -p v.img fill /");
        scratch.witness("cp --sparse=always v.img grown.img");
        scratch.qnx6("rm -r v.img /fill");
        scratch.qnx6(&format!("resize --size {} v.img", image.len()));
        assert!(scratch.read("v.img")[..0x2000] == image[..0x2000]);

        let views = scratch
            .read_with_linux(&[("grown.img", Layout::Standard), ("v.img", Layout::Standard)]);
        scratch.assert_same_tree("fill", &format!("{}/fill", views[0].folder));
        scratch.assert_same_tree("tree", &views[1].folder);
    }
}
