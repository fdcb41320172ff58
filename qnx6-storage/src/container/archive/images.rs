//! Finds the disk images among the members of an archive.
//!
//! Every member is unpacked, so that each checksum is verified, and is kept if it holds a
//! filesystem. A member that another one needs, such as a segment or a backing file, is not an image
//! of its own. One that cannot be read may have been an image, so it is always reported.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Listing;
use super::folder::Members;
use crate::container::format::{Context, first_sector, is_vmdk_text};
use crate::container::holding::holding;
use crate::container::{Opened, descend, recognise, split};
use crate::limits::{ARCHIVE_CANDIDATES, ARCHIVE_MEMBERS};
use crate::{Error, ErrorKind, Escaped, Result};

/// How many names a message lists.
const LISTED: usize = 10;

/// The result of examining an archive.
pub(in crate::container) struct Images {
    /// Each has its member's name.
    pub found: Vec<Opened>,
    /// Why members may be missing from the list.
    pub unlisted: Vec<Error>,
    /// What is wrong with the members that are listed.
    pub warnings: Vec<Error>,
    /// Whether a search of the archive's raw bytes finds a volume, or is all that is left to try.
    pub suits_search: bool,
    /// The images of which such a search may miss something.
    pub beyond_search: Vec<String>,
}

/// `archive` has the archive's own name last among its containers. `wanted` is a member's path.
pub(in crate::container) fn find(
    listing: Listing,
    archive: &Opened,
    wanted: Option<&str>,
    context: &Context,
) -> Result<Images> {
    if !context.members_left.spend(listing.members.len()) {
        fail!(LimitExceeded, "its archives have more than {ARCHIVE_MEMBERS} members in all");
    }
    context.archive_bytes.set(context.archive_bytes.get().max(archive.device.size()));
    let (members, unlisted_count) = (Members::new(listing.members), listing.warnings.len());
    let mut search = Search { members, archive, context, warnings: listing.warnings };
    let mut found = match wanted {
        Some(wanted) => search.open_wanted(wanted)?,
        None => search.open_all()?,
    };
    // If the only member holds no filesystem, open it anyway, so that the error says what it holds.
    if let (&[only], true) = (&search.paths().take(2).collect::<Vec<_>>()[..], found.is_empty())
        && !archive.is_member
        && search.warnings.is_empty()
    {
        found = search.open_wanted(only)?;
    }
    let Search { members, warnings: mut unlisted, .. } = search;
    let mut warnings = unlisted.split_off(unlisted_count);
    warnings
        .extend(members.take_damage().into_iter().map(|(path, damage)| in_member(damage, &path)));
    let is_verbatim = |image: &Opened| {
        let member = image.member.as_ref().and_then(|path| members.by_path.get(path));
        image.containers == archive.containers && member.is_some_and(|member| member.is_verbatim)
    };
    let (mut suits_search, mut beyond_search) = (found.is_empty(), Vec::new());
    for image in &mut found {
        let outline =
            (!archive.is_unpacked && is_verbatim(image)).then(|| (context.outline)(&image.device));
        let searchable = outline.filter(|outline| !outline.volumes.is_empty());
        suits_search |= searchable.is_some();
        if searchable.is_none_or(|outline| outline.has_table) {
            beyond_search.extend(image.member.clone());
        }
        let sources = (Arc::clone(&archive.device), Arc::clone(&members));
        image.device = holding(Arc::clone(&image.device), sources);
    }
    Ok(Images { found, unlisted, warnings, suits_search, beyond_search })
}

/// The error for an archive without images. A member that was refused is the likely cause.
pub(in crate::container) fn none_found(warnings: Vec<Error>) -> Error {
    use ErrorKind::{Encrypted, LimitExceeded, Unsupported};
    let is_refusal =
        |warning: &&Error| matches!(warning.kind(), Encrypted | LimitExceeded | Unsupported);
    warnings.iter().find(is_refusal).cloned().unwrap_or_else(|| {
        let causes: String = warnings.iter().take(3).map(|cause| format!("; {cause}")).collect();
        error!(NotQnx6, "no member of the archive holds a filesystem that can be read{causes}")
    })
}

fn in_member(error: Error, path: &str) -> Error {
    error.within(format_args!("its member \"{path}\""))
}

struct Search<'a> {
    members: Arc<Members>,
    archive: &'a Opened,
    context: &'a Context,
    warnings: Vec<Error>,
}

impl Search<'_> {
    fn paths(&self) -> impl Iterator<Item = &str> {
        self.members.by_path.keys().map(String::as_str)
    }

    /// Opens a member whatever it holds. The path may go on into an archive in the archive.
    fn open_wanted(&self, wanted: &str) -> Result<Vec<Opened>> {
        let wanted = wanted.trim_start_matches("./").trim_end_matches('/');
        let exact = self.paths().find(|path| *path == wanted).map(|path| (path, None));
        let outer = || {
            let inner = |path: &str| wanted.strip_prefix(path)?.strip_prefix('/');
            self.paths().find_map(|path| Some((path, Some(inner(path)?))))
        };
        let by_file_name = || {
            let mut named = self.paths().filter(|path| path.rsplit('/').next() == Some(wanted));
            named.next().filter(|_| named.next().is_none()).map(|path| (path, None))
        };
        let Some((path, inner)) = exact.or_else(outer).or_else(by_file_name) else {
            let listed: Vec<&str> = self.paths().take(LISTED).collect();
            let more = if self.members.by_path.len() > LISTED { " and more" } else { "" };
            let (wanted, listed) = (Escaped::new(wanted), listed.join(", "));
            let causes: String = self.warnings.iter().map(|cause| format!("; {cause}")).collect();
            fail!(NotFound, "it has no member \"{wanted}\"; it has {listed}{more}{causes}");
        };
        let opened = self.open(path, inner).map_err(|error| in_member(error, path))?;
        Ok(named_after(path, opened))
    }

    fn open(&self, path: &str, inner: Option<&str>) -> Result<Opened> {
        let start = Opened {
            containers: self.archive.containers.clone(),
            is_unpacked: true,
            is_member: true,
            ..Opened::raw(self.members.device(path)?)
        };
        descend(start, self.members.location(path), inner, self.context)
    }

    fn open_all(&mut self) -> Result<Vec<Opened>> {
        // An extent would open its whole disk too, but the disk is named after its descriptor.
        let mut paths: Vec<String> = self.paths().map(str::to_owned).collect();
        paths.sort_by_cached_key(|path| !self.is_descriptor(path));
        let (mut found, mut needed) = (Vec::new(), BTreeSet::new());
        let mut failures = Vec::new();
        for path in paths {
            if needed.contains(&path) {
                continue;
            }
            let examined = self.examine(&path);
            let others = self.members.take_opened();
            match examined {
                Ok(images) => {
                    // An overlay without a filesystem must not hide a parent that has one.
                    let is_part = |other: &String| !images.is_empty() || stem(other) == stem(&path);
                    needed.extend(
                        others.into_iter().filter(|other| *other != path && is_part(other)),
                    );
                    self.members.release(&path);
                    found.push((path, images));
                }
                Err(error) if error.kind() == ErrorKind::Io || self.context.is_exhausted() => {
                    return Err(error);
                }
                Err(error) => failures.push((path, error)),
            }
        }
        failures.retain(|(path, _)| !needed.contains(path));
        self.warnings.extend(failures.into_iter().map(|(path, error)| in_member(error, &path)));
        found.retain(|(path, _)| !needed.contains(path));
        found.sort_by(|(one, _), (other, _)| one.cmp(other));
        Ok(found.into_iter().flat_map(|(_, images)| images).collect())
    }

    fn is_descriptor(&self, path: &str) -> bool {
        let starts_like_one = |file| first_sector(&file).is_ok_and(|start| is_vmdk_text(&start));
        path.to_ascii_lowercase().ends_with(".vmdk")
            && self.members.device(path).is_ok_and(starts_like_one)
    }

    /// The images that a member holds.
    fn examine(&mut self, path: &str) -> Result<Vec<Opened>> {
        let (device, location) = (self.members.device(path)?, self.members.location(path));
        let holds_filesystem = self.context.holds_filesystem;
        let is_container = recognise(&device, &location).is_some();
        let content = if is_container { Ok(false) } else { holds_filesystem(&device) };
        let is_image = matches!(content, Ok(true));
        let starts_a_set = || {
            split::may_be_first(&location.name) && (self.context.outline)(&device).starts_a_disk()
        };
        if !(is_container || is_image || starts_a_set()) {
            if let Some(first) =
                first_piece_before(path).filter(|first| !self.members.by_path.contains_key(first))
            {
                fail!(
                    NotFound,
                    "it is a piece of a split file whose first piece, \"{first}\", is missing"
                );
            }
            return content.map(|_| Vec::new());
        } else if !self.context.candidates_left.spend(1) {
            fail!(
                LimitExceeded,
                "more than {ARCHIVE_CANDIDATES} of its members are images or containers"
            );
        }
        let mut opened = self.open(path, None)?;
        opened.warnings = opened.warnings.into_iter().map(|error| in_member(error, path)).collect();
        let is_known = is_image && opened.containers == self.archive.containers;
        let has_images = opened.member.is_some() || !opened.members.is_empty();
        let content =
            if is_known || has_images { Ok(true) } else { holds_filesystem(&opened.device) };
        if matches!(content, Ok(true)) {
            return Ok(named_after(path, opened));
        }
        self.warnings.extend(content.err().map(|remains| in_member(remains, path)));
        self.warnings.append(&mut opened.warnings);
        Ok(Vec::new())
    }
}

fn stem(path: &str) -> &str {
    path.rsplit_once('.').map_or(path, |(stem, _)| stem)
}

/// The name of the first piece, if this is plainly the name of a second one. A rotated log, such as
/// `messages.1`, is not.
fn first_piece_before(path: &str) -> Option<String> {
    let (base, counter) = path.rsplit_once('.')?;
    let is_packed =
        [".gz", ".tgz", ".xz", ".zst", ".bz2", ".tar"].iter().any(|end| base.ends_with(end));
    match counter {
        "002" => Some(format!("{base}.001")),
        "1" if is_packed => Some(format!("{base}.0")),
        _ => None,
    }
}

/// Names what a member holds: its own path, and for an archive the paths below that.
fn named_after(path: &str, mut opened: Opened) -> Vec<Opened> {
    let mut images = std::mem::take(&mut opened.members);
    let Some(first) = images.first_mut() else {
        let member = opened.member.map_or(path.to_owned(), |inner| format!("{path}/{inner}"));
        return vec![Opened { member: Some(member), ..opened }];
    };
    first.warnings.append(&mut opened.warnings);
    for image in &mut images {
        image.member = image.member.take().map(|inner| format!("{path}/{inner}"));
    }
    images
}
