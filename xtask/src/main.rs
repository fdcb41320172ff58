//! The project's chores: `cargo xtask bench`, `deb` and `fixtures`.

mod bench;
mod deb;
mod evidence;
mod fixtures;
mod limits;
mod recovery;
mod scale;
mod shell;
#[path = "../../qnx6-core/tests/support/mod.rs"]
mod support;
mod timing;
mod workload;

const USAGE: &str = "\
usage: cargo xtask bench [PART...]        measure, as root: speed, user, evidence, peers,
                                          scale, limits, recovery
       cargo xtask deb [BINARY]           build target/qnx6_*.deb
       cargo xtask fixtures               add the fixtures that are missing";

fn main() -> shell::Result {
    let words: Vec<String> = std::env::args().skip(1).collect();
    match words.split_first().map(|(task, rest)| (task.as_str(), rest)) {
        Some(("bench", parts)) => bench::run(parts),
        Some(("deb", rest)) => deb::build(rest.first().map(Into::into)),
        Some(("fixtures", [])) => fixtures::add_missing(),
        _ => {
            eprintln!("{USAGE}");
            std::process::exit(2)
        }
    }
}
