//! Having cached plans made again when their table has really changed.

use crate::capture;
use crate::pg::{Local, Relation, catalog, server};
use crate::shared::Handle;
use livesample_core::policy::invalidation::{SincePlanned, add_unseen, is_outgrown};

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

/// What has happened to the table since its plans were made, if that calls for new ones.
pub fn outdated(handle: &Handle) -> Option<SincePlanned> {
    let entry = handle.entry;
    let since = SincePlanned {
        planned_rows: entry.planned_rows.get(),
        rows: handle.rows().filter(|_| !server::is_standby())?,
        drift: entry.unplanned_drift.get(),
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
        entry.planned_rows.set(since.rows);
        entry.unplanned_drift.set(0.0);
        relation.invalidate_plans();
    }
}
