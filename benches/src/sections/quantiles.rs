//! Quantiles by paired sampling: their time, their error for their size, and what shards send.

use super::shards::{of_statement, traffic_table};
use crate::figures::{table, whole};
use crate::page::Page;
use crate::processor_time::Time;
use crate::simulated_fleet::SHARD_COUNTS;
use datasketches::common::SearchCriteria;
use datasketches::kll::KllSketch;
use livesample_core::quantiles::{Key, PairedSampler, SHARD_ERROR_SHARE, Summary, thinning_level};
use livesample_core::{Random, random};
use livesample_tests::{Cluster, Fleet};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

const ERROR: f64 = 0.001;
const AMOUNT: &str = "exp(3 + sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()))";

pub fn speed(page: &Page) -> String {
    let rows = page.effort(500_000, 5_000_000);
    let cluster = Cluster::start_with(&["shared_buffers = 512MB"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "SELECT setseed(0.5); CREATE UNLOGGED TABLE t AS
         SELECT 0 AS one, g % 12 AS dozen, {AMOUNT} AS amount FROM (SELECT generate_series(1, {rows}) g) s"
    ));
    db.run("VACUUM (FREEZE, ANALYZE) t");
    let row = |(name, key): (&str, &str)| {
        let query = |aggregate: &str| format!("SELECT {key}, {aggregate} AS found FROM t GROUP BY 1");
        let exact = query("percentile_cont('{0.5, 0.99}'::float8[]) WITHIN GROUP (ORDER BY amount)");
        let ours = query(&format!("sample_quantiles(amount, '{{0.5, 0.99}}', {ERROR})"));
        let [exact, estimate] = [&exact, &ours].map(|sql| Time::of(&cluster, 3, || db.run(sql)));
        let error: f64 = db.value(&format!(
            "WITH s AS MATERIALIZED ({ours}) SELECT max(error)::float8 FROM (
                 SELECT greatest(abs(avg((amount <= found[1])::int) - 0.5), abs(avg((amount <= found[2])::int) - 0.99))
                 FROM t JOIN s USING ({key}) GROUP BY {key}) e (error)"
        ));
        format!(
            "{name} | {} | {} | {} | {} | {:.1} | {error:.5}",
            whole(exact.clock),
            whole(estimate.clock),
            whole(exact.processor),
            whole(estimate.processor),
            exact.processor / estimate.processor,
        )
    };
    let header = format!(
        "groups | `percentile_cont`, ms | `sample_quantiles`, ms | `percentile_cont`, processor ms \
         | `sample_quantiles`, processor ms | times less | worst rank error, for a `max_error` of {ERROR}"
    );
    format!("{} rows; three runs.\n\n{}", whole(rows.into()), table(&header, [("1", "one"), ("12", "dozen")].map(row)))
}

fn percentiles() -> Vec<f64> {
    (1..100).map(|percent| f64::from(percent) / 100.0).collect()
}

/// `ranks` are the true ranks, as fractions, of what was found for each percentile.
fn worst_error(ranks: impl Iterator<Item = f64>) -> f64 {
    ranks.zip(percentiles()).map(|(rank, fraction)| (rank - fraction).abs()).fold(0.0, f64::max)
}

fn keys_of(summary: &Summary) -> Vec<Key> {
    summary.quantiles(&percentiles()).expect("some values").iter().map(|quantile| quantile.key).collect()
}

/// The most keys that a method held at any time, and what it found for each percentile.
struct Found {
    size: usize,
    keys: Vec<Key>,
}

fn paired(keys: &[Key], max_error: f64, rng: &mut Random) -> Found {
    let mut sampler = PairedSampler::new(max_error, rng);
    let mut size = 0;
    for &key in keys {
        sampler.add(key);
        size = size.max(sampler.summary().size());
    }
    Found { size, keys: keys_of(sampler.summary()) }
}

fn uniform(keys: &[Key], size: usize, rng: &mut Random) -> Found {
    let mut sample: Vec<Key> = keys.choose_multiple(rng, size).copied().collect();
    sample.sort_unstable();
    Found { size, keys: percentiles().iter().map(|fraction| sample[(fraction * size as f64) as usize]).collect() }
}

fn kll(keys: &[Key], size: usize) -> Found {
    // It holds about three times its parameter.
    let mut sketch = KllSketch::new((size / 3) as u16).expect("a size in range");
    let mut size = 0;
    for &key in keys {
        sketch.update(key);
        size = size.max(sketch.num_retained());
    }
    let key = |&fraction: &f64| sketch.quantile(fraction, SearchCriteria::Inclusive).ok().flatten();
    Found { size, keys: percentiles().iter().map(key).collect::<Option<_>>().expect("some values") }
}

pub fn sizes(page: &Page) -> String {
    const VALUES: Key = 2_000_000;
    let runs = page.effort(2, 20);
    let rng = &mut random::seeded(1);
    let mut keys: Vec<Key> = (1..=VALUES).collect();
    keys.shuffle(rng);
    let mean_error = |found: &[Found]| {
        let error = |found: &Found| worst_error(found.keys.iter().map(|&key| key as f64 / VALUES as f64));
        found.iter().map(error).sum::<f64>() / found.len() as f64
    };
    let row = |max_error: f64| {
        let ours: Vec<Found> = (0..runs).map(|_| paired(&keys, max_error, rng)).collect();
        let size = ours[0].size;
        let samples: Vec<Found> = (0..runs).map(|_| uniform(&keys, size, rng)).collect();
        let sketches: Vec<Found> = (0..runs).map(|_| kll(&keys, size)).collect();
        let [ours, sample, sketch] = [&ours, &samples, &sketches].map(|found| mean_error(found));
        let sizes = [size, sketches[0].size].map(|size| whole(size as f64));
        format!("{max_error} | {} | {ours:.5} | {sample:.5} | {} | {sketch:.5}", sizes[0], sizes[1])
    };
    let header =
        "`max_error` | most values held | error | of a uniform sample of that size | most values in KLL | its error";
    format!(
        "{} values; the means of {runs} runs.\n\n{}",
        whole(VALUES as f64),
        table(header, [0.05, 0.01, 0.001].map(row))
    )
}

/// A row for so many shards of floats that are uniform from 1 to 2, and so tell their own ranks.
fn simulate(shards: usize, values: usize, bytes_per_shard: f64) -> String {
    let rng = &mut random::seeded(shards as u64);
    let level = thinning_level(values as u64, shards, ERROR);
    let mut whole_table = Summary::default();
    let mut unthinned = 0;
    let mut bytes = shards as f64 * bytes_per_shard;
    for shard in 0..shards {
        let mut sampler = PairedSampler::new(SHARD_ERROR_SHARE * ERROR, random::seeded(rng.random()));
        let mut ranks: Vec<usize> = (shard..values).step_by(shards).collect();
        ranks.shuffle(rng);
        ranks.iter().for_each(|&rank| sampler.add((1.0 + rank as f64 / values as f64).to_bits() as Key));
        let mut summary = sampler.summary().clone();
        unthinned += summary.size();
        summary.thin(level, rng);
        // It travels in hexadecimal.
        bytes += 2.0 * summary.to_bytes().len() as f64;
        whole_table.append(&summary);
    }
    let error = worst_error(keys_of(&whole_table).iter().map(|&key| f64::from_bits(key as u64) - 1.0));
    let counts = [whole_table.size() as f64, (shards as f64).sqrt() / ERROR, unthinned as f64, bytes].map(whole);
    format!("{shards} | {} | {error:.5}", counts.join(" | "))
}

pub fn traffic(page: &Page) -> String {
    let rows = page.effort(30_000, 300_000);
    let fleet = Fleet::start(&[rows; 3], &[]);
    fleet.shards.iter().for_each(|shard| shard.run(&format!("UPDATE orders SET total = {AMOUNT}")));
    let meters = fleet.meters();
    let mut db = fleet.connect();
    let ours = |max_error| format!("SELECT * FROM sample_table_quantiles('orders', 'total', '{{0.5}}', {max_error})");
    let statements = [
        ("`percentile_cont`", "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY total) FROM orders"),
        ("`sample_table_quantiles` to 0.001, with its logins", &ours(ERROR)),
        ("the same to 0.01", &ours(0.01)),
    ];
    let measured = traffic_table(&mut db, &meters, &statements);
    let bytes_per_shard = of_statement(&mut db, &meters, &ours(0.9)).bytes as f64 / meters.len() as f64;
    let values = page.effort(2_560_000, 25_600_000);
    let header = "shards | values sent | √k / ε | values in their whole summaries | bytes | worst percentile's error";
    format!(
        "Three shards of {} rows.\n\n{measured}\nSimulated, for {} rows and at {} bytes for each shard's rounds:\n\n{}",
        whole(rows.into()),
        whole(values as f64),
        whole(bytes_per_shard),
        table(header, SHARD_COUNTS.map(|shards| simulate(shards, values, bytes_per_shard)))
    )
}
