//! Whether a live sample has followed writes that a snapshot does not see, as that of a cursor may not.
//!
//! A row that was inserted since shows, as the snapshot lacks it. One that was deleted since leaves nothing to look at.

use super::Live;
use crate::capture;
use crate::pg::heap::Heap;
use crate::pg::{Readable, Snapshot, transaction};
use livesample_core::Tid;
use livesample_core::tuning::staleness::WRITE_TIME_RESOLUTION;

/// What the sample may be ahead by.
#[derive(Clone, Copy, PartialEq)]
pub enum Lead {
    None,
    /// The small transactions of a load that has gone on all along.
    Steady,
    Unknown,
}

impl Live {
    /// The answer holds for what was read of the sample before.
    pub fn lead_over(&self, relation: &Readable, snapshot: &Snapshot) -> Lead {
        let changed: Option<Vec<Tid>> =
            capture::with_writes(relation.oid(), |writes| writes.changes().map(|change| change.old).collect());
        // The command that is running may have changed rows too, and does not see that it has.
        let is_seen = |&old: &Tid| Heap::new(relation).fetch(old, snapshot).is_some();
        let (load, began) = (self.handle.load(), transaction::began_at());
        if changed.is_some_and(|changed| !snapshot.sees_own_commands() || changed.iter().any(is_seen)) {
            Lead::Unknown
        } else if load.written_at + WRITE_TIME_RESOLUTION < began || snapshot.is_latest() {
            Lead::None
        } else if load.steady_since < began {
            Lead::Steady
        } else {
            Lead::Unknown
        }
    }
}
