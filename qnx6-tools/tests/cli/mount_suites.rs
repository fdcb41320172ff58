//! The writable mount under programs and test suites that are not ours.

use std::collections::BTreeSet;
use std::thread;

use crate::harness::{Finished, Scratch, has};
use crate::helpers::files::{MIB, quoted};
use crate::helpers::linux_driver::{self, Layout};
use crate::helpers::namespace::{self, Namespace};

#[test]
fn fsx_passes() {
    if !has("fuse fsx") {
        return;
    }
    let scratch = Scratch::new();
    for (seed, geometry) in [(1, "-b 4096"), (2, "-b 512 -e big")] {
        scratch.qnx6(&format!("mkfs -qF --size 8M {geometry} v.img"));
        scratch.while_mounted("--write v.img", || {
            scratch.witness(&format!("fsx -N 5000 -S {seed} -P . mnt/file"));
        });
        scratch.qnx6("fsck v.img");
    }
}

const PJDFSTEST_SETTINGS: &str = r#"
[features]
[settings]
naptime = 1.1
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
"#;

/// Whether the format rules a case out. QNX6 has no devices, no sockets and no holes.
fn is_ruled_out(case: &str) -> bool {
    ["::block", "::char", "::socket"].iter().any(|file_type| case.ends_with(file_type))
        || ["open::socket_error", "open::interact_2gb"].contains(&case)
}

#[test]
fn pjdfstest_fails_only_what_the_format_rules_out() {
    if !has(namespace::NEEDS) || !has("fuse loop pjdfstest mke2fs") {
        return;
    }
    let scratch = Scratch::new();
    scratch.chmod("", 0o755);
    scratch.write("settings.toml", PJDFSTEST_SETTINGS).create_dir("ext4");
    scratch.resize("ext4.img", 64 * MIB);
    scratch.witness("mke2fs -q -t ext4 ext4.img");
    scratch.qnx6("mkfs -q --size 64M v.img");
    let system = Namespace::new(&scratch);
    system.run("mount -o loop ext4.img ext4");
    let program = scratch.witness("sh -c 'command -v pjdfstest'");
    let line = |dir| {
        let (program, dir) = (program.trim_end(), quoted(&scratch.path(dir)));
        format!("sh -c \"{program} -c settings.toml -p {dir} || true\"")
    };
    let cases = |report: &str, verdict: &str| -> BTreeSet<String> {
        let cases = report.lines().filter_map(|line| line.strip_suffix(verdict));
        cases.map(|case| case.trim_end().into()).collect()
    };
    // Most of the time goes into waiting for the clock, so both run at once.
    let (mut ours, mut theirs): (String, String) = Default::default();
    scratch.while_mounted("--write -o allow_other v.img", || {
        scratch.chmod("mnt", 0o755);
        thread::scope(|scope| {
            scope.spawn(|| theirs = system.run(&line("ext4")).text());
            ours = scratch.witness(&line("mnt"));
        });
    });
    system.run("umount ext4");
    let (passed_on_ext4, failed) = (cases(&theirs, " ok"), cases(&ours, " FAILED"));
    let unexplained: Vec<_> =
        failed.intersection(&passed_on_ext4).filter(|case| !is_ruled_out(case)).collect();
    assert!(unexplained.is_empty(), "{unexplained:?}");
    assert!(passed_on_ext4.len() > 300 && cases(&ours, " ok").len() > 200, "{ours}");
    scratch.qnx6("fsck v.img");
}

const EVERYDAY_WORK: &str = r#"
    rsync -aH tree/ mnt/copy/
    [ -z "$(rsync -aHnic tree/ mnt/copy/)" ]
    sed -i s/small/large/ mnt/copy/dir/small
    mkdir mnt/git; cd mnt/git; git init -q; cp ../copy/big .; git add .
    git -c user.name=a -c user.email=a@example.org commit -qm first
    git gc -q; git fsck --strict; cd ..
    sqlite3 log.db 'pragma journal_mode=wal; create table t(n);
        with recursive c(n) as (select 1 union all select n + 1 from c limit 5000) insert into t select n from c'
    [ "$(sqlite3 log.db 'pragma integrity_check; select sum(n) from t' | xargs)" = 'ok 12502500' ]
"#;

#[test]
fn rsync_git_and_sqlite_leave_a_clean_volume_that_linux_reads() {
    if !has("fuse root rsync git sqlite3") || !has(linux_driver::NEEDS) {
        return;
    }
    let scratch = Scratch::with_tree();
    let kinds = [
        ("little", "", Layout::Standard),
        ("big", "-e big -b 512", Layout::Standard),
        ("mmi", "--mmi -b 1024", Layout::Mmi),
    ];
    for (image, flags, _) in kinds {
        scratch.qnx6(&format!("mkfs -q --size 16M {flags} {image}"));
        scratch.while_mounted(&format!("--write {image}"), || {
            Finished::expect(0, scratch.command("bash", "-ec").arg(EVERYDAY_WORK));
            scratch.witness(&format!("cp -a mnt {image}.seen"));
        });
        scratch.qnx6(&format!("fsck {image}"));
    }
    let views = scratch.read_with_linux(&kinds.map(|(image, _, layout)| (image, layout)));
    for ((image, ..), view) in kinds.into_iter().zip(views) {
        scratch.assert_same_contents(&format!("{image}.seen"), &view.folder);
    }
}
