//! The random draws that sampling needs.

use crate::tuning::sampling::MAX_MEAN_DRAWN_SINGLY;
use rand::{Rng, SeedableRng};
use rand_distr::{Beta, Distribution, Hypergeometric};

pub type Random = rand::rngs::SmallRng;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

/// Uniform on (0, 1].
pub fn unit(rng: &mut Random) -> f64 {
    1.0 - rng.random::<f64>()
}

/// How many rows pass before one has a priority under `threshold` (thesis 3.5).
///
/// At least `s` rows pass with probability `(1 - threshold)^s`. Setting that equal to a uniform `u` and solving gives
/// `s = ln u / ln(1 - threshold)`, rounded down.
pub fn skip(threshold: f64, rng: &mut Random) -> u64 {
    if threshold >= 1.0 { 0 } else { (unit(rng).ln() / (-threshold).ln_1p()) as u64 }
}

/// The greatest priority in a sample of the `size` lowest among `population` rows.
///
/// The `k`th lowest of `n` uniform variates has the distribution `Beta(k, n - k + 1)`.
pub fn threshold(size: u64, population: u64, rng: &mut Random) -> f64 {
    Beta::new(size as f64, (population.saturating_sub(size) + 1) as f64).map_or(1.0, |beta| beta.sample(rng))
}

/// The threshold of a full reservoir of `size` rows after one more has entered and the greatest has left.
///
/// The priorities that remain are uniform below the old threshold `t`. All are under `x` with probability
/// `(x / t)^size`, so their greatest is `t u^(1 / size)` for a uniform `u`.
pub fn next_threshold(threshold: f64, size: usize, rng: &mut Random) -> f64 {
    threshold * unit(rng).powf(1.0 / size as f64)
}

/// How many of `marked` rows among `population` turn up in `draws` draws without replacement.
///
/// That is the overlap of two random subsets, so the two sizes may be swapped, and a large subset may be replaced by its
/// complement.
pub fn hypergeometric(population: u64, marked: u64, draws: u64, rng: &mut Random) -> u64 {
    let few = marked.min(draws);
    let many = marked.max(draws);
    if few == 0 || many >= population {
        return few;
    }
    if many > population / 2 {
        return few - hypergeometric(population, few, population - many, rng);
    }

    let mean = few as f64 * many as f64 / population as f64;
    if mean > MAX_MEAN_DRAWN_SINGLY
        && let Ok(distribution) = Hypergeometric::new(population, marked, draws)
    {
        return distribution.sample(rng);
    }
    let mut hits = 0;
    for drawn in 0..few {
        if rng.random_range(0..population - drawn) < many - hits {
            hits += 1;
        }
    }
    hits
}

/// A set of rows, and the size of a uniform sample of it that is at hand.
#[derive(Clone, Copy)]
pub struct Stratum {
    pub population: u64,
    pub sampled: usize,
}

/// How many rows to take from each stratum's sample for a uniform sample of their union, of at most `size` rows.
///
/// The size is fixed before the draw, at what any stratum could supply alone. Stopping when one runs out would favour
/// the others.
pub fn shares(strata: &[Stratum], size: usize, rng: &mut Random) -> Vec<usize> {
    let mut population: u64 = strata.iter().map(|stratum| stratum.population).sum();
    let partial = strata.iter().filter(|stratum| (stratum.sampled as u64) < stratum.population);
    let mut draws = population.min(partial.fold(size, |size, stratum| size.min(stratum.sampled)) as u64);
    let share = |stratum: &Stratum| {
        let share = hypergeometric(population, stratum.population, draws, rng);
        population -= stratum.population;
        draws -= share;
        share as usize
    };
    strata.iter().map(share).collect()
}

/// Keeps a uniformly random `keep` of the items, in time proportional to the number dropped.
pub fn thin<T>(items: &mut Vec<T>, keep: usize, rng: &mut Random) {
    while items.len() > keep {
        items.swap_remove(rng.random_range(0..items.len()));
    }
}

/// One uniform sample of at most `size` rows, from a uniform sample and the population of each of some disjoint sets.
pub fn merge<T>(samples: Vec<(Vec<T>, u64)>, size: usize, rng: &mut Random) -> Vec<T> {
    let stratum = |(rows, population): &(Vec<T>, u64)| Stratum {
        population: (*population).max(rows.len() as u64),
        sampled: rows.len(),
    };
    let shares = shares(&samples.iter().map(stratum).collect::<Vec<_>>(), size, rng);
    let mut merged = Vec::with_capacity(shares.iter().sum());
    for ((mut rows, _), share) in samples.into_iter().zip(shares) {
        thin(&mut rows, share, rng);
        merged.append(&mut rows);
    }
    merged
}
