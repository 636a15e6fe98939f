//! Whether the merged sample is uniform, and the weighted one in proportion, on shards of 90%, 10% and 0% of the rows.

use livesample_core::uniformity::{
    ANDERSON_DARLING_LIMIT, SUBSET_LIMIT, anderson_darling, deviation, subset_deviation,
};

use super::*;

/// For each round, the coordinator's sample, and a biased one: as many rows of each shard's sample.
fn draws(rows: &[u32], size: usize, rounds: usize) -> [Vec<Vec<i32>>; 2] {
    let (fleet, mut db) = fleet(rows, &[]);
    let mut shards: Vec<Session> = fleet.shards.iter().map(|shard| shard.cluster.connect()).collect();
    // The empty shard has nothing to draw anew.
    shards.pop();
    for db in shards.iter_mut().chain([&mut db]) {
        db.run(&format!("SELECT setseed(0.5), sample_enable('orders', {size})"));
    }
    let mut merged = Vec::new();
    let mut biased = Vec::new();
    for _ in 0..rounds {
        shards.iter_mut().chain([&mut db]).for_each(|db| db.run("SELECT sample_rebuild('orders')"));
        merged.push(sampled_ids(&mut db, "orders"));
        let half = format!("SELECT id FROM sample_rows(NULL::orders) ORDER BY random() LIMIT {}", size / 2);
        biased.push(shards.iter_mut().flat_map(|shard| shard.column::<i32>(&half)).collect());
    }
    assert!(merged.iter().all(|sample| sample.len() == size));
    [merged, biased]
}

#[test]
fn each_row_is_as_likely_as_any_other() {
    let samples = draws(&[18_000, 2000, 0], 400, 25);
    let ranks = |samples: Vec<Vec<i32>>| samples.concat().iter().map(|&id| id as u64 - 1).collect::<Vec<_>>();
    let [merged, biased] = samples.map(|samples| anderson_darling(&ranks(samples), 20_000));
    eprintln!("Anderson-Darling {merged:.2}, and biased {biased:.0}");
    assert!(merged < ANDERSON_DARLING_LIMIT && biased > ANDERSON_DARLING_LIMIT, "{merged} and {biased}");
}

#[test]
fn each_subset_is_as_likely_as_any_other() {
    let samples = draws(&[9, 1, 0], 2, 230);
    let [merged, biased] = samples.map(|samples| subset_deviation(samples, 10));
    eprintln!("{merged:.2} standard deviations, and biased {biased:.0}");
    assert!(merged < SUBSET_LIMIT && biased > SUBSET_LIMIT, "{merged} and {biased}");
}

#[test]
fn a_weighted_sample_follows_the_weights() {
    let (fleet, mut db) = fleet(&[45_000, 5000, 0], &[]);
    fleet.shards[0].run("UPDATE orders SET total = 1 + id % 2");
    fleet.shards[1].run("UPDATE orders SET total = 9");
    db.run("CREATE TABLE orders_here PARTITION OF orders DEFAULT; SELECT setseed(0.5)");
    db.run("INSERT INTO orders (shard, total) SELECT 9, 3 FROM generate_series(1, 10000)");
    // So few of the rows are drawn each time that it hardly matters that none is put back.
    let weights = [(1, 22_500.0), (2, 45_000.0), (3, 30_000.0), (9, 45_000.0)];
    let mut deviation_of = |select: &str| {
        let drawn: Vec<i32> = (0..8).flat_map(|_| db.column(select)).collect();
        deviation(&weights.map(|(kind, sum)| (drawn.iter().filter(|&&it| it == kind).count() as u64, sum / 142_500.0)))
    };
    let drawn = deviation_of("SELECT total::int FROM sample_weighted_rows(NULL::orders, 'total', 250)");
    let first = deviation_of("SELECT total::int FROM sample_weighted_rows(NULL::orders, 'total', 5000) LIMIT 100");
    let biased = deviation_of(
        "SELECT total::int FROM sample_weighted_rows(NULL::orders_0, 'total', 80)
         UNION ALL SELECT total::int FROM sample_weighted_rows(NULL::orders_1, 'total', 80)
         UNION ALL SELECT total::int FROM sample_weighted_rows(NULL::orders_here, 'total', 80)",
    );
    assert!(drawn.max(first) < SUBSET_LIMIT && biased > SUBSET_LIMIT, "{drawn}, {first} and {biased}");
}
