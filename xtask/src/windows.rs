//! The program for Windows: its zip, and its tests under Wine.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use qnx6_core::Volume;
use qnx6_core::device::MemoryDevice;
use qnx6_core::host::{CopyOptions, ExtractOptions, copy_in};
use qnx6_core::write::{Editor, FormatOptions};

use crate::cross::{self, require, run};
use crate::shell::{Result, Shell};
use crate::support::repository;

const TARGET: &str = "x86_64-pc-windows-gnu";
const COMPILER: &str = "x86_64-w64-mingw32-gcc";
/// With what the README shows, links and starts from.
const MANUAL: [&str; 7] = [
    "README.md",
    "docs",
    "LICENSE-MIT",
    "LICENSE-APACHE",
    "fixtures/demo.img",
    "qnx6-core/README.md",
    "qnx6-tools/templates/report.png",
];
/// Every Windows from 10 on has these.
const SYSTEM_LIBRARIES: &str =
    "api-ms-win-core-synch-l1-2-0 advapi32 bcryptprimitives kernel32 msvcrt ntdll userenv ws2_32";

/// Wine 8 lacks this library, which Rust takes its random numbers from. It is never shipped.
const STAND_IN: &str = "
    #include <windows.h>
    BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
    __declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T len) {
        return SystemFunction036(bytes, len);
    }";

/// Each runs on every fixture, as `v.img`. What it prints and leaves behind is compared.
const COMPARED: [&str; 17] = [
    "scan --deep --json v.img",
    "ls -lR v.img",
    "ls -R --json --snapshot previous v.img",
    "cat v.img /etc/version",
    "extract --tar --manifest manifest.json v.img -",
    "extract --zip v.img out.zip",
    "dump --json v.img",
    "fsck --json v.img",
    "diff v.img",
    "recover --list --json v.img",
    "timeline v.img",
    "unallocated --slack v.img free.bin",
    "verify v.img",
    "mkdir -p v.img /für/März",
    "rm -r v.img /für",
    "rollback v.img",
    "mkfs -F -v label --size 1M v.img",
];

fn output_folder() -> PathBuf {
    repository().join("target").join(TARGET)
}

pub fn build() -> Result {
    require(COMPILER, "MinGW-w64 (Debian: gcc-mingw-w64-x86-64-win32)")?;
    run(cross::cargo("build", TARGET)?.args(["--release", "-p", "qnx6-tools"]))?;
    let program = output_folder().join("release/qnx6.exe");
    check_imports(&program)?;
    let version = qnx6_tools::command().get_version().ok_or("no version")?.to_owned();
    let zip = program.with_file_name(format!("qnx6-{version}-windows.zip"));
    pack(&program, &zip)?;
    println!("{}\n{}", program.display(), zip.display());
    Ok(())
}

fn check_imports(program: &Path) -> Result {
    let headers = Command::new("x86_64-w64-mingw32-objdump").arg("-p").arg(program).output()?;
    let headers = String::from_utf8_lossy(&headers.stdout).to_lowercase();
    let imports: Vec<&str> =
        headers.lines().filter_map(|line| line.trim().strip_prefix("dll name: ")).collect();
    let is_in_windows =
        |import: &&str| SYSTEM_LIBRARIES.split(' ').any(|name| format!("{name}.dll") == *import);
    if imports.is_empty() || !imports.iter().all(is_in_windows) {
        return Err(format!("Windows may lack some of these: {imports:?}").into());
    }
    Ok(())
}

/// The library writes zips, from a volume.
fn pack(program: &Path, zip: &Path) -> Result {
    let device = Arc::new(MemoryDevice::new(64 << 20));
    FormatOptions::new().format(device.clone())?;
    let mut editor = Editor::from_device(device.clone());
    let mut change = editor.transaction()?;
    let sources = MANUAL.map(|name| repository().join(name));
    let names: Vec<&str> = MANUAL.into_iter().chain(["qnx6.exe"]).collect();
    for (source, name) in sources.iter().map(PathBuf::as_path).chain([program]).zip(&names) {
        if let Some((folder, _)) = name.rsplit_once('/') {
            change.create_dir_all(folder)?;
        }
        copy_in(&mut change, source, name, &CopyOptions::new(), &|_| {})?;
    }
    change.commit()?;
    let mut extractor = ExtractOptions::new().to_zip(fs::File::create(zip)?, |_| {});
    extractor.add(&Volume::from_device(device)?, Some("qnx6"), &names)?;
    Ok(extractor.finish()?)
}

/// Runs the command tests under Wine, and compares the program with that for Linux.
pub fn test(filters: &[String]) -> Result {
    require(COMPILER, "MinGW-w64 (Debian: gcc-mingw-w64-x86-64-win32)")?;
    require("wine", "Wine (Debian: wine and wine64)")?;
    let wine = output_folder().join("wine");
    fs::create_dir_all(&wine)?;
    fs::write(wine.join("stand_in.c"), STAND_IN)?;
    let arguments = ["-shared", "-o", "bcryptprimitives.dll", "stand_in.c", "-ladvapi32"];
    run(Command::new(COMPILER).args(arguments).current_dir(&wine))?;
    let wine = wine.display();
    let settings = [
        ("WINEPREFIX", format!("{wine}/prefix")),
        ("WINEPATH", format!("Z:{wine}")),
        ("WINEDEBUG", "-all".into()),
        // Wine would offer to download these.
        ("WINEDLLOVERRIDES", "mscoree,mshtml=".into()),
        ("LC_ALL", "C.UTF-8".into()),
    ];

    let mut tests = cross::cargo("test", TARGET)?;
    // The release's profile, so that the standard library and the crates are built only once.
    tests.args(["--release", "-p", "qnx6-tools", "--test", "cli", "--"]);
    tests.args(filters).envs(settings.clone());
    // The witnesses are programs for Linux, so the tests that need one skip.
    run(tests.env("CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER", "wine").env_remove("CI"))?;
    run(Command::new(env!("CARGO")).args(["build", "--locked"]).current_dir(repository()))?;
    compare_with_linux(&settings.map(|(name, value)| format!("{name}='{value}'")).join(" "))
}

fn compare_with_linux(settings: &str) -> Result {
    let scratch = tempfile::tempdir()?;
    let shell = Shell::new(scratch.path(), &repository().join("target/debug/qnx6"))?;
    let (fixtures, program) =
        (repository().join("fixtures"), output_folder().join("release/qnx6.exe"));
    let commands = COMPARED.map(|arguments| format!("'{arguments}'")).join(" ");
    print!(
        "{}",
        shell.run(&format!(
            r#"export {settings} SOURCE_DATE_EPOCH=1000000
        linux() {{ qnx6 "$@"; }}; windows() {{ wine '{}' "$@"; }}
        for image in '{}'/*.img; do for system in linux windows; do (
          mkdir -p $system/"${{image##*/}}"; cd $system/"${{image##*/}}"; cat "$image" >v.img
          for arguments in {commands}; do
            $system $arguments >>printed 2>>said || echo "$arguments: $?" >>said
            cksum v.img >>printed
          done
        ) done; done
        diff -r linux windows >&2; echo "Windows and Linux agree on $(ls linux | wc -l) fixtures""#,
            program.display(),
            fixtures.display()
        ))?
    );
    Ok(())
}
