//! Windows.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsHandle;
use std::path::{Component, Path, Prefix};

pub const PERMISSION_ADVICE: &str = "; check its permissions, or run as administrator";
/// Whether a user may write `\etc` or `C:/etc` out of habit, or a shell may do so for them.
pub const HAS_WINDOWS_PATHS: bool = true;
const ERROR_SHARING_VIOLATION: i32 = 32;
const STATUS_CONTROL_C_EXIT: u32 = 0xC000_013A;

pub fn prepare_process() {}

/// Runs `tidy` when the user ends the program, which holds its result to the end.
pub fn on_interruption<T>(tidy: impl Fn() -> T + Send + 'static) {
    // Without a handler, Ctrl-C still ends the program.
    let _ = ctrlc::set_handler(move || {
        let _held_to_the_end = tidy();
        std::process::exit(STATUS_CONTROL_C_EXIT.cast_signed());
    });
}

pub fn standard_output() -> io::Result<File> {
    io::stdout().as_handle().try_clone_to_owned().map(File::from)
}

/// Whether a path names a drive, a stream of another file, or a file that is open, as the image and
/// its segments are.
pub fn must_stay(path: &Path, _image: &Path) -> bool {
    let names_stream = path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b':'));
    if names_stream || path.as_os_str().as_encoded_bytes().starts_with(br"\??\") {
        return true;
    }
    let has_names = path.components().any(|step| matches!(step, Component::Normal(_)));
    if let Some(Component::Prefix(prefix)) = path.components().next()
        && let Prefix::DeviceNS(first) | Prefix::Verbatim(first) = prefix.kind()
        && (!has_names || first.eq_ignore_ascii_case("GLOBALROOT"))
    {
        return !first.eq_ignore_ascii_case("NUL");
    }
    let open_alone = || File::options().read(true).share_mode(0).open(path);
    path.is_file()
        && open_alone().is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION))
}

/// An open file is reserved already.
pub fn reserve(_file: &File) {}

/// The file behind standard input is open, and so reserved already.
pub fn reserve_standard_input() {}

/// A path of the host, with `/` between its names.
pub fn slashed(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes().iter();
    bytes.map(|&byte| if b"\\:".contains(&byte) { b'/' } else { byte }).collect()
}

/// Whether Windows made a console for this program, as it does after a double click.
#[cfg(feature = "browse")]
#[allow(unsafe_code)]
pub fn has_console_to_itself() -> bool {
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetConsoleProcessList(processes: *mut u32, count: u32) -> u32;
    }
    let mut processes = [0; 2];
    // SAFETY: the pointer is to as many numbers as the count says.
    let count = unsafe { GetConsoleProcessList(processes.as_mut_ptr(), 2) };
    count == 1 && io::IsTerminal::is_terminal(&io::stdout())
}

/// The path that has these bytes.
#[cfg(feature = "browse")]
pub fn host_path(bytes: Vec<u8>) -> std::path::PathBuf {
    String::from_utf8_lossy(&bytes).into_owned().into()
}

/// The top folder of each drive.
#[cfg(feature = "browse")]
pub fn roots() -> Vec<std::path::PathBuf> {
    let roots = ('C'..='Z').map(|letter| std::path::PathBuf::from(format!("{letter}:\\")));
    roots.filter(|root| root.is_dir()).collect()
}
