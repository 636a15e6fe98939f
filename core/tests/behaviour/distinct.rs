//! Distinct values, from a sample.

use livesample_core::cardinality::q_error;
use livesample_core::distinct::{Profile, distinct_for_groups, distinct_in_subset};
use livesample_core::random::{self, Random};
use rand::seq::index;

const ROWS: usize = 100_000;
const SAMPLED: usize = 1000;
const TRIALS: usize = 200;

/// Of a table whose equally frequent values lie together. A fair sampler reaches all `ROWS`.
fn profile(distinct: usize, reached: usize, rng: &mut Random) -> Profile {
    Profile::of_hashes(index::sample(rng, reached, SAMPLED).iter().map(|row| (row * distinct / ROWS) as u64))
}

fn share_of_trials(distinct: usize, reached: usize, holds: impl Fn(Profile) -> bool) -> f64 {
    let mut rng = random::seeded(1);
    (0..TRIALS).filter(|_| holds(profile(distinct, reached, &mut rng))).count() as f64 / TRIALS as f64
}

#[test]
fn a_profile_counts_rows_values_and_the_extremes() {
    for profile in [Profile::of_counts([2, 5, 1]), Profile::of_hashes([9, 4, 9, 9, 7, 4, 9, 9])] {
        assert_eq!([profile.rows, profile.distinct, profile.most_frequent, profile.least_frequent], [8, 3, 5, 1]);
        assert_eq!(profile.coverage(), 7.0 / 8.0);
        assert_eq!(profile.estimate(8.0), 3.0);
    }
    assert_eq!(Profile::of_counts([4, 3]).least_frequent, 3);
    assert_eq!(Profile::of_counts([]).estimate(100.0), 0.0);
}

#[test]
fn the_estimate_is_near_for_few_values_and_for_many() {
    for distinct in [10, 500, 5000, ROWS] {
        let is_near = |profile: Profile| q_error(profile.estimate(ROWS as f64), distinct as f64) < 1.4;
        assert!(share_of_trials(distinct, ROWS, is_near) > 0.95, "{distinct}");
    }
    assert!(share_of_trials(5000, ROWS / 2, |profile| q_error(profile.estimate(ROWS as f64), 5000.0) < 1.4) < 0.05);
}

#[test]
fn the_least_plausible_count_is_seldom_too_many() {
    for distinct in [500, 5000, 30_000] {
        // It allows for chance in the pairs, but not in the values seen, which vary by a few in a hundred.
        let holds = |profile: Profile| profile.at_least(ROWS as f64) <= 1.03 * distinct as f64;
        assert!(share_of_trials(distinct, ROWS, holds) > 0.95, "{distinct}");
        let is_useful = |profile: Profile| profile.at_least(ROWS as f64) > distinct as f64 / 3.0;
        assert!(share_of_trials(distinct, ROWS, is_useful) > 0.95, "{distinct}");
    }
}

#[test]
fn a_right_prior_is_kept_and_a_wrong_one_is_not() {
    let keeps = |prior: f64| move |profile: Profile| profile.reconcile(prior, ROWS as f64) == prior;
    assert!(share_of_trials(5000, ROWS, keeps(5000.0)) > 0.9);
    assert!(share_of_trials(5000, ROWS / 2, keeps(5000.0)) < 0.05);
    assert_eq!([2000.0, 15_000.0].map(|prior| share_of_trials(5000, ROWS, keeps(prior))), [0.0; 2]);
}

#[test]
fn a_prior_has_a_say_only_where_hardly_any_value_repeats() {
    let repeating = Profile::of_counts([[1; 100], [2; 100]].concat());
    assert_eq!(repeating.weigh_against(245.0, 1e6), repeating.estimate(1e6));
    let unique = Profile::of_counts([1; 100]);
    assert_eq!(unique.weigh_against(50_000.0, 1e6), 50_000.0);
    assert_eq!(unique.weigh_against(200.0, 1e6), unique.estimate(1e6));
}

#[test]
fn the_groups_of_a_subset_are_as_simulated_and_can_be_inverted() {
    for distinct in [10, 500, 5000] {
        let groups = distinct_in_subset(distinct as f64, SAMPLED as f64, ROWS as f64);
        let is_near = |profile: Profile| q_error(profile.distinct as f64, groups) < 1.07;
        assert!(share_of_trials(distinct, ROWS, is_near) > 0.95, "{distinct}");
        assert!(share_of_trials(distinct, ROWS / 4, is_near) < 0.05, "{distinct}");
        assert!(q_error(distinct_for_groups(groups, SAMPLED as f64, ROWS as f64), distinct as f64) < 1.001);
    }
    assert_eq!(distinct_for_groups(2000.0, 1000.0, 5000.0), 5000.0);
    assert!(distinct_for_groups(0.5, 1000.0, 5000.0) < 1.001);
}
