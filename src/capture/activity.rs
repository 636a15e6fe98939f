//! Noting how tables are being written, which decides for how long readers keep what they have learned from a sample.

use crate::pg::Local;
use crate::pg::server;
use crate::shared::Handle;
use livesample_core::tuning::staleness::{BULK, WRITE_TIME_RESOLUTION};
use livesample_core::writes::WriteCounts;

static BULK_WRITES: Local<u64> = Local::new(0);

#[inline]
pub fn note_statement(rows_written: u64) {
    BULK_WRITES.set(BULK_WRITES.get() + u64::from(rows_written >= BULK));
}

/// Writes to shared memory only now and then, as all writers of the table come by here.
#[inline]
pub fn note_commit(handle: &Handle, counts: &WriteCounts) {
    let now = server::now();
    let load = handle.load();
    if load.is_interrupted_by(counts.written(), handle.entry.planned_rows.get(), now) {
        handle.entry.steady_since.set(now);
    }
    if now - load.written_at >= WRITE_TIME_RESOLUTION {
        handle.entry.written_at.set(now);
    }
}

/// Counts this backend's statements that wrote many rows.
pub fn bulk_writes() -> u64 {
    BULK_WRITES.get()
}
