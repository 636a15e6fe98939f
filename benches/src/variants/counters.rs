//! Random pairing on one shared pair of counters: written for every row (thesis 4.2), or through local state (4.3).

use super::{Sampler, Writer};
use livesample_core::index::HashIndex;
use livesample_core::random::{self, Random};
use livesample_core::{Tid, Word};
use parking_lot::Mutex;
use rand::Rng;
use std::mem::take;

pub type GlobalCounters = Counters<false>;
pub type LocalState = Counters<true>;

/// An inserting transaction with local state takes one in this many of the shared holes at a time.
const SPLIT: u64 = 8;

/// Deleted rows that no insert has been paired with.
#[derive(Default)]
struct Holes {
    total: u64,
    sampled: u64,
}

impl Holes {
    fn add(&mut self, other: Holes) {
        self.total += other.total;
        self.sampled += other.sampled;
    }

    fn split_off(&mut self, total: u64, rng: &mut Random) -> Holes {
        let sampled = random::hypergeometric(self.total, self.sampled, total, rng);
        self.total -= total;
        self.sampled -= sampled;
        Holes { total, sampled }
    }
}

struct Slots {
    /// How often each was evicted. A hole that was evicted meanwhile is no longer in the sample.
    evictions: Vec<u64>,
    /// The slot of each sampled hole, and its evictions then.
    free: Vec<(usize, u64)>,
}

pub struct Counters<const LOCAL: bool> {
    holes: Mutex<Holes>,
    /// Their total, to be read without the lock.
    any_holes: Word,
    /// Also guards the index and the threshold.
    slots: Mutex<Slots>,
    index: Vec<Word>,
    threshold: Word,
    capacity: usize,
}

impl<const LOCAL: bool> Counters<LOCAL> {
    #[inline]
    fn index(&self) -> HashIndex<'_> {
        HashIndex::new(&self.index, self.capacity.next_power_of_two(), self.capacity)
    }

    fn threshold(&self) -> f64 {
        f64::from_bits(self.threshold.get())
    }

    fn with_holes<T>(&self, change: impl FnOnce(&mut Holes) -> T) -> T {
        let mut holes = self.holes.lock();
        let result = change(&mut holes);
        self.any_holes.set(holes.total);
        result
    }

    fn remove(&self, tid: Tid) -> bool {
        let Slots { evictions, free } = &mut *self.slots.lock();
        let Some(slot) = self.index().find(tid.bits()).next() else { return false };
        self.index().assign(slot, 0);
        free.push((slot, evictions[slot]));
        true
    }

    fn fill_hole(&self, tid: Tid, rng: &mut Random) {
        let Slots { evictions, free } = &mut *self.slots.lock();
        let (slot, then) = free.swap_remove(rng.random_range(0..free.len()));
        if evictions[slot] == then {
            self.index().assign(slot, tid.bits());
        }
    }

    fn offer(&self, tid: Tid, priority: f64, rng: &mut Random) {
        let mut slots = self.slots.lock();
        if priority < self.threshold() {
            let slot = rng.random_range(0..self.capacity);
            slots.evictions[slot] += 1;
            self.index().assign(slot, tid.bits());
            self.threshold.set((self.threshold() * random::unit(rng).powf(1.0 / self.capacity as f64)).to_bits());
        }
    }
}

impl<const LOCAL: bool> Sampler for Counters<LOCAL> {
    fn new(capacity: usize, rng: &mut Random) -> Self {
        let words = HashIndex::words(capacity.next_power_of_two(), capacity);
        let free = (0..capacity).map(|slot| (slot, 0)).collect();
        let size = capacity as u64;
        let counters = Counters {
            holes: Mutex::default(),
            any_holes: Word::default(),
            slots: Mutex::new(Slots { evictions: vec![0; capacity], free }),
            index: std::iter::repeat_with(Word::default).take(words).collect(),
            threshold: Word::default(),
            capacity,
        };
        counters.with_holes(|holes| holes.add(Holes { total: size, sampled: size }));
        counters.threshold.set(random::threshold(size, size, rng).to_bits());
        counters
    }

    fn writer(&self, _: usize, mut rng: Random) -> impl Writer {
        let threshold = self.threshold();
        Thread { shared: self, holes: Holes::default(), threshold, skip: random::skip(threshold, &mut rng), rng }
    }

    fn tids(&self) -> Vec<Tid> {
        (0..self.capacity).filter_map(|slot| Tid::from_bits(self.index().key(slot))).collect()
    }
}

struct Thread<'a, const LOCAL: bool> {
    shared: &'a Counters<LOCAL>,
    holes: Holes,
    /// What `skip` was drawn from.
    threshold: f64,
    skip: u64,
    rng: Random,
}

impl<const LOCAL: bool> Writer for Thread<'_, LOCAL> {
    #[inline]
    fn insert(&mut self, tid: Tid) {
        let shared = self.shared;
        let rng = &mut self.rng;
        if self.holes.total == 0 && shared.any_holes.get() != 0 {
            let share = |total: u64| if LOCAL { total.div_ceil(SPLIT) } else { total.min(1) };
            self.holes = shared.with_holes(|holes| holes.split_off(share(holes.total), rng));
        }
        if self.holes.total > 0 {
            if rng.random_range(0..self.holes.total) < self.holes.sampled {
                self.holes.sampled -= 1;
                shared.fill_hole(tid, rng);
            }
            self.holes.total -= 1;
        } else if self.skip > 0 {
            self.skip -= 1;
        } else {
            shared.offer(tid, self.threshold * rng.random::<f64>(), rng);
            self.threshold = shared.threshold();
            self.skip = random::skip(self.threshold, rng);
        }
    }

    #[inline]
    fn delete(&mut self, tid: Tid) {
        let sampled = self.shared.index().may_contain(tid.bits()) && self.shared.remove(tid);
        self.holes.add(Holes { total: 1, sampled: sampled.into() });
        if !LOCAL {
            self.commit();
        }
    }

    #[inline]
    fn commit(&mut self) {
        if self.holes.total > 0 {
            self.shared.with_holes(|holes| holes.add(take(&mut self.holes)));
        }
    }
}
