//! Birler's Skip Source: threads take turns at the skips of one sequential reservoir sample. It knows no deletes.
//!
//! The free list is a Treiber stack. With crossbeam-queue's `ArrayQueue` in its place, one-row transactions take about
//! twice the processor time, and more where threads outnumber cores.

use super::{Sampler, Writer};
use livesample_core::Tid;
use livesample_core::random::{self, Random};
use parking_lot::Mutex;
use rand::Rng;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// The skips are drawn in advance, for this many rows.
const MAX_ROWS: u64 = 1 << 40;

struct Skip {
    rows: AtomicU64,
    next: AtomicU32,
    /// Where the row that follows it goes.
    slot: usize,
}

pub struct SkipSource {
    /// The first skip of the list, under a version that keeps a stale exchange from succeeding.
    head: AtomicU64,
    skips: Vec<Skip>,
    /// Each row with the number of its skip, as a later one must win.
    slots: Vec<Mutex<Option<(u32, Tid)>>>,
}

impl SkipSource {
    /// Returns the old head.
    fn move_head(&self, new: impl Fn(u32) -> u32) -> u32 {
        let update = |head: u64| Some((head >> 32).wrapping_add(1) << 32 | u64::from(new(head as u32)));
        self.head.fetch_update(AcqRel, Acquire, update).expect("an update that never declines") as u32
    }
}

impl Sampler for SkipSource {
    const DELETES: bool = false;

    fn new(capacity: usize, rng: &mut Random) -> Self {
        let mut skips: Vec<(u64, usize)> = (0..capacity).map(|slot| (0, slot)).collect();
        let mut rows = 0;
        let mut threshold = 1.0;
        while rows < MAX_ROWS {
            threshold = random::next_threshold(threshold, capacity, rng);
            let skip = random::skip(threshold, rng);
            skips.push((skip, rng.random_range(0..capacity)));
            rows += skip + 1;
        }
        let skips = skips.into_iter().zip(1..).map(|((rows, slot), next)| Skip {
            rows: rows.into(),
            next: AtomicU32::new(next),
            slot,
        });
        SkipSource { head: 0.into(), skips: skips.collect(), slots: (0..capacity).map(|_| Mutex::default()).collect() }
    }

    fn writer(&self, _: usize, _: Random) -> impl Writer {
        Thread { source: self, held: None, rows: 0 }
    }

    fn tids(&self) -> Vec<Tid> {
        self.slots.iter().filter_map(|slot| Some((*slot.lock())?.1)).collect()
    }
}

struct Thread<'a> {
    source: &'a SkipSource,
    held: Option<u32>,
    /// What is left of that skip.
    rows: u64,
}

impl Writer for Thread<'_> {
    #[inline]
    fn insert(&mut self, tid: Tid) {
        let SkipSource { skips, slots, .. } = self.source;
        let held = *self.held.get_or_insert_with(|| {
            let first = self.source.move_head(|first| skips[first as usize].next.load(Relaxed));
            self.rows = skips[first as usize].rows.load(Relaxed);
            first
        });
        if self.rows > 0 {
            self.rows -= 1;
        } else {
            let mut slot = slots[skips[held as usize].slot].lock();
            *slot = (*slot).max(Some((held, tid)));
            self.held = None;
        }
    }

    fn delete(&mut self, _: Tid) {
        panic!("the Skip Source cannot follow deletes");
    }

    fn commit(&mut self) {
        if let Some(held) = self.held.take() {
            let skip = &self.source.skips[held as usize];
            skip.rows.store(self.rows, Relaxed);
            self.source.move_head(|first| {
                skip.next.store(first, Relaxed);
                held
            });
        }
    }
}
