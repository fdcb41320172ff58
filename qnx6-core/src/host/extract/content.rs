//! Hands a file's bytes to a destination, and hashes them in the same pass.

use std::io;

use sha2::{Digest, Sha256};

use super::batch::{Context, Leaf};
use crate::host::Notice;
use crate::read::{Piece, write_zeros};

/// What a destination does with the bytes that it is handed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// They go straight to a system call, so they may be lent from a mapping.
    SystemCall,
    Read,
}

struct Hasher(Sha256);

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Calls `write` with each stored piece of a file and its offset, in order, and notes the hash and
/// the losses in the leaf's outcome. It fails only if `write` does.
pub(super) fn copy(
    leaf: &mut Leaf,
    usage: Use,
    context: Context<'_>,
    write: &mut dyn FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let Some(file) = leaf.file() else { return Ok(()) };
    let mut hasher = leaf.wants_hash.then(|| Hasher(Sha256::new()));
    let may_lend = usage == Use::SystemCall && !leaf.wants_hash;
    let losses = file.salvage(may_lend, &mut |offset, piece| match (piece, &mut hasher) {
        (Piece::Bytes(bytes), hasher) => {
            write(offset, bytes)?;
            hasher.iter_mut().for_each(|Hasher(hasher)| hasher.update(bytes));
            (context.observer)(Notice::Progress(bytes.len() as u64));
            Ok(())
        }
        (Piece::Zeros(len), Some(hasher)) => write_zeros(hasher, len),
        (Piece::Zeros(_), None) => Ok(()),
    })?;
    leaf.outcome.sha256 = hasher.map(|Hasher(hasher)| hasher.finalize().into());
    if !losses.ranges().is_empty() || losses.doubt().is_some() {
        leaf.outcome.rare().losses = Some(losses);
    }
    Ok(())
}
