//! Slicing and conversion that cannot panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Narrows a count, stopping at the largest `usize`.
pub fn to_usize(value: impl Into<u64>) -> usize {
    usize::try_from(value.into()).unwrap_or(usize::MAX)
}

/// The `len` bytes at `start`, if all of them are there.
pub fn slice(bytes: &[u8], start: usize, len: usize) -> Option<&[u8]> {
    bytes.get(start..)?.get(..len)
}

/// As [`slice()`], for changing.
pub fn slice_mut(bytes: &mut [u8], start: usize, len: usize) -> Option<&mut [u8]> {
    bytes.get_mut(start..)?.get_mut(..len)
}

/// Splits off at most `len` bytes.
pub fn split_mut(bytes: &mut [u8], len: u64) -> (&mut [u8], &mut [u8]) {
    bytes.split_at_mut(to_usize(len).min(bytes.len()))
}

/// The first `len` bytes, or all if there are fewer.
pub fn prefix_mut(bytes: &mut [u8], len: u64) -> &mut [u8] {
    let (prefix, _) = split_mut(bytes, len);
    prefix
}

/// The bytes before the first NUL.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub fn is_all(bytes: &[u8], value: u8) -> bool {
    // No early exit inside a chunk, so that the compiler can use vector instructions.
    bytes.chunks(256).all(|chunk| chunk.iter().fold(0, |seen, byte| seen | (byte ^ value)) == 0)
}

/// Locks a cache. What it holds stays valid even if another thread panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
