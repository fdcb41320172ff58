//! Messages, progress and the exit status.

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use indicatif::{ProgressBar, ProgressStyle};
use qnx6_core::host::Notice;
use qnx6_core::write::{Progress, Task};
use qnx6_core::{Error, ErrorKind, Escaped};

use crate::advice::advised;

pub type Result<T = ()> = std::result::Result<T, Failure>;

const REMEMBERED: usize = 1000;

/// Why a command stopped.
#[derive(Debug)]
pub enum Failure {
    Usage(String),
    Failed(String),
    /// Each cause was printed already.
    Reported,
    /// The reader of the output has gone, which is nobody's fault.
    ClosedPipe,
}

impl Failure {
    pub fn at_host(path: &Path, doing: &str, error: impl Display) -> Self {
        Self::Failed(format!("{}: cannot {doing}: {error}", Escaped::path(path)))
    }

    /// Says where it happened.
    pub fn within(self, place: impl Display) -> Self {
        match self {
            Self::Usage(message) | Self::Failed(message) => {
                Self::Failed(format!("{place}: {message}"))
            }
            other => other,
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Usage(message) | Self::Failed(message) => message,
            Self::Reported => "nothing in it could be read",
            Self::ClosedPipe => "the output was closed",
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let advice =
            match error.io_error().map(io::Error::kind).filter(|_| error.kind() == ErrorKind::Io) {
                Some(io::ErrorKind::BrokenPipe) => return Self::ClosedPipe,
                Some(io::ErrorKind::PermissionDenied) => crate::platform::PERMISSION_ADVICE,
                Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {
                    "; make room there, or choose another place"
                }
                _ => "",
            };
        Self::Failed(format!("{}{advice}", advised(&error)))
    }
}

/// A bare I/O error is a failure to write the result.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Failed(format!("cannot write the output: {error}")),
        }
    }
}

pub type Stdout = BufWriter<StdoutLock<'static>>;

pub fn stdout() -> Stdout {
    BufWriter::with_capacity(64 << 10, io::stdout().lock())
}

/// Runs a listing of the library's and returns its outcome, unless `print` fails and stops it.
pub fn until_failure<T, Outcome>(
    print: &mut dyn FnMut(T) -> io::Result<()>,
    list: impl FnOnce(&mut dyn FnMut(T) -> ControlFlow<()>) -> Outcome,
) -> io::Result<Outcome> {
    let mut printed = Ok(());
    let outcome = list(&mut |item| {
        printed = print(item);
        if printed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    printed.map(|()| outcome)
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Standard error, for one image. Clones are the same console.
#[derive(Clone, Debug)]
pub struct Console {
    image: String,
    /// Names the volume, where there are several.
    scope: String,
    is_damaged: Arc<AtomicBool>,
    bar: Arc<Mutex<Option<ProgressBar>>>,
    said: Arc<Mutex<Vec<String>>>,
    most_remembered: usize,
    is_silent: bool,
}

impl Console {
    pub fn new(image: &Path) -> Self {
        Self {
            image: Escaped::path(image).to_string(),
            scope: String::new(),
            is_damaged: Arc::default(),
            bar: Arc::default(),
            said: Arc::default(),
            most_remembered: REMEMBERED,
            is_silent: false,
        }
    }

    /// One that only keeps its messages, for [`Self::said`].
    #[cfg(feature = "browse")]
    pub fn silent() -> Self {
        Self { is_silent: true, ..Self::new(Path::new("")) }
    }

    /// The same console, for one of several volumes.
    pub fn within(&self, volume: &str) -> Self {
        Self { scope: format!("{volume}: "), ..self.clone() }
    }

    /// The same console, keeping more messages for [`Self::said`].
    pub fn remembering(&self, most_remembered: usize) -> Self {
        Self { most_remembered, ..self.clone() }
    }

    /// The same console, for a second image.
    pub fn of_image(&self, image: &Path) -> Self {
        Self { image: Escaped::path(image).to_string(), ..self.clone() }
    }

    pub fn note(&self, message: impl Display) {
        let message = format!("{}{message}", self.scope);
        if !self.is_silent {
            let line = format!("qnx6: {}: {message}\n", self.image);
            #[cfg(all(target_os = "linux", feature = "mount"))]
            crate::platform::daemon::log_if_detached(&line);
            let write = || drop(io::stderr().write_all(line.as_bytes()));
            lock(&self.bar).as_ref().map_or_else(write, |bar| bar.suspend(write));
        }
        let mut said = lock(&self.said);
        if said.len() < self.most_remembered {
            said.push(message);
        }
    }

    /// The first messages, sorted, because threads give them in any order.
    pub fn said(&self) -> Vec<String> {
        let mut said = lock(&self.said).clone();
        said.sort();
        said
    }

    /// Reports why the result may be incomplete or old.
    pub fn damage(&self, message: impl Display) {
        self.is_damaged.store(true, Ordering::Relaxed);
        self.note(message);
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Ordering::Relaxed)
    }

    /// Reports damage and goes on; any other error ends the command.
    pub fn survive<T>(&self, result: qnx6_core::Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => {
                self.damage(advised(&error));
                Ok(None)
            }
            result => Ok(Some(result?)),
        }
    }

    pub fn observe(&self, notice: &Notice<'_>) {
        match notice {
            Notice::Progress(bytes) => lock(&self.bar).iter().for_each(|bar| bar.inc(*bytes)),
            Notice::Damage(error) => self.damage(advised(error)),
            Notice::Altered(error) | Notice::NoRoom(error) => self.note(advised(error)),
            _ => {}
        }
    }

    /// Shows a bar of bytes, on a terminal only. It shows no text from the image.
    pub fn start_progress(&self, what: &'static str, total: u64) {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
        let bar = ProgressBar::new(total)
            .with_message(what)
            .with_style(style.unwrap_or(ProgressStyle::default_bar()));
        self.end_progress();
        bar.tick();
        *lock(&self.bar) = Some(bar).filter(|bar| !bar.is_hidden());
    }

    /// Shows a bar for each long task of an editor.
    pub fn follower(&self) -> impl Fn(Progress) + Send + Sync + 'static {
        let console = self.clone();
        move |progress| {
            let what = match progress.task() {
                Task::Checking => "checking",
                Task::Moving => "moving",
                Task::Erasing => "erasing",
                Task::Unpacking => "unpacking",
                _ => "working",
            };
            let mut shown = lock(&console.bar);
            shown.take_if(|bar| bar.message() != what).inspect(|bar| bar.finish_and_clear());
            let bar = shown.get_or_insert_with(|| {
                let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%");
                ProgressBar::new(0)
                    .with_message(what)
                    .with_style(style.unwrap_or(ProgressStyle::default_bar()))
            });
            bar.set_length(progress.total());
            bar.set_position(progress.done());
        }
    }

    pub fn end_progress(&self) {
        lock(&self.bar).take().inspect(|bar| bar.finish_and_clear());
    }

    /// Runs something that may search `total` bytes. The bar appears once it does.
    pub fn searching<T>(&self, total: u64, search: impl FnOnce(&mut dyn FnMut(u64)) -> T) -> T {
        let mut has_started = false;
        let found = search(&mut |position| {
            if !std::mem::replace(&mut has_started, true) {
                self.start_progress("searching", total);
            }
            lock(&self.bar).iter().for_each(|bar| bar.set_position(position));
        });
        self.end_progress();
        found
    }

    /// Prints a failure, and returns the exit status.
    pub fn conclude(&self, result: Result) -> u8 {
        self.end_progress();
        let result = result.and_then(|()| crate::outfile::close_standard_output());
        if let Err(Failure::Usage(message) | Failure::Failed(message)) = &result {
            self.note(message);
        }
        match result {
            Ok(()) | Err(Failure::ClosedPipe) if self.is_damaged() => 3,
            Ok(()) | Err(Failure::ClosedPipe) => 0,
            Err(Failure::Usage(_)) => 2,
            Err(Failure::Failed(_) | Failure::Reported) => 1,
        }
    }
}
