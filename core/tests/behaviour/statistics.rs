//! Assertions of uniformity, each of which also proves that it had the power to fail.

use livesample_core::random::{self, Random};
use livesample_core::uniformity::{
    ANDERSON_DARLING_LIMIT, SUBSET_LIMIT, anderson_darling, deviation, subset_deviation,
};
use rand::Rng;
use rand::seq::index;

/// Samples, each as ranks among a table's rows.
pub type Samples = Vec<Vec<u64>>;

/// What a sampler would have given that overlooks a quarter of the rows in the table's first half.
fn biased(samples: &Samples, population: u64) -> Samples {
    let mut rng = random::seeded(1);
    let mut samples = samples.clone();
    samples.iter_mut().for_each(|ranks| ranks.retain(|&rank| rank >= population / 2 || rng.random_ratio(3, 4)));
    samples
}

/// For a few samples of a large table.
#[track_caller]
pub fn assert_evenly_spread(samples: &Samples, population: u64) {
    let statistic = |samples: &Samples| anderson_darling(&samples.concat(), population);
    let real = statistic(samples);
    let biased = statistic(&biased(samples, population));
    assert!(real < ANDERSON_DARLING_LIMIT, "Anderson-Darling statistic of {real}");
    assert!(biased > ANDERSON_DARLING_LIMIT, "a biased sampler passes too, with {biased}");
}

/// For many samples of a tiny table.
#[track_caller]
pub fn assert_subsets_equally_likely(samples: &Samples, population: u64) {
    let statistic = |samples: &Samples| subset_deviation(samples.iter().cloned(), population as usize);
    let real = statistic(samples);
    let biased = statistic(&biased(samples, population));
    assert!(real < SUBSET_LIMIT, "subsets deviate by {real}");
    assert!(biased > SUBSET_LIMIT, "a biased sampler passes too, with {biased}");
}

/// The ranks of `sampled` among the sorted `ids`.
pub fn ranks<T: Ord>(sampled: &[T], ids: &[T]) -> Vec<u64> {
    sampled.iter().map(|id| ids.binary_search(id).unwrap() as u64).collect()
}

fn drawn(trials: usize, mut draw: impl FnMut(&mut Random) -> Vec<u64>) -> Samples {
    let mut rng = random::seeded(2);
    (0..trials).map(|_| draw(&mut rng)).collect()
}

#[test]
fn an_independent_sampler_passes() {
    let sample = |population, size| {
        move |rng: &mut Random| index::sample(rng, population, size).iter().map(|rank| rank as u64).collect()
    };
    assert_evenly_spread(&drawn(16, sample(10_000, 512)), 10_000);
    assert_subsets_equally_likely(&drawn(4000, sample(6, 3)), 6);
}

#[test]
fn equal_odds_for_each_row_are_not_enough() {
    let three_neighbours = |rng: &mut Random| {
        let first = rng.random_range(0..6);
        (first..first + 3).map(|rank| rank % 6).collect()
    };
    assert!(subset_deviation(drawn(4000, three_neighbours), 6) > SUBSET_LIMIT);
}

#[test]
fn too_few_samples_never_pass() {
    assert_eq!(subset_deviation([vec![0, 1, 2], vec![3, 4, 5]], 6), f64::INFINITY);
}

#[test]
fn the_statistics_have_their_known_values() {
    // One point, at a half.
    assert!((anderson_darling(&[0], 1) - (4f64.ln() - 1.0)).abs() < 1e-12);
    // A chi-squared of 18 with 10 degrees of freedom is exceeded 5.5% of the time, as is a normal variate of 1.60.
    let counts = [130, 70, 100, 100, 100, 100, 100, 100, 100, 100, 100];
    assert!((deviation(&counts.map(|count| (count, 1.0 / 11.0))) - 1.60).abs() < 0.01);
}
