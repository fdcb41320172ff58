//! `qnx6 ls`: names and attributes. Damage is reported where it lies, and the listing goes on.

use std::ffi::OsString;
use std::io::{self, Write};

use std::path::PathBuf;

use qnx6_core::{Escaped, Metadata};

use crate::console::{Console, Result, stdout};
use crate::csv::{self, Csv};
use crate::folders::{Browsing, Shown};
use crate::json::Json;
use crate::output::Format;
use crate::show;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// What to list. With several volumes it starts with one's folder, as in p5/etc
    path: Option<OsString>,
    /// Show mode, links, owner, group, size, time of modification and link target
    #[arg(short)]
    long: bool,
    /// List everything below, with whole paths
    #[arg(short = 'R')]
    recursive: bool,
    /// Show inode numbers
    #[arg(short)]
    inodes: bool,
    /// Has no effect: names that start with a dot are always shown
    #[arg(short = 'a', hide = true)]
    dot_files: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    reading: Browsing,
}

/// Takes an entry's path, its attributes and a link's target.
type Print<'a> = dyn FnMut(&[u8], &Metadata, Option<&[u8]>) -> io::Result<()> + 'a;

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let paths: Vec<&[u8]> = self.path.iter().map(|path| path.as_encoded_bytes()).collect();
        let volumes = self.reading.volumes(&self.reading.disk(&self.image)?, &paths, console)?;
        volumes.iter().try_for_each(Shown::check_paths)?;
        if self.format.csv {
            let mut out = Csv::new(&[&["path"], &csv::METADATA, &["target"]])?;
            self.list(&volumes, &mut |path, metadata, target| {
                out.name(Some(path))?;
                out.metadata(Some(metadata))?;
                out.name(target)?;
                out.end_row()
            })?;
            return Ok(out.finish()?);
        } else if self.format.json {
            let mut out = Json::new(stdout())?;
            out.begin_array("entries")?;
            self.list(&volumes, &mut |path, metadata, target| {
                out.begin_item()?;
                out.name("path", Some(path))?;
                out.name("name", path.rsplit(|&byte| byte == b'/').next())?;
                out.metadata(metadata)?;
                out.name("target", target)?;
                out.end()
            })?;
            return Ok(out.finish(console)?);
        }
        let mut out = stdout();
        self.list(&volumes, &mut |path, metadata, target| {
            // The last name of a folder such as `disk.img/p1` would not tell it from others.
            let mut folders =
                volumes.iter().filter_map(|shown| Some(shown.folder.as_ref()?.as_bytes()));
            let name = match self.recursive {
                true => None,
                false => folders
                    .find(|folder| path.get(1..) == Some(folder))
                    .or_else(|| path.rsplit(|&byte| byte == b'/').next()),
            };
            self.line(&mut out, name.unwrap_or(path), metadata, target)
        })?;
        Ok(out.flush()?)
    }

    fn list(&self, volumes: &[Shown], print: &mut Print<'_>) -> Result {
        for Shown { folder, files, console, paths, .. } in volumes {
            let mut start = paths.first().cloned().unwrap_or_default();
            // As in ls, a link to a directory stands for that directory, except with -l.
            if !self.long && files.metadata(&start).is_ok_and(|metadata| metadata.is_dir()) {
                start.push(b'/');
            }
            let is_folder = folder.is_some() && paths.is_empty();
            let depth = if self.recursive { usize::MAX } else { usize::from(!is_folder) };
            let prefix =
                folder.as_ref().map_or(Vec::new(), |folder| format!("/{folder}").into_bytes());
            let Some(walk) = console.survive(files.walk(&start))? else { continue };
            for entry in walk.sorted().max_depth(depth) {
                let Some(entry) = console.survive(entry)? else { continue };
                let metadata = entry.metadata();
                if entry.depth() == 0 && metadata.is_dir() && !is_folder {
                    continue;
                }
                let wants_target = metadata.is_symlink() && (self.long || !self.format.is_text());
                let target = wants_target.then(|| files.read_link_of(metadata.inode())).transpose();
                let target = target.unwrap_or_else(|error| {
                    console.damage(format_args!("{}: {error}", Escaped::new(entry.path())));
                    None
                });
                let path =
                    [&prefix, entry.path().strip_suffix(b"/").unwrap_or(entry.path())].concat();
                print(&path, metadata, target.as_deref())?;
            }
        }
        Ok(())
    }

    fn line(
        &self,
        out: &mut dyn Write,
        name: &[u8],
        metadata: &Metadata,
        target: Option<&[u8]>,
    ) -> io::Result<()> {
        if self.inodes {
            write!(out, "{:7} ", metadata.inode())?;
        }
        if self.long {
            let (mode, time) = (metadata.mode_string(), show::time(metadata.modified()));
            write!(
                out,
                "{mode} {:3} {:5} {:5} {:10} {time} ",
                metadata.links(),
                metadata.uid(),
                metadata.gid(),
                metadata.len()
            )?;
        }
        write!(out, "{}", Escaped::new(name))?;
        if let Some(target) = target {
            write!(out, " -> {}", Escaped::new(target))?;
        }
        writeln!(out, "{}", if self.long && metadata.is_encrypted() { " [encrypted]" } else { "" })
    }
}
