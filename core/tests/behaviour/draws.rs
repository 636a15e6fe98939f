//! The random draws follow their distributions.

use crate::statistics::{Samples, assert_subsets_equally_likely};
use livesample_core::random::{self, Random, Stratum};
use rand::RngCore;

const TRIALS: usize = 4000;

/// How far the mean and the variance of some draws are from those given, in standard errors.
fn deviation(mean: f64, variance: f64, mut draw: impl FnMut(&mut Random) -> f64) -> f64 {
    let mut rng = random::seeded(1);
    let offsets: Vec<f64> = (0..TRIALS).map(|_| draw(&mut rng) - mean).collect();
    let moment = |power| offsets.iter().map(|offset| offset.powi(power)).sum::<f64>() / TRIALS as f64;
    let errors = [moment(1) / variance.sqrt(), (moment(2) - variance) / (moment(4) - moment(2).powi(2)).sqrt()];
    errors[0].abs().max(errors[1].abs()) * (TRIALS as f64).sqrt()
}

fn hypergeometric_deviation([population, marked, draws]: [u64; 3], draw: fn(u64, u64, u64, &mut Random) -> u64) -> f64 {
    let n = population as f64;
    let share = marked as f64 / population as f64;
    let variance = draws as f64 * share * ((population - marked) as f64 / n) * (population - draws) as f64 / (n - 1.0);
    deviation(draws as f64 * share, variance, |rng| draw(population, marked, draws, rng) as f64)
}

const HUGE: u64 = 1 << 40;

#[test]
fn hypergeometric_draws_have_the_right_mean_and_variance() {
    let small = [[10, 3, 4], [10, 8, 9], [100, 45, 70], [10_000, 512, 5000], [10_000, 9000, 9500]];
    let huge = [[HUGE, 4096, HUGE / 3], [HUGE, 100, HUGE / 50], [HUGE, HUGE / 3, HUGE - 5], [HUGE, HUGE - 7, HUGE / 2]];
    for case in small.into_iter().chain(huge) {
        assert!(hypergeometric_deviation(case, random::hypergeometric) < 4.5, "{case:?}");
    }
}

#[test]
fn drawing_with_replacement_is_noticed() {
    let binomial = |population, marked, draws, rng: &mut Random| {
        (0..draws).map(|_| random::hypergeometric(population, marked, 1, rng)).sum()
    };
    assert!(hypergeometric_deviation([100, 45, 70], binomial) > 4.5);
}

#[test]
fn work_is_bounded_by_the_sample_however_large_the_table() {
    for draws in [1, 5, HUGE >> 12, HUGE >> 8, HUGE / 2, HUGE - (HUGE >> 8), HUGE - 5, HUGE] {
        let mut rng = random::seeded(draws);
        let mut counter = random::seeded(draws);
        assert!(random::hypergeometric(HUGE, 4096, draws, &mut rng) <= draws.min(4096));
        let strata = [draws, HUGE - draws, 7].map(|population| Stratum { population, sampled: 4096 });
        assert_eq!(random::shares(&strata, 4096, &mut rng).iter().sum::<usize>(), 4096);
        let next = rng.next_u64();
        assert!((0..4 * 4096).any(|_| counter.next_u64() == next), "too many random numbers for {draws} draws");
    }
}

#[test]
fn skips_are_geometric() {
    for threshold in [0.7, 0.01, 1e-12] {
        let mean = (1.0 - threshold) / threshold;
        let variance = (1.0 - threshold) / (threshold * threshold);
        assert!(deviation(mean, variance, |rng| random::skip(threshold, rng) as f64) < 4.5);
        assert!(deviation(mean, variance, |rng| random::skip(threshold * 1.2, rng) as f64) > 4.5);
    }
    assert_eq!(random::skip(1.0, &mut random::seeded(0)), 0);
}

#[test]
fn a_threshold_is_an_order_statistic() {
    for (size, population) in [(3, 3), (3, 10), (4096, HUGE)] {
        let mean = size as f64 / (population + 1) as f64;
        let variance = mean * (1.0 - mean) / (population + 2) as f64;
        assert!(deviation(mean, variance, |rng| random::threshold(size, population, rng)) < 4.5);
        assert!(deviation(mean, variance, |rng| random::threshold(size * 2 / 3, population, rng)) > 4.5);
    }
}

#[test]
fn merged_samples_are_uniform_though_they_differ_in_size() {
    let mut rng = random::seeded(2);
    let mut merge = |_| {
        let strata = [(0..4, 3), (4..5, 1), (5..5, 0), (5..8, 2)].map(|(rows, size)| {
            let mut sample: Vec<u64> = rows.clone().collect();
            random::thin(&mut sample, size, &mut rng);
            (sample, rows.end - rows.start)
        });
        random::merge(strata.into(), 3, &mut rng)
    };
    let samples: Samples = (0..20_000).map(&mut merge).collect();
    assert!(samples.iter().all(|sample| sample.len() == 2));
    assert_subsets_equally_likely(&samples, 8);
}

#[test]
fn the_next_threshold_is_the_greatest_priority_below_the_last() {
    for size in [1, 5, 4096] {
        let greatest = size as f64 / (size + 1) as f64;
        let mean = 0.3 * greatest;
        let variance = 0.3 * 0.3 * greatest * (1.0 - greatest) / (size + 2) as f64;
        assert!(deviation(mean, variance, |rng| random::next_threshold(0.3, size, rng)) < 4.5);
        assert!(deviation(mean, variance, |rng| random::next_threshold(0.3, 2 * size, rng)) > 4.5);
    }
}
