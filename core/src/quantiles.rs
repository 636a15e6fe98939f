//! Quantiles by paired sampling (Ke Yi, *Random Sampling on Big Data*, slides 34 to 36).
//!
//! A key on level `h` of a [`Summary`] stands for `2^h` values. *Halving* a level sorts it, pairs each key with its
//! neighbour, and moves either the first or the second of every pair up a level, by the toss of one coin. Any point splits
//! at most one pair, so the number of values below it changes by 0 or by `±2^h`, either sign as likely. Which levels are
//! halved depends on counts alone. So with `V` the sum of `4^h` over all halvings, Hoeffding's inequality keeps a rank within
//! `√(2V ln(2/δ))` of the truth, but for a chance `δ`, whatever the values and their order.

use crate::Random;
use crate::tuning::summaries::{CAPACITY_RATIO, MAX_FAILURE_CHANCE, MIN_CAPACITY};
use rand::Rng;
use serde::{Deserialize, Serialize};

/// Stands for a value, and sorts as the values do.
pub type Key = i64;

/// More values than any input has, and few enough for the counts of 65,536 summaries to add up.
const MAX_COUNT: u64 = 1 << 48;
/// More than the largest summary that a shard builds has.
const MAX_KEYS: usize = 6_700_000;

/// A rank's error bound, as a multiple of `√V`.
fn deviations() -> f64 {
    (2.0 * (2.0 / MAX_FAILURE_CHANCE).ln()).sqrt()
}

/// Weighted keys that stand for all the values that went in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    levels: Vec<Vec<Key>>,
    /// The least and the greatest value, which halving may drop from the levels.
    least: Key,
    greatest: Key,
    /// `V`.
    variance: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quantile {
    pub key: Key,
    /// These two enclose the true quantile, unless the error bound fails.
    pub low: Key,
    pub high: Key,
}

impl Default for Summary {
    fn default() -> Summary {
        Summary { levels: vec![Vec::new()], least: Key::MAX, greatest: Key::MIN, variance: 0.0 }
    }
}

impl Summary {
    /// The number of values that it stands for.
    pub fn count(&self) -> u64 {
        self.levels.iter().zip(0..).fold(0, |sum, (keys, level)| sum.saturating_add((keys.len() as u64) << level))
    }

    /// The number of keys that it holds.
    pub fn size(&self) -> usize {
        self.levels.iter().map(Vec::len).sum()
    }

    /// The bound on a rank's error, in values.
    pub fn max_rank_error(&self) -> u64 {
        (deviations() * self.variance.sqrt()) as u64
    }

    /// Takes in all keys of a summary of other values.
    pub fn append(&mut self, other: &Summary) {
        self.levels.resize(self.levels.len().max(other.levels.len()), Vec::new());
        self.levels.iter_mut().zip(&other.levels).for_each(|(own, keys)| own.extend(keys));
        self.least = self.least.min(other.least);
        self.greatest = self.greatest.max(other.greatest);
        self.variance += other.variance;
    }

    /// Of an odd number of keys, the greatest stays behind.
    fn halve(&mut self, level: usize, rng: &mut impl Rng) {
        if level + 1 == self.levels.len() {
            self.levels.push(Vec::new());
        }
        let mut keys = std::mem::take(&mut self.levels[level]);
        // Higher levels consist of sorted runs, which the stable sort merges.
        if level == 0 {
            keys.sort_unstable();
        } else {
            keys.sort();
        }
        let (pairs, unpaired) = keys.as_chunks::<2>();
        let side = usize::from(rng.random::<bool>());
        self.levels[level + 1].extend(pairs.iter().map(|pair| pair[side]));
        self.levels[level].extend(unpaired);
        self.variance += 4f64.powi(level as i32);
    }

    /// Leaves at most one key on each level below this one. That adds less than `4^level / 3` to `V`.
    pub fn thin(&mut self, level: u32, rng: &mut impl Rng) {
        for below in 0..level as usize {
            match self.levels.get(below) {
                None => return,
                Some(keys) if keys.len() > 1 => self.halve(below, rng),
                Some(_) => {}
            }
        }
    }

    /// For each fraction, the first key at which that fraction of the values is reached, as in `percentile_disc`.
    /// `None` if there is no value.
    pub fn quantiles(&self, fractions: &[f64]) -> Option<Vec<Quantile>> {
        let weighted =
            self.levels.iter().zip(0..).flat_map(|(keys, level)| keys.iter().map(move |&key| (key, 1 << level)));
        let mut ranked: Vec<(Key, u64)> = weighted.collect();
        ranked.sort_unstable();
        let mut count = 0u64;
        for (_, weight) in &mut ranked {
            count = count.saturating_add(*weight);
            *weight = count;
        }
        let at = |rank: u64| match rank {
            0 | 1 => self.least,
            _ if rank >= count => self.greatest,
            _ => ranked[ranked.partition_point(|&(_, reached)| reached < rank)].0,
        };
        let quantile = |fraction: &f64| {
            let rank = (fraction * count as f64).ceil() as u64;
            let error = if rank <= 1 || rank >= count { 0 } else { self.max_rank_error() };
            Quantile { key: at(rank), low: at(rank.saturating_sub(error)), high: at(rank.saturating_add(error)) }
        };
        (count > 0).then(|| fractions.iter().map(quantile).collect())
    }

    /// The same on any machine. Each level is written as the gaps between its sorted keys, which take fewer bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut written = self.clone();
        for keys in &mut written.levels {
            keys.sort_unstable();
            let mut previous = self.least;
            keys.iter_mut().for_each(|key| *key = key.wrapping_sub(std::mem::replace(&mut previous, *key)));
        }
        postcard::to_stdvec(&written).unwrap_or_default()
    }

    /// `None` unless the bytes are those of a summary.
    pub fn from_bytes(bytes: &[u8]) -> Option<Summary> {
        // Checked first, as a level or a key can take far more memory than it does bytes.
        let (levels, _) = postcard::take_from_bytes::<u32>(bytes).ok()?;
        let ends_number = |byte: &&u8| **byte < 0x80;
        if !(1..=MAX_COUNT.ilog2() + 1).contains(&levels) || bytes.iter().filter(ends_number).count() > MAX_KEYS {
            return None;
        }
        let (mut summary, rest) = postcard::take_from_bytes::<Summary>(bytes).ok()?;
        let Summary { least, greatest, variance, .. } = summary;
        let mut count = 0u64;
        for (keys, level) in summary.levels.iter_mut().zip(0..) {
            count = count.checked_add(1u64.checked_shl(level)?.checked_mul(keys.len() as u64)?)?;
            let mut previous = least;
            for key in keys {
                *key = previous.wrapping_add(*key);
                if !(previous..=greatest).contains(key) {
                    return None;
                }
                previous = *key;
            }
        }
        let is_whole = rest.is_empty() && count <= MAX_COUNT && (0.0..f64::INFINITY).contains(&variance);
        is_whole.then_some(summary)
    }
}

/// Builds a summary from values and from other summaries, in a size that depends on the error alone.
///
/// The top level `T` has room for `c` keys, and one that lies `d` levels below it for `c r^d`. A level is only halved when
/// it is full, so of `n` values level `T - d` is halved at most `n / (2^(T-d) c r^d)` times. Level `T` began with `c` keys
/// of the one below, so `2^T ≤ 2n / c`. Together, `V ≤ (2n² / c²) Σ (2r)^-d = 2n² / (c² (2r - 1))`.
pub struct PairedSampler<R = Random> {
    summary: Summary,
    top_capacity: f64,
    /// How many more values it takes before it halves a level.
    room: usize,
    rng: R,
}

impl<R: Rng> PairedSampler<R> {
    /// `max_error` is a fraction of the number of values.
    pub fn new(max_error: f64, rng: R) -> Self {
        let top_capacity = deviations() * (2.0 / (2.0 * CAPACITY_RATIO - 1.0)).sqrt() / max_error;
        let mut sampler = PairedSampler { summary: Summary::default(), top_capacity, room: 0, rng };
        sampler.make_room();
        sampler
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    #[inline]
    pub fn add(&mut self, key: Key) {
        self.summary.least = self.summary.least.min(key);
        self.summary.greatest = self.summary.greatest.max(key);
        self.summary.levels[0].push(key);
        self.room -= 1;
        if self.room == 0 {
            self.make_room();
        }
    }

    /// The other was built for the same error.
    pub fn merge(&mut self, other: &Summary) {
        self.summary.append(other);
        self.make_room();
    }

    /// Each level's, from the lowest. They are even, so that halving a full level moves that many keys.
    fn capacities(&self) -> Vec<usize> {
        let at_depth = |depth: usize| (self.top_capacity * CAPACITY_RATIO.powi(depth as i32)).ceil() as usize;
        (0..self.summary.levels.len())
            .rev()
            .map(|depth| at_depth(depth).max(MIN_CAPACITY).next_multiple_of(2))
            .collect()
    }

    /// A level may use the room that others leave free, which spares halvings. The lowest that is full goes first.
    fn make_room(&mut self) {
        let mut capacities = self.capacities();
        while self.summary.size() > capacities.iter().sum() {
            let full = self.summary.levels.iter().zip(&capacities).position(|(keys, &capacity)| keys.len() >= capacity);
            self.summary.halve(full.expect("levels that hold too many keys include a full one"), &mut self.rng);
            if self.summary.levels.len() > capacities.len() {
                capacities = self.capacities();
            }
        }
        // The extra room lets values be sorted in batches.
        self.room = capacities.iter().sum::<usize>() + (self.top_capacity / 2.0).ceil() as usize - self.summary.size();
    }
}

/// The part of the error that each shard builds its summary for. That leaves three quarters of `V` to thinning.
pub const SHARD_ERROR_SHARE: f64 = 0.5;

/// The level that each of `k` shards [thins](Summary::thin) its summary to, so that together they send `O(√k / ε)` keys.
pub fn thinning_level(count: u64, shards: usize, max_error: f64) -> u32 {
    let allowed = (max_error * count as f64 / deviations()).powi(2) * (1.0 - SHARD_ERROR_SHARE.powi(2));
    ((3.0 * allowed / shards as f64).sqrt() as u64).checked_ilog2().unwrap_or(0)
}
