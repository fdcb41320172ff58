//! Pairs the files that only one of two filesystems has, where their content is the same.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::side::Paths;
use crate::fs::Hasher;
use crate::read::path::file_name;
use crate::tree::Claims;
use crate::{File, Files, Metadata};

/// A regular file that the other side lacks. Empty ones are all alike, so none counts as moved.
struct Lone<'a> {
    path: &'a [u8],
    metadata: Metadata,
}

fn lone_files<'a>(own: &'a Paths, other: &Paths) -> Vec<Lone<'a>> {
    let absent = own
        .entries
        .iter()
        .filter(|named| other.position(&named.path).is_none() && !other.may_hide(&named.path));
    let files = absent.filter_map(|named| {
        Some(Lone { path: &named.path, metadata: own.files.metadata_of(named.inode).ok()? })
    });
    files.filter(|lone| lone.metadata.is_file() && !lone.metadata.is_empty()).collect()
}

/// `None` unless all of it is stored and can be read. It is then listed as added or removed.
fn hash(files: &Files, metadata: &Metadata, claims: &mut Claims) -> Option<[u8; 32]> {
    files.filesystem().claim(metadata, claims).ok()?;
    let is_stored = |file: &File| file.stored_len() == file.len();
    let (file, mut hasher) =
        (files.open_claimed(*metadata).ok().filter(is_stored)?, Hasher::default());
    let losses = file.salvage(false, &mut |_, piece| hasher.add(&piece)).ok()?;
    losses.ranges().is_empty().then(|| hasher.finish())
}

/// The old path of each file that has moved, by its new one.
pub(super) fn find<'a>(old: &'a Paths, new: &'a Paths) -> BTreeMap<&'a [u8], &'a [u8]> {
    let (removed, added) = (lone_files(old, new), lone_files(new, old));
    let sizes =
        |files: &[Lone<'_>]| files.iter().map(|lone| lone.metadata.len()).collect::<HashSet<u64>>();
    let shared_sizes = &sizes(&removed) & &sizes(&added);
    let mut by_content = HashMap::<[u8; 32], [Vec<&[u8]>; 2]>::new();
    for (is_new, side, lone_files) in [(false, old, removed), (true, new, added)] {
        let mut claims = side.files.new_claims();
        for lone in
            lone_files.into_iter().filter(|lone| shared_sizes.contains(&lone.metadata.len()))
        {
            if let Some(hash) = hash(&side.files, &lone.metadata, &mut claims) {
                let [old_paths, new_paths] = by_content.entry(hash).or_default();
                if is_new { new_paths } else { old_paths }.push(lone.path);
            }
        }
    }
    // Copies of one content pair in the order of their names, so a folder that moved keeps its own.
    let pairs = by_content.into_values().flat_map(|sides| {
        let [old_paths, new_paths] = sides.map(|mut paths| {
            paths.sort_by_key(|path| file_name(path));
            paths
        });
        new_paths.into_iter().zip(old_paths)
    });
    pairs.collect()
}
