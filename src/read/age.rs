//! How far samples have moved on since something was worked out from them.

use super::Live;
use crate::capture;
use crate::pg::server::{self, SECOND, Timestamp};
pub use livesample_core::tuning::staleness::GRACE;
use livesample_core::tuning::staleness::{BULK, SMALL};
use std::hash::{Hash, Hasher};

/// While small transactions keep a table changing, its statistics are kept for so long, and up to this share of growth.
const STEADY_GRACE: Timestamp = 10 * SECOND;
const STEADY_GROWTH: u64 = 4;

/// Under a steady load, what was learned from a sample is shared for so long.
const STEADY_PERIOD: Timestamp = 4 * SECOND;

impl Live {
    /// Feeds `hasher` what stays the same for as long as anything learned from this sample holds. That is until a sampled
    /// row changes, or under a steady load of small transactions for a few seconds.
    pub fn hash_epoch(&self, hasher: &mut impl Hasher) {
        let entry = self.handle.entry;
        let now = server::now();
        let since = entry.steady_since.get();
        (self.identity(), entry.drawn_at.get(), since).hash(hasher);
        if now - entry.written_at.get() < GRACE && now - since >= GRACE / 8 {
            // Each table's periods start at another time, so that not all is learned anew at once.
            ((now - since) / STEADY_PERIOD).hash(hasher);
        } else {
            self.handle.sample.rows_version().hash(hasher);
        }
        capture::with_writes(self.handle.key.relation.into(), |writes| {
            let counts = writes.counts();
            let bulks = (counts.inserted + counts.updated + counts.deleted) / BULK.min(self.rows / SMALL).max(2);
            if bulks > 0 || writes.is_replaced() {
                (std::process::id(), capture::revision(), bulks).hash(hasher);
            }
        });
    }
}

/// The state of some samples, as this transaction sees them.
#[derive(Clone, Copy, Default)]
pub struct Age {
    /// Names the samples.
    samples: u64,
    /// These grow by about one with each change to a sampled row: others', and those of the transaction's [revision].
    ///
    /// [revision]: capture::revision
    committed: u64,
    own: u64,
    revision: u64,
    bulk_writes: u64,
    rows: u64,
    written_at: Timestamp,
    steady_since: Timestamp,
    pub at: Timestamp,
}

impl Age {
    pub fn of<'a>(lives: impl IntoIterator<Item = &'a Live>) -> Age {
        let (revision, bulk_writes) = (capture::revision(), capture::bulk_writes());
        let mut age = Age { revision, bulk_writes, at: server::now(), ..Age::default() };
        for live in lives {
            age.samples = age.samples.rotate_left(5) ^ live.identity();
            age.committed += live.handle.sample.rows_version();
            age.rows += live.rows;
            age.written_at = age.written_at.max(live.handle.entry.written_at.get());
            age.steady_since = age.steady_since.max(live.handle.entry.steady_since.get());
            capture::with_writes(live.handle.key.relation.into(), |writes| {
                let (counts, capacity) = (writes.counts(), writes.capacity() as u64);
                let written = counts.inserted + counts.updated + counts.deleted;
                age.own += (written * capacity).div_ceil(live.rows.max(capacity));
                age.samples ^= if writes.is_replaced() { revision + 1 } else { 0 };
            });
        }
        age
    }

    fn own_changes(&self, now: &Age) -> u64 {
        if self.revision == now.revision { self.own.abs_diff(now.own) } else { self.own + now.own }
    }

    fn few_changes(&self) -> u64 {
        self.rows.min(4096) / SMALL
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
        let is_steady = now.steady_since + GRACE <= self.at && now.at - now.written_at < GRACE;
        let is_own_small = self.own_changes(now) <= self.few_changes() && self.bulk_writes == now.bulk_writes;
        let is_near = now.at - self.at < STEADY_GRACE && self.rows.abs_diff(now.rows) <= self.rows / STEADY_GROWTH;
        self.holds_at(now) || self.samples == now.samples && is_steady && is_own_small && is_near
    }
}
