//! When a sample is drawn again, compressed again and verified.

use crate::sample::Summary;
use crate::tuning::Micros;
use crate::tuning::maintenance::{
    CHECK_REST, MAX_CHECK_TIME, MIN_CHECK_INTERVAL, WATCHED_LAST_PAGES, WATCHED_SPREAD_PAGES,
};

/// Why a sample is drawn anew.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    /// There is no sample, it is in doubt, or the owner asked.
    Rebuild,
    /// Deletes have shrunk it.
    Refill,
    /// The row count is an estimate, so every page is read.
    Count,
}

/// Whether a sample of this capacity has so few rows that it should be refilled.
pub fn is_shrunken(sampled: usize, capacity: usize, refill_threshold: f64) -> bool {
    (sampled as f64) < refill_threshold * capacity as f64
}

/// What a sound sample would gain from a new draw. One that has held all of its table all along has no rows to gain,
/// however few it has.
pub fn gain_from_redraw(summary: &Summary, refill_threshold: f64) -> Option<Reason> {
    let has_left_rows_out = summary.deleted_unsampled > 0 || (summary.sampled as u64) < summary.rows;
    if has_left_rows_out && is_shrunken(summary.sampled, summary.capacity, refill_threshold) {
        Some(Reason::Refill)
    } else if !summary.exact {
        Some(Reason::Count)
    } else {
        None
    }
}

/// The most that the drift can be, once so many of the sample's rows have changed since it was measured.
///
/// Drift is the Jaccard distance |A △ B| / |A ∪ B|. A changed row adds at most two elements to the symmetric difference
/// between the sample then and now, and their union has at least `sampled`. The triangle inequality gives the rest.
pub fn max_drift(measured: f64, changes: u64, sampled: usize) -> f64 {
    (measured + 2.0 * changes as f64 / sampled.max(1) as f64).min(1.0)
}

/// The time until a database is checked again. If all take as long, their checks take 1 / `CHECK_REST` of the time.
pub fn pause_after_check(took: Micros, databases: usize) -> Micros {
    (CHECK_REST * databases as Micros * took.min(MAX_CHECK_TIME)).max(MIN_CHECK_INTERVAL)
}

/// The pages by which a standby tells that a table has changed: some spread evenly, and all of the last.
pub fn watched_pages(pages: u32) -> impl Iterator<Item = u32> {
    let tail = pages.saturating_sub(WATCHED_LAST_PAGES);
    let step = tail.div_ceil(WATCHED_SPREAD_PAGES).max(1);
    (0..tail).step_by(step as usize).chain(tail..pages)
}
