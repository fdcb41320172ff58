//! The commands that change files, on the command line and in a script alike.

pub mod chmod;
pub mod chown;
pub mod ln;
pub mod mkdir;
pub mod mv;
pub mod put;
pub mod rm;

use std::cell::Cell;
use std::path::{Path, PathBuf};

use qnx6_core::host::Notice;
use qnx6_core::write::Transaction;

use crate::console::{Console, Result};
use crate::select::Select;

pub struct Context<'a, 'e> {
    pub change: &'a mut Transaction<'e>,
    pub image: &'a Path,
    pub observer: &'a dyn Fn(Notice<'_>),
    /// Tells the user something, once though the edit runs twice.
    pub note: &'a dyn Fn(String),
}

impl Context<'_, '_> {
    /// As in cp, mv and ln: a directory stands for the source's name inside it.
    pub fn destination(&self, source: &[u8], dest: &[u8]) -> Vec<u8> {
        let name = source.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty());
        match name.filter(|name| !matches!(*name, b"." | b"..")) {
            Some(name) if self.is_dir(dest) => {
                [dest.strip_suffix(b"/").unwrap_or(dest), b"/", name].concat()
            }
            _ => dest.to_vec(),
        }
    }

    pub fn is_dir(&self, path: &[u8]) -> bool {
        self.change.metadata(path).is_ok_and(|it| it.is_dir())
    }
}

pub trait Edit {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result;
}

#[derive(Debug, clap::Args)]
pub struct OnImage<T: clap::Args> {
    /// The raw disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    edit: T,
    #[command(flatten)]
    select: Select,
}

impl<T: clap::Args + Edit> OnImage<T> {
    pub fn run(&self, console: &Console) -> Result {
        commit(&self.image, &self.select, false, console, &|context| self.edit.apply(context))
    }
}

/// Rehearses first, so that a change that cannot succeed leaves every byte as it was, and with it
/// the previous snapshot.
pub fn commit(
    image: &Path,
    select: &Select,
    is_dry_run: bool,
    console: &Console,
    apply: &dyn Fn(&mut Context<'_, '_>) -> Result,
) -> Result {
    let mut editor = select.editor(image, console)?;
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
        observer: &observer,
        note: &|it| console.note(it),
    })?;
    let has_changes = change.has_changes();
    change.commit()?;
    if is_dry_run || !has_changes {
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
    let applied =
        apply(&mut Context { change: &mut change, image, observer: &observer, note: &|_| {} });
    applied.and_then(|()| Ok(change.commit()?)).inspect_err(|_| {
        console.note("the change stopped partway: no file is half changed, but the previous snapshot may be gone");
    })
}
