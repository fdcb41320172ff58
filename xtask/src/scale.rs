//! The time for each file or byte on larger and more awkward volumes, against the plain workload.

use qnx6_core::write::Editor;

use crate::bench::{Job, compare, small_files};
use crate::shell::{Result, Shell};

/// `mkfs -d`, for a tree and the flags of its volume. It leaves both images for [`reading`].
fn writing(shell: &Shell, name: &str, ours: (&str, &str), plain: &str, scale: f64) -> Result {
    let (tree, flags) = ours;
    let (mkfs, plain_mkfs) = (
        format!("qnx6 mkfs -q {flags} -d {tree} new.img"),
        format!("qnx6 mkfs -q -d {plain} new.img"),
    );
    compare(
        shell,
        &format!("{name}: mkfs -d"),
        Job("", &mkfs, "qnx6 fsck new.img"),
        Job("", &plain_mkfs, ""),
        scale,
    )?;
    shell.run(&format!("{mkfs}; mv new.img ours.img; {plain_mkfs}; mv new.img plain.img")).map(drop)
}

/// Extracting and reading through a mount. `same` checks the extracted files.
fn reading(shell: &Shell, name: &str, same: &str, scale: f64) -> Result {
    let extract = Job("", "qnx6 extract ours.img out", same);
    compare(
        shell,
        &format!("{name}: extract"),
        extract,
        Job("", "qnx6 extract plain.img out", ""),
        scale,
    )?;
    let read = "tar -C mnt -cf - . | wc -c";
    let (ours, plain) =
        (Job("qnx6 mount ours.img mnt", read, ""), Job("qnx6 mount plain.img mnt", read, ""));
    compare(shell, &format!("{name}: tar of the mount"), ours, plain, scale)?;
    shell.run("rm ours.img plain.img").map(drop)
}

/// A volume whose free space is single blocks, every other one.
fn fragment(shell: &Shell) -> Result {
    shell.run("qnx6 mkfs -q -r 0 -n 140000 -i 140000 holes.img")?;
    let mut editor = Editor::open(shell.dir.join("holes.img"))?;
    let path = |index: u32| format!("/filler/{}/{index}", index / 1000);
    let mut change = editor.transaction()?;
    for index in 0..129_000 {
        change.create_dir_all(format!("/filler/{}", index / 1000))?;
        change.write(path(index), "x")?;
    }
    change.commit()?;
    let mut change = editor.transaction()?;
    (0..129_000).step_by(2).try_for_each(|index| change.remove_file(path(index)))?;
    Ok(change.commit()?)
}

pub fn run(shell: &Shell) -> Result {
    let same = |tree: &str| format!("diff -r -x .boot {tree} out");
    writing(shell, "512-byte blocks", ("tree", "-b 512"), "tree", 1.0)?;
    reading(shell, "512-byte blocks", &same("tree"), 1.0)?;

    fragment(shell)?;
    shell.run("mkdir one; head -c 240M tree/big >one/big")?;
    let put = "qnx6 put new.img one/big /";
    let (ours, plain) = (
        Job("cp holes.img new.img", put, "qnx6 fsck new.img"),
        Job("qnx6 mkfs -q -n 140000 new.img", put, ""),
    );
    compare(shell, "fragmented: put", ours, plain, 1.0)?;
    shell.run("mv holes.img ours.img; qnx6 put ours.img one/big /; qnx6 rm -r ours.img /filler; qnx6 mkfs -q -d one plain.img")?;
    reading(shell, "fragmented", &same("one"), 1.0)?;

    small_files(&shell.dir.join("flat"), 200_000, 200_000, 100)?;
    small_files(&shell.dir.join("spread"), 20_000, 100, 100)?;
    writing(shell, "200,000 in one directory", ("flat", ""), "spread", 10.0)?;
    reading(shell, "200,000 in one directory", &same("flat"), 10.0)?;

    // Two copies of ten times the workload must fit in memory.
    shell.run(
        "rm -r flat spread one; mkdir tenfold; for i in {0..9}; do cp -r tree tenfold/$i; done",
    )?;
    writing(shell, "ten times the workload", ("tenfold", ""), "tree", 10.0)?;
    shell.run("rm -r tenfold")?;
    reading(shell, "ten times the workload", "for i in {0..9}; do diff -r tree out/$i; done", 10.0)
}
