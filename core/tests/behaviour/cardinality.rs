//! Confidence limits, and what is done with them.

use livesample_core::cardinality::{Cardinality, correlate, late_start, q_error};
use livesample_core::random::{self, Random};
use rand::Rng;
use rand::seq::index;

const TRIALS: usize = 2000;
/// Each limit is to miss in 5% of the trials. This is four standard errors more.
const MAX_MISSES: f64 = 0.07;

#[track_caller]
fn assert_close(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected}");
}

/// The greater of the shares of trials in which the truth is below the lower limit, and above the upper. The limits are
/// taken to whole rows.
fn misses(truth: f64, mut trial: impl FnMut(&mut Random) -> Cardinality) -> f64 {
    let mut rng = random::seeded(1);
    let found: Vec<Cardinality> = (0..TRIALS).map(|_| trial(&mut rng)).collect();
    let below = found.iter().filter(|it| truth < it.low.floor()).count();
    let above = found.iter().filter(|it| truth > it.high.ceil()).count();
    below.max(above) as f64 / TRIALS as f64
}

/// Samples a table whose first rows pass. A fair sampler sees a `share` of 1 of those.
fn sampled(passing: usize, size: usize, population: usize, share: f64, rng: &mut Random) -> Cardinality {
    let drawn = index::sample(rng, population, size);
    let hits = drawn.iter().filter(|&row| row < passing && rng.random_bool(share)).count();
    Cardinality::of_sample(hits as f64, size as f64, population as f64)
}

#[test]
fn a_sample_s_limits_cover_the_truth_from_no_hits_to_all() {
    for (size, population) in [(16, 10_000), (200, 10_000), (200, 250)] {
        for share in [0.0, 0.001, 0.005, 0.02, 0.1, 0.5, 0.8, 0.9, 0.97, 0.99, 1.0] {
            let passing = (share * population as f64) as usize;
            // Where most rows pass, the few that fail say little of the variance. The lower limit may then be too high,
            // by up to what three sampled rows stand for.
            let slack = if share >= 0.5 { 3.0 * population as f64 / size as f64 } else { 0.0 };
            let missed = misses(passing as f64, |rng| {
                let found = sampled(passing, size, population, 1.0, rng);
                Cardinality { low: found.low - slack, ..found }
            });
            assert!(missed < MAX_MISSES, "{passing} of {population} in samples of {size}: {missed}");
        }
    }
    assert!(misses(2000.0, |rng| sampled(2000, 200, 10_000, 0.8, rng)) > 2.0 * MAX_MISSES);
}

#[test]
fn a_sample_s_limits_are_not_needlessly_wide() {
    assert!(misses(2000.0, |rng| sampled(2000, 200, 10_000, 1.0, rng)) > 0.025);
    // The rule of three.
    assert_close(Cardinality::of_sample(0.0, 1000.0, 1e9).high, 3e6, 0.05e6);
}

#[test]
fn the_whole_table_is_exact_and_none_of_it_says_nothing() {
    let whole = Cardinality::of_sample(7.0, 100.0, 100.0);
    assert_eq!(whole, Cardinality::exact(7.0));
    assert!(whole.is_exact());
    let none = Cardinality::of_sample(0.0, 0.0, 100.0);
    assert_eq!([none.low, none.high], [0.0, 100.0]);
    assert!(!none.is_exact());
    let nearly_all = Cardinality::of_sample(7.0, 99.0, 100.0);
    assert!(nearly_all.low >= 7.0 && nearly_all.high <= 8.0);
}

/// 100 walks, of which one in 10 survives with a weight of 1 and one in 100 with a weight of 30. That is 40 rows.
fn walked(is_fair: bool, missed: f64, rng: &mut Random) -> Cardinality {
    let weight = |_| match rng.random_range(0..100) {
        0 if is_fair => 30.0,
        1..=10 => 1.0,
        _ => 0.0,
    };
    let weights: Vec<f64> = (0..100).map(weight).collect();
    Cardinality::of_weights(weights.iter().sum(), weights.iter().map(|weight| weight * weight).sum(), missed)
}

#[test]
fn the_upper_limit_of_walks_holds_only_by_the_weight_that_was_missed() {
    assert!(misses(40.0, |rng| walked(true, 30.0, rng)) < MAX_MISSES);
    assert!(misses(40.0, |rng| walked(true, 1.0, rng)) > 0.3);
    assert!(misses(40.0, |rng| walked(false, 1.0, rng)) > 0.9);
}

#[test]
fn the_limits_of_a_sum_cover_the_truth() {
    let sum = |share: f64, rng: &mut Random| {
        let parts = [(10, 10_000), (300, 1000), (1500, 5000)];
        parts
            .map(|(passing, population)| sampled(passing, 100, population, share, rng))
            .into_iter()
            .reduce(Cardinality::plus)
    };
    assert!(misses(1810.0, |rng| sum(1.0, rng).unwrap()) < MAX_MISSES);
    assert!(misses(1810.0, |rng| sum(0.7, rng).unwrap()) > 2.0 * MAX_MISSES);
    assert_eq!(Cardinality::exact(2.0).plus(Cardinality::exact(3.0)), Cardinality::exact(5.0));
}

#[test]
fn the_limits_cover_the_truth_after_scaling_by_a_factor_in_doubt() {
    // A uniform factor within 26% of 3 has a relative standard error of 15%.
    let scaled = |rng: &mut Random| sampled(5000, 400, 10_000, 1.0, rng).scaled(3.0 * rng.random_range(0.74..1.26));
    assert!(misses(15_000.0, |rng| scaled(rng).blurred(0.15)) < 2.0 * MAX_MISSES);
    assert!(misses(15_000.0, scaled) > 3.0 * MAX_MISSES);
    assert_eq!(Cardinality::exact(10.0).blurred(5.0).low, 0.0);
}

#[test]
fn the_relative_error_is_infinite_only_where_nothing_was_found() {
    assert_eq!(Cardinality::exact(0.0).relative_error(), 0.0);
    assert_eq!(Cardinality::of_sample(0.0, 10.0, 100.0).relative_error(), f64::INFINITY);
    assert_close(Cardinality::of_sample(100.0, 1e5, 1e9).scaled(7.0).relative_error(), 0.1, 0.001);
}

#[test]
fn an_estimate_is_kept_within_the_limits_raised_to_ours_and_lowered_to_the_upper() {
    let few = Cardinality::of_sample(2.0, 1000.0, 100_000.0);
    assert_eq!([few.revise(few.low), few.revise(few.high)], [None, None]);
    assert_eq!(few.revise(1.0), Some(200.0));
    assert_eq!(few.revise(5000.0), Some(few.high));
    assert_eq!(Cardinality::of_sample(100.0, 1000.0, 100_000.0).revise(50_000.0), Some(10_000.0));
    let none = Cardinality::of_sample(0.0, 1000.0, 100_000.0);
    assert_eq!([none.revise(1.0), none.revise(5000.0)], [None, Some(none.high)]);
    assert_eq!(Cardinality::exact(0.0).revise(5.0), Some(0.0));
}

#[test]
fn the_q_error_is_symmetric_and_counts_no_less_than_a_row() {
    assert_eq!([q_error(8.0, 2.0), q_error(2.0, 8.0), q_error(0.0, 4.0), q_error(0.1, 0.0)], [4.0, 4.0, 4.0, 1.0]);
}

#[test]
fn correlated_selectivities_have_the_joint_one_as_their_product_and_are_never_lowered() {
    let mut rng = random::seeded(1);
    for _ in 0..TRIALS {
        let before: Vec<f64> = (0..rng.random_range(1..6)).map(|_| rng.random::<f64>().powi(4)).collect();
        let joint = rng.random::<f64>().powi(8);
        let mut after = before.clone();
        correlate(&mut after, joint);
        assert!(before.iter().zip(&after).all(|(before, after)| before <= after && *after <= 1.0));
        let expected = joint.max(before.iter().product());
        assert_close(after.iter().product::<f64>() / expected, 1.0, 1e-9);
    }
    for (mut selectivities, joint) in [([0.0, 0.5], 0.1), ([1.0, 1.0], 2.0), ([0.5, 0.5], 0.0), ([0.5, 0.5], 1.0)] {
        correlate(&mut selectivities, joint);
        assert!(selectivities.iter().all(|selectivity| (0.0..=1.0).contains(selectivity)), "{selectivities:?}");
    }
}

#[test]
fn evenly_spread_rows_are_seldom_taken_to_start_late() {
    let late_share = |first_row: usize| {
        let mut rng = random::seeded(1);
        let mut first = || index::sample(&mut rng, 1000 - first_row, 30).iter().min().unwrap() + first_row;
        (0..TRIALS).filter(|_| late_start(first() as f64, 1000.0, 30.0) > 0.0).count() as f64 / TRIALS as f64
    };
    assert!(late_share(0) < 0.015);
    assert_eq!(late_share(200), 1.0);
    assert_close(late_start(900.0, 1000.0, 100.0), 0.89, 1e-12);
}
