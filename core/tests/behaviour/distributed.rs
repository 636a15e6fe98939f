//! The coordinator's side of sampling across shards.

use livesample_core::distributed::{
    Census, FetchedRows, Provenance, Quota, ShardState, selection, tolerates_unreadable,
};
use livesample_core::odd_sketch::OddSketch;
use livesample_core::random;
use livesample_core::sketch::Sketch;
use rand::Rng;

#[test]
fn a_share_seldom_exceeds_its_quota() {
    const DRAWS: usize = 20_000;
    let rng = &mut random::seeded(1);
    let size = 4096;
    let total = 100_000_000;
    for rows in [1, 1000, 100_000, 10_000_000, 90_000_000, total] {
        let Quota { least, wanted } = Quota::new(size, rows, total);
        let shares: Vec<usize> =
            (0..DRAWS).map(|_| random::hypergeometric(total, rows, size as u64, rng) as usize).collect();
        let beyond = |held| shares.iter().filter(|&&share| share > held).count();
        assert!(beyond(least) < DRAWS / 400 && beyond(wanted) == 0, "{rows} rows: {least} and {wanted}");
        assert!(wanted as u64 <= rows && wanted <= 2 * shares.iter().max().unwrap() + 5, "{rows} rows: {wanted}");
    }
}

/// The number of the first poll that fetches again, after a change of the version that is too small to count as drift.
fn polls_until_fetch(rows: u64, new_version: i64, threshold: f64) -> Option<i64> {
    let census = Census { rows, sampled: rows.min(4096) as usize, ..Census::default() };
    let held = FetchedRows {
        rows: census.sampled,
        provenance: Provenance::default(),
        unreadable: Vec::new(),
        census,
        sketch: OddSketch::new(4096, 0..10),
        drift: 0.0,
        fetched_at: 0,
        confirmed_at: 0,
    };
    let mut report = ShardState { held: Some(held), ..ShardState::default() };
    report.note(Census { version: new_version, ..census }, None);
    (1..1000).find(|&now| report.is_due(Quota::new(4096, rows, rows), threshold, now, 1))
}

#[test]
fn every_copy_is_fetched_again_and_that_of_a_small_table_at_once() {
    assert_eq!(polls_until_fetch(1000, 1, 0.05), Some(1));
    assert_eq!(polls_until_fetch(100_000, 1, 0.05), Some(31));
    assert_eq!(polls_until_fetch(1000, 0, 0.05), Some(361));
    assert_eq!(polls_until_fetch(100_000, 1, 1.0), None);
}

#[test]
fn few_values_may_be_unreadable_where_the_shard_evaluates_conditions() {
    assert!(tolerates_unreadable(1, 10, true) && !tolerates_unreadable(2, 10, true));
    assert!(tolerates_unreadable(40, 4000, true) && !tolerates_unreadable(41, 4000, true));
    assert!(tolerates_unreadable(4000, 4000, false));
}

#[test]
fn distributed_selection_finds_the_lowest_keys_from_fewer_than_twice_as_many() {
    let rng = &mut random::seeded(2);
    for _ in 0..300 {
        let k = rng.random_range(1..200);
        let mut reservoir = || {
            let offset = rng.random_range(0.0..5.0);
            let count = rng.random_range(0..=k);
            let mut keys: Vec<f64> = (0..count).map(|_| offset + random::unit(rng).ln()).collect();
            keys.sort_by(f64::total_cmp);
            keys
        };
        let shards: Vec<Vec<f64>> = (0..1 + k % 9).map(|_| reservoir()).collect();
        let milestones =
            |keys: &Vec<f64>| selection::milestones(keys.len()).map(|rank| (rank, keys[rank - 1])).collect();
        let bound = selection::bound(&shards.iter().map(milestones).collect::<Vec<_>>(), k);
        let sent: Vec<Vec<f64>> =
            shards.iter().map(|keys| keys.iter().copied().filter(|&key| key <= bound).collect()).collect();
        assert_eq!(selection::winners(&sent, k), selection::winners(&shards, k));
        assert!(sent.concat().len() < 2 * k);
    }
}

#[test]
fn exported_sketches_merge_as_the_originals_do() {
    let sketch = |values: std::ops::Range<u64>| {
        let mut sketch = Sketch::default();
        values.for_each(|value| sketch.add(value, 1 + value as i64 % 3));
        sketch
    };
    let mut own = sketch(0..30_000);
    let other = sketch(20_000..50_000);
    let mut imported = own.clone();
    let bytes = other.export();
    own.merge(&other);
    imported.merge(&Sketch::import(&bytes).unwrap());
    assert_eq!((imported.distinct(), imported.join_size(&other)), (own.distinct(), own.join_size(&other)));
    assert!(bytes.len() < 16_000 && Sketch::import(&bytes[..bytes.len() - 1]).is_none());

    let odd = OddSketch::new(1000, 0..1000);
    let other = OddSketch::new(1000, 50..1050);
    assert_eq!(OddSketch::import(&odd.export()).unwrap().distance(&other), odd.distance(&other));
    assert!(OddSketch::import(&odd.export()[1..]).is_none() && OddSketch::import(&[]).is_none());
}
