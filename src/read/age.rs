//! How far samples have moved on since something was worked out from them.

use super::Live;
use crate::capture;
use crate::pg::Local;
use crate::pg::server::{self, SECOND, Timestamp};

/// For so long a small change may be let pass, so that a busy table is not gone through again for every plan.
pub const GRACE: Timestamp = SECOND;
/// A change is small up to one in so many rows, of the table and of a sample of the usual size.
const SMALL: u64 = 16;
/// But not this backend's own statement on so many rows, beside which going through the samples again costs little.
const BULK: u64 = 256;

static BULK_WRITES: Local<u64> = Local::new(0);

#[inline]
pub fn note_statement(rows_written: u64) {
    BULK_WRITES.set(BULK_WRITES.get() + u64::from(rows_written >= BULK));
}

/// The state of some samples, as this transaction sees them.
#[derive(Clone, Copy)]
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
    pub at: Timestamp,
}

impl Age {
    pub fn of<'a>(lives: impl IntoIterator<Item = &'a Live>) -> Age {
        let (revision, bulk_writes) = (capture::revision(), BULK_WRITES.get());
        let mut age = Age { samples: 0, committed: 0, own: 0, revision, bulk_writes, rows: 0, at: server::now() };
        for live in lives {
            age.samples = age.samples.rotate_left(5) ^ live.identity();
            age.committed += live.handle.sample.rows_version();
            age.rows += live.rows;
            capture::with_writes(live.handle.key.relation.into(), |writes| {
                let (counts, capacity) = (writes.counts(), writes.capacity() as u64);
                let written = counts.inserted + counts.updated + counts.deleted;
                age.own += (written * capacity).div_ceil(live.rows.max(capacity));
                age.samples ^= if writes.is_replaced() { revision + 1 } else { 0 };
            });
        }
        age
    }

    /// Whether nothing has changed by then, or little and only lately.
    pub fn holds_at(&self, now: &Age) -> bool {
        let own = if self.revision == now.revision { self.own.abs_diff(now.own) } else { self.own + now.own };
        let (changes, growth) = (self.committed.abs_diff(now.committed) + own, self.rows.abs_diff(now.rows));
        let is_small = changes <= self.rows.min(4096) / SMALL && growth <= self.rows / SMALL;
        let may_pass = is_small && self.bulk_writes == now.bulk_writes && now.at - self.at < GRACE;
        self.samples == now.samples && (changes == 0 && growth == 0 || may_pass)
    }
}
