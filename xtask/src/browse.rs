//! The browser's page, and the examiner's commands, on a volume with a million files.

use std::io::Read;

use qnx6_core::write::Editor;

use crate::shell::{Result, Shell};
use crate::support::repository;

const HUGE: u64 = 20_000_000_000;

/// The image is too large for tmpfs, so it lies in the folder for temporary files.
pub fn run(binary: &std::path::Path) -> Result {
    let scratch = tempfile::tempdir()?;
    let shell = Shell::new(scratch.path(), binary)?;
    shell.run("qnx6 mkfs -q -i 1100000 --size 24G million.img")?;
    let mut editor = Editor::open(scratch.path().join("million.img"))?;
    let mut change = editor.transaction()?;
    for index in 0..1_000_000 {
        let folder = if index < 200_000 { "/flat".into() } else { format!("/d{}", index / 1000) };
        change.create_dir_all(&folder)?;
        change.create_file(format!("{folder}/file-number-{index}.dat"))?;
    }
    change.write_from("/huge", std::io::repeat(b'x').take(HUGE), HUGE)?;
    change.commit()?;
    drop(editor);
    shell.run("qnx6 rm -r million.img /d500")?;
    let script = repository().join("qnx6-tools/tests/page/scale.mjs");
    print!("{}", shell.run(&format!("node '{}'", script.display()))?);
    for (command, rest) in [("recover", "--list"), ("timeline", ""), ("report", "page.html")] {
        let timed = format!("qnx6 {command} --no-mmap million.img {rest} >/dev/null 2>&1");
        let kib: u64 =
            shell.run(&format!("/usr/bin/time -f %M -o peak {timed}; cat peak"))?.trim().parse()?;
        println!("| {command}, a million files: peak memory | {} MiB | | | |", kib >> 10);
    }
    Ok(())
}
