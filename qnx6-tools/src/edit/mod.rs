//! The commands that change files, on the command line and in a script alike.

pub mod chmod;
pub mod chown;
pub mod ln;
pub mod mkdir;
pub mod mv;
mod paths;
pub mod put;
pub mod rm;
mod scripts;
pub mod sync;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use qnx6_core::Metadata;
use qnx6_core::host::Notice;
use qnx6_core::write::{Editor, Transaction};

use crate::console::{Console, Failure, Result};
use crate::writing::{Access, Writing};
use paths::Paths;

pub struct Context<'a, 'e> {
    pub change: &'a mut Transaction<'e>,
    pub image: &'a Path,
    paths: &'a Paths,
    pub observer: &'a dyn Fn(Notice<'_>),
    /// Tells the user something, once though the edit runs twice.
    pub note: &'a dyn Fn(String),
    /// A script has its own way to write one, and refuses the others.
    pub means_backslashes: bool,
}

pub fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    [dir.strip_suffix(b"/").unwrap_or(dir), b"/", name].concat()
}

/// A path of the host, and the path in the volume that it was copied to.
type Copied = (PathBuf, Vec<u8>);

type Visit<'a> = dyn Fn(&mut Transaction<'_>, &[u8], &Metadata) -> qnx6_core::Result<()> + 'a;

impl Context<'_, '_> {
    /// The path in the volume that an argument stands for.
    pub fn path<'p>(&self, argument: &'p OsStr) -> Result<&'p [u8]> {
        let path = self.paths.in_volume(argument)?;
        self.paths.warning(path, self.change).into_iter().for_each(self.note);
        Ok(path)
    }

    /// As in cp, mv and ln: a directory stands for the source's name inside it.
    pub fn destination(&self, source: &[u8], dest: &[u8]) -> Vec<u8> {
        let name = source.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty());
        match name.filter(|name| !matches!(*name, b"." | b"..")) {
            Some(name) if self.is_dir(dest) => join(dest, name),
            _ => dest.to_vec(),
        }
    }

    /// Visits a path and, if `top` is a directory, all below it. No symbolic link there is followed.
    pub fn descend(&mut self, path: &[u8], top: Metadata, visit: &Visit<'_>) -> Result {
        let (mut pending, mut entered) = (vec![(path.to_vec(), top)], HashSet::new());
        while let Some((path, file)) = pending.pop() {
            visit(self.change, &path, &file)?;
            if file.is_dir() && entered.insert(file.inode()) {
                for child in self.change.names_in(&path)?.iter().map(|name| join(&path, name)) {
                    let file = self.change.symlink_metadata(&child)?;
                    pending.push((child, file));
                }
            }
        }
        Ok(())
    }

    /// Runs a copy from the host, and returns its result and what it has written.
    pub fn copy<T>(
        &mut self,
        copy: impl FnOnce(&mut Transaction<'_>, &dyn Fn(Notice<'_>)) -> qnx6_core::Result<T>,
    ) -> Result<(T, Vec<Copied>)> {
        let (copied, observer) = (RefCell::new(Vec::new()), self.observer);
        let result = copy(self.change, &|notice| match notice {
            Notice::Copied { from, to, .. } => {
                copied.borrow_mut().push((from.to_owned(), to.to_vec()))
            }
            notice => observer(notice),
        })?;
        let copied = copied.into_inner();
        copied.iter().for_each(|(from, to)| self.check_copied(from, to));
        Ok((result, copied))
    }

    /// `\etc\version` is one legal name, and hardly ever the one that was meant.
    pub fn check_separators(&self, path: &[u8]) -> Result {
        let has_drive = matches!(path, [letter, b':', b'/', ..] if letter.is_ascii_alphabetic());
        let last_odd_byte = path.iter().rposition(|&byte| byte == b'\\').or(has_drive.then_some(1));
        let Some(last_odd_byte) = last_odd_byte else { return Ok(()) };
        let rest_of_name = path[last_odd_byte..].iter().take_while(|&&byte| byte != b'/').count();
        let odd_part = &path[..last_odd_byte + rest_of_name];
        if self.means_backslashes || self.change.symlink_metadata(odd_part).is_ok() {
            return Ok(());
        }
        let shown = qnx6_core::Escaped::new(path);
        let message = format!("{shown}: a volume has no drives, and only `/` separates its names");
        if crate::platform::HAS_WINDOWS_PATHS {
            return Err(Failure::Failed(message));
        }
        (self.note)(message);
        Ok(())
    }

    /// Looks at the names of a path that do not exist yet.
    pub fn check_new_names(&self, path: &[u8]) -> Result {
        self.check_separators(path)?;
        let mut so_far = Vec::new();
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            so_far = join(&so_far, name);
            if name.iter().any(u8::is_ascii_control)
                && self.change.symlink_metadata(&so_far).is_err()
            {
                (self.note)(format!(
                    "{}: the name has control characters, which QNX 8 forbids",
                    qnx6_core::Escaped::new(&so_far)
                ));
            }
        }
        Ok(())
    }

    pub fn is_dir(&self, path: &[u8]) -> bool {
        self.change.metadata(path).is_ok_and(|found| found.is_dir())
    }
}

pub trait Edit {
    /// The arguments that are paths in the volume.
    fn paths(&self) -> Vec<&OsStr>;

    fn apply(&self, context: &mut Context<'_, '_>) -> Result;

    /// Makes the edit on a volume. Most need one commit.
    fn make(&self, editor: &mut Editor, job: &Job<'_>) -> Result {
        job.commit(editor, &|context| self.apply(context))
    }
}

#[derive(Debug, clap::Args)]
pub struct OnImage<T: clap::Args> {
    /// The raw disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    edit: T,
    #[command(flatten)]
    writing: Writing,
}

impl<T: clap::Args + Edit> OnImage<T> {
    pub fn run(&self, console: &Console) -> Result {
        run(&self.edit, &self.image, &self.writing, Access::Write, console)
    }
}

/// Makes an edit on the volume that the flags, or else its paths, choose.
pub fn run(
    edit: &dyn Edit,
    image: &Path,
    writing: &Writing,
    access: Access,
    console: &Console,
) -> Result {
    let opened = writing.open_for(image, access, &edit.paths(), console)?;
    let job = Job { image, paths: Paths::of(&opened), access, console };
    writing.edit_opened(opened, access, console, |mut editor| edit.make(&mut editor, &job))
}

pub struct Job<'a> {
    image: &'a Path,
    paths: Paths,
    access: Access,
    console: &'a Console,
}

impl Job<'_> {
    /// Rehearses first, so that a change that cannot succeed leaves every byte as it was, and with
    /// it the previous snapshot.
    pub fn commit(
        &self,
        editor: &mut Editor,
        apply: &dyn Fn(&mut Context<'_, '_>) -> Result,
    ) -> Result {
        let Self { image, ref paths, access, console } = *self;
        let mut change = editor.rehearsal()?;
        console.end_progress();
        let total = Cell::new(0);
        let observer = |notice: Notice<'_>| match notice {
            Notice::Progress(bytes) => total.set(total.get() + bytes),
            notice => console.observe(&notice),
        };
        apply(&mut Context {
            change: &mut change,
            image,
            paths,
            observer: &observer,
            note: &|note| console.note(note),
            means_backslashes: false,
        })?;
        let has_changes = change.has_changes();
        change.commit()?;
        if access == Access::Rehearse || !has_changes {
            return Ok(());
        }
        if total.get() > 0 {
            console.start_progress("copying", total.get());
        }
        let observer = |notice: Notice<'_>| {
            if matches!(notice, Notice::Progress(_)) {
                console.observe(&notice);
            }
        };
        let mut change = editor.transaction()?;
        let applied = apply(&mut Context {
            change: &mut change,
            image,
            paths,
            observer: &observer,
            note: &|_| {},
            means_backslashes: false,
        });
        applied.and_then(|()| Ok(change.commit()?)).inspect_err(|_| {
            console.note("the change stopped partway: no file is half changed, but the previous snapshot may be gone");
        })
    }
}
