//! The device as a repair sees it: a sector is readable or not, and stays so.
//!
//! A repair discards what it cannot read, so a sector is tried several times. The repair that is
//! written must be the one that was audited, so a sector that fails only later stops it.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{lock, slice_mut};
use crate::device::{Device, SECTOR, WritableDevice};
use crate::span::Span;

/// How often a sector is read before it counts as unreadable.
const ATTEMPTS: usize = 3;

#[derive(Default)]
struct State {
    /// By address.
    bad: BTreeSet<u64>,
    /// Whether a sector was added since [`BadSectors::take_new_failures`].
    has_grown: bool,
}

pub(super) struct BadSectors<D: ?Sized> {
    state: Mutex<State>,
    below: Arc<D>,
}

impl<D: Device + ?Sized> BadSectors<D> {
    pub fn new(below: Arc<D>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), below })
    }

    pub fn count(&self) -> u64 {
        lock(&self.state).bad.len() as u64
    }

    /// Accepts the sectors that are known to be bad, and says whether there were new ones.
    pub fn take_new_failures(&self) -> bool {
        std::mem::take(&mut lock(&self.state).has_grown)
    }

    fn read_sector(&self, piece: &mut [u8], offset: u64) -> io::Result<()> {
        let mut result = Ok(());
        for _ in 0..ATTEMPTS {
            result = self.below.read_exact_at(piece, offset);
            if result.is_ok() {
                return result;
            }
        }
        let mut state = lock(&self.state);
        state.bad.insert(sector_of(offset));
        state.has_grown = true;
        result
    }
}

fn sector_of(offset: u64) -> u64 {
    offset >> SECTOR.ilog2() << SECTOR.ilog2()
}

impl<D: Device + ?Sized> Device for BadSectors<D> {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn origin(&self) -> u64 {
        self.below.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.below.next_data(offset)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(self.size(), offset, buf.len() as u64)?;
        if lock(&self.state).bad.range(sector_of(offset)..wanted.end()).next().is_some() {
            return Err(io::Error::other("a sector stays unreadable"));
        } else if self.below.read_exact_at(buf, offset).is_ok() {
            return Ok(());
        }
        for sector in wanted.pieces(SECTOR.ilog2()) {
            let place = wanted.place_of(sector);
            if let Some(piece) = slice_mut(buf, place.start, place.len()) {
                self.read_sector(piece, sector.start())?;
            }
        }
        Ok(())
    }
}

impl<D: WritableDevice + ?Sized> WritableDevice for BadSectors<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let written = Span::inside(self.size(), offset, buf.len() as u64)?;
        if lock(&self.state).has_grown {
            return Err(io::Error::other(
                "a sector became unreadable after the repair was audited",
            ));
        }
        self.below.write_all_at(buf, offset)?;
        let bad = &mut lock(&self.state).bad;
        let rewritten: Vec<u64> = bad.range(written.range()).copied().collect();
        rewritten.iter().for_each(|sector| _ = bad.remove(sector));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.below.flush()
    }
}
