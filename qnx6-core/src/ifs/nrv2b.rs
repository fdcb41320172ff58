//! Unpacks UCL's NRV2B, in which bits and whole bytes share one stream.

/// A larger number cannot be a distance, nor the mark of the end.
const LARGEST_NUMBER: u32 = 0x100_0002;
/// A match from further back than this is one byte longer.
const FAR: usize = 0xD00;
/// Short matches are copied in one piece of this size, where the output has room for it.
const WIDE: usize = 16;

struct Input<'a> {
    bytes: std::slice::Iter<'a, u8>,
    /// The unread bits of a byte from the top, then a 1 that marks their end.
    bits: u32,
}

impl Input<'_> {
    #[inline(always)]
    fn bit(&mut self) -> Option<u32> {
        if self.bits << 1 == 0 {
            self.bits = u32::from(*self.bytes.next()?) << 24 | 1 << 23;
        }
        let bit = self.bits >> 31;
        self.bits <<= 1;
        Some(bit)
    }

    #[inline(always)]
    fn number(&mut self) -> Option<u32> {
        let mut number = 1;
        loop {
            number = number << 1 | self.bit()?;
            if number > LARGEST_NUMBER {
                return None;
            } else if self.bit()? == 1 {
                return Some(number);
            }
        }
    }
}

/// Returns how many bytes it put in `out`, or `None` if the input is not one whole stream that fits.
pub(super) fn unpack(packed: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut input = Input { bytes: packed.iter(), bits: 0 };
    let (mut end, mut distance) = (0usize, 1usize);
    loop {
        while input.bit()? == 1 {
            *out.get_mut(end)? = *input.bytes.next()?;
            end = end.checked_add(1)?;
        }
        if let Some(high) = input.number()?.checked_sub(3) {
            let stored = high << 8 | u32::from(*input.bytes.next()?);
            if stored == u32::MAX {
                return input.bytes.as_slice().is_empty().then_some(end);
            }
            distance = usize::try_from(stored).ok()?.checked_add(1)?;
        }
        let count = match input.bit()? << 1 | input.bit()? {
            0 => input.number()?.checked_add(2)?,
            short => short,
        };
        let len = usize::try_from(count).ok()?.checked_add(if distance > FAR { 2 } else { 1 })?;
        copy_match(out, end, distance, len)?;
        end = end.checked_add(len)?;
    }
}

/// Copies `len` bytes to `end`, from `distance` before it. They may overlap what they repeat.
#[inline(always)]
fn copy_match(out: &mut [u8], mut end: usize, distance: usize, mut len: usize) -> Option<()> {
    let start = end.checked_sub(distance)?;
    let (written, rest) = out.split_at_mut_checked(end)?;
    if len <= WIDE
        && let (Some(from), Some(to)) =
            (written.get(start..)?.first_chunk::<WIDE>(), rest.first_chunk_mut())
    {
        *to = *from;
        return Some(());
    }
    while len > 0 {
        let (written, rest) = out.split_at_mut_checked(end)?;
        let from = written.get(start..)?;
        let step = from.len().min(len);
        rest.get_mut(..step)?.copy_from_slice(from.get(..step)?);
        (end, len) = (end.checked_add(step)?, len.checked_sub(step)?);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    const PACKED: [u8; 14] = [0xEC, 0x61, 0x62, 0x63, 0x02, 0x86, 0x58, 0, 0, 0, 0, 0, 0x09, 0xFF];

    #[test]
    fn a_match_may_overlap_what_it_repeats() {
        let mut out = [0; 64];
        let len = super::unpack(&PACKED, &mut out).unwrap();
        assert_eq!(&out[..len], b"abcabcabcabcabcabcX");
    }

    #[test]
    fn a_stream_that_is_cut_too_long_or_too_large_is_refused() {
        assert!((0..PACKED.len()).all(|len| super::unpack(&PACKED[..len], &mut [0; 64]).is_none()));
        assert_eq!(super::unpack(&[&PACKED[..], &[0]].concat(), &mut [0; 64]), None);
        assert_eq!(super::unpack(&PACKED, &mut [0; 18]), None);
    }
}
