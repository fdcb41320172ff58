//! Runs the command, and the outside programs that witness it, in a scratch folder.

#![allow(dead_code)]

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::time::Duration;

use assert_cmd::Command;
use assert_cmd::assert::OutputAssertExt;

use crate::support::{have, repository};

pub const BINARY: &str = env!("CARGO_BIN_EXE_qnx6");
/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// A folder that is removed with the test. Relative paths start there.
pub struct Scratch {
    folder: tempfile::TempDir,
}

impl Scratch {
    pub fn new() -> Self {
        let top = std::env::temp_dir();
        // The table of mounts has paths without links.
        #[cfg(unix)]
        let top = top.canonicalize().unwrap();
        #[cfg(unix)]
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        Self { folder: tempfile::tempdir_in(top).unwrap() }
    }

    /// A scratch folder that holds the demo volume as `v.img`.
    pub fn with_demo() -> Self {
        let scratch = Self::new();
        scratch.write("v.img", &fixture("demo.img"));
        scratch
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// Writes a file, and the folders above it.
    #[track_caller]
    pub fn write(&self, name: impl AsRef<Path>, bytes: &(impl AsRef<[u8]> + ?Sized)) -> &Self {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn exists(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    /// A program with its arguments, which are split as a shell would split them.
    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::from_std(self.process(program, arguments));
        command.timeout(PATIENCE);
        command
    }

    /// As [`Self::command`], for a test that connects the streams or waits by itself.
    pub fn process(&self, program: &str, arguments: &str) -> std::process::Command {
        let mut process = std::process::Command::new(program);
        process.args(shlex::split(arguments).unwrap()).current_dir(self.root());
        process.env("PATH", search_path()).env("LC_ALL", "C.UTF-8").env_remove("SOURCE_DATE_EPOCH");
        process
    }

    /// Runs `qnx6`, which must end with this status.
    #[track_caller]
    pub fn exits(&self, status: i32, arguments: &str) -> Finished {
        Finished::expect(status, &mut self.command(BINARY, arguments))
    }

    /// Runs `qnx6`, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn qnx6(&self, arguments: &str) -> String {
        self.exits(0, arguments).text()
    }

    /// As [`Self::qnx6`], with its clock fixed at these seconds since 1970.
    #[track_caller]
    pub fn qnx6_at(&self, time: u64, arguments: &str) -> String {
        let mut command = self.command(BINARY, arguments);
        Finished::expect(0, command.env("SOURCE_DATE_EPOCH", time.to_string())).text()
    }

    /// Runs `qnx6`, which must end with this status and leave every byte of `image` as it was.
    #[track_caller]
    pub fn refuses(&self, status: i32, image: &str, arguments: &str) -> Finished {
        let before = self.read(image);
        let finished = self.exits(status, arguments);
        assert!(self.read(image) == before, "`{arguments}` changed {image}");
        finished
    }

    /// Runs an outside program, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn witness(&self, line: &str) -> String {
        self.witness_fed(line, "")
    }

    /// As [`Self::witness`], with bytes on standard input.
    #[track_caller]
    pub fn witness_fed(&self, line: &str, input: impl Into<Vec<u8>>) -> String {
        let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
        Finished::expect(0, self.command(program, arguments).write_stdin(input)).text()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // A command that should have been refused may have mounted something.
        #[cfg(target_os = "linux")]
        crate::helpers::mounts::detach_below(self.root());
        // An extracted folder can shut out even its owner, though never root.
        #[cfg(unix)]
        if !rustix::process::geteuid().is_root() {
            tidy_up(&mut self.process("chmod", "-R u+rwX ."));
        }
    }
}

/// Runs a step of cleaning up. A failure is only printed, since a panic during another would abort.
pub fn tidy_up(process: &mut std::process::Command) {
    match process.output() {
        Ok(output) if output.status.success() => {}
        Ok(output) => eprintln!("{process:?}: {}", String::from_utf8_lossy(&output.stderr)),
        Err(error) => eprintln!("{process:?}: {error}"),
    }
}

/// Wine fails to start about one process in some thousands, before any of the program has run.
#[track_caller]
pub fn output_of(command: &mut Command) -> Output {
    const ERROR_INTERNAL_ERROR: i32 = 1359;
    match command.output() {
        Err(error) if error.raw_os_error() == Some(ERROR_INTERNAL_ERROR) => command.output(),
        output => output,
    }
    .unwrap()
}

/// What a program printed.
pub struct Finished(Output);

impl Finished {
    #[track_caller]
    pub fn expect(status: i32, command: &mut Command) -> Self {
        let described = format!("{:?}", command.get_args().collect::<Vec<_>>());
        Self(
            output_of(command)
                .assert()
                .append_context("arguments", described)
                .code(status)
                .get_output()
                .clone(),
        )
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.stdout
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.stdout).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.0.stdout).unwrap()
    }

    pub fn messages(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into()
    }

    /// Standard error must hold these words.
    #[track_caller]
    pub fn said(self, words: &str) -> Self {
        assert!(self.messages().contains(words), "not said: {words}\n{}", self.messages());
        self
    }

    /// Standard output must hold these words.
    #[track_caller]
    pub fn printed(self, words: &str) -> Self {
        assert!(self.text().contains(words), "not printed: {words}\n{}", self.text());
        self
    }
}

/// The bytes of a file in `fixtures/`.
pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(repository().join("fixtures").join(name)).unwrap()
}

/// The binary under test comes first, and the system's tools are found without being root.
pub fn search_path() -> OsString {
    let inherited = std::env::var_os("PATH").unwrap();
    let folders = [Path::new(BINARY).parent().unwrap().to_owned()]
        .into_iter()
        .chain(std::env::split_paths(&inherited))
        .chain(["/usr/sbin".into(), "/sbin".into()]);
    std::env::join_paths(folders).unwrap()
}

/// Whether these are here: programs, `root`, `fuse`, `loop` and `shared`.
pub fn has(needs: &str) -> bool {
    let is_installed = |program: &str| {
        let file = format!("{program}{}", std::env::consts::EXE_SUFFIX);
        std::env::split_paths(&search_path()).any(|dir| dir.join(&file).exists())
    };
    let is_writable = |path| std::fs::OpenOptions::new().write(true).open(path).is_ok();
    needs.split_whitespace().all(|need| {
        let is_here = match need {
            "root" => is_installed("id") && Scratch::new().witness("id -u") == "0\n",
            "fuse" => is_writable("/dev/fuse") && is_installed("fusermount3"),
            "loop" => is_writable("/dev/loop-control"),
            "shared" => repository().join("../shared/images/nfi.img").exists(),
            program => is_installed(program),
        };
        have(is_here, need)
    })
}
