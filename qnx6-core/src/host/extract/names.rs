//! Other names for an entry whose own a destination refuses, or takes for that of a sibling.
//!
//! A substitute depends only on the name and on the destination's answers, so it is the same on
//! every run. It keeps as much of the name as is accepted, and is marked with a hash of the whole.

use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use crate::platform::windows_names;

/// Most filesystems take a name of so many bytes.
pub(super) const LONGEST: usize = 255;
const LONGEST_EXTENSION: usize = 12;
/// A destination that says "taken" this often does not see the mark, perhaps as it cuts names short.
const MOST_ATTEMPTS: u32 = 32;

/// Which characters a substitute keeps.
#[derive(Clone, Copy)]
enum Alphabet {
    Any,
    /// Those that Windows allows.
    Portable,
    Ascii,
}

#[derive(Clone, Copy)]
enum Form {
    Own,
    Marked(Alphabet, usize),
    /// Eight characters and three.
    Dos,
}

/// What is tried in turn. eCryptfs stops at 143 bytes, and old disc formats at 64 and 30.
const FORMS: [Form; 8] = [
    Form::Own,
    Form::Marked(Alphabet::Any, LONGEST),
    Form::Marked(Alphabet::Portable, LONGEST),
    Form::Marked(Alphabet::Ascii, LONGEST),
    Form::Marked(Alphabet::Portable, 143),
    Form::Marked(Alphabet::Ascii, 64),
    Form::Marked(Alphabet::Ascii, 30),
    Form::Dos,
];

/// The names to try for one entry, starting with its own.
pub(super) struct Candidates<'a> {
    name: &'a [u8],
    forms: &'static [Form],
    attempts: std::ops::Range<u32>,
    substitute: Option<Box<[u8]>>,
}

impl<'a> Candidates<'a> {
    pub fn new(name: &'a [u8]) -> Self {
        Self { name, forms: &FORMS, attempts: 0..MOST_ATTEMPTS, substitute: None }
    }

    pub fn current(&self) -> &[u8] {
        self.substitute.as_deref().unwrap_or(self.name)
    }

    /// The current name, unless it is the entry's own.
    pub fn into_substitute(self) -> Option<Box<[u8]>> {
        self.substitute
    }

    /// Goes on from a name that is not allowed. Returns whether there is another.
    pub fn after_refusal(&mut self) -> bool {
        self.forms.split_off_first();
        self.build()
    }

    /// Goes on from a name that is in use. Returns whether there is another.
    pub fn after_clash(&mut self) -> bool {
        if self.substitute.is_none() {
            return self.after_refusal();
        }
        if self.attempts.next().is_some() {
            return self.build();
        }
        self.attempts = 0..MOST_ATTEMPTS;
        self.after_refusal()
    }

    fn build(&mut self) -> bool {
        let attempt = self.attempts.start.to_le_bytes();
        let digest = Sha256::new().chain_update(self.name).chain_update(attempt).finalize();
        let mark = |bytes| digest.iter().take(bytes).map(|byte| format!("{byte:02x}")).collect();
        let (long_mark, short_mark): (String, String) = (mark(8), mark(4));
        let substitute = match self.forms.first() {
            Some(&Form::Marked(alphabet, most)) => {
                marked(&spell(self.name, alphabet), &format!("~{long_mark}"), most)
            }
            Some(Form::Dos) => {
                let ascii = spell(self.name, Alphabet::Ascii);
                let (_, extension) = split_extension(&ascii);
                short_mark.bytes().chain(extension.iter().copied().take(4)).collect()
            }
            Some(Form::Own) | None => return false,
        };
        self.substitute = Some(substitute.into());
        true
    }
}

fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    match name.iter().rposition(|&byte| byte == b'.').map(|dot| name.split_at(dot)) {
        Some((stem, extension)) if extension.len() <= LONGEST_EXTENSION => (stem, extension),
        _ => (name, b""),
    }
}

/// Puts the mark before the extension, and cuts what precedes it to fit `most` bytes.
fn marked(name: &[u8], mark: &str, most: usize) -> Vec<u8> {
    let (stem, extension) = split_extension(name);
    let ending = [mark.as_bytes(), extension].concat();
    let room = (ending.len()..most).len().min(stem.len());
    // Do not cut a UTF-8 character in two.
    let starts_character = |at: &usize| stem.get(*at).is_none_or(|byte| byte & 0xC0 != 0x80);
    let cut = (0..=room).rev().take(4).find(starts_character).unwrap_or(room);
    stem.iter().take(cut).chain(&ending).copied().collect()
}

/// Puts `_` for each character that the alphabet lacks.
fn spell(name: &[u8], alphabet: Alphabet) -> Vec<u8> {
    let is_allowed: fn(char) -> bool = match alphabet {
        Alphabet::Any => return name.to_vec(),
        Alphabet::Portable => |c| c != '\u{fffd}' && !windows_names::forbids(c),
        Alphabet::Ascii => |c| c.is_ascii_alphanumeric() || ".-_".contains(c),
    };
    let text = String::from_utf8_lossy(name).replace(|c| !is_allowed(c), "_");
    let kept = text.trim_end_matches(['.', ' ']);
    let text = format!("{kept:_<0$}", text.chars().count());
    // The mark ends a device's name only where it comes before the first dot.
    let prefix = if windows_names::names_a_device(&text) { "_" } else { "" };
    format!("{prefix}{text}").into()
}

/// The name without the final dots and spaces that some filesystems drop, if it has any.
pub(super) fn trimmed(name: &[u8]) -> Option<&[u8]> {
    let last_kept = name.iter().rposition(|byte| !b". ".contains(byte))?;
    name.get(..=last_kept).filter(|kept| kept.len() < name.len())
}

/// Whether it could be a substitute, or the short name that FAT and NTFS give a sibling.
pub(super) fn looks_generated(name: &[u8]) -> bool {
    name.windows(2).any(|pair| matches!(pair, [b'~', next] if next.is_ascii_hexdigit()))
}

/// How filesystems that do not keep a name's case or form list it.
pub(super) fn respellings(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let forms = |text: &str| [text.to_lowercase(), text.to_uppercase(), text.nfd().collect()];
    str::from_utf8(name).into_iter().flat_map(forms).map(String::into_bytes)
}

/// What names have in common that some filesystem takes for the same.
pub(super) fn folded(name: &[u8]) -> Vec<u8> {
    let name = trimmed(name).unwrap_or(name);
    if name.is_ascii() {
        return name.to_ascii_uppercase();
    }
    let text = String::from_utf8_lossy(name);
    let letters = text.nfkd().flat_map(char::to_lowercase).flat_map(char::to_uppercase);
    letters.nfkd().collect::<String>().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_refusals(name: &[u8], count: usize) -> String {
        let mut candidates = Candidates::new(name);
        (0..count).for_each(|_| assert!(candidates.after_refusal()));
        String::from_utf8(candidates.current().into()).unwrap()
    }

    #[test]
    fn a_substitute_keeps_the_extension_and_whole_characters() {
        let short = after_refusals(format!("x{}.txt", "é".repeat(250)).as_bytes(), 1);
        assert!(short.starts_with("xéé") && short.ends_with(".txt"));
        assert_eq!(short.len(), 254);
    }

    #[test]
    fn the_portable_form_has_nothing_that_windows_forbids() {
        for (name, start, end) in [
            (&b"a*b:c\\d.txt"[..], "a_b_c_d~", ".txt"),
            (b"dots. .", "dots___~", ""),
            (b"aux.tar.gz", "_aux.tar~", ".gz"),
            (b"M\xe4rz\n", "M_rz_~", ""),
        ] {
            let portable = after_refusals(name, 2);
            assert!(portable.starts_with(start) && portable.ends_with(end), "{portable}");
            assert_eq!(portable.len(), start.len() + 16 + end.len());
        }
    }

    #[test]
    fn the_last_form_has_eight_characters_and_three() {
        let mut candidates = Candidates::new(b"a long name.html");
        while candidates.after_refusal() {}
        assert_eq!(&candidates.current()[8..], b".htm");
    }

    #[test]
    fn each_clash_gives_a_new_name_of_the_same_form() {
        let mut candidates = Candidates::new(b"readme");
        let names =
            [(); 2].map(|()| candidates.after_clash().then(|| candidates.current().to_vec()));
        assert_ne!(names[0], names[1]);
        assert!(names.iter().all(|name| name.as_ref().unwrap().starts_with(b"readme~")));
    }

    #[test]
    fn clashes_without_end_lead_to_shorter_forms_and_then_to_none() {
        let mut candidates = Candidates::new(&[b'x'; 41]);
        assert!((0..1000).any(|_| !candidates.after_clash()));
        assert_eq!(candidates.current().len(), 8);
    }

    #[test]
    fn case_form_and_final_dots_fold_away() {
        for (left, right) in [("README", "readme. "), ("É", "e\u{301}"), ("\u{212a}", "k")] {
            assert_eq!(folded(left.as_bytes()), folded(right.as_bytes()));
        }
        assert_ne!(folded("é".as_bytes()), folded(b"e"));
    }
}
