//! Quantiles by paired sampling. The values are the numbers from 1 up, so that each is its own rank.

use livesample_core::quantiles::{Key, PairedSampler, SHARD_ERROR_SHARE, Summary, thinning_level};
use livesample_core::random;
use rand::seq::SliceRandom;
use rand::{Rng, RngCore};

const VALUES: Key = 40_000;
const ERROR: f64 = 0.02;
const RUNS: u64 = 200;

/// Makes a sampler that always keeps the same side of its pairs.
#[derive(Clone)]
struct OneSidedCoin;

impl RngCore for OneSidedCoin {
    fn next_u32(&mut self) -> u32 {
        0
    }

    fn next_u64(&mut self) -> u64 {
        0
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        bytes.fill(0);
    }
}

fn orders() -> [Vec<Key>; 3] {
    let mut shuffled: Vec<Key> = (1..=VALUES).collect();
    shuffled.shuffle(&mut random::seeded(0));
    [(1..=VALUES).collect(), (1..=VALUES).rev().collect(), shuffled]
}

fn streamed(keys: &[Key], max_error: f64, rng: &mut impl Rng) -> Summary {
    let mut sampler = PairedSampler::new(max_error, rng);
    keys.iter().for_each(|&key| sampler.add(key));
    sampler.summary().clone()
}

#[derive(Clone, Copy, Debug)]
enum Plan {
    Serial,
    Partitionwise,
    Sharded,
}

fn summarize(plan: Plan, keys: &[Key], rng: &mut impl Rng) -> Summary {
    let parts = keys.chunks(1237);
    let sent = |summary: Summary| Summary::from_bytes(&summary.to_bytes()).unwrap();
    match plan {
        Plan::Serial => streamed(keys, ERROR, rng),
        Plan::Partitionwise => {
            let summaries: Vec<Summary> = parts.map(|part| sent(streamed(part, ERROR, rng))).collect();
            let mut whole = PairedSampler::new(ERROR, rng);
            summaries.iter().for_each(|summary| whole.merge(summary));
            whole.summary().clone()
        }
        Plan::Sharded => {
            let level = thinning_level(keys.len() as u64, parts.len(), ERROR);
            let mut whole = Summary::default();
            for part in parts {
                let mut summary = streamed(part, SHARD_ERROR_SHARE * ERROR, rng);
                summary.thin(level, rng);
                whole.append(&sent(summary));
            }
            whole
        }
    }
}

/// Whether the bounds hold as often as they say, and the errors have no drift.
fn is_sound(plan: Plan, keys: &[Key], rng: &mut impl Rng) -> bool {
    const FRACTIONS: [f64; 3] = [0.125, 0.5, 0.96875];
    let mut misses = 0;
    let mut drift = 0.0;
    for _ in 0..RUNS {
        let summary = summarize(plan, keys, rng);
        let bound = summary.max_rank_error();
        assert_eq!(summary.count(), VALUES as u64);
        assert!(bound > 0 && bound as f64 <= ERROR * VALUES as f64, "{plan:?} states an error of {bound}");
        for (fraction, quantile) in FRACTIONS.iter().zip(summary.quantiles(&FRACTIONS).unwrap()) {
            let truth = (fraction * VALUES as f64) as Key;
            let is_held = (quantile.low..=quantile.high).contains(&truth) && quantile.key.abs_diff(truth) <= bound;
            misses += u64::from(!is_held);
            drift += (quantile.key - truth) as f64 / bound as f64 / FRACTIONS.len() as f64;
        }
    }
    // The bound is over three standard deviations, so this allows the mean error five of its own.
    misses <= RUNS * FRACTIONS.len() as u64 / 100 && drift.abs() < 5.0 / 3.0 * (RUNS as f64).sqrt()
}

#[test]
fn ranks_are_within_the_stated_error_in_any_plan_and_order_unless_the_coin_is_biased() {
    let rng = &mut random::seeded(1);
    for plan in [Plan::Serial, Plan::Partitionwise, Plan::Sharded] {
        for keys in orders() {
            assert!(is_sound(plan, &keys, rng), "{plan:?}");
        }
        assert!(!is_sound(plan, &orders()[2], &mut OneSidedCoin), "a biased sampler passes too, in {plan:?}");
    }
}

#[test]
fn the_size_and_the_stated_error_are_bounded_at_every_count() {
    for max_error in [0.9, 0.1, 0.01] {
        let mut sampler = PairedSampler::new(max_error, random::seeded(2));
        for count in 1..=1_000_000 {
            sampler.add(count * 7919 % 10_007);
            let summary = sampler.summary();
            assert!(summary.size() as f64 <= 28.0 / max_error + 160.0, "{} keys of {count}", summary.size());
            assert!(summary.max_rank_error() as f64 <= max_error * count as f64, "of {count}, for {max_error}");
        }
    }
}

#[test]
fn shards_send_keys_in_proportion_to_the_root_of_their_number() {
    let rng = &mut random::seeded(3);
    for shards in [1, 16, 256] {
        let keys: Vec<Key> = (0..(1 << 20) / shards).collect();
        let mut summary = streamed(&keys, SHARD_ERROR_SHARE * 0.01, rng);
        summary.thin(thinning_level(1 << 20, shards as usize, 0.01), rng);
        assert!((summary.size() * shards as usize) as f64 <= 6.0 * (shards as f64).sqrt() / 0.01, "{summary:?}");
    }
}

#[test]
fn few_values_and_the_extremes_are_exact() {
    let rng = &mut random::seeded(4);
    let keys = |summary: &Summary, fractions: &[f64]| -> Vec<[Key; 3]> {
        summary.quantiles(fractions).unwrap().iter().map(|it| [it.low, it.key, it.high]).collect()
    };
    let few = streamed(&[Key::MAX, 5, Key::MIN, 7], ERROR, rng);
    assert_eq!(keys(&few, &[0.25, 0.26, 0.75, 0.76]), [[Key::MIN; 3], [5; 3], [7; 3], [Key::MAX; 3]]);
    assert_eq!(Summary::from_bytes(&few.to_bytes()).unwrap().quantiles(&[0.5]), few.quantiles(&[0.5]));
    assert_eq!(keys(&streamed(&orders()[2], ERROR, rng), &[0.0, 1.0]), [[1; 3], [VALUES; 3]]);
    assert_eq!(Summary::default().quantiles(&[0.5]), None);
}

#[test]
fn damaged_bytes_are_refused_or_give_a_usable_summary() {
    let rng = &mut random::seeded(5);
    let bytes = streamed(&orders()[2], 0.2, rng).to_bytes();
    assert!((0..bytes.len()).all(|end| Summary::from_bytes(&bytes[..end]).is_none()));
    assert_eq!(Summary::from_bytes(&[&bytes[..], &[0]].concat()), None);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut damaged = bytes.clone();
        damaged[rng.random_range(0..bytes.len())] = rng.random();
        if let Some(mut summary) = Summary::from_bytes(&damaged) {
            summary.thin(u32::MAX, rng);
            let quantiles = summary.quantiles(&[0.0, 0.3, 1.0]).unwrap();
            assert!(quantiles.iter().all(|it| it.low <= it.key && it.key <= it.high));
            accepted += 1;
        }
    }
    assert!((1..20_000).contains(&accepted), "{accepted}");
}
