//! Gives the audit's findings their paths, once every directory has been met.

use std::collections::BTreeMap;

use crate::format::InodeNumber;
use crate::read::path;
use crate::repair::amend::Name;
use crate::repair::{AffectedFile, Effect};

/// Paths are cut at about this length, which also ends a ring of directories.
const PATH_BYTES: usize = 4096;

type Finding = (Name, Effect, Option<Vec<u8>>);

#[derive(Default)]
pub(super) struct Paths {
    directories: BTreeMap<InodeNumber, Name>,
    affected: Vec<Finding>,
    at_risk: Vec<Finding>,
}

impl Paths {
    pub fn add_directory(&mut self, number: InodeNumber, name: &Name) {
        self.directories.entry(number).or_insert_with(|| name.clone());
    }

    pub fn add_affected(&mut self, name: &Name, effect: Effect, kept_as: Option<Vec<u8>>) {
        self.affected.push((name.clone(), effect, kept_as));
    }

    pub fn add_at_risk(&mut self, name: &Name, effect: Effect) {
        self.at_risk.push((name.clone(), effect, None));
    }

    fn path_of(&self, name: &Name) -> Vec<u8> {
        let (mut dir, mut tail) = (name.dir, path::join(b"", &name.name));
        while dir != InodeNumber::ROOT {
            let Some(parent) = self.directories.get(&dir).filter(|_| tail.len() < PATH_BYTES)
            else {
                return [format!("#{dir}").into_bytes(), tail].concat();
            };
            (dir, tail) = (parent.dir, [path::join(b"", &parent.name), tail].concat());
        }
        tail
    }

    /// The affected files and those at risk, each in the order of their paths.
    pub fn finish(self) -> (Vec<AffectedFile>, Vec<AffectedFile>) {
        let with_paths = |findings: &[Finding]| {
            let to_file = |(name, effect, kept_as): &Finding| AffectedFile {
                path: self.path_of(name),
                effect: *effect,
                kept_as: kept_as.clone(),
            };
            let mut files: Vec<AffectedFile> = findings.iter().map(to_file).collect();
            files.sort();
            files
        };
        (with_paths(&self.affected), with_paths(&self.at_risk))
    }
}
