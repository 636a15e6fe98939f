//! How far samples have moved on since something was worked out from them. The rules are in core's `policy::staleness`.

use super::Live;
use crate::capture;
use crate::pg::Oid;
use crate::pg::server::{self, Timestamp};
use crate::shared::{self, Handle};
use livesample_core::Writes;
pub use livesample_core::policy::staleness::Age;
use livesample_core::policy::staleness::{bulk_rows, sampled_writes};
use livesample_core::sample::Remote;
use std::hash::{Hash, Hasher};

/// Which changes end an epoch, beside this transaction's own.
#[derive(Clone, Copy, PartialEq)]
pub enum Epoch {
    /// That of any sampled row. Under a steady load of small transactions it lasts for so long instead.
    Steady(Timestamp),
    /// Only this session's bulk writes, as any other change could be to a row that a policy hides. What is learned must then
    /// soon expire.
    UnderPolicy,
}

/// Feeds `hasher` the [epoch](Live::hash_epoch) of a table's sample, which tells nothing of its rows. `None` if it has none.
pub fn hash_epoch_of(table: Oid, epoch: Epoch, hasher: &mut impl Hasher) -> Option<Handle> {
    let handle = shared::directory::find(table)?;
    hash_epoch(&handle, || handle.sample.rows().unwrap_or(0), epoch, hasher);
    Some(handle)
}

fn hash_epoch(handle: &Handle, rows: impl FnOnce() -> u64, epoch: Epoch, hasher: &mut impl Hasher) {
    if let Epoch::Steady(length) = epoch {
        let load = handle.load();
        (identity(handle), handle.entry.drawn_at.get(), load.steady_since).hash(hasher);
        match load.steady_period(length, server::now()) {
            Some(period) => period.hash(hasher),
            None => handle.sample.rows_version().hash(hasher),
        }
    } else {
        (capture::bulk_writes() > 0).then(|| (std::process::id(), capture::bulk_writes())).hash(hasher);
    }
    capture::with_writes(handle.key.relation.into(), |writes| {
        let bulks = writes.counts().written() / bulk_rows(rows());
        if bulks > 0 || writes.is_replaced() {
            (std::process::id(), capture::revision(), bulks).hash(hasher);
        }
    });
}

/// Differs for each sample there has been, and each time that a shard's is fetched.
pub(super) fn identity(handle: &Handle) -> u64 {
    handle.id << 40 ^ handle.sample.remote_name(Remote::Rows)
}

impl Live {
    /// Feeds `hasher` what stays the same for as long as something that is learned from this sample holds.
    pub fn hash_epoch(&self, epoch: Epoch, hasher: &mut impl Hasher) {
        hash_epoch(&self.handle, || self.rows, epoch, hasher);
    }

    /// Whether this transaction has written to the table, but too little for an epoch of its own.
    pub fn has_few_own_writes(&self) -> bool {
        let is_few =
            |writes: &Writes| (1..bulk_rows(self.rows)).contains(&writes.counts().written()) && !writes.is_replaced();
        capture::with_writes(self.handle.key.relation.into(), is_few).unwrap_or(false)
    }
}

/// The state of these samples, as this transaction sees them now.
pub fn age_of<'a>(lives: impl IntoIterator<Item = &'a Live>) -> Age {
    let revision = capture::revision();
    let mut age = Age { revision, bulk_writes: capture::bulk_writes(), at: server::now(), ..Age::default() };
    for live in lives {
        let load = live.handle.load();
        age.samples = age.samples.rotate_left(5) ^ identity(&live.handle);
        age.committed += live.handle.sample.rows_version();
        age.rows += live.rows;
        age.load.written_at = age.load.written_at.max(load.written_at);
        age.load.steady_since = age.load.steady_since.max(load.steady_since);
        capture::with_writes(live.handle.key.relation.into(), |writes| {
            age.own += sampled_writes(writes.counts().written(), writes.capacity() as u64, live.rows);
            age.samples ^= if writes.is_replaced() { revision + 1 } else { 0 };
        });
    }
    age
}
