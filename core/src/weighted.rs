//! Weighted reservoir sampling with exponential jumps (Hübschle-Schneider and Sanders, 4.1 to 4.3).
//!
//! Each item has a key that is exponentially distributed, with its weight as the rate, and the sample is the items with
//! the lowest keys. Only those that enter the sample cost a random number. Samples of disjoint inputs merge by key.

use crate::Random;
use rand::Rng;
use rand_distr::Exp1;
use std::cmp::Ordering;
use std::collections::BinaryHeap;

/// The logarithm of an item's key, which neither overflows nor vanishes for any weight.
pub type LogKey = f64;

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
    /// The greatest key in a full sample.
    threshold: f64,
    /// The weight to pass over before the next item enters, times the threshold.
    jump: f64,
    rng: Random,
}

impl<T> WeightedReservoir<T> {
    pub fn new(capacity: usize, mut rng: Random) -> Self {
        let threshold = if capacity == 0 { 0.0 } else { f64::INFINITY };
        WeightedReservoir { capacity, items: BinaryHeap::new(), threshold, jump: rng.sample(Exp1), rng }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Offers an item of positive, finite weight, which is only made if it enters. Returns the one that it displaces.
    #[inline]
    pub fn offer(&mut self, weight: f64, item: impl FnOnce() -> T) -> Option<T> {
        let passed = weight * self.threshold;
        if passed <= self.jump {
            self.jump -= passed;
            return None;
        }
        // What is left of the jump is an exponential variate below `passed`, which is just what the key needs.
        let key = self.jump.ln() - weight.ln();
        self.jump = self.rng.sample(Exp1);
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
            self.threshold = greatest.0.exp();
        }
        displaced.map(|Keyed(_, item)| item)
    }

    /// The sample, in the order in which successive draws without replacement would have given it.
    pub fn drawn(&self) -> Vec<(LogKey, &T)> {
        let mut items: Vec<&Keyed<T>> = self.items.iter().collect();
        items.sort_unstable();
        items.into_iter().map(|Keyed(key, item)| (*key, item)).collect()
    }
}
