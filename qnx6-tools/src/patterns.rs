//! Shell patterns, for paths that are bytes.

use globset::{Candidate, GlobBuilder, GlobMatcher};
use qnx6_core::Escaped;
use qnx6_core::disk::Disk;

use crate::console::{self, Console, Failure};
use crate::folders::{Browsing, Shown, is_above};

/// `*`, `?` and `[abc]` stay within one name, and `**` stands for any folders.
#[derive(Clone, Debug)]
pub struct Pattern(GlobMatcher);

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let glob = GlobBuilder::new(text).literal_separator(true).backslash_escape(true).build();
        glob.map(|glob| Self(glob.compile_matcher())).map_err(|error| error.kind().to_string())
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        self.0.is_match_candidate(&Candidate::from_bytes(path))
    }
}

/// The start of a path, up to the first name with a wildcard.
fn literal_part(path: &[u8]) -> &[u8] {
    let Some(wildcard) = path.iter().position(|byte| b"*?[".contains(byte)) else { return path };
    &path[..path[..wildcard].iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

/// As [`Browsing::volumes`], where a path that names nothing may be a pattern.
pub fn volumes(
    browsing: &Browsing,
    disk: &Disk,
    paths: &[&[u8]],
    console: &Console,
) -> console::Result<Vec<Shown>> {
    let starts: Vec<&[u8]> = paths.iter().map(|path| literal_part(path)).collect();
    let mut volumes = browsing.volumes(disk, &starts, console)?;
    if starts == paths {
        return Ok(volumes);
    }
    volumes.iter_mut().for_each(|shown| shown.paths.clear());
    for path in paths {
        let mut is_found = false;
        for shown in &mut volumes {
            let found = expand(path, shown)?;
            is_found |= !found.is_empty();
            shown.paths.extend(found);
        }
        if !is_found {
            let advice = "* stays within one name, and **/ stands for any folders";
            return Err(Failure::Failed(format!(
                "{}: nothing matches; {advice}",
                Escaped::new(path)
            )));
        }
    }
    volumes.retain(|shown| !shown.paths.is_empty());
    Ok(volumes)
}

/// The paths of a volume that one path or pattern of the disk stands for.
fn expand(path: &[u8], shown: &Shown) -> console::Result<Vec<Vec<u8>>> {
    let inner = |path| match &shown.folder {
        Some(folder) if is_above(path, folder) => Some(b"/".to_vec()),
        _ => shown.inner_path(path),
    };
    let Some(start) = inner(literal_part(path)) else { return Ok(Vec::new()) };
    let existing = inner(path).filter(|own| shown.files.symlink_metadata(own).is_ok());
    if literal_part(path) == path || existing.is_some() {
        return Ok(vec![existing.unwrap_or(start)]);
    }
    let invalid = |cause: String| Failure::Usage(format!("{}: {cause}", Escaped::new(path)));
    let text = str::from_utf8(path).map_err(|_| invalid("a pattern must be UTF-8".into()))?;
    let names: Vec<&str> = text.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
    let pattern = Pattern::new(&format!("/{}", names.join("/"))).map_err(invalid)?;
    let depth = if names.contains(&"**") { usize::MAX } else { names.len() };
    let mut found = Vec::new();
    let Some(walk) = shown.console.survive(shown.files.walk(&start))? else { return Ok(found) };
    for entry in walk.sorted().max_depth(depth) {
        let Some(entry) = shown.console.survive(entry)? else { continue };
        let outer = shown.outer_path(entry.path());
        if *outer != *b"/" && pattern.matches(&outer) {
            found.push(entry.path().to_vec());
        }
    }
    Ok(found)
}

/// A pattern of `--exclude`. One without a `/` matches a name at any depth, and any other a path
/// from the top. With a `/` at its end it matches only directories.
#[derive(Clone, Debug)]
pub struct Exclusion {
    pattern: Pattern,
    only_directories: bool,
}

impl Exclusion {
    pub fn new(text: &str) -> Result<Self, String> {
        let path = text.trim_end_matches('/');
        let pattern = match path.contains('/') {
            true => Pattern::new(path.trim_start_matches("./").trim_start_matches('/'))?,
            false => Pattern::new(&format!("**/{path}"))?,
        };
        Ok(Self { pattern, only_directories: text.ends_with('/') })
    }

    pub fn matches(&self, relative: &[u8], is_dir: bool) -> bool {
        (is_dir || !self.only_directories) && self.pattern.matches(relative)
    }
}

#[cfg(test)]
mod tests {
    use super::Exclusion;

    #[test]
    fn an_exclusion_is_anchored_only_by_a_slash_before_its_end() {
        let matches =
            |pattern, path: &[u8], is_dir| Exclusion::new(pattern).unwrap().matches(path, is_dir);
        assert!(matches("*.o", b"a/\xff.o", false) && matches(".git/", b"a/.git", true));
        assert!(matches("/a/*", b"a/b", false) && matches("./a", b"a", false));
        assert!(!matches(".git/", b".git", false) && !matches("/b", b"a/b", false));
        assert!(!matches("a/*", b"a/b/c", false));
    }
}
