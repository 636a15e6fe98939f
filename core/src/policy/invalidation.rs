//! When a table's cached plans are made again.

use crate::tuning::Micros;
use crate::tuning::invalidation::{FEW_ROWS, MAX_PAUSE, MIN_DRIFT, MIN_GROWTH, MIN_PAUSE, STATEMENTS_PER_LOOK};

/// Whether a table has grown or shrunk by a factor that can change a plan. A few rows are added to both counts, so that
/// going from 1 row to 10 is not such a factor.
pub fn is_outgrown(planned: u64, rows: u64) -> bool {
    let growth = (rows as f64 + FEW_ROWS as f64) / (planned as f64 + FEW_ROWS as f64);
    growth.max(1.0 / growth) >= MIN_GROWTH
}

/// Adds a statement to the rows that a session has written since it last looked at its tables' sizes. `None` if it is
/// time to look again. A statement counts for some rows itself, as its triggers may have written them.
#[inline]
pub fn add_unseen(unseen: u64, written: u64) -> Option<u64> {
    Some(unseen + written + FEW_ROWS / STATEMENTS_PER_LOOK).filter(|&unseen| unseen < FEW_ROWS)
}

/// What has happened to a table since its plans were last invalidated.
#[derive(Clone, Copy)]
pub struct SincePlanned {
    pub planned_rows: u64,
    pub rows: u64,
    pub drift: f64,
    pub elapsed: Micros,
    /// The time that drift alone has to wait.
    pub pause: Micros,
}

impl SincePlanned {
    pub fn is_outdated(self) -> bool {
        self.is_outgrown() || self.elapsed >= self.pause && self.drift > MIN_DRIFT
    }

    /// Whether even the plans that rest on no sample are outdated, such as a scan of what was a tiny table.
    pub fn is_outgrown(self) -> bool {
        self.elapsed >= MIN_PAUSE && is_outgrown(self.planned_rows, self.rows)
    }

    /// The pause after an invalidation now: exponential backoff, which starts over once the table has been quiet for as
    /// long again as its pause.
    pub fn next_pause(self) -> Micros {
        let is_churning = self.elapsed < 2 * self.pause + MIN_PAUSE;
        if is_churning { (2 * self.pause).min(MAX_PAUSE) } else { MIN_PAUSE }
    }
}
