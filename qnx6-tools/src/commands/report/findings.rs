//! What the page says of each volume: its health, its files, its last commit and what was deleted.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::ops::ControlFlow;

use qnx6_core::disk::{Disk, Region};
use qnx6_core::recover::{self, Change, Verdict};
use qnx6_core::{Escaped, Metadata, Snapshot, Timestamp, Volume, check};

use super::Links;
use crate::advice::advised;
use crate::commands::diff;
use crate::commands::recover::{
    attributes, item_name, item_notes, plain_verdict, removed_name, state,
};
use crate::folders::Shown;
use crate::unread::Unread;
use crate::{select, show};

/// A longer table would make the page slow to open and too long to print.
const MOST_ROWS: usize = 1000;

#[derive(Default)]
pub struct Findings {
    pub volumes: Vec<VolumeRow>,
    pub changes: Table<ChangeRow>,
    pub old_files: Table<OldRow>,
    /// How many old files have each verdict, by its words and its explanation.
    pub verdicts: BTreeMap<[&'static str; 2], usize>,
    pub links: Links,
    pub files: usize,
    /// All that can be searched, as lines of kind, size, time, path, note and URL. Tabs part the
    /// fields, and escaped text has none.
    pub index: String,
    pub modified: Vec<Timestamp>,
    pub deleted_times: Vec<Timestamp>,
}

/// The first rows of a list. The search has them all.
pub struct Table<Row> {
    pub rows: Vec<Row>,
    pub total: usize,
}

#[derive(Default)]
pub struct VolumeRow {
    pub name: String,
    pub offset: u64,
    pub size: String,
    pub identity: String,
    pub format: String,
    pub serial: String,
    pub committed: String,
    pub files: usize,
    pub is_sound: bool,
    pub health: String,
}

pub struct ChangeRow {
    pub kind: String,
    pub path: String,
    pub details: String,
}

#[derive(Default)]
pub struct OldRow {
    pub name: String,
    pub url: String,
    pub modified: String,
    pub deleted: String,
    pub state: String,
    pub verdict: String,
    pub size: String,
    pub source: String,
    pub notes: String,
}

impl<Row> Default for Table<Row> {
    fn default() -> Self {
        Self { rows: Vec::new(), total: 0 }
    }
}

impl<Row> Table<Row> {
    fn push(&mut self, row: Row) {
        self.total += 1;
        if self.rows.len() < MOST_ROWS {
            self.rows.push(row);
        }
    }
}

impl VolumeRow {
    fn of(region: &Region) -> Self {
        Self {
            name: region.id(),
            offset: region.offset(),
            size: show::size(region.occupied()),
            ..Self::default()
        }
    }
}

impl Findings {
    pub fn add_unopened(&mut self, region: &Region, cause: String) {
        self.volumes.push(VolumeRow { health: cause, ..VolumeRow::of(region) });
    }

    /// Names the last volume by its folder, since several images can each have a `p1`.
    pub fn rename_last(&mut self, folder: String) {
        if let Some(row) = self.volumes.last_mut() {
            row.name = folder;
        }
    }

    /// Whatever fails is reported, and the rest is still found.
    pub fn add(&mut self, disk: &Disk, shown: &Shown) {
        select::warn(&shown.files, &shown.console);
        let Some(volume) = shown.files.volume() else { return self.add_other(disk, shown) };
        let active = volume.superblock();
        let (layout, order, block_size) =
            (active.layout(), active.byte_order(), active.block_size());
        let problems = problems(shown, &volume);
        let files = self.add_files(disk, shown);
        self.files += files;
        self.volumes.push(VolumeRow {
            identity: show::identity(active),
            format: format!("{layout}, {order}-endian, {block_size}-byte blocks"),
            serial: active.serial().to_string(),
            committed: show::time(active.commit_time()),
            files,
            is_sound: problems.is_empty(),
            health: if problems.is_empty() { "clean".into() } else { problems.join(", ") },
            ..VolumeRow::of(&shown.region)
        });
        self.add_changes(shown, &volume);
        self.add_old_files(shown, &volume);
    }

    /// A boot image or a QNX4 volume, which has only its live files and no check of its own.
    fn add_other(&mut self, disk: &Disk, shown: &Shown) {
        let files = self.add_files(disk, shown);
        self.files += files;
        let is_sound = shown.files.warnings().is_empty()
            && shown.files.walk("/").is_ok_and(|mut walk| walk.all(|entry| entry.is_ok()));
        self.volumes.push(VolumeRow {
            format: shown.region.content().to_string(),
            files,
            is_sound,
            health: if is_sound { "readable" } else { "damaged" }.into(),
            ..VolumeRow::of(&shown.region)
        });
    }

    fn add_to_index(
        &mut self,
        kind: &str,
        metadata: Option<&Metadata>,
        [path, note, url]: [&str; 3],
    ) {
        let size =
            metadata.filter(|metadata| metadata.is_file()).map(|file| file.len().to_string());
        let time = metadata.map(|metadata| metadata.modified().to_string());
        let [size, time] = [&size, &time].map(|cell| cell.as_deref().unwrap_or(""));
        // Writing to a string cannot fail.
        let _ = writeln!(self.index, "{kind}\t{size}\t{time}\t{path}\t{note}\t{url}");
    }

    /// Returns how many there are, without the directories.
    fn add_files(&mut self, disk: &Disk, shown: &Shown) -> usize {
        let mut report = shown.report_damage();
        let mut unread = Unread::new(disk, shown);
        let mut files = 0;
        let walk =
            shown.files.walk("/").map_err(&mut report).into_iter().flat_map(|walk| walk.sorted());
        for entry in walk.flat_map(|entry| entry.map_err(&mut report)) {
            let (metadata, path) = (entry.metadata(), shown.outer_path(entry.path()));
            let target = metadata.is_symlink().then(|| shown.files.read_link_of(metadata.inode()));
            let note = match target {
                Some(Ok(target)) => format!("-> {}", Escaped::new(&target)),
                Some(Err(error)) => {
                    shown.console.damage(format_args!("{}: {error}", Escaped::new(entry.path())));
                    error.to_string()
                }
                None if metadata.is_encrypted() => "encrypted".into(),
                None => unread.report(&entry).into_iter().collect(),
            };
            let kind = if metadata.is_dir() { "dir" } else { "file" };
            let url = self.links.url(&path, metadata.len());
            self.add_to_index(
                kind,
                Some(metadata),
                [&Escaped::new(&path).to_string(), &note, &url],
            );
            if !metadata.is_dir() {
                self.modified.push(metadata.modified());
                files += 1;
            }
        }
        files
    }

    fn add_changes(&mut self, shown: &Shown, volume: &Volume) {
        if let Err(none) = volume.superblocks().get(Snapshot::Previous) {
            return shown.console.note(none);
        }
        let mut add = |change: Change| {
            let name = |path| Escaped::new(&shown.outer_path(path)).to_string();
            let origin = change.old_path().map(|path| format!("from {}", name(path)));
            let details = origin.into_iter().chain(diff::print::details(&change));
            let details = details.collect::<Vec<String>>().join(", ");
            let (kind, path) = (change.kind().to_string(), name(change.path()));
            let note = format!("last commit: {kind} {details}");
            self.add_to_index(
                "change",
                change.after().or(change.before()),
                [&path, note.trim_end(), ""],
            );
            self.changes.push(ChangeRow { kind, path, details });
            ControlFlow::Continue(())
        };
        recover::diff(volume, &mut add, &mut shown.report_damage())
            .unwrap_or_else(shown.report_damage());
    }

    fn add_old_files(&mut self, shown: &Shown, volume: &Volume) {
        let recovery = match recover::find(volume, &mut shown.report_damage()) {
            Ok(recovery) => recovery,
            Err(error) => return shown.console.damage(advised(&error)),
        };
        for item in recovery.items() {
            let (metadata, verdict) = (attributes(item), plain_verdict(item.verdict()));
            let doubt = if item.verdict() == Verdict::Free { "" } else { "/doubtful" };
            let saved = [format!("{doubt}/{}/", item.folder()).as_bytes(), item.name()].concat();
            let size = item.metadata().len();
            let row = OldRow {
                name: item_name(shown, item),
                url: self.links.url(&shown.outer_path(&saved), size),
                modified: metadata.map(|own| show::time(own.modified())).unwrap_or_default(),
                deleted: item.deleted_at().map(show::time).unwrap_or_default(),
                state: state(item).into(),
                verdict: verdict[0].into(),
                size: size.to_string(),
                source: item.source().to_string(),
                notes: item_notes(item).join("; "),
            };
            *self.verdicts.entry(verdict).or_default() += 1;
            self.deleted_times.extend(item.deleted_at());
            self.add_old_row(metadata, row);
        }
        for removed in recovery.names() {
            let row = OldRow {
                name: removed_name(shown, removed),
                state: removed.fate().to_string(),
                verdict: "name only".into(),
                source: "removed-entry".into(),
                ..OldRow::default()
            };
            self.add_old_row(None, row);
        }
    }

    fn add_old_row(&mut self, metadata: Option<&Metadata>, row: OldRow) {
        let OldRow { name, state, verdict, source, notes, url, .. } = &row;
        let note = format!("{state}, {verdict}, {source} {notes}");
        self.add_to_index("old", metadata, [name, note.trim_end(), url]);
        self.old_files.push(row);
    }
}

/// What the check finds, by code. Each problem is reported too.
pub fn problems(shown: &Shown, volume: &Volume) -> Vec<String> {
    match check::check(volume) {
        Ok(report) => {
            report.problems().iter().for_each(|problem| shown.console.damage(problem));
            report.counts().map(|(code, count)| format!("{count} × {code}")).collect()
        }
        Err(error) => {
            shown.console.damage(advised(&error));
            vec!["cannot be checked".into()]
        }
    }
}
