//! Counts by importance sampling.

use livesample_core::frequent::{Count, ImportanceSampling};
use livesample_core::random;
use rand::Rng;

const SITES: usize = 256;
const ERROR: f64 = 0.001;

/// Each value's count on every site. Counts just below the threshold are the hardest, and these lie all around it.
fn local_counts() -> Vec<u64> {
    (1..=300).map(|rank| 3000 / rank).collect()
}

/// In how many runs of 100 any count is off by more than the bound, if sites report with this chance.
fn failures(chance: impl Fn(f64) -> f64) -> usize {
    let rng = &mut random::seeded(1);
    let counts = local_counts();
    let values = SITES as u64 * counts.iter().sum::<u64>();
    let sampling = ImportanceSampling::new(values, SITES, ERROR);
    let bound = sampling.max_count_error();
    assert!(bound as f64 <= ERROR * values as f64 && (50..200).contains(&sampling.threshold), "{sampling:?}");
    let mut is_off = |&count: &u64| {
        let chance = chance(count as f64 / sampling.threshold as f64).min(1.0);
        let reports: Vec<u64> = (0..SITES).filter(|_| rng.random_bool(chance)).map(|_| count).collect();
        let Count { estimate, low, high } = sampling.count(&reports);
        let truth = count * SITES as u64;
        estimate.abs_diff(truth) > bound || !(low..=high).contains(&truth)
    };
    (0..100).filter(|_| counts.iter().any(&mut is_off)).count()
}

#[test]
fn all_counts_are_within_the_bound_at_once_unless_the_reports_are_biased() {
    assert!(failures(|share| share) <= 1);
    assert_eq!(failures(f64::floor), 100);
    assert!(failures(|share| 0.8 * share) > 50);
}

#[test]
fn the_threshold_keeps_the_error_and_the_reports_within_their_bounds() {
    for values in [0, 1, 999, 1_000_000, 1 << 50] {
        for sites in [0, 1, 2, 16, 256, 10_000] {
            let sampling = ImportanceSampling::new(values, sites, ERROR);
            assert!(sampling.max_count_error() as f64 <= ERROR * values as f64, "{sampling:?}");
            let reports = (values / sampling.threshold) as f64;
            assert!(reports <= 7.0 * (sites.max(1) as f64).sqrt() / ERROR, "{sampling:?}");
        }
    }
}

#[test]
fn a_value_that_every_site_reports_is_counted_exactly() {
    let sampling = ImportanceSampling::new(1_000_000, 3, ERROR);
    assert_eq!(sampling.count(&[5000, 7, 1]), Count { estimate: 5008, low: 5008, high: 5008 });
    assert_eq!(sampling.count(&[5000, 4000]), Count { estimate: 9000, low: 9000, high: 8999 + sampling.threshold });
}
