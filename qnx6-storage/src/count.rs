//! Counters that stop at a limit.

/// An allowance of work, which keeps a hostile image from taking unbounded time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    left: u64,
    is_overdrawn: bool,
}

impl Budget {
    pub fn new(allowance: impl Into<u64>) -> Self {
        Self { left: allowance.into(), is_overdrawn: false }
    }

    /// Whether it covered the cost. If not, nothing is left.
    #[must_use]
    pub fn spend(&mut self, cost: u64) -> bool {
        let is_covered = cost <= self.left;
        self.left = self.left.saturating_sub(cost);
        self.is_overdrawn |= !is_covered;
        is_covered
    }

    /// Whether some work was refused.
    pub fn is_overdrawn(self) -> bool {
        self.is_overdrawn
    }
}

/// A sum that is shown or held against a limit, and never stored in an image. At the top it means
/// "more than anything can hold".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tally(u64);

impl Tally {
    pub fn of(amounts: impl IntoIterator<Item = u64>) -> Self {
        Self(amounts.into_iter().fold(0, u64::saturating_add))
    }

    pub fn add(&mut self, amount: u64) {
        *self = Self::of([self.0, amount]);
    }

    pub fn get(self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overdrawn_budget_still_covers_what_is_free() {
        let mut budget = Budget::new(5u32);
        assert!(budget.spend(5) && !budget.is_overdrawn());
        assert!(!budget.spend(1) && budget.is_overdrawn());
        assert!(budget.spend(0));
    }

    #[test]
    fn a_tally_stays_above_every_limit_that_it_passed() {
        assert_eq!(Tally::of([u64::MAX, 2]).get(), u64::MAX);
    }
}
