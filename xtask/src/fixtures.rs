//! Small images from our own `mkfs`. One that exists is never made again: it proves that what a
//! release wrote still opens.

use crate::shell::{Result, Shell, binary};
use crate::support::repository;

const SHAPES: [(&str, &str); 3] = [
    ("demo", "-b 1024 -v demo"),
    ("big-endian", "-b 512 -e big -v big"),
    ("mmi", "-b 1024 --mmi -v mmi"),
];

const CONTENT: &str = r#"
umask 022
mkdir -p tree/{bin,etc,logs,media}
echo 'demo 1.0' >tree/etc/version
echo volume=3 >tree/etc/settings.ini
printf '#!/bin/sh\necho hello\n' >tree/bin/start
chmod 755 tree/bin/start
ln tree/bin/start tree/bin/restart
ln -s etc/version tree/version
mkfifo tree/logs/pipe
echo '2024-05-01 08:15 Ingolstadt to Munich, 81 km' >tree/logs/trip.log
seq 5000 >'tree/media/Titelliste für eine lange Fahrt.txt'
tar -C tree --sort=name --owner=0 --group=0 --mtime=@1714550400 -cf tree.tar .
echo volume=7 >new.ini
printf 'put new.ini /etc/settings.ini\nrm /logs/trip.log\nchown 100:100 /media\n' >changes
"#;

pub fn add_missing() -> Result {
    let scratch = tempfile::tempdir()?;
    let shell = Shell::new(scratch.path(), &binary()?)?;
    shell.run(CONTENT)?;
    for (name, flags) in SHAPES {
        let stem = repository().join("fixtures").join(name);
        if !stem.with_extension("img").exists() {
            shell.run(&format!(
                "stem='{}'
                SOURCE_DATE_EPOCH=1714550400 qnx6 mkfs -q --size 128K {flags} -d tree.tar \"$stem.img\"
                SOURCE_DATE_EPOCH=1714636800 qnx6 batch \"$stem.img\" changes
                qnx6 ls -lR \"$stem.img\" >\"$stem.txt\"
                qnx6 extract --checksums \"$stem.sha256\" \"$stem.img\" {name}",
                stem.display()
            ))?;
        }
    }
    let stem = repository().join("fixtures/edited");
    if !stem.with_extension("undo").exists() {
        shell.run(&format!(
            "stem='{}'
            cp \"$(dirname \"$stem\")/demo.img\" \"$stem.bin\"
            SOURCE_DATE_EPOCH=1714723200 qnx6 rm -r --undo \"$stem.undo\" \"$stem.bin\" /media",
            stem.display()
        ))?;
    }
    Ok(())
}
