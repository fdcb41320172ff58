//! Runs scripts with `qnx6` on the path.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::repository;

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The release binary, built if need be. `QNX6` names another.
pub fn binary() -> Result<PathBuf> {
    if let Some(path) = std::env::var_os("QNX6") {
        return Ok(std::fs::canonicalize(path)?);
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["build", "--release", "--locked", "--target-dir", "target"])
        .current_dir(repository());
    if cargo.status()?.success() {
        Ok(repository().join("target/release/qnx6"))
    } else {
        Err("the build failed".into())
    }
}

pub struct Shell {
    pub dir: PathBuf,
    path: String,
}

impl Shell {
    pub fn new(dir: &Path, binary: &Path) -> Result<Self> {
        let binaries = binary.parent().ok_or("the binary is in no folder")?;
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH")?);
        Ok(Self { dir: dir.to_owned(), path })
    }

    /// What a script prints. It fails at its first failing command.
    pub fn run(&self, script: &str) -> Result<String> {
        let mut bash = Command::new("bash");
        bash.args(["-eo", "pipefail", "-c", script]).current_dir(&self.dir).env("PATH", &self.path);
        let output = bash.stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
        if output.status.success() {
            Ok(String::from_utf8_lossy(&output.stdout).into())
        } else {
            Err(format!("failed: {script}").into())
        }
    }
}
