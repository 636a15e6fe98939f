//! The comparison of a statement's times with samples and without.

use livesample_core::policy::trial::{MIN_RUNS, Trial};
use livesample_core::random::{seeded, unit};

/// A trial after each of 200 pairs of runs. Times are exponential, with a mean of 1 without samples.
fn history(seed: u64, mean_with: f64) -> Vec<Trial> {
    let mut rng = seeded(seed);
    let mut trial = Trial::default();
    let run = |_| {
        trial.with.add(-unit(&mut rng).ln() * mean_with);
        trial.without.add(-unit(&mut rng).ln());
        trial
    };
    (0..200).map(run).collect()
}

#[test]
fn the_interval_needs_enough_runs_and_holds_the_true_gain() {
    assert!(history(0, 0.5)[MIN_RUNS as usize - 2].gain().is_none());
    let holding = |gain: f64| {
        let intervals = (0..1000).filter_map(|seed| history(seed, 0.5)[50].gain());
        intervals.filter(|[low, high]| (*low..*high).contains(&gain)).count()
    };
    assert!(holding(0.5) >= 930, "{}", holding(0.5));
    assert!(holding(0.0) < 200, "{}", holding(0.0));
}

#[test]
fn only_a_statement_that_is_slower_is_found_to_be() {
    let found = |mean| (0..1000).filter(|&seed| history(seed, mean).iter().any(Trial::is_slower_with_samples)).count();
    assert!(found(1.0) <= 5, "{}", found(1.0));
    assert!(found(3.0) >= 995, "{}", found(3.0));
}
