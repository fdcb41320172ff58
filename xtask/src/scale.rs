//! The time for each file or byte on larger and more awkward volumes, against the plain workload.

use qnx6_core::write::Editor;

use crate::shell::{Result, Shell};
use crate::timing::{Job, compare_scaled};
use crate::workload::SmallFiles;

/// A volume to set against a plain one.
struct Case<'a> {
    name: &'a str,
    /// How many times the plain volume's work it is.
    scale: f64,
}

impl Case<'_> {
    /// `mkfs` with the arguments of each volume. It leaves both images for [`Self::reading`].
    fn writing(&self, shell: &Shell, our_arguments: &str, plain_arguments: &str) -> Result {
        let our_mkfs = format!("qnx6 mkfs -q {our_arguments} new.img");
        let plain_mkfs = format!("qnx6 mkfs -q {plain_arguments} new.img");
        let ours = Job::new(&our_mkfs).checked_by("qnx6 fsck new.img");
        self.compare(shell, "mkfs -d", ours, Job::new(&plain_mkfs))?;
        shell
            .run(&format!("{our_mkfs}; mv new.img ours.img; {plain_mkfs}; mv new.img plain.img"))?;
        Ok(())
    }

    /// Extracting and reading through a mount. `same` checks the extracted files.
    fn reading(&self, shell: &Shell, same: &str) -> Result {
        let extract = Job::new("qnx6 extract ours.img out").checked_by(same);
        self.compare(shell, "extract", extract, Job::new("qnx6 extract plain.img out"))?;
        let read = Job::new("tar -C mnt -cf - . | wc -c");
        let ours = read.after("qnx6 mount ours.img mnt");
        self.compare(shell, "tar of the mount", ours, read.after("qnx6 mount plain.img mnt"))?;
        shell.run("rm ours.img plain.img")?;
        Ok(())
    }

    fn compare(&self, shell: &Shell, job: &str, ours: Job<'_>, plain: Job<'_>) -> Result {
        compare_scaled(shell, &format!("{}: {job}", self.name), ours, plain, self.scale)
    }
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

    let small_blocks = Case { name: "512-byte blocks", scale: 1.0 };
    small_blocks.writing(shell, "-b 512 -d tree", "-d tree")?;
    small_blocks.reading(shell, &same("tree"))?;

    let fragmented = Case { name: "fragmented", scale: 1.0 };
    fragment(shell)?;
    shell.run("mkdir one; head -c 240M tree/big >one/big")?;
    let put = Job::new("qnx6 put new.img one/big /");
    let ours = put.after("cp holes.img new.img").checked_by("qnx6 fsck new.img");
    fragmented.compare(shell, "put", ours, put.after("qnx6 mkfs -q -n 140000 new.img"))?;
    shell.run(
        "mv holes.img ours.img; qnx6 put ours.img one/big /; qnx6 rm -r ours.img /filler
        qnx6 mkfs -q -d one plain.img",
    )?;
    fragmented.reading(shell, &same("one"))?;

    let one_directory = Case { name: "200,000 in one directory", scale: 10.0 };
    let flat = SmallFiles { count: 200_000, per_folder: 200_000, mean_size: 100 };
    let spread = SmallFiles { count: 20_000, per_folder: 100, mean_size: 100 };
    flat.create(&shell.dir.join("flat"))?;
    spread.create(&shell.dir.join("spread"))?;
    one_directory.writing(shell, "-d flat", "-d spread")?;
    one_directory.reading(shell, &same("flat"))?;

    // Two copies of ten times the workload must fit in memory.
    let tenfold = Case { name: "ten times the workload", scale: 10.0 };
    shell.run(
        "rm -r flat spread one; mkdir tenfold; for i in {0..9}; do cp -r tree tenfold/$i; done",
    )?;
    tenfold.writing(shell, "-d tenfold", "-d tree")?;
    shell.run("rm -r tenfold")?;
    tenfold.reading(shell, "for i in {0..9}; do diff -r tree out/$i; done")
}
