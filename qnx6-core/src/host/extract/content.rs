//! Hands a file's bytes to a destination, and hashes them in the same pass.
//!
//! Each way of reading gives the same bytes, the same hash and the same losses.

use std::io;

use super::batch::{Context, Leaf};
use super::held::{Held, is_lent};
use crate::fs::{self, Piece};
use crate::host::Notice;
use crate::relay::Relay;
use crate::{File, Losses, threads};

/// A file of this size keeps every core busy by itself.
const LARGE: u64 = 4 << 20;
const PART: u64 = 512 << 10;

/// The hash of a file, if one is wanted.
struct Hasher(Option<fs::Hasher>);

impl Hasher {
    fn of(leaf: &Leaf) -> Self {
        Self(leaf.wants_hash.then(fs::Hasher::default))
    }

    fn add(&mut self, piece: &Piece<'_>) -> io::Result<()> {
        self.0.iter_mut().try_for_each(|hasher| hasher.add(piece))
    }

    fn settle(self, losses: Losses, leaf: &mut Leaf) {
        leaf.outcome.sha256 = self.0.map(fs::Hasher::finish);
        if !losses.ranges().is_empty() || losses.doubt().is_some() {
            leaf.outcome.rare().losses = Some(losses);
        }
    }
}

type Write<'a> = dyn FnMut(u64, &[u8]) -> io::Result<()> + 'a;

/// Calls `write` with each stored piece of a file and its offset, in order, and notes the hash and
/// the losses in the leaf's outcome. It fails only if `write` does.
pub(super) fn copy(leaf: &mut Leaf, context: Context<'_>, write: &mut Write<'_>) -> io::Result<()> {
    copy_on_this_thread(leaf, Loans::Refused, context, write)
}

/// Whether writing a leaf is best done while nothing else is, with every core on it.
pub(super) fn takes_every_core(leaf: &Leaf) -> bool {
    leaf.file().is_some_and(|file| file.len() >= LARGE && (leaf.wants_hash || !is_lent(file)))
}

/// As [`copy`], where the bytes go straight to a system call, on any thread.
pub(super) fn copy_to_host(
    leaf: &mut Leaf,
    context: Context<'_>,
    write: &mut (dyn FnMut(u64, &[u8]) -> io::Result<()> + Send),
) -> io::Result<()> {
    let Some(file) = leaf.file().filter(|_| takes_every_core(leaf)) else {
        let loans = if leaf.wants_hash { Loans::Refused } else { Loans::Taken };
        return copy_on_this_thread(leaf, loans, context, write);
    };
    let (mut hasher, mut losses) = (Hasher::of(leaf), Losses::default());
    let writing = Relay::new((write, &mut losses));
    let hashing = Relay::new(&mut hasher);
    // While one part is hashed the next is written, and further ones are read.
    threads::share(file.parts(PART).enumerate(), |(number, part)| {
        let mut buf = Vec::new();
        let (piece, lost) = file.salvage_part(&part, &mut buf);
        let written = writing.take_turn(number, |(write, losses)| {
            losses.append(lost);
            if let Piece::Bytes(bytes) = piece { write(part.start(), bytes) } else { Ok(()) }
        });
        let hashed = hashing.take_turn(number, |hasher| hasher.add(&piece));
        written.and(hashed).and(report(&piece, context))
    })?;
    hasher.settle(losses, leaf);
    Ok(())
}

/// Only a system call may be handed bytes of a mapping: it fails if the image has shrunk.
#[derive(PartialEq, Eq)]
enum Loans {
    Taken,
    Refused,
}

fn copy_on_this_thread(
    leaf: &mut Leaf,
    loans: Loans,
    context: Context<'_>,
    write: &mut Write<'_>,
) -> io::Result<()> {
    let Some(file) = leaf.file() else { return Ok(()) };
    let mut hasher = Hasher::of(leaf);
    let losses = read(file, context.held, loans, &mut |offset, piece| {
        if let Piece::Bytes(bytes) = piece {
            write(offset, bytes)?;
        }
        report(&piece, context)?;
        hasher.add(&piece)
    })?;
    hasher.settle(losses, leaf);
    Ok(())
}

fn read(
    file: &File,
    held: Option<&Held>,
    loans: Loans,
    sink: &mut dyn FnMut(u64, Piece<'_>) -> io::Result<()>,
) -> io::Result<Losses> {
    let Some(pieces) = held.and_then(|held| held.content(file)) else {
        return file.salvage(loans == Loans::Taken, sink);
    };
    let mut rest = file.bytes();
    for bytes in pieces {
        sink(rest.take(bytes.len() as u64).start(), Piece::Bytes(bytes))?;
    }
    Ok(Losses::default())
}

/// Reports progress, and fails if the caller wants to stop.
fn report(piece: &Piece<'_>, context: Context<'_>) -> io::Result<()> {
    if context.stop.load(std::sync::atomic::Ordering::Relaxed) {
        return Err(io::Error::other("the extraction was stopped"));
    }
    if let Piece::Bytes(bytes) = piece {
        (context.observer)(Notice::Progress(bytes.len() as u64));
    }
    Ok(())
}
