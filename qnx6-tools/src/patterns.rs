//! Shell patterns, for paths that are bytes.

use globset::{Candidate, GlobBuilder, GlobMatcher};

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
