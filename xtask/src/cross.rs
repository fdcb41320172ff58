//! Runs cargo for another system. It installs nothing, and says what is missing.

use std::path::Path;
use std::process::Command;

use crate::shell::Result;
use crate::support::repository;

/// Debian's Rust comes with the source of its standard library, and so can build for any target.
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CARGO: &str = "/usr/bin/cargo";
/// macOS, a 32-bit Linux and a big-endian one.
const CHECKED_TARGETS: [&str; 3] =
    ["aarch64-apple-darwin", "armv7-unknown-linux-gnueabihf", "powerpc64-unknown-linux-gnu"];

/// Whether a folder below the one that a compiler prints is there.
fn has_folder(rustc: &str, query: &[&str], below: &str) -> bool {
    Command::new(rustc).args(query).output().is_ok_and(|output| {
        let printed = String::from_utf8_lossy(&output.stdout);
        output.status.success() && Path::new(printed.trim()).join(below).is_dir()
    })
}

pub fn cargo(task: &str, target: &str) -> Result<Command> {
    let mut cargo;
    if has_folder("rustc", &["--print", "target-libdir", "--target", target], "") {
        cargo = Command::new(env!("CARGO"));
        cargo.arg(task);
    } else if has_folder(DEBIAN_RUSTC, &["--print", "sysroot"], "lib/rustlib/src/rust/library") {
        cargo = Command::new(DEBIAN_CARGO);
        cargo.env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
        cargo.args([task, "-Zbuild-std=std,panic_abort"]);
    } else {
        return Err(format!(
            "Rust for {target} is missing: run `rustup target add {target}`, or install Debian's \
            rustc-web, cargo-web and rust-web-src"
        )
        .into());
    }
    cargo.args(["--locked", "--target-dir", "target", "--target", target]);
    cargo.current_dir(repository());
    Ok(cargo)
}

pub fn run(command: &mut Command) -> Result {
    if command.status()?.success() { Ok(()) } else { Err(format!("failed: {command:?}").into()) }
}

pub fn require(program: &str, package: &str) -> Result {
    match Command::new(program).arg("--version").output() {
        Ok(_) => Ok(()),
        Err(_) => Err(format!("{program} is missing: install {package}").into()),
    }
}

/// Checks that the workspace compiles for the systems on which nothing is run.
pub fn check() -> Result {
    CHECKED_TARGETS.iter().try_for_each(|target| run(cargo("check", target)?.arg("--workspace")))
}
