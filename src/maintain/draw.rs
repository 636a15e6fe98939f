//! Drawing a sample from the heap.

use crate::pg::heap::Pages;
use crate::pg::{Readable, Relation, Snapshot};
use crate::settings;
use livesample_core::Random;
use livesample_core::olken::{self, DrawnTids};
use livesample_core::sample::Contents;
use livesample_core::tuning::maintenance::MAX_SCANNED_PAGES;

/// Scans a small table, and probes a large one.
pub(super) fn draw(pages: &mut impl olken::PageSource, size: usize, rng: &mut Random) -> Option<DrawnTids> {
    if pages.count() <= MAX_SCANNED_PAGES { olken::scan(pages, size, rng) } else { olken::draw(pages, size, rng) }
}

/// A sample of what the snapshot sees, for the caller alone.
pub fn draw_privately(relation: &Readable, snapshot: &Snapshot, size: usize, rng: &mut Random) -> Contents {
    let drawn = draw(&mut Pages::new(relation, snapshot), size, rng);
    drawn.map_or(Contents::empty(size), |DrawnTids { tids, rows, exact }| Contents {
        capacity: size,
        tids,
        population: rows,
        rows,
        exact,
    })
}

/// A sample of the table as it will be when this transaction, which has locked other writers out, commits.
pub fn draw_exclusively(relation: &Relation, size: usize) -> Contents {
    draw_privately(Readable::for_upkeep(relation), &Snapshot::newest(), size, &mut settings::sampling_rng())
}
