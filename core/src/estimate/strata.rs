//! Drawing pages so that they spread evenly over a table, however many are drawn.
//!
//! Trials alternate between two independent copies of van der Corput's sequence with Owen's scrambling. Every draw is
//! uniform, and the first 2^*k* of a sequence are a stratified sample: one from each 2^*k*-th of the table. Where rows lie
//! in the order of a date, a month's share of the draws is then nearly its share of the table.
//!
//! If 2^*k* divides the length of the sequences, both have equally many draws in each of those strata, and the strata are
//! independent. So the variance of a total is the sum over the strata of the squared difference between the two.

use crate::Random;
use crate::tuning::estimate::BATCHES;
use rand::Rng;

/// Enough to give each stratum of the longest sequence a digit.
const DIGITS: u32 = 32;

#[derive(Clone, Copy)]
pub struct StratifiedDraws {
    seeds: [u64; 2],
}

impl StratifiedDraws {
    pub fn new(rng: &mut Random) -> StratifiedDraws {
        StratifiedDraws { seeds: rng.random() }
    }

    /// The page, of so many, that this trial draws.
    pub fn page(&self, trial: u64, pages: u64) -> u64 {
        let within = mix(!self.seeds[trial as usize % 2] ^ mix(trial)) >> DIGITS;
        let position = self.stratum(trial, DIGITS) << DIGITS | within;
        ((u128::from(position) * u128::from(pages)) >> 64) as u64
    }

    /// Which of 2^`digits` strata it falls in. The index's lowest bit picks a half of the table, the next a half of that,
    /// and so on. At each fork, chance has settled which half goes first.
    fn stratum(&self, trial: u64, digits: u32) -> u64 {
        let seed = self.seeds[trial as usize % 2];
        let index = trial / 2;
        (0..digits).fold(0, |stratum, digit| {
            let fork = 1 << digit | index & ((1 << digit) - 1);
            stratum << 1 | (index >> digit ^ mix(seed ^ mix(fork))) & 1
        })
    }

    /// The differences between the sequences, with the strata dealt out to the batches. `totals` has each trial's
    /// number and total, of an even number of `trials`.
    pub(super) fn differences(&self, totals: impl Iterator<Item = (u64, f64)>, trials: u64) -> [f64; BATCHES] {
        let digits = (trials / 2).trailing_zeros().min(DIGITS);
        let mut differences = [0.0; BATCHES];
        for (trial, total) in totals {
            differences[self.stratum(trial, digits) as usize % BATCHES] += if trial % 2 == 0 { total } else { -total };
        }
        differences
    }
}

/// SplitMix64's finalizer.
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// Any multiple of so many draws has a stratum for each batch.
pub const DRAWS_STEP: u64 = 2 * BATCHES as u64;

/// The next such number at which each sequence is the union of at most three stratified samples.
pub fn whole_strata(draws: f64) -> u64 {
    let steps = ((draws / DRAWS_STEP as f64).ceil() as u64).clamp(1, u32::MAX.into());
    steps.next_multiple_of(1 << steps.ilog2().saturating_sub(2)) * DRAWS_STEP
}
