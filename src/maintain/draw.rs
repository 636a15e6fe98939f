//! Drawing a sample from the heap.

use crate::pg::heap::{Heap, Pages};
use crate::pg::{Readable, Relation, Snapshot, entry};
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

/// A lower bound on the rows that a sample of this size would hold, from as few of the first pages as it takes.
pub fn count_up_to(relation: &Relation, size: usize) -> usize {
    let heap = Heap::new(Readable::for_upkeep(relation));
    let snapshot = Snapshot::newest();
    let mut rows = 0;
    for page in 0..relation.blocks().min(MAX_SCANNED_PAGES) {
        entry::check_for_interrupts();
        heap.for_each_visible(page, &snapshot, |_| rows += 1);
        if rows >= size {
            return size;
        }
    }
    rows
}
