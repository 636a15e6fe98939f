//! Reading a table beside another's scan, in simulated time.

use crate::statistics::{Samples, assert_evenly_spread};
use livesample_core::olken::{self, PageSource};
use livesample_core::pass::{Pass, Scans};
use livesample_core::tuning::Micros;
use livesample_core::tuning::maintenance::{MAX_STANDSTILL, PAGES_PER_REPORT, PATIENCE_PER_PAGE};
use livesample_core::uniformity::{ANDERSON_DARLING_LIMIT, anderson_darling};
use livesample_core::{Random, random};
use rand::Rng;

const PAGES: u32 = 5000;
/// The pages that a scan keeps in the cache.
const RING: u32 = 32;
const PAUSE: Micros = 100;
const OWN_TIME_PER_PAGE: Micros = 4;

#[derive(Clone, Copy)]
struct Scan {
    first: u32,
    pages: u32,
    starts_at: Micros,
    time_per_page: Micros,
    now: Micros,
}

const WHOLE: Scan = Scan { first: 2000, pages: PAGES, starts_at: 0, time_per_page: 10, now: 0 };

impl Scan {
    fn done(&self) -> u32 {
        (((self.now - self.starts_at).max(0) / self.time_per_page) as u32).min(self.pages)
    }

    fn has_cached(&self, page: u32) -> bool {
        let turn = (page + PAGES - self.first) % PAGES;
        (self.done().saturating_sub(RING)..self.done()).contains(&turn)
    }

    /// The pages that a pass finds in the cache, and the time that it takes.
    fn ride(mut self) -> (u32, Micros) {
        let mut pass = Pass::new(PAGES, &mut self);
        let mut shared = 0;
        while let Some(page) = pass.next(&mut self) {
            shared += u32::from(self.has_cached(page));
            self.now += OWN_TIME_PER_PAGE;
        }
        (shared, self.now)
    }
}

impl Scans for Scan {
    fn position(&mut self) -> u32 {
        (self.first + self.done()) % PAGES / PAGES_PER_REPORT * PAGES_PER_REPORT
    }

    fn pause(&mut self) -> Micros {
        self.now += PAUSE;
        PAUSE
    }
}

#[test]
fn nearly_all_pages_come_from_a_scan_that_is_running() {
    let (shared, _) = WHOLE.ride();
    assert!(shared > PAGES * 95 / 100, "{shared}");
    // Until it starts, the pass reads a quarter of the table by itself.
    let (shared, _) = Scan { starts_at: Micros::from(PAGES), ..WHOLE }.ride();
    assert!(shared > PAGES * 70 / 100, "{shared}");
}

#[test]
fn no_scan_is_not_waited_for_and_a_slow_or_stopped_one_hardly() {
    let alone = OWN_TIME_PER_PAGE * Micros::from(PAGES);
    assert_eq!(Scan { pages: 0, ..WHOLE }.ride(), (0, alone));
    assert!(Scan { pages: 4000, ..WHOLE }.ride().1 <= 4000 * WHOLE.time_per_page + MAX_STANDSTILL + alone);
    assert!(Scan { pages: 100, ..WHOLE }.ride().1 < alone * 3 / 2);
    assert!(Scan { time_per_page: 10_000, ..WHOLE }.ride().1 < alone * 11 / 10);
    for time_per_page in [20, 50, 60, 100, 1000] {
        let (_, time) = Scan { time_per_page, ..WHOLE }.ride();
        assert!(time <= alone + PATIENCE_PER_PAGE * Micros::from(PAGES), "{time_per_page}: {time}");
    }
}

/// Several scans that tell their positions in turn, of a table that has grown.
struct Erratic(Random);

impl Scans for Erratic {
    fn position(&mut self) -> u32 {
        self.0.random_range(0..4) * 400
    }

    fn pause(&mut self) -> Micros {
        PAUSE
    }
}

#[test]
fn each_page_is_read_once_wherever_the_scans_are() {
    for pages in [0, 1, 15, 16, 17, 400, 401, 1000, 3000] {
        let scans = &mut Erratic(random::seeded(pages.into()));
        let mut pass = Pass::new(pages, scans);
        let mut order: Vec<u32> = std::iter::from_fn(|| pass.next(scans)).collect();
        order.sort_unstable();
        assert!(order.into_iter().eq(0..pages), "{pages}");
    }
}

/// Two rows a page.
struct Table {
    scan: Scan,
    pass: Pass,
    /// Whether it makes do with the pages that the scan reads.
    only_rides: bool,
}

impl PageSource for Table {
    fn count(&self) -> u32 {
        PAGES
    }

    fn max_rows(&self) -> usize {
        2
    }

    fn page_at(&mut self, _: u32) -> Option<u32> {
        self.pass.next(&mut self.scan)
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        let is_skipped = self.only_rides && !self.scan.has_cached(page);
        self.scan.now += OWN_TIME_PER_PAGE;
        Some(if is_skipped { &[] } else { &[1, 2] })
    }
}

#[test]
fn the_sample_is_uniform_though_the_scan_stops_early_unless_its_pages_are_all_that_is_read() {
    let samples = |only_rides| -> Samples {
        let mut rng = random::seeded(1);
        let sample = |_| {
            let mut scan = Scan { pages: 4000, ..WHOLE };
            let mut table = Table { pass: Pass::new(PAGES, &mut scan), scan, only_rides };
            let drawn = olken::scan(&mut table, 512, &mut rng).unwrap();
            assert!(only_rides || drawn.rows == 2 * u64::from(PAGES));
            drawn.tids.iter().map(|tid| 2 * u64::from(tid.block()) + u64::from(tid.offset()) - 1).collect()
        };
        (0..24).map(sample).collect()
    };
    assert_evenly_spread(&samples(false), 2 * u64::from(PAGES));
    assert!(anderson_darling(&samples(true).concat(), 2 * u64::from(PAGES)) > ANDERSON_DARLING_LIMIT);
}
