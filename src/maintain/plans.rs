//! Having cached plans made again when their table has really changed.

use crate::capture;
use crate::pg::planner::drop_plans_resting_on;
use crate::pg::{Local, Relation, catalog, server};
use crate::shared::Handle;
use livesample_core::policy::invalidation::{SincePlanned, add_unseen, is_outgrown};
use livesample_core::policy::maintenance::max_drift;
use livesample_core::tuning::invalidation::MIN_DRIFT;

/// No worker sees an open transaction's rows, or a temporary table's, so the session looks after its own plans. That
/// takes a look at each table written, so small statements only get one now and then.
#[inline]
pub fn after_write(rows: u64) {
    static UNSEEN: Local<u64> = Local::new(0);
    let unseen = add_unseen(UNSEEN.get(), rows);
    UNSEEN.set(unseen.unwrap_or(0));
    if unseen.is_none() {
        capture::note_sizes(is_outgrown).into_iter().for_each(catalog::invalidate_own_plans);
    }
}

/// To be called last when a plan is made that rests on the sample.
pub fn note_plan(handle: &Handle) {
    if handle.entry.planned_version.get() == 0 {
        handle.entry.planned_sampled.set(handle.sample.summary().map_or(0, |summary| summary.sampled as u64));
        handle.entry.planned_version.set(handle.sample.rows_version());
    }
}

/// From the sample as the oldest plan that rests on it saw it. That needs no row to be read.
fn drift(handle: &Handle) -> f64 {
    let [version, sampled] = [&handle.entry.planned_version, &handle.entry.planned_sampled].map(|word| word.get());
    let most = max_drift(0.0, handle.sample.rows_version().saturating_sub(version), sampled as usize);
    match version {
        _ if handle.is_shard() => handle.entry.unplanned_drift.get(),
        1.. if most > MIN_DRIFT => handle.sample.distance_since(version, sampled),
        _ => 0.0,
    }
}

/// What has happened to the table since its plans were made, if that calls for new ones.
pub fn outdated(handle: &Handle) -> Option<SincePlanned> {
    let entry = handle.entry;
    let since = SincePlanned {
        planned_rows: entry.planned_rows.get(),
        rows: handle.rows().filter(|_| !server::is_standby())?,
        drift: drift(handle),
        elapsed: server::now() - entry.invalidated_at.get(),
        pause: entry.invalidation_pause.get(),
    };
    since.is_outdated().then_some(since)
}

pub fn invalidate_if_outdated(relation: &Relation, handle: &Handle) {
    if let Some(since) = outdated(handle) {
        let entry = handle.entry;
        entry.invalidation_pause.set(since.next_pause());
        entry.invalidated_at.set(server::now());
        entry.planned_version.set(0);
        entry.unplanned_drift.set(0.0);
        if since.is_outgrown() {
            entry.planned_rows.set(since.rows);
            relation.invalidate_plans();
        } else {
            drop_plans_resting_on(relation.oid());
        }
    }
}
