//! Fields of fixed-size records. The compiler checks that each fits, so none can be cut short.
#![expect(clippy::indexing_slicing, reason = "each range is checked at compile time")]
#![expect(clippy::arithmetic_side_effects, reason = "each sum is checked at compile time")]

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The `LEN` bytes at `AT`.
pub(crate) fn field<const AT: usize, const LEN: usize, const SIZE: usize>(
    record: &[u8; SIZE],
) -> [u8; LEN] {
    const { assert!(AT + LEN <= SIZE) };
    std::array::from_fn(|index| record[AT + index])
}

/// Stores bytes at `AT`.
pub(crate) fn set_field<const AT: usize, const LEN: usize, const SIZE: usize>(
    record: &mut [u8; SIZE],
    bytes: [u8; LEN],
) {
    const { assert!(AT + LEN <= SIZE) };
    record[AT..AT + LEN].copy_from_slice(&bytes);
}

/// The structure at the start of a record.
pub(super) fn read_record<T: FromBytes + IntoBytes, const SIZE: usize>(record: &[u8; SIZE]) -> T {
    const { assert!(size_of::<T>() <= SIZE) };
    let mut structure = T::new_zeroed();
    structure.as_mut_bytes().copy_from_slice(&record[..size_of::<T>()]);
    structure
}

/// Stores a structure at the start of a record. The bytes after it stay.
pub(super) fn write_record<T: IntoBytes + Immutable, const SIZE: usize>(
    record: &mut [u8; SIZE],
    structure: &T,
) {
    const { assert!(size_of::<T>() <= SIZE) };
    record[..size_of::<T>()].copy_from_slice(structure.as_bytes());
}

/// A record that holds `bytes` and then zeros, if they fit.
pub(crate) fn padded<const SIZE: usize>(bytes: &[u8]) -> Option<[u8; SIZE]> {
    let mut record = [0; SIZE];
    record.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(record)
}
