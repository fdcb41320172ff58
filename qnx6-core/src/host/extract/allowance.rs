//! Bounds the output that an image does not have to store: holes that are spelled out, and copies
//! in place of hard links. A small image could otherwise stand for any amount of work.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Copies cost more than zeros to read and to pack, so they get this share of the limit.
const COPIES_SHARE: u64 = 8;

pub(super) struct Allowances {
    pub zeros: Allowance,
    pub copies: Allowance,
}

impl Allowances {
    pub fn new(zero_limit: u64) -> Self {
        Self {
            zeros: Allowance { left: zero_limit.into() },
            copies: Allowance { left: (zero_limit / COPIES_SHARE).into() },
        }
    }

    /// Each volume may need its own size beyond the limit.
    pub fn grant(&mut self, bytes: u64) {
        for left in [self.zeros.left.get_mut(), self.copies.left.get_mut()] {
            *left = left.saturating_add(bytes);
        }
    }
}

pub(super) struct Allowance {
    left: AtomicU64,
}

impl Allowance {
    /// Whether it covered the bytes. If not, it keeps what it has for smaller files.
    #[must_use]
    pub fn spend(&self, bytes: u64) -> bool {
        self.left.try_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_refusal_costs_nothing() {
        let mut allowances = super::Allowances::new(8);
        allowances.grant(2);
        assert_eq!([11, 10, 1].map(|bytes| allowances.zeros.spend(bytes)), [false, true, false]);
        assert_eq!([4, 3].map(|bytes| allowances.copies.spend(bytes)), [false, true]);
    }
}
