//! Whether what a backend has learned from some samples still holds.
//!
//! Replacing k of a sample's n rows moves any selectivity by at most k / n. So a change to a small share of the rows may
//! be let pass for a moment, and a bulk load may not.

use crate::tuning::Micros;
use crate::tuning::staleness::{BULK, GRACE, SMALL, STEADY_GRACE, STEADY_GROWTH, USUAL_SAMPLE, WRITE_TIME_RESOLUTION};

/// The fewest rows that make a write to a table of this size a bulk write. One row never does.
#[inline]
pub fn bulk_rows(table_rows: u64) -> u64 {
    (table_rows / SMALL).clamp(2, BULK)
}

/// How many sampled rows these writes are expected to change, rounded up: each hits with probability capacity / rows.
pub fn sampled_writes(written: u64, capacity: u64, table_rows: u64) -> u64 {
    (written * capacity).div_ceil(table_rows.max(capacity))
}

/// How a table is being written.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// About when it was last written.
    pub written_at: Micros,
    /// Since when only small transactions have done so, without a pause.
    pub steady_since: Micros,
}

impl Load {
    /// Whether a commit of so many rows starts the steady time anew.
    #[inline]
    pub fn is_interrupted_by(self, written: u64, table_rows: u64, now: Micros) -> bool {
        !self.goes_on(now) || written >= bulk_rows(table_rows)
    }

    fn goes_on(self, now: Micros) -> bool {
        now - self.written_at < GRACE
    }

    /// Numbers the periods of a steady load, or is `None` if there is none. Each table's periods start at another time,
    /// so that not all is learned anew at once.
    pub fn steady_period(self, length: Micros, now: Micros) -> Option<i64> {
        let steady_for = now - self.steady_since;
        (self.goes_on(now) && steady_for >= WRITE_TIME_RESOLUTION).then_some(steady_for / length)
    }
}

/// The state of some samples, as one transaction sees them at one time.
#[derive(Clone, Copy, Default)]
pub struct Age {
    /// Names the samples.
    pub samples: u64,
    /// These grow by about one with each change to a sampled row: others', and those of the transaction's `revision`.
    pub committed: u64,
    pub own: u64,
    /// Changes when the backend's own writes start from none again.
    pub revision: u64,
    /// Counts the backend's statements that wrote many rows.
    pub bulk_writes: u64,
    pub rows: u64,
    pub load: Load,
    pub at: Micros,
}

impl Age {
    fn own_changes(&self, now: &Age) -> u64 {
        if self.revision == now.revision { self.own.abs_diff(now.own) } else { self.own + now.own }
    }

    fn few_changes(&self) -> u64 {
        self.rows.min(USUAL_SAMPLE) / SMALL
    }

    /// Whether nothing has changed by then, or little and only lately.
    pub fn holds_at(&self, now: &Age) -> bool {
        let changes = self.committed.abs_diff(now.committed) + self.own_changes(now);
        let growth = self.rows.abs_diff(now.rows);
        let is_small = changes <= self.few_changes() && growth <= self.rows / SMALL;
        let may_pass = is_small && self.bulk_writes == now.bulk_writes && now.at - self.at < GRACE;
        self.samples == now.samples && (changes == 0 && growth == 0 || may_pass)
    }

    /// The same, or the table has been under a steady load all along. That hardly moves a column's distribution, and
    /// every connection would work it out again and again.
    pub fn statistics_hold_at(&self, now: &Age) -> bool {
        let is_steady = now.load.steady_since + GRACE <= self.at && now.load.goes_on(now.at);
        let is_own_small = self.own_changes(now) <= self.few_changes() && self.bulk_writes == now.bulk_writes;
        let is_near = now.at - self.at < STEADY_GRACE && self.rows.abs_diff(now.rows) <= self.rows / STEADY_GROWTH;
        self.holds_at(now) || self.samples == now.samples && is_steady && is_own_small && is_near
    }
}
