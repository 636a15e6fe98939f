//! Drawing pages so that they spread evenly over a table, however many are drawn.
//!
//! Each batch follows van der Corput's sequence with Owen's scrambling. Every draw is uniform, and the first 2^*k* of a
//! batch are a stratified sample: one from each 2^*k*-th of the table. Where rows lie in the order of a date, a month's
//! share of the draws is then nearly its share of the table. The batches are independent, which gives the variance.

use crate::Random;
use crate::tuning::estimate::BATCHES;
use rand::Rng;

#[derive(Clone, Copy)]
pub struct StratifiedDraws {
    seeds: [u64; BATCHES],
}

impl StratifiedDraws {
    pub fn new(rng: &mut Random) -> StratifiedDraws {
        StratifiedDraws { seeds: std::array::from_fn(|_| rng.random()) }
    }

    /// The page, of so many, that this trial draws.
    pub fn page(&self, trial: u64, pages: u64) -> u64 {
        /// Enough to give each stratum of the longest sequence a digit.
        const DIGITS: u32 = 32;
        let seed = self.seeds[trial as usize % BATCHES];
        let index = trial / BATCHES as u64;
        // The index's lowest bit picks a half of the table, the next a half of that, and so on. At each fork, chance
        // has settled which half goes first.
        let mut position = mix(!seed ^ mix(index)) >> DIGITS;
        for digit in 0..DIGITS {
            let fork = 1 << digit | index & ((1 << digit) - 1);
            position |= ((index >> digit ^ mix(seed ^ mix(fork))) & 1) << (63 - digit);
        }
        ((u128::from(position) * u128::from(pages)) >> 64) as u64
    }
}

/// SplitMix64's finalizer.
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// The next number of draws at which every batch is the union of at most three stratified samples.
pub fn whole_strata(draws: f64) -> u64 {
    let each = ((draws / BATCHES as f64).ceil() as u64).clamp(1, u32::MAX.into());
    each.next_multiple_of(1 << each.ilog2().saturating_sub(2)) * BATCHES as u64
}
