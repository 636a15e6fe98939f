//! The work that examining one query level may take. It is counted, not timed, so the same data gives the same plan.

use crate::pg::Local;
use livesample_core::tuning::planner::{MAX_BUDGET, MIN_BUDGET};
use std::cell::Cell;

static CEILING: Local<f64> = Local::new(MAX_BUDGET);

/// Runs `body` with the least budget for what it plans: a query that will probably be estimated and not run.
pub fn with_minimum<R>(body: impl FnOnce() -> R) -> R {
    struct Restore(f64);
    impl Drop for Restore {
        fn drop(&mut self) {
            CEILING.set(self.0);
        }
    }
    let _restore = Restore(CEILING.get());
    CEILING.set(MIN_BUDGET);
    body()
}

#[derive(Default)]
pub struct Budget {
    granted: Cell<f64>,
    spent: Cell<f64>,
}

impl Budget {
    /// Raises the whole to this, as when a plan turns out to have more work than it seemed.
    pub fn grant(&self, total: f64) {
        self.granted.set(self.granted.get().max(total.min(CEILING.get())));
    }

    pub fn spend(&self, work: f64) {
        self.spent.set(self.spent.get() + work);
    }

    pub fn spent(&self) -> f64 {
        self.spent.get()
    }

    pub fn left(&self) -> f64 {
        (self.granted.get() - self.spent.get()).max(0.0)
    }
}
