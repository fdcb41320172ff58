//! Numbers as users type them.

use qnx6_core::Timestamp;

use crate::console::{Failure, Result};

/// Reads `4096`, `0x1000`, `4K` or `4KiB`.
pub fn parse<T: TryFrom<u64>>(text: &str) -> std::result::Result<T, String> {
    let lower = text.trim().to_ascii_lowercase();
    let value = if let Some(hex) = lower.strip_prefix("0x") {
        u64::from_str_radix(hex, 16).ok()
    } else {
        let (digits, unit) =
            lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
        let power = ["", "k", "m", "g", "t"].iter().position(|letter| {
            unit == *letter || !letter.is_empty() && unit == format!("{letter}ib")
        });
        power
            .zip(digits.parse::<u64>().ok())
            .and_then(|(power, value)| value.checked_mul(1 << (10 * power)))
    };
    let value =
        value.ok_or("give a whole number such as 4096, 0x1000, 4K or 4KiB (also M, G and T)")?;
    value.try_into().map_err(|_| format!("{value} is too large"))
}

/// The time that `SOURCE_DATE_EPOCH` gives, if it is set.
pub fn source_date() -> Result<Option<Timestamp>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    match text.to_str().and_then(|text| text.parse().ok()) {
        Some(seconds) => Ok(Some(Timestamp::new(seconds))),
        None => {
            Err(Failure::Usage("SOURCE_DATE_EPOCH must be seconds from 0 to 4294967295".into()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_spelling_gives_the_same_number() {
        for text in ["4096", "0x1000", "4K", "4k", "4KiB"] {
            assert_eq!(parse::<u64>(text), Ok(4096), "{text}");
        }
        assert_eq!(parse::<u64>("1T"), Ok(1 << 40));
        for text in ["", "K", "-1", "1.5G", "4KB", "4ib", "99999999999T"] {
            assert!(parse::<u64>(text).is_err(), "{text}");
        }
        assert!(parse::<u32>("4G").is_err());
    }
}
