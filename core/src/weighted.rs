//! Weighted reservoir sampling with exponential jumps (Hübschle-Schneider and Sanders, 4.1 to 4.3).
//!
//! Each item has a key that is exponentially distributed, with its weight as the rate, and the sample is the items with
//! the lowest keys. Only those that enter the sample cost a random number. Samples of disjoint inputs merge by key.

use crate::Random;
use crate::tuning::sampling::SIEVE_STEPS;
use rand::Rng;
use rand_distr::Exp1;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BinaryHeap};

/// The logarithm of an item's key, which neither overflows nor vanishes for any weight.
pub type LogKey = f64;

/// An integer that sorts as the key does.
pub fn ordinal(key: LogKey) -> i64 {
    let bits = key.to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// Finds the items whose keys are below a threshold, and passes over the others without a random number.
struct Jumps {
    threshold: f64,
    /// The weight to pass over before the next item enters, times the threshold.
    jump: f64,
    rng: Random,
}

impl Jumps {
    /// For a sample of this size that is still empty.
    fn new(size: usize, mut rng: Random) -> Jumps {
        Jumps { threshold: if size == 0 { 0.0 } else { f64::INFINITY }, jump: rng.sample(Exp1), rng }
    }

    /// The key of the next item, if that is below the threshold.
    #[inline]
    fn key(&mut self, weight: f64) -> Option<LogKey> {
        let passed = weight * self.threshold;
        if passed <= self.jump {
            self.jump -= passed;
            return None;
        }
        // What is left of the jump is an exponential variate below `passed`, which is just what the key needs.
        let key = self.jump.ln() - weight.ln();
        self.jump = self.rng.sample(Exp1);
        Some(key)
    }
}

/// Picks out the items that may be in a sample, for a caller that sorts them by key and keeps the first.
///
/// A reservoir's threshold is its greatest key, which takes memory for all keys. This only counts the keys in each step of
/// a scale, and its threshold is the upper end of the lowest step by which there are enough. That is never too low.
pub struct Sieve {
    size: usize,
    jumps: Jumps,
    /// The keys in each step up to the threshold, and their sum.
    counts: BTreeMap<i32, usize>,
    counted: usize,
}

impl Sieve {
    pub fn new(size: usize, rng: Random) -> Sieve {
        Sieve { size, jumps: Jumps::new(size, rng), counts: BTreeMap::new(), counted: 0 }
    }

    /// The key of an item of positive, finite weight, unless `size` items are known to have lower ones.
    #[inline]
    pub fn offer(&mut self, weight: f64) -> Option<LogKey> {
        let key = self.jumps.key(weight)?;
        *self.counts.entry((key * SIEVE_STEPS).ceil() as i32).or_default() += 1;
        self.counted += 1;
        while self.counted >= self.size
            && let Some(highest) = self.counts.last_entry()
        {
            if self.counted - highest.get() < self.size {
                self.jumps.threshold = (f64::from(*highest.key()) / SIEVE_STEPS).exp();
                break;
            }
            self.counted -= highest.remove();
        }
        Some(key)
    }
}

struct Keyed<T>(LogKey, T);

impl<T> Ord for Keyed<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl<T> PartialOrd for Keyed<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Keyed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Keyed<T> {}

pub struct WeightedReservoir<T> {
    capacity: usize,
    items: BinaryHeap<Keyed<T>>,
    /// Its threshold is the greatest key in a full sample.
    jumps: Jumps,
}

impl<T> WeightedReservoir<T> {
    /// The memory that an item takes.
    pub const ITEM_BYTES: usize = size_of::<Keyed<T>>();

    pub fn new(capacity: usize, rng: Random) -> Self {
        WeightedReservoir { capacity, items: BinaryHeap::new(), jumps: Jumps::new(capacity, rng) }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The number of items that it holds.
    pub fn count(&self) -> usize {
        self.items.len()
    }

    /// Offers an item of positive, finite weight, which is only made if it enters. Returns the one that it displaces.
    #[inline]
    pub fn offer(&mut self, weight: f64, item: impl FnOnce() -> T) -> Option<T> {
        let key = self.jumps.key(weight)?;
        self.merge(key, item)
    }

    /// Offers an item of another reservoir's, with the key that it has there.
    pub fn merge(&mut self, key: LogKey, item: impl FnOnce() -> T) -> Option<T> {
        let mut displaced = None;
        if self.items.len() >= self.capacity {
            if self.items.peek()?.0 <= key {
                return None;
            }
            displaced = self.items.pop();
        }
        self.items.push(Keyed(key, item()));
        if self.items.len() == self.capacity
            && let Some(greatest) = self.items.peek()
        {
            self.jumps.threshold = greatest.0.exp();
        }
        displaced.map(|Keyed(_, item)| item)
    }

    /// The sample, in the order in which successive draws without replacement would have given it.
    /// `pause` is called at each step of the sort, and may unwind to end it.
    pub fn drawn(&self, pause: impl Fn()) -> Vec<(LogKey, &T)> {
        let mut items: Vec<(LogKey, &T)> = self.items.iter().map(|Keyed(key, item)| (*key, item)).collect();
        items.sort_unstable_by(|left, right| {
            pause();
            left.0.total_cmp(&right.0)
        });
        items
    }
}
