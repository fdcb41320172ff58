//! Mounts, extracts, edits, checks and examines QNX6 filesystems. Run `qnx6 --help`.

fn main() -> std::process::ExitCode {
    qnx6_tools::main()
}
