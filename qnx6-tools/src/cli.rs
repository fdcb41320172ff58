//! The command line, and the names under which util-linux calls the program.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::OnceLock;

use clap::{CommandFactory, Parser};

use crate::commands::*;
use crate::console::{Console, Result};
use crate::edit::{OnImage, chmod, chown, ln, mkdir, mv, put, rm, sync};

/// The command line. Under Python it is not that of the process.
pub static WORDS: OnceLock<Vec<OsString>> = OnceLock::new();

const AFTER_HELP: &str = "\
IMAGE is a bare volume or a whole disk: a file, a block device or, for reading, a split image,
an E01, a virtual disk, a compressed file, an archive, or - for standard input.
Numbers may be 4096, 0x1000, 4K or 4KiB. Times are UTC.

Exit status: 0 done; 1 failed; 2 wrong usage; 3 finished, but the image is damaged, so the result
may be incomplete or old. fsck and grep have codes of their own.

Example:
  qnx6 mount disk.img mnt";

/// Mount, extract, edit, check and examine QNX6 (Power-Safe) filesystems
#[derive(Debug, Parser)]
#[command(name = "qnx6", bin_name = "qnx6", version, after_help = AFTER_HELP, max_term_width = 100)]
enum Command {
    /// List an image's partitions and volumes
    #[command(after_help = "Example:\n  qnx6 scan --deep emmc.bin")]
    Scan(scan::Args),
    /// List files
    #[command(after_help = "Example:\n  qnx6 ls -l disk.img /etc")]
    Ls(ls::Args),
    /// Print files
    #[command(after_help = "Example:\n  qnx6 cat -P 5 disk.img /etc/version")]
    Cat(cat::Args),
    /// Copy files out, to a folder, a tar or a zip
    #[command(after_help = "Example:\n  qnx6 extract --manifest files.json disk.E01 out")]
    Extract(extract::Args),
    /// Mount through FUSE: read-only, unless --write or --scratch is given
    #[cfg(feature = "mount")]
    #[command(after_help = "Example:\n  qnx6 mount -o snapshot=previous disk.img mnt")]
    Mount(mount::Args),
    /// Look through an image in a web browser
    #[cfg(feature = "browse")]
    #[command(after_help = "Example:\n  qnx6 browse disk.E01")]
    Browse(crate::browse::Args),
    /// Show a volume's structure
    #[command(after_help = "Example:\n  qnx6 dump disk.img --path /etc/version")]
    Dump(dump::Args),
    /// Check a volume, and with -y repair it
    #[command(after_help = "Exit status: 0 clean; 1 repaired; 4 problems left; 8 could not run; \
        16 wrong usage.\n\nExample:\n  qnx6 fsck -y disk.img")]
    Fsck(fsck::Args),
    /// Format a volume, and fill it from a folder or a tar
    #[command(after_help = "With SOURCE_DATE_EPOCH and -u or -v, the image is reproducible.\n\n\
        Example:\n  qnx6 mkfs --size 64M -d rootfs disk.img")]
    Mkfs(mkfs::Args),
    /// Copy files and folders into a volume, as cp -r does
    #[command(after_help = "Example:\n  qnx6 put disk.img settings.ini /etc")]
    Put(OnImage<put::Args>),
    /// Make a directory of a volume equal to a folder, in one commit
    #[command(after_help = "Example:\n  qnx6 sync --delete disk.img rootfs /")]
    Sync(sync::Args),
    /// Remove files from a volume
    #[command(after_help = "Example:\n  qnx6 rm -r disk.img /logs")]
    Rm(OnImage<rm::Args>),
    /// Make directories in a volume
    #[command(after_help = "Example:\n  qnx6 mkdir -p disk.img /var/log")]
    Mkdir(OnImage<mkdir::Args>),
    /// Move or rename a file in a volume
    #[command(after_help = "Example:\n  qnx6 mv disk.img /etc/old.ini /etc/new.ini")]
    Mv(OnImage<mv::Args>),
    /// Make a link in a volume
    #[command(after_help = "Example:\n  qnx6 ln -s disk.img /etc/version /version")]
    Ln(OnImage<ln::Args>),
    /// Change the mode of files in a volume
    #[command(after_help = "Example:\n  qnx6 chmod disk.img 755 /bin/start")]
    Chmod(OnImage<chmod::Args>),
    /// Change the owner of files in a volume
    #[command(after_help = "Example:\n  qnx6 chown disk.img 100:100 /var/log")]
    Chown(OnImage<chown::Args>),
    /// Run a script of changes as one commit, all or nothing
    #[command(
        after_help = "Each line is put, rm, mkdir, mv, ln, chmod or chown, without `qnx6` and \
        the image. Quotes and # work as in a shell.\n\nExample:\n  qnx6 batch --dry-run disk.img changes.txt"
    )]
    Batch(batch::Args),
    /// Make the previous snapshot the active one
    #[command(after_help = "Example:\n  qnx6 rollback disk.img")]
    Rollback(rollback::Args),
    /// Grow or shrink a volume in place
    #[command(after_help = "Example:\n  qnx6 resize -P 5 disk.img")]
    Resize(resize::Args),
    /// Erase all that is not a live file, for sharing or compressing an image
    #[command(after_help = "Example:\n  qnx6 trim disk.img")]
    Trim(trim::Args),
    /// Give an image back as it was before a command with --undo
    #[command(after_help = "Example:\n  qnx6 undo disk.img repair.undo")]
    Undo(undo::Args),
    /// Hash a whole image, and compare with the hashes that an E01 stores
    #[command(after_help = "Example:\n  qnx6 verify disk.E01")]
    Verify(verify::Args),
    /// Compare the previous snapshot with the active one, two images, or an image and a folder
    #[command(after_help = "Example:\n  qnx6 diff -P 5 disk.img")]
    Diff(diff::Args),
    /// Search a whole disk, and say whose each match is
    #[command(
        after_help = "Exit status: 0 a match; 1 none; 2 failed; 3 damaged, so matches may be \
        missing.\n\nExample:\n  qnx6 grep -F disk.E01 5550123"
    )]
    Grep(grep::Args),
    /// Say whose the bytes at some offsets are
    #[command(after_help = "Example:\n  qnx6 locate disk.img 0x7400")]
    Locate(locate::Args),
    /// Bring back deleted files and older versions
    #[command(after_help = "Example:\n  qnx6 recover disk.img recovered")]
    Recover(recover::Args),
    /// Write a Sleuth Kit body file
    #[command(after_help = "Example:\n  qnx6 timeline disk.img | mactime -z UTC -d -y")]
    Timeline(timeline::Args),
    /// Write the free blocks to a file, for a carver
    #[command(after_help = "Example:\n  qnx6 unallocated --slack disk.img free.bin")]
    Unallocated(unallocated::Args),
    /// Write one HTML page on a whole disk, for a case folder
    #[command(after_help = "Example:\n  qnx6 report disk.E01 report.html")]
    Report(report::Args),
}

/// The description of the command line, for man pages and completions.
pub fn command() -> clap::Command {
    Command::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    run_with(std::env::args_os().collect()).into()
}

/// Runs a command line, which starts with the program's name, and returns the exit status.
pub fn run_with(mut words: Vec<OsString>) -> u8 {
    crate::platform::prepare_process();
    WORDS.get_or_init(|| words.clone());
    let program = words
        .first()
        .and_then(|program| Path::new(program).file_name()?.to_str())
        .map(str::to_owned);
    match program.as_deref() {
        Some("mkfs.qnx6") => words.insert(1, "mkfs".into()),
        Some("fsck.qnx6") => words.insert(1, "fsck".into()),
        #[cfg(all(target_os = "linux", feature = "mount"))]
        Some("mount.qnx6" | "mount.fuse.qnx6" | "mount.fuseblk.qnx6") => {
            return mount_helper::main(words);
        }
        #[cfg(all(windows, feature = "browse"))]
        _ if is_from_explorer(&words) => words.insert(1, "browse".into()),
        _ => {}
    }
    match Command::try_parse_from(&words) {
        Ok(command) => run(command),
        Err(error) => {
            let _ = error.print();
            let is_fsck = words.get(1).is_some_and(|word| word == "fsck");
            if !error.use_stderr() {
                0
            } else if is_fsck {
                fsck::USAGE
            } else {
                2
            }
        }
    }
}

/// Whether the program was double-clicked, or had a file dropped on it.
#[cfg(all(windows, feature = "browse"))]
fn is_from_explorer(words: &[OsString]) -> bool {
    match words {
        [_] => crate::platform::has_console_to_itself(),
        [_, word] => command().find_subcommand(word).is_none() && Path::new(word).is_file(),
        _ => false,
    }
}

fn run(command: Command) -> u8 {
    macro_rules! dispatch {
        ($( $(#[$only:meta])* $variant:ident ),*) => {
            match command {
                Command::Fsck(args) => args.run(&Console::new(&args.image)),
                #[cfg(feature = "browse")]
                Command::Browse(args) => args.run(),
                Command::Grep(args) => args.run(&Console::new(&args.image)),
                $( $(#[$only])* Command::$variant(args) => {
                    let console = Console::new(&args.image);
                    let result: Result = args.run(&console);
                    console.conclude(result)
                } )*
            }
        };
    }
    dispatch!(
        Scan,
        Ls,
        Cat,
        Extract,
        #[cfg(feature = "mount")]
        Mount,
        Dump,
        Mkfs,
        Put,
        Sync,
        Rm,
        Mkdir,
        Mv,
        Ln,
        Chmod,
        Chown,
        Batch,
        Rollback,
        Resize,
        Trim,
        Undo,
        Verify,
        Diff,
        Locate,
        Recover,
        Report,
        Timeline,
        Unallocated
    )
}
