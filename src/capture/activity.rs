//! Noting how tables are being written, which decides for how long readers keep what they have learned from a sample.

use crate::pg::Local;
use crate::pg::server;
use crate::shared::Handle;
use livesample_core::tuning::staleness::{BULK, GRACE, SMALL};
use livesample_core::writes::WriteCounts;

static BULK_WRITES: Local<u64> = Local::new(0);

#[inline]
pub fn note_statement(rows_written: u64) {
    BULK_WRITES.set(BULK_WRITES.get() + u64::from(rows_written >= BULK));
}

/// Writes to shared memory only now and then, as all writers of the table come by here.
#[inline]
pub fn note_commit(handle: &Handle, counts: &WriteCounts) {
    let (entry, now, written) = (handle.entry, server::now(), counts.inserted + counts.updated + counts.deleted);
    let pause = now - entry.written_at.get();
    if pause >= GRACE || written >= BULK.min(entry.planned_rows.get() / SMALL).max(2) {
        entry.steady_since.set(now);
    }
    if pause >= GRACE / 8 {
        entry.written_at.set(now);
    }
}

/// WriteCounts this backend's statements that wrote many rows.
pub fn bulk_writes() -> u64 {
    BULK_WRITES.get()
}
