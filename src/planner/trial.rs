//! Giving a random share of a statement's runs PostgreSQL's plan, and giving up the other where that costs time.
//!
//! A run takes part only if it has two plans to choose from, so a check that changes no plan is never held against a statement.
//! Each draw counts once: its plan is not reused, and its time is that of planning and execution.

use crate::pg::planner::execution;
use crate::pg::server;
use crate::settings;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Draw {
    pub has_samples: bool,
    pub planning: Duration,
}

#[inline]
pub fn is_on() -> bool {
    settings::TRIAL.get() > 0.0
}

/// `None` unless there is a trial. EXPLAIN shows the usual plan, and not the luck of a draw. The two times are what it has taken
/// to make PostgreSQL's plan, and both.
pub fn draw(stock: Duration, both: impl FnOnce() -> Duration) -> Option<Draw> {
    (is_on() && !execution::is_explaining()).then(|| {
        // Not from the session's `random()`, whose sequence is the user's.
        let has_samples = RandomState::new().hash_one(server::now()) as f64 / u64::MAX as f64 >= settings::TRIAL.get();
        Draw { has_samples, planning: if has_samples { both() } else { stock } }
    })
}
