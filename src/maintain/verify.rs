//! Checking samples against the heap, for writes that nothing else has noticed.

use crate::error::Error;
use crate::pg::heap::{Heap, Ring};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Readable, Relation, Snapshot, entry};
use crate::shared::Handle;
use livesample_core::policy::maintenance::watched_pages;
use livesample_core::sample::Fate;
use livesample_core::tuning::staleness::WRITE_TIME_RESOLUTION;
use std::hash::{Hash, Hasher};

/// Whether all of its sampled rows have been looked up since the table was last written.
pub fn is_verified(handle: &Handle) -> bool {
    handle.entry.verified_at.get() > handle.entry.written_at.get() + WRITE_TIME_RESOLUTION
}

/// Looks so many sampled rows up, going on where the last call stopped. It ends at the deadline, and after the last row.
pub fn verify(relation: &Relation, handle: &Handle, most: usize, deadline: Timestamp) {
    crate::rows::settle(relation, handle);
    let entry = handle.entry;
    let heap = Heap::new(Readable::for_upkeep(relation)).through(Ring::default());
    let rows = handle.sample.view().unwrap_or_default().rows;
    let unsettled: rustc_hash::FxHashSet<_> = handle.sample.unsettled().into_iter().map(|row| row.tid).collect();
    let done = entry.verified_rows.get() as usize;
    for (number, row) in rows.iter().enumerate().skip(done).filter(|(_, row)| !unsettled.contains(&row.tid)) {
        if number - done >= most || number > done && number % 16 == 0 && server::now() > deadline {
            return entry.verified_rows.set(number as u64);
        }
        let (fate, _) = heap.fate(row.tid);
        // A captured change reaches the slot before it is visible, and then the report is refused.
        if matches!(fate, Fate::Moved(_) | Fate::Gone) && handle.sample.report(row, fate) {
            entry::log(&Error::note(format!(
                "\"{}\" has changed behind its triggers, and is sampled anew",
                relation.name()
            )));
            handle.sample.discard();
            break;
        }
    }
    entry.verified_rows.set(0);
    entry.verified_at.set(server::now());
}

/// A hash, never 0, of which rows are visible on the last pages and on some spread over the rest.
pub(super) fn look(relation: &Relation, snapshot: &Snapshot) -> u64 {
    let heap = Heap::new(Readable::for_upkeep(relation)).through(Ring::default());
    let blocks = relation.blocks();
    let mut offsets = Vec::new();
    let mut hasher = rustc_hash::FxHasher::default();
    (blocks, relation.filenode()).hash(&mut hasher);
    for block in watched_pages(blocks) {
        heap.visible(block, snapshot, &mut offsets);
        offsets.hash(&mut hasher);
    }
    hasher.finish().max(1)
}

/// No trigger fires on a standby, so it can only see that a table looks different.
pub fn has_changed_on_standby(relation: &Relation, handle: &Handle) -> bool {
    look(relation, &Snapshot::latest()) != handle.entry.standby_look.get()
}
