//! The sieve lets through every item that a weighted draw needs, and few others.

use crate::statistics::{Samples, assert_subsets_equally_likely};
use livesample_core::random;
use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_core::weighted::{Sieve, ordinal};

/// The positions of the weights that pass, in the order of their keys.
fn sifted(weights: impl Iterator<Item = f64>, size: usize, seed: u64) -> Vec<u64> {
    let mut sieve = Sieve::new(size, random::seeded(seed));
    let mut passed: Vec<_> =
        weights.zip(0..).filter_map(|(weight, at)| Some((ordinal(sieve.offer(weight)?), at))).collect();
    passed.sort_unstable();
    passed.into_iter().map(|(_, at)| at).collect()
}

#[test]
fn with_equal_weights_every_subset_is_equally_likely() {
    let samples: Samples = (0..4000).map(|seed| sifted([1.0; 6].into_iter(), 3, seed)[..3].to_vec()).collect();
    assert_subsets_equally_likely(&samples, 6);
}

#[test]
fn the_first_draw_is_in_proportion_to_the_weights_at_any_scale() {
    for scale in [1e-315, 1.0, 1e307] {
        let mut counts = [0; 4];
        for seed in 0..4000 {
            let weights = (0..40).map(|at| f64::from(at / 10 + 1) * scale);
            counts[sifted(weights, 1, seed)[0] as usize / 10] += 1;
        }
        let against = |odds: [f64; 4]| deviation(&counts.into_iter().zip(odds).collect::<Vec<_>>());
        assert!(against([0.1, 0.2, 0.3, 0.4]) < SUBSET_LIMIT, "{counts:?} at {scale}");
        assert!(against([0.15, 0.2, 0.3, 0.35]) > SUBSET_LIMIT);
    }
}

#[test]
fn it_passes_about_as_many_as_enter_a_reservoir() {
    let passed = |size| sifted(std::iter::repeat_n(1.0, 1_000_000), size, 1).len();
    // Of n items, k (1 + ln(n / k)) enter a reservoir.
    assert!((7500..9000).contains(&passed(1000)), "{}", passed(1000));
    assert_eq!([passed(0), passed(1_000_000)], [0, 1_000_000]);
}

#[test]
fn ordinals_sort_as_keys_do() {
    let keys = [f64::NEG_INFINITY, -700.0, -1.5, -1e-300, 0.0, 1e-300, 2.0, 700.0, f64::INFINITY];
    assert!(keys.map(ordinal).is_sorted_by(|left, right| left < right));
}
