//! A limit on the work that an image can cause.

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
}
