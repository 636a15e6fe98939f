//! The random draws that sampling needs.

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
pub fn skip(threshold: f64, rng: &mut Random) -> u64 {
    if threshold >= 1.0 { 0 } else { (unit(rng).ln() / (-threshold).ln_1p()) as u64 }
}

/// The greatest priority in a sample of the `size` lowest among `population` rows.
pub fn threshold(size: u64, population: u64, rng: &mut Random) -> f64 {
    Beta::new(size as f64, (population.saturating_sub(size) + 1) as f64).map_or(1.0, |beta| beta.sample(rng))
}

/// How many of `marked` rows among `population` turn up in `draws` draws without replacement.
pub fn hypergeometric(population: u64, marked: u64, draws: u64, rng: &mut Random) -> u64 {
    let (few, many) = (marked.min(draws), marked.max(draws));
    if few == 0 || many >= population {
        return few;
    }
    if many > population / 2 {
        return few - hypergeometric(population, few, population - many, rng);
    }
    // Below a mean of 10 the library's set-up takes time in proportion to the population, so draw one by one.
    let mean = few as f64 * many as f64 / population as f64;
    if mean > 16.0
        && let Ok(distribution) = Hypergeometric::new(population, marked, draws)
    {
        return distribution.sample(rng);
    }
    (0..few).fold(0, |hits, drawn| hits + u64::from(rng.random_range(0..population - drawn) < many - hits))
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
