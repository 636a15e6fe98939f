//! Having cached plans made again when their table has really changed.

use crate::capture;
use crate::pg::server::{self, SECOND, Timestamp};
use crate::pg::{Local, Relation, catalog};
use crate::shared::Handle;

/// The time between invalidations doubles within these bounds while a table keeps changing, so that one whose values
/// churn all day costs little.
const LEAST_PAUSE: Timestamp = 2 * SECOND;
const LONGEST_PAUSE: Timestamp = 300 * SECOND;
/// Less drift than this is not worth new plans.
const DRIFT: f64 = 0.05;
/// Nor is a smaller factor in the row count. One this large does not wait out a long pause.
const GROWTH: f64 = 2.0;
/// Rows that make no difference to a plan.
const FEW_ROWS: f64 = 50.0;

fn is_outgrown(planned: u64, rows: u64) -> bool {
    let growth = (rows as f64 + FEW_ROWS) / (planned as f64 + FEW_ROWS);
    growth.max(1.0 / growth) >= GROWTH
}

/// No worker sees an open transaction's rows, or a temporary table's, so the session looks after its own plans. That
/// takes a look at each table written, so small statements only get one now and then.
#[inline]
pub fn after_write(rows: u64) {
    const STATEMENTS: u64 = 16;
    static UNSEEN: Local<u64> = Local::new(0);
    let unseen = UNSEEN.get() + rows + FEW_ROWS as u64 / STATEMENTS;
    UNSEEN.set(if unseen < FEW_ROWS as u64 { unseen } else { 0 });
    if UNSEEN.get() == 0 {
        capture::note_sizes(is_outgrown).into_iter().for_each(catalog::invalidate_own_plans);
    }
}

pub fn are_outdated(handle: &Handle) -> bool {
    let entry = handle.entry;
    let Some(rows) = handle.rows().filter(|_| !server::is_standby()) else { return false };
    let since = server::now() - entry.invalidated_at.get();
    since >= LEAST_PAUSE && is_outgrown(entry.planned_rows.get(), rows)
        || since >= entry.invalidation_pause.get() && entry.unplanned_drift.get() > DRIFT
}

pub fn invalidate_if_outdated(relation: &Relation, handle: &Handle) {
    if are_outdated(handle) {
        let (entry, now) = (handle.entry, server::now());
        let (pause, since) = (entry.invalidation_pause.get(), now - entry.invalidated_at.get());
        let churning = since < 2 * pause + LEAST_PAUSE;
        entry.invalidation_pause.set(if churning { (2 * pause).min(LONGEST_PAUSE) } else { LEAST_PAUSE });
        entry.invalidated_at.set(now);
        entry.planned_rows.set(handle.rows().unwrap_or(0));
        entry.unplanned_drift.set(0.0);
        relation.invalidate_plans();
    }
}
