//! Tells the caller what became of each step. What a destination cannot hold at all is summed up
//! at the end, in one message of each kind.

use std::collections::BTreeMap;

use super::ExtractOptions;
use super::batch::{Body, Lacks, Leaf, Step};
use super::dirs::{DirId, Dirs};
use crate::Property;
use crate::host::{Extracted, Notice};
use crate::{Diagnostic, Error, Escaped, Losses, Result};

type Observer<'a> = &'a dyn Fn(Notice<'_>);

pub(super) struct Reporter {
    pub wants_records: bool,
    lacking: BTreeMap<Property, Lacking>,
    without_room: u64,
}

struct Lacking {
    first: Vec<u8>,
    count: u64,
}

impl Reporter {
    pub fn new(options: &ExtractOptions) -> Self {
        let wants_records = options.records;
        Self { wants_records, lacking: BTreeMap::new(), without_room: 0 }
    }

    pub fn step(&mut self, dirs: &Dirs, step: Step, observer: Observer<'_>) {
        match step {
            Step::Damage(error) => observer(Notice::Damage(&error)),
            Step::Dir(id) => self.dir(dirs, id, observer),
            Step::Leaf(leaf) => self.leaf(dirs, leaf, observer),
        }
    }

    fn dir(&mut self, dirs: &Dirs, id: DirId, observer: Observer<'_>) {
        let dir = dirs.get(id);
        if dir.is_left_out && !dirs.get(dir.parent).is_left_out {
            self.without_room = self.without_room.saturating_add(1);
            observer(Notice::NoRoom(&path_too_long().at(&dirs.source_path(id, b""))));
        }
        if let Some(substitute) = &dir.substitute {
            observer(Notice::Altered(
                &renamed(&dir.name, substitute).at(&dirs.source_path(id, b"")),
            ));
        }
        if let Some(metadata) = dir.metadata.filter(|_| self.wants_records) {
            observer(Notice::Extracted(&Extracted {
                path: dirs.source_path(id, b""),
                output_path: if dir.is_left_out { Vec::new() } else { dirs.output_path(id, b"") },
                metadata,
                target: None,
                file: None,
                sha256: None,
                losses: Losses::default(),
            }));
        }
    }

    fn leaf(&mut self, dirs: &Dirs, leaf: Leaf, observer: Observer<'_>) {
        let path = || dirs.source_path(leaf.dir, &leaf.name);
        let outcome = &leaf.outcome;
        self.count(outcome.lacks, path);
        if let Some(substitute) = leaf.substitute().filter(|_| outcome.is_written) {
            observer(Notice::Altered(&renamed(&leaf.name, substitute).at(&path())));
        }
        if let Some(error) = outcome.losses().and_then(Losses::error) {
            observer(Notice::Damage(&error.at(&path())));
        }
        if let Some(doubt) = outcome.losses().and_then(Losses::doubt) {
            observer(Notice::Altered(&doubt.at(&path())));
        }
        match outcome.rare.as_ref().and_then(|rare| rare.refusal.clone()) {
            Some(refusal) if refusal.is_damage() => observer(Notice::Damage(&refusal.at(&path()))),
            Some(refusal) => {
                self.without_room = self.without_room.saturating_add(1);
                observer(Notice::NoRoom(&refusal.at(&path())));
            }
            None => {}
        }
        if self.wants_records {
            observer(Notice::Extracted(&record(dirs, leaf)));
        }
    }

    pub fn count(&mut self, lacks: Lacks, path: impl Fn() -> Vec<u8>) {
        for lack in lacks.iter() {
            let first = || Lacking { first: path(), count: 0 };
            let lacking = self.lacking.entry(lack).or_insert_with(first);
            lacking.count = lacking.count.saturating_add(1);
        }
    }

    pub fn sum_up(&self, observer: Observer<'_>) -> Result<()> {
        for (lack, Lacking { first, count }) in &self.lacking {
            let what = match lack {
                Property::Symlink => {
                    "the destination did not take symbolic links, so they are left out"
                }
                Property::Special => {
                    "the destination did not take FIFOs or sockets, so they are left out"
                }
                Property::HardLink => "the destination did not take hard links, so they are copies",
                Property::Owner => "the destination did not take owners",
                Property::Mode => "the destination did not take modes",
                Property::Time => "the destination did not take exact times",
                Property::DistinctName => {
                    "some names differ only in case or form, and may replace each other when they \
                    are unpacked; extracting to a folder keeps them apart"
                }
                _ => "the destination did not take some attributes",
            };
            let summary =
                error!(Unsupported, "{what}: {count} in all, first at {}", Escaped::new(first));
            observer(Notice::Altered(&summary.with_diagnostic(Diagnostic::NotKept(*lack, *count))));
        }
        let files = match self.without_room {
            0 => return Ok(()),
            1 => "1 file".into(),
            count => format!("{count} files"),
        };
        let error = error!(NoSpace, "{files} could not be written; all others were extracted");
        Err(error.with_diagnostic(Diagnostic::FilesNotWritten(self.without_room)))
    }
}

pub(super) fn path_too_long() -> Error {
    error!(NoSpace, "it is left out: its path is too long for the destination")
}

fn renamed(name: &[u8], substitute: &[u8]) -> Error {
    let shown = Escaped::new(substitute);
    let error = if name.len() > super::names::LONGEST {
        error!(InvalidInput, "the name is too long for the host, and is shortened to \"{shown}\"")
    } else {
        error!(
            InvalidInput,
            "the destination refuses the name or takes it for another, so it is changed to \"{shown}\""
        )
    };
    error.with_diagnostic(Diagnostic::Renamed(substitute.to_vec()))
}

fn record(dirs: &Dirs, leaf: Leaf) -> Extracted {
    let outcome = &leaf.outcome;
    let first = leaf.first_name().filter(|_| outcome.is_link);
    let losses = first.as_ref().map_or(outcome.losses(), |first| first.losses.as_ref());
    let output_path = match outcome.is_written {
        true => dirs.output_path(leaf.dir, leaf.output_name()),
        false => Vec::new(),
    };
    Extracted {
        path: dirs.source_path(leaf.dir, &leaf.name),
        output_path,
        metadata: *leaf.metadata(),
        target: leaf.target().map(Vec::from),
        sha256: outcome.sha256,
        losses: losses.map_or_else(Losses::default, Losses::clone),
        file: if let Body::File(file) = leaf.body { Some(file) } else { None },
    }
}
