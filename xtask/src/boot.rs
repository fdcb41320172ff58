//! Extracting a UCL boot image of 100 MB, against libucl unpacking it into memory.

use std::fs;

use crate::shell::{Result, Shell};
use crate::support::neighbours::{Packing, Record, boot_image, with_startup};
use crate::timing::{Job, compare};

const FILES: usize = 200;
const UCL: u8 = 3;

pub fn run(shell: &Shell) -> Result {
    fs::write(shell.dir.join("ucl.c"), include_str!("ucl.c"))?;
    shell.run(
        r#"cc -O2 -o ucl ucl.c -lucl
        cat "$(rustc --print sysroot)"/lib/librustc_driver*.so* >code; truncate -s 100000000 code"#,
    )?;
    let code = fs::read(shell.dir.join("code"))?;
    let names: Vec<String> = (0..FILES).map(|index| format!("lib/{index:03}.so")).collect();
    let files = names.iter().zip(code.chunks(code.len() / FILES));
    let records: Vec<Record<'_>> =
        files.map(|(name, content)| (0o100_644, name.as_bytes(), content)).collect();
    let image = boot_image(&records, Packing::Bare, false);
    fs::write(shell.dir.join("bare"), &image)?;
    shell.run("./ucl pack <bare >chunks")?;
    let chunks = fs::read(shell.dir.join("chunks"))?;
    fs::write(shell.dir.join("boot.ifs"), with_startup(chunks, UCL, image.len(), false))?;

    let ours = Job::new("qnx6 extract boot.ifs out").checked_by("cat out/lib/* | cmp - code");
    let check = format!("grep -qx {} result", image.len());
    let libucl = Job::new("./ucl unpack <chunks >result").checked_by(&check);
    compare(shell, "extract of a UCL boot image, against libucl", ours, libucl)?;
    shell.run("rm ucl ucl.c code bare chunks boot.ifs").map(drop)
}
