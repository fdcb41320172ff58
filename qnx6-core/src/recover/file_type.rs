//! What the content of a file without a name or a size says about both.

use crate::File;

/// Enough for the signatures of all known types.
const HEAD_BYTES: usize = 1024;

/// The usual extension for a file's content: `txt` for other text, and else `bin`.
pub(super) fn extension(file: &File) -> &'static str {
    let mut head = [0; HEAD_BYTES];
    let head = file.read_at(&mut head, 0).ok().and_then(|len| head.get(..len)).unwrap_or_default();
    match infer::get(head) {
        Some(known) => known.extension(),
        None if is_text(head) => "txt",
        None => "bin",
    }
}

/// Whether bytes are text in UTF-8 or an 8-bit code.
pub(super) fn is_text(bytes: &[u8]) -> bool {
    let is_binary = |byte: &u8| byte.is_ascii_control() && !b"\t\n\r\x0C\x1B".contains(byte);
    !bytes.is_empty() && !bytes.iter().any(is_binary)
}

/// Whether a block starts with a picture's signature that is too long to be there by chance.
pub(super) fn starts_picture(block: &[u8]) -> bool {
    infer::is_image(block) && !infer::image::is_bmp(block) && !infer::image::is_ico(block)
}

/// Whether files of a type have runs of zeros at the ends of their pages.
pub(super) fn is_padded(extension: &str) -> bool {
    matches!(extension, "sqlite" | "elf" | "tar" | "exe" | "dll")
}

/// Whether a last block without an [end](end_in) cannot be this file's.
pub(super) fn shows_its_end(extension: &str) -> bool {
    matches!(extension, "jpg" | "png" | "txt")
}

/// Where a file of this type ends in its last block, if the content shows that.
pub(super) fn end_in(last_block: &[u8], extension: &str) -> Option<usize> {
    let after_last = |mark: &[u8], further: usize| {
        let start = last_block.windows(mark.len()).rposition(|window| window == mark)?;
        start.checked_add(mark.len())?.checked_add(further).filter(|&end| end <= last_block.len())
    };
    let filled =
        last_block.iter().rposition(|&byte| byte != 0).map_or(0, |last| last.saturating_add(1));
    match extension {
        "jpg" => after_last(b"\xFF\xD9", 0),
        // The chunk ends with its checksum.
        "png" => after_last(b"IEND", 4),
        "txt" | "xml" | "html" | "sh" => {
            Some(filled).filter(|_| last_block.get(..filled).is_some_and(is_text))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::end_in;

    #[test]
    fn only_a_type_with_a_mark_or_text_is_cut_to_its_size() {
        assert_eq!(end_in(b"ab\xFF\xD9old", "jpg"), Some(4));
        assert_eq!(end_in(b"line\n\0\0\0", "txt"), Some(5));
        assert_eq!([end_in(b"line\n\0old", "txt"), end_in(b"PK\0\0", "zip")], [None, None]);
    }
}
