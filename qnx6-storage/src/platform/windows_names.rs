//! The names that Windows reads as something else than a plain file. Other systems need these rules
//! too, for Windows' filesystems.

/// Whether a character separates paths, drives or streams, or is a pattern or a control.
pub fn forbids(character: char) -> bool {
    character.is_control() || r#""*/:<>?\|"#.contains(character)
}

/// Whether Windows takes the name for a device, as it does `NUL` and `aux.txt`.
pub fn names_a_device(name: &str) -> bool {
    let stem = name.split_once('.').map_or(name, |(stem, _)| stem).trim_end().to_uppercase();
    let port = stem.strip_prefix("COM").or(stem.strip_prefix("LPT"));
    matches!(stem.as_str(), "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || port.is_some_and(|n| n.chars().count() == 1 && "0123456789¹²³".contains(n))
}

/// The name, if every program on Windows takes it for one file of just that name.
#[cfg(any(windows, test))]
pub fn plain(name: &[u8]) -> Option<&str> {
    let Ok(name) = str::from_utf8(name) else { return None };
    let is_odd = name.contains(forbids) || name.ends_with(['.', ' ']) || names_a_device(name);
    (!is_odd && (1..=255).contains(&name.encode_utf16().count())).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::plain;

    #[test]
    fn nothing_that_leads_elsewhere_is_plain() {
        let names = r"..,.,,a\b,C:,a:b,a.,a ,NUL,nul .txt,aux.tar.gz,COM1,lpt²,CONOUT$,a?";
        assert!(names.split(',').all(|name| plain(name.as_bytes()).is_none()));
        assert!(plain(b"\xe4").is_none() && plain(&[b'a'; 256]).is_none());
        assert!(
            ["März", ".boot", "com10", "null"].iter().all(|name| plain(name.as_bytes()).is_some())
        );
    }
}
