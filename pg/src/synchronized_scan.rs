//! Watching where the server's synchronized scans of a table are (`syncscan.c`).
//!
//! No position is ever reported from here. That would move the start of the next scan, and so the order of its rows.

use super::{Relation, entry, server};
use livesample_core::pass::Scans;
use livesample_core::tuning::Micros;
use livesample_core::tuning::maintenance::SCAN_POLL_INTERVAL;
use pgrx::pg_sys;

// From `syncscan.h`, which pgrx does not bind.
unsafe extern "C-unwind" {
    fn ss_get_location(relation: pg_sys::Relation, blocks: u32) -> u32;
}

pub struct SynchronizedScans<'r>(pub &'r Relation);

impl SynchronizedScans<'_> {
    /// Whether scans of the table tell their position. A smaller one stays in the cache.
    pub fn are_possible(&self) -> bool {
        // SAFETY: the server has set this before any table can be open.
        !self.0.is_temporary() && self.0.blocks() > unsafe { pg_sys::NBuffers } as u32 / 4
    }
}

impl Scans for SynchronizedScans<'_> {
    /// A running scan never waits for the lock that this takes: it leaves out its report instead.
    fn position(&mut self) -> u32 {
        // SAFETY: the relation is open, and the guarded closure has nothing to drop.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| ss_get_location(self.0.raw, pg_sys::InvalidBlockNumber)) }
    }

    fn pause(&mut self) -> Micros {
        let started = server::now();
        // A wait on the latch lasts a millisecond at least, by when a scan has used its buffers again.
        std::thread::sleep(std::time::Duration::from_micros(SCAN_POLL_INTERVAL as u64));
        entry::check_for_interrupts();
        (server::now() - started).max(SCAN_POLL_INTERVAL)
    }
}
