//! Byte order, chosen at run time.

use std::fmt;

/// The byte order of a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum ByteOrder {
    /// As on x86 and ARM.
    #[default]
    Little,
    /// As on PowerPC.
    Big,
}

/// Calls a function that is generic over byte order.
macro_rules! in_order {
    ($order:expr, $function:ident($($argument:expr),*)) => {
        match $order {
            $crate::ByteOrder::Little => $function::<zerocopy::LE>($($argument),*),
            $crate::ByteOrder::Big => $function::<zerocopy::BE>($($argument),*),
        }
    };
}
pub(super) use in_order;

impl ByteOrder {
    pub(crate) fn u32(self, bytes: [u8; 4]) -> u32 {
        match self {
            Self::Little => u32::from_le_bytes(bytes),
            Self::Big => u32::from_be_bytes(bytes),
        }
    }

    pub(crate) fn bytes(self, value: u32) -> [u8; 4] {
        match self {
            Self::Little => value.to_le_bytes(),
            Self::Big => value.to_be_bytes(),
        }
    }

    /// The pointers in a pointer block, from `slot` on.
    pub(crate) fn pointers(self, block: &[u8], slot: usize) -> impl Iterator<Item = u32> {
        let (words, _) = block.as_chunks();
        words.iter().skip(slot).map(move |raw| self.u32(*raw))
    }

    /// Stores pointers from `slot` on, as many as fit.
    pub(crate) fn set_pointers(
        self,
        block: &mut [u8],
        slot: usize,
        pointers: impl IntoIterator<Item = u32>,
    ) {
        let (words, _) = block.as_chunks_mut();
        for (raw, pointer) in words.iter_mut().skip(slot).zip(pointers) {
            *raw = self.bytes(pointer);
        }
    }
}

impl fmt::Display for ByteOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Little => "little",
            Self::Big => "big",
        })
    }
}
