//! Decodes a script, however an editor saved it.

/// What is not valid becomes U+FFFD, which is refused with its line.
pub fn decode(bytes: &[u8]) -> String {
    let units = |width: usize, is_big: bool| {
        bytes.chunks(width).map(move |unit| match (unit.len() == width, is_big) {
            (false, _) => 0xFFFD,
            (_, true) => unit.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte)),
            (_, false) => unit.iter().rfold(0, |sum, &byte| sum << 8 | u32::from(byte)),
        })
    };
    let utf32 =
        |is_big| units(4, is_big).map(|unit| char::from_u32(unit).unwrap_or('\u{fffd}')).collect();
    let utf16 = |is_big| {
        String::from_utf16_lossy(&units(2, is_big).map(|unit| unit as u16).collect::<Vec<_>>())
    };
    // A script starts with a mark or with ASCII, so the first bytes tell.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => utf32(false),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=127, ..] => utf32(true),
        [0xFF, 0xFE, ..] | [1..=127, 0, ..] => utf16(false),
        [0xFE, 0xFF, ..] | [0, 1..=127, ..] => utf16(true),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}
