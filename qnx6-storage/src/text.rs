//! Shows bytes from an image as text that cannot act on a terminal.

use std::fmt::{self, Write};

/// Displays a name, path or label safely and without loss.
///
/// Control characters, characters that hide or reorder text, and bytes that are not UTF-8 become
/// `\xNN`, one for each byte. A backslash becomes `\\`.
///
/// ```
/// use qnx6_storage::Escaped;
///
/// assert_eq!(Escaped::new(b"M\xe4rz\x1b[2J").to_string(), r"M\xe4rz\x1b[2J");
/// assert_eq!(Escaped::new("März").to_string(), "März");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(&'a [u8]);

impl<'a> Escaped<'a> {
    /// Wraps the bytes.
    pub fn new(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self(bytes.as_ref())
    }

    /// Wraps a path of the host, which may have been built from names in an image.
    pub fn path(path: &'a std::path::Path) -> Self {
        Self(path.as_os_str().as_encoded_bytes())
    }

    /// Whether this character is one that is never shown as it is.
    pub fn hides(character: char) -> bool {
        character.is_control()
            || matches!(character,
                '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' | '\u{feff}')
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            let text = chunk.valid();
            if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'\\') {
                f.write_str(text)?;
            } else {
                for character in text.chars() {
                    match character {
                        '\\' => f.write_str("\\\\")?,
                        c if Self::hides(c) => hex(f, c.encode_utf8(&mut [0; 4]).as_bytes())?,
                        c => f.write_char(c)?,
                    }
                }
            }
            hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}
