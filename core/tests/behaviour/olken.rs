//! Drawing from pages that are unevenly full.

use crate::statistics::{Samples, assert_evenly_spread, assert_subsets_equally_likely, ranks};
use livesample_core::olken::{self, PageSource};
use livesample_core::uniformity::{ANDERSON_DARLING_LIMIT, anderson_darling};
use livesample_core::{Tid, random};

struct Heap {
    pages: Vec<Vec<u16>>,
    max_rows: usize,
    reads: usize,
    give_up_at: usize,
}

impl Heap {
    /// Offsets have gaps and pass the bound on rows, as dead line pointers make them do.
    fn new(pages: usize, max_rows: usize, rows_on: impl Fn(usize) -> usize) -> Heap {
        let pages = (0..pages).map(|page| (1..).step_by(3).take(rows_on(page)).collect()).collect();
        Heap { pages, max_rows, reads: 0, give_up_at: usize::MAX }
    }

    /// Full pages, then empty ones, then sparse ones.
    fn uneven() -> Heap {
        Heap::new(9000, 20, |page| [20, 0, 1 + page % 4][page / 3000])
    }

    fn tids(&self) -> Vec<Tid> {
        (0..)
            .zip(&self.pages)
            .flat_map(|(page, rows)| rows.iter().map(move |&at| Tid::new(page, at).unwrap()))
            .collect()
    }

    fn samples(&mut self, size: usize, trials: usize, exact: bool) -> Samples {
        let tids = self.tids();
        let mut rng = random::seeded(1);
        let mut sample = |_| {
            let drawn = olken::draw(self, size, &mut rng).unwrap();
            assert_eq!((drawn.tids.len(), drawn.exact), (size, exact));
            ranks(&drawn.tids, &tids)
        };
        (0..trials).map(&mut sample).collect()
    }
}

impl PageSource for Heap {
    fn count(&self) -> u32 {
        self.pages.len() as u32
    }

    fn max_rows(&self) -> usize {
        self.max_rows
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        self.reads += 1;
        (self.reads < self.give_up_at).then(|| &self.pages[page as usize][..])
    }
}

#[test]
fn probing_is_uniform_and_reads_few_pages() {
    let mut heap = Heap::uneven();
    assert_evenly_spread(&heap.samples(512, 24, false), heap.tids().len() as u64);
    let expected = 24.0 * 512.0 * (9000.0 * 20.0 / heap.tids().len() as f64);
    assert!((heap.reads as f64) < 1.25 * expected, "{} reads", heap.reads);
}

#[test]
fn too_low_a_bound_on_a_pages_rows_is_noticed() {
    let mut heap = Heap { max_rows: 10, ..Heap::uneven() };
    assert!(
        anderson_darling(&heap.samples(512, 24, false).concat(), heap.tids().len() as u64) > ANDERSON_DARLING_LIMIT
    );
}

#[test]
fn probing_gives_every_subset_equal_odds() {
    let mut heap = Heap::new(3, 3, |page| page + 1);
    let tids = heap.tids();
    let mut rng = random::seeded(2);
    let mut distinct = |_| {
        let mut accepted = olken::Prober::default().probe(&mut heap, 4, &mut rng).unwrap();
        accepted.dedup();
        ranks(&accepted, &tids)
    };
    assert_subsets_equally_likely(&(0..12_000).map(&mut distinct).collect(), 6);
}

#[test]
fn small_tables_are_scanned_uniformly() {
    assert_subsets_equally_likely(&Heap::new(4, 3, |page| page).samples(2, 12_000, true), 6);
    let mut heap = Heap::new(400, 40, |page| page / 10);
    assert_evenly_spread(&heap.samples(512, 24, true), heap.tids().len() as u64);
}

#[test]
fn the_row_count_is_estimated_from_the_pages_probed() {
    let mut heap = Heap::uneven();
    let drawn = olken::draw(&mut heap, 1024, &mut random::seeded(3)).unwrap();
    assert!((drawn.rows as f64 / heap.tids().len() as f64 - 1.0).abs() < 0.1, "{} rows", drawn.rows);
}

#[test]
fn a_bloated_or_empty_table_is_read_at_most_twice() {
    for (pages, rows) in [(0, 0), (50_000, 0), (50_000, 30)] {
        let mut heap = Heap::new(pages, 200, |page| usize::from(page < rows));
        let drawn = olken::draw(&mut heap, 100, &mut random::seeded(4)).unwrap();
        assert_eq!((drawn.tids.len(), drawn.rows, drawn.exact), (rows, rows as u64, true));
        assert!(heap.reads <= 2 * pages);
    }
}

#[test]
fn a_draw_can_be_given_up() {
    for size in [100, 100_000] {
        let mut heap = Heap { give_up_at: 50, ..Heap::uneven() };
        assert!(olken::draw(&mut heap, size, &mut random::seeded(5)).is_none());
        assert_eq!(heap.reads, 50);
    }
}

#[test]
fn batches_start_small_follow_the_acceptance_rate_and_keep_to_the_budget() {
    assert_eq!(olken::next_batch(4096, 0, 0, u64::MAX), Some(256));
    // A quarter were accepted, so the last 1,001 rows need 4,004 probes, and the margin.
    assert_eq!(olken::next_batch(2000, 999, 3999, u64::MAX), Some(4420));
    assert_eq!(olken::next_batch(2000, 999, 3999, 8000), None);
}
