//! Every command, and the mount, on images that were made to hurt.

use std::process::Output;
use std::sync::LazyLock;

use crate::harness::{BINARY, Scratch, output_of};
use crate::support::hostile;

struct Case {
    name: &'static str,
    /// Whether a full extraction must report damage.
    is_damaged: bool,
    image: Vec<u8>,
}

impl Case {
    /// Every other image has a sound `/small` of 700 bytes.
    fn is_fatal(&self) -> bool {
        self.name.starts_with("fatal")
    }
}

static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| {
    let images = hostile::images().into_iter();
    images.map(|(name, is_damaged, image)| Case { name, is_damaged, image }).collect()
});

/// Runs a check with each image as `h.img`.
fn for_each_image(check: impl Fn(&Scratch, &Case)) {
    for case in CASES.iter() {
        println!("image: {}", case.name);
        check(Scratch::new().write("h.img", &case.image), case);
    }
}

/// Any status that the contract has will do, but not a crash or a silent failure, and no escape may
/// reach the terminal.
#[track_caller]
fn ends(scratch: &Scratch, arguments: &str) -> Output {
    let output = output_of(&mut scratch.command(BINARY, arguments));
    let Output { status, stdout, stderr } = &output;
    let is_in_contract = status.code().is_some_and(|code| (0..=8).contains(&code));
    assert!(is_in_contract, "`{arguments}`: {status}\n{}", stderr.escape_ascii());
    let is_silent = stdout.is_empty() && stderr.is_empty();
    assert!(status.success() || !is_silent, "`{arguments}` failed without a word");
    assert!(!has_control(stdout), "`{arguments}` printed a control character");
    assert!(!has_control(stderr), "`{arguments}` said a control character");
    output
}

/// Whether there is a C0 control other than tab and newline, or a C1 control in UTF-8.
fn has_control(bytes: &[u8]) -> bool {
    bytes.iter().any(|byte| matches!(byte, 0x00..=0x08 | 0x0B..=0x1F))
        || bytes.windows(2).any(|pair| matches!(pair, [0xC2, 0x80..=0x9F]))
}

#[track_caller]
fn assert_nothing_escaped(scratch: &Scratch) {
    assert!(!scratch.exists("jail/escaped") && !scratch.exists("escaped"));
}

#[test]
fn extract_saves_what_is_sound_reports_the_rest_and_stays_in_bounds() {
    for_each_image(|scratch, case| {
        // For each new name Wine looks at every folder above it and every name beside it, which
        // takes minutes for 2048 nested folders or for 60,000 names in one.
        if cfg!(windows) && matches!(case.name, "deep" | "cloned-file" | "cloned-directory") {
            return;
        }
        scratch.create_dir("jail");
        let output = ends(scratch, "extract h.img jail/out");
        assert!(!case.is_damaged || !output.stderr.is_empty(), "the damage was not reported");
        if !case.is_fatal() {
            assert_eq!(scratch.read("jail/out/small").len(), 700);
        }
        assert_nothing_escaped(scratch);
        #[cfg(unix)]
        assert_takes_little_room(scratch, case);
    });
}

#[cfg(unix)]
fn assert_takes_little_room(scratch: &Scratch, case: &Case) {
    use std::os::unix::fs::MetadataExt;
    if case.name == "cloned-file" {
        assert_eq!(scratch.metadata("jail/out/small").nlink(), 60_001);
    }
    // `du` reaches paths that are too long to name, and gives a total even if it cannot enter all.
    let usage = scratch.command("du", "-sm jail").output().unwrap();
    let usage = String::from_utf8(usage.stdout).unwrap();
    let mib: u64 = usage.split('\t').next().unwrap().parse().unwrap();
    assert!(mib < 100, "the output takes {mib} MiB");
}

#[cfg(unix)]
#[test]
fn a_tar_unpacks_inside_its_folder() {
    use std::process::Stdio;

    use crate::harness::has;
    use crate::helpers::running::Running;

    if !has("tar") {
        return;
    }
    for_each_image(|scratch, _| {
        scratch.create_dir("jail/untarred");
        let mut extract = scratch.process(BINARY, "extract --tar h.img -");
        let mut extract = Running::start(extract.stdout(Stdio::piped()).stderr(Stdio::null()));
        let stream = extract.child.stdout.take().unwrap();
        let mut untar = Running::start(
            scratch.process("tar", "-C jail/untarred -x").stdin(stream).stderr(Stdio::null()),
        );
        // Either may fail on such an image.
        untar.wait();
        extract.wait();
        assert_nothing_escaped(scratch);
    });
}

#[test]
fn every_reading_command_ends() {
    for_each_image(|scratch, _| {
        for arguments in [
            "scan --deep h.img",
            "ls -lR h.img",
            "ls -R --json h.img",
            "dump h.img",
            "dump --map h.img",
            "dump --block 30 h.img",
            "diff h.img",
            "diff h.img h.img",
            "ls -R --deep h.img",
            "report --force h.img page",
            "timeline h.img",
            "recover --list h.img",
            "fsck h.img",
            "cat h.img /a /dir/inner/x",
            "unallocated --slack h.img free",
        ] {
            ends(scratch, arguments);
        }
    });
}

#[test]
fn an_edit_and_a_repair_end() {
    for_each_image(|scratch, _| {
        ends(scratch, "rm -r h.img /dir");
        ends(scratch, "fsck -y h.img");
    });
}

#[cfg(all(target_os = "linux", feature = "mount"))]
#[test]
fn a_mount_survives() {
    use std::time::Duration;

    use crate::harness::has;

    if !has("fuse") {
        return;
    }
    for_each_image(|scratch, case| {
        let mounted = scratch.mount_point("mnt");
        let mount = scratch.command(BINARY, "mount h.img mnt").output().unwrap();
        if !matches!(mount.status.code(), Some(0 | 3)) {
            assert!(case.is_fatal(), "no mount: {}", mount.stderr.escape_ascii());
            return;
        }
        if !case.is_fatal() {
            assert_eq!(scratch.read("mnt/small").len(), 700);
        }
        // `find` reaches paths that are too long to name.
        let depth = if case.name.starts_with("cloned-") { 1 } else { 100 };
        let mut find = scratch.command("find", &format!("mnt -maxdepth {depth} -fls /dev/null"));
        let status = find.timeout(Duration::from_secs(100)).output().unwrap().status;
        assert!(matches!(status.code(), Some(0 | 1)), "find: {status}");
        if case.name == "file-bomb" {
            scratch.read_to_error("mnt/dir/inner");
        }
        mounted.unmount();
    });
}
