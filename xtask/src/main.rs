//! The project's chores: benchmarks, packages, other systems and fixtures.

mod archives;
mod bench;
mod boot;
mod browse;
mod cross;
mod deb;
mod evidence;
mod fixtures;
mod limits;
mod python;
mod recovery;
mod scale;
mod shell;
#[path = "../../qnx6-core/tests/support/mod.rs"]
mod support;
mod timing;
mod windows;
mod workload;
mod writing;

const USAGE: &str = "\
usage: cargo xtask bench [PART...]        measure, as root: speed, user, cold, writing, boot, evidence, peers,
                                          scale, aged, archives, huge, limits, recovery, python, browse
       cargo xtask python                 build the wheel into target/wheels, and test it
       cargo xtask deb [BINARY]           build target/qnx6_*.deb
       cargo xtask windows                build qnx6.exe, and a zip of it with the manual
       cargo xtask wine [FILTER...]       run the command tests under Wine
       cargo xtask cross                  check for macOS, and for 32-bit and big-endian Linux
       cargo xtask fixtures               add the fixtures that are missing";

fn main() -> shell::Result {
    let words: Vec<String> = std::env::args().skip(1).collect();
    match words.split_first().map(|(task, rest)| (task.as_str(), rest)) {
        Some(("bench", parts)) => bench::run(parts),
        Some(("deb", rest)) => deb::build(rest.first().map(Into::into)),
        Some(("python", [])) => python::test(),
        Some(("windows", [])) => windows::build(),
        Some(("wine", filters)) => windows::test(filters),
        Some(("cross", [])) => cross::check(),
        Some(("fixtures", [])) => fixtures::add_missing(),
        _ => {
            eprintln!("{USAGE}");
            std::process::exit(2)
        }
    }
}
