//! What shards send for the most frequent values, beside the other methods of Ke Yi's talk.

use super::shards::{of_statement, traffic_table};
use crate::figures::{table, whole};
use crate::page::Page;
use crate::simulated_fleet::SHARD_COUNTS;
use livesample_core::frequent::ImportanceSampling;
use livesample_core::random;
use livesample_tests::Fleet;
use rand::Rng;
use rand_distr::Poisson;

const ERROR: f64 = 0.001;
const ROWS: f64 = 1e8;

/// The bytes of a row of these numbers in the protocol's text form.
fn row_bytes(numbers: &[u64]) -> f64 {
    7.0 + numbers.iter().map(|number| 4 + number.to_string().len()).sum::<usize>() as f64
}

/// What a method has sent, and its largest error.
#[derive(Clone, Copy, Default)]
struct Outcome {
    counts: f64,
    bytes: f64,
    error: f64,
}

impl Outcome {
    /// Adds one value, which `is_sent` decides for each shard's count of.
    fn add(
        &mut self,
        value: u64,
        counts: &[u64],
        mut is_sent: impl FnMut(f64) -> bool,
        estimate: impl Fn(&[u64]) -> f64,
    ) {
        let sent: Vec<u64> = counts.iter().copied().filter(|&count| count > 0 && is_sent(count as f64)).collect();
        self.counts += sent.len() as f64;
        self.bytes += sent.iter().map(|&count| row_bytes(&[value, count])).sum::<f64>();
        self.error = self.error.max((estimate(&sent) - sum(counts)).abs() / ROWS);
    }
}

fn sum(counts: &[u64]) -> f64 {
    counts.iter().sum::<u64>() as f64
}

#[derive(Default)]
struct Simulation {
    shards: usize,
    ours: Outcome,
    /// The talk's second rule, in which the chance is squared.
    squared: Outcome,
    /// Each shard sends the values that have a share of ε there.
    heavy_hitters: Outcome,
    all_counts: Outcome,
    bytes_of_rows: f64,
}

fn simulate(shards: usize, distinct: u64) -> Simulation {
    let rng = &mut random::seeded(shards as u64);
    let sampling = ImportanceSampling::new(ROWS as u64, shards, ERROR);
    let threshold = sampling.threshold as f64;
    let squared_chance = |count: f64| (count / threshold).powi(2).min(1.0);
    let harmonic: f64 = (1..=distinct).map(|rank| 1.0 / rank as f64).sum();
    let mut run = Simulation { shards, ..Simulation::default() };
    for value in 1..=distinct {
        let on_shard = Poisson::new(ROWS / harmonic / value as f64 / shards as f64).expect("a positive mean");
        let counts: Vec<u64> = (0..shards).map(|_| rng.sample(on_shard) as u64).collect();
        let is_reported = |count| count > threshold * rng.random::<f64>();
        run.ours.add(value, &counts, is_reported, |sent| sampling.count(sent).estimate as f64);
        let weighted = |sent: &[u64]| sent.iter().map(|&count| count as f64 / squared_chance(count as f64)).sum();
        run.squared.add(value, &counts, |count| rng.random_bool(squared_chance(count)), weighted);
        run.heavy_hitters.add(value, &counts, |count| count >= ERROR * ROWS / shards as f64, sum);
        run.all_counts.add(value, &counts, |_| true, sum);
        run.bytes_of_rows += sum(&counts) * row_bytes(&[value]);
    }
    run
}

fn counts_row(run: &Simulation) -> String {
    let shards = run.shards as f64;
    let error = format!("{:.5}", run.ours.error);
    let other = |it: Outcome| format!("{} | {:.5}", whole(it.counts), it.error);
    let [sent, root, linear] = [run.ours.counts, shards.sqrt() / ERROR, shards / ERROR].map(whole);
    format!("{shards} | {sent} | {error} | {root} | {} | {} | {linear}", other(run.squared), other(run.heavy_hitters))
}

pub fn measure(page: &Page) -> String {
    let rows = page.effort(30_000, 300_000);
    let fleet = Fleet::start(&[rows; 3], &[]);
    fleet.shards.iter().for_each(|shard| shard.run("UPDATE orders SET city = floor(100000 ^ random())"));
    let meters = fleet.meters();
    let mut db = fleet.connect();
    let ours = |max_error| format!("SELECT * FROM sample_frequent('orders', 'city', 10, {max_error})");
    let on_shards =
        [0, 1, 2].map(|shard| format!("SELECT city, count(*) FROM orders_{shard} GROUP BY 1")).join(" UNION ALL ");
    let statements = [
        ("`GROUP BY` on the partitioned table", "SELECT city FROM orders GROUP BY 1 ORDER BY count(*) DESC LIMIT 10"),
        ("a `GROUP BY` for each shard, in a `UNION ALL`", &on_shards),
        ("`sample_frequent` to 0.001, with its logins", &ours(ERROR)),
        ("the same to 0.01", &ours(0.01)),
    ];
    let measured = traffic_table(&mut db, &meters, &statements);
    let bytes_per_shard = of_statement(&mut db, &meters, &ours(0.9)).bytes as f64 / meters.len() as f64;
    let distinct = page.effort(10_000, 100_000);
    let runs = SHARD_COUNTS.map(|shards| simulate(shards, distinct));
    let bytes_row = |run: &Simulation| {
        let ours = run.ours.bytes + run.shards as f64 * bytes_per_shard;
        format!("{} | {}", run.shards, [ours, run.all_counts.bytes, run.bytes_of_rows].map(whole).join(" | "))
    };
    let counts_header = "shards | counts sent | worst value's error | √k / ε | squared rule: counts | its error \
                         | local heavy hitters: counts | their error | k / ε";
    let bytes_header = "shards | `sample_frequent`, bytes | a `GROUP BY` for each shard | `GROUP BY` on the table";
    format!(
        "Three shards of {} rows.\n\n{measured}\nSimulated, for {} rows of {} values and at {} bytes for each shard's rounds:\n\n{}\n{}",
        whole(rows.into()),
        whole(ROWS),
        whole(distinct as f64),
        whole(bytes_per_shard),
        table(bytes_header, runs.iter().map(bytes_row)),
        table(counts_header, runs.iter().map(counts_row)),
    )
}
