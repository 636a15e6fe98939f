//! Olken's rejection sampling (thesis 2.3) over any table of pages.
//!
//! A probe is a random page and a random rank below the most rows that a page can hold. It yields the page's visible
//! row of that rank, if there is one, so every row is equally likely however full its page is.

use crate::Tid;
use crate::random::{self, Random};
use crate::tuning::sampling::{MAX_BATCH_PROBES, MAX_FIRST_PROBES, MAX_PROBE_GROWTH, MIN_BATCH_PROBES, PROBE_MARGIN};
use rand::Rng;
use rustc_hash::FxHashSet;

/// A table as one snapshot sees it.
pub trait PageSource {
    fn count(&self) -> u32;
    /// No page has more visible rows than this.
    fn max_rows(&self) -> usize;
    /// The page to read at this turn of a scan, which has one turn for each page. `None` gives up the draw.
    fn page_at(&mut self, turn: u32) -> Option<u32> {
        Some(turn)
    }
    /// The offsets of a page's visible rows. `None` gives up the draw.
    fn visible(&mut self, page: u32) -> Option<&[u16]>;
}

/// A uniform sample without replacement.
#[derive(Debug)]
pub struct DrawnTids {
    pub tids: Vec<Tid>,
    /// The table's rows.
    pub rows: u64,
    /// Whether those were counted by a scan, not estimated from the pages probed.
    pub exact: bool,
}

/// Reads every page.
pub fn scan(pages: &mut impl PageSource, size: usize, rng: &mut Random) -> Option<DrawnTids> {
    let mut writes = crate::Writes::new(size);
    for turn in 0..pages.count() {
        let page = pages.page_at(turn)?;
        for tid in pages.visible(page)?.iter().filter_map(|&offset| Tid::new(page, offset)) {
            writes.insert(tid, rng);
        }
    }
    Some(DrawnTids {
        tids: writes.inserted().into_iter().flatten().collect(),
        rows: writes.counts().inserted,
        exact: true,
    })
}

/// Draws `size` rows by probing, or scans as soon as that promises to read fewer pages.
pub fn draw(pages: &mut impl PageSource, size: usize, rng: &mut Random) -> Option<DrawnTids> {
    let mut prober = Prober::default();
    let mut tids = Vec::new();
    let mut seen = FxHashSet::default();
    while tids.len() < size {
        let Some(probes) = next_batch(size, tids.len(), prober.probes, pages.count().into()) else {
            return scan(pages, size, rng);
        };
        let batch = prober.probe(pages, probes, rng)?;
        tids.extend(batch.into_iter().filter(|&tid| seen.insert(tid)));
    }
    random::thin(&mut tids, size, rng);
    Some(DrawnTids { rows: (prober.table_rows(pages) as u64).max(seen.len() as u64), tids, exact: false })
}

/// How many probes to make next, when so many have found `found` of `size` rows. `None` if all would exceed the budget.
///
/// Only the number of rows may steer a draw. Anything that depends on which they are would bias it.
pub fn next_batch(size: usize, found: usize, probes: u64, budget: u64) -> Option<usize> {
    // One is added to both, so that the rate is defined before the first probe and is never 0.
    let rows_per_probe = (found + 1) as f64 / (probes + 1) as f64;
    let needed = (PROBE_MARGIN * (size - found) as f64 / rows_per_probe) as u64 + MIN_BATCH_PROBES;
    if probes + needed > budget {
        return None;
    }
    Some(needed.min(MAX_FIRST_PROBES + MAX_PROBE_GROWTH * probes).min(MAX_BATCH_PROBES) as usize)
}

/// Draws rows with replacement, and learns the table's size from the pages that it meets.
#[derive(Default)]
pub struct Prober {
    pub probes: u64,
    /// The visible rows on the pages probed.
    rows: u64,
}

impl Prober {
    /// The rows that `probes` probes accept, in page order. The batch is always finished: stopping at some number of
    /// rows would favour low pages.
    pub fn probe(&mut self, pages: &mut impl PageSource, probes: usize, rng: &mut Random) -> Option<Vec<Tid>> {
        let count = pages.count();
        let max_rows = pages.max_rows();
        let probes = if count == 0 { 0 } else { probes };
        let mut batch: Vec<_> =
            (0..probes).map(|_| (rng.random_range(0..count), rng.random_range(0..max_rows))).collect();
        batch.sort_unstable();
        let mut tids = Vec::new();
        for same_page in batch.chunk_by(|left, right| left.0 == right.0) {
            let visible = pages.visible(same_page[0].0)?;
            self.rows += (visible.len() * same_page.len()) as u64;
            tids.extend(same_page.iter().filter_map(|&(page, rank)| Tid::new(page, *visible.get(rank)?)));
        }
        self.probes += probes as u64;
        Some(tids)
    }

    /// The mean rows of a probed page, times the pages. That is unbiased, as each probe picks its page uniformly.
    pub fn table_rows(&self, pages: &impl PageSource) -> f64 {
        self.rows as f64 / self.probes.max(1) as f64 * f64::from(pages.count())
    }
}
