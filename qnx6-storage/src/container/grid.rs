//! How a disk divides into units of one size: clusters, grains or chunks.
//!
//! A [`Grid`] is checked once against the limits, and all that is worked out from it then fits.

use std::num::NonZeroU32;

use crate::Result;
use crate::span::Span;

/// The largest disk.
pub(super) const MAX_DISK_BYTES: u64 = (1 << 56) - 1;
/// The largest unit, since one is held in memory whole.
const MAX_UNIT_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grid {
    size: u64,
    unit_size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Unit {
    pub index: u64,
    /// Its bytes on the disk. The last unit may be short.
    pub span: Span,
}

/// Where two levels of tables list a unit.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Listing {
    pub table: u64,
    pub slot: u64,
    /// Where on the disk the units of that table end.
    pub table_end: u64,
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "a disk is below 2^56 bytes, a unit has 1 to 2^24, and a table lists below 2^32 units"
)]
impl Grid {
    pub fn new(size: u64, unit_size: u64) -> Result<Self> {
        if unit_size == 0 {
            fail!(Corrupt, "it claims units of 0 bytes");
        } else if unit_size > MAX_UNIT_BYTES {
            fail!(
                LimitExceeded,
                "it is stored in units of {unit_size} bytes, and the limit is {MAX_UNIT_BYTES}"
            );
        } else if size > MAX_DISK_BYTES {
            fail!(Corrupt, "it claims a disk of {size} bytes");
        }
        Ok(Self { size, unit_size })
    }

    pub fn size(self) -> u64 {
        self.size
    }

    pub fn unit_size(self) -> u64 {
        self.unit_size
    }

    pub fn count(self) -> u64 {
        self.size.div_ceil(self.unit_size)
    }

    /// The unit that holds a byte of the disk.
    pub fn unit_at(self, offset: u64) -> Unit {
        let index = offset / self.unit_size;
        let rest = Span::between(index * self.unit_size, self.size);
        Unit { index, span: rest.first(self.unit_size) }
    }

    /// The units that hold the part of a span that lies on the disk.
    pub fn units_in(self, span: Span) -> impl Iterator<Item = Unit> {
        let mut rest = span.before(self.size);
        std::iter::from_fn(move || {
            let unit = (!rest.is_empty()).then(|| self.unit_at(rest.start()))?;
            rest = rest.after(unit.span.end());
            Some(unit)
        })
    }

    pub fn listing(self, unit: Unit, per_table: NonZeroU32) -> Listing {
        let per_table = u64::from(per_table.get());
        let table = unit.index / per_table;
        let table_end = (table + 1) * per_table * self.unit_size;
        Listing { table, slot: unit.index % per_table, table_end: table_end.min(self.size) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_unit_ends_with_the_disk() {
        let grid = Grid::new(1100, 520).unwrap();
        assert_eq!(grid.count(), 3);
        assert_eq!(grid.unit_at(1099), Unit { index: 2, span: Span::between(1040, 1100) });
    }

    #[test]
    fn the_largest_values_fit() {
        let grid = Grid::new(MAX_DISK_BYTES, MAX_UNIT_BYTES).unwrap();
        let listing = grid.listing(grid.unit_at(MAX_DISK_BYTES - 1), NonZeroU32::MAX);
        assert_eq!(listing, Listing { table: 1, slot: 0, table_end: MAX_DISK_BYTES });
    }

    #[test]
    fn values_past_the_limits_are_refused() {
        assert!(Grid::new(512, 0).is_err());
        assert!(Grid::new(512, MAX_UNIT_BYTES + 1).is_err());
        assert!(Grid::new(MAX_DISK_BYTES + 1, 512).is_err());
    }
}
