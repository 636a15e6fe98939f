//! More shards than one machine can run, put through the coordinator's own decisions.

use crate::figures::{table, whole};
use livesample_core::distributed::{Census, FetchedRows, Provenance, Quota, ShardState, selection};
use livesample_core::odd_sketch::OddSketch;
use livesample_core::{Random, random};
use rand::Rng;

/// The numbers of equally large shards that summaries of a column are simulated for.
pub const SHARD_COUNTS: [usize; 4] = [4, 16, 64, 256];

const TOTAL_ROWS: f64 = 1e9;
const SIZE: usize = 4096;
const THRESHOLD: f64 = 0.05;
const ROUNDS: i64 = 360;
/// Between two polls a shard is written to with this chance, and then this share of its rows changes.
const BUSY: f64 = 0.1;
const CHANGED: f64 = 0.01;

/// The bytes of each part of an exchange, as measured on real shards.
pub struct Prices {
    /// With the login that precedes it.
    pub poll: f64,
    pub poll_round_trips: f64,
    pub sketch: f64,
    pub row: f64,
}

struct Shard {
    census: Census,
    hashes: Vec<u64>,
    report: ShardState,
}

#[derive(Default)]
struct Sent {
    bytes: f64,
    round_trips: f64,
    rows: f64,
}

impl Shard {
    fn write(&mut self, rng: &mut Random) {
        self.hashes.iter_mut().for_each(|hash| *hash = if rng.random_bool(CHANGED) { rng.random() } else { *hash });
        self.census.version += 1;
    }

    fn refresh(&mut self, round: i64, prices: &Prices, sent: &mut Sent) {
        let sketch = || OddSketch::new(SIZE, self.hashes.iter().copied());
        let changed = (self.report.census.version != self.census.version).then(sketch);
        sent.bytes += prices.poll + changed.as_ref().map_or(0.0, |_| prices.sketch);
        sent.round_trips += prices.poll_round_trips;
        self.report.note(self.census, changed.as_ref());
        let quota = Quota::new(SIZE, self.census.rows, TOTAL_ROWS as u64);
        if self.report.is_due(quota, THRESHOLD, round, 1) {
            sent.bytes += prices.poll + prices.sketch + quota.wanted as f64 * prices.row;
            sent.round_trips += 1.0;
            sent.rows += quota.wanted as f64;
            self.report.held = Some(FetchedRows {
                rows: quota.wanted,
                provenance: Provenance::default(),
                unreadable: Vec::new(),
                census: self.census,
                sketch: sketch(),
                drift: 0.0,
                fetched_at: round,
                confirmed_at: round,
            });
        }
    }
}

/// The keys that the shards send to settle which `k` rows travel, where all rows weigh the same.
fn keys_sent(shards: &[Shard], k: usize, rng: &mut Random) -> usize {
    // A shard's lowest keys are the first arrivals of a Poisson process, at the rate of its weight.
    let mut lowest = |shard: &Shard| {
        let next = |key: &f64| Some(key - random::unit(rng).ln() / shard.census.rows as f64);
        std::iter::successors(Some(0.0), next).skip(1).take(k).collect::<Vec<f64>>()
    };
    let keys: Vec<Vec<f64>> = shards.iter().map(&mut lowest).collect();
    let milestones: Vec<Vec<_>> =
        keys.iter().map(|keys| selection::milestones(k).map(|rank| (rank, keys[rank - 1])).collect()).collect();
    let bound = selection::bound(&milestones, k);
    milestones.concat().len() + keys.iter().flatten().filter(|&&key| key <= bound).count()
}

fn simulate(count: usize, prices: &Prices, k: usize) -> String {
    let rng = &mut random::seeded(count as u64);
    let harmonic: f64 = (1..=count).map(|rank| 1.0 / rank as f64).sum();
    let shard = |rank: usize| Shard {
        census: Census { rows: (TOTAL_ROWS / harmonic / rank as f64) as u64, sampled: SIZE, ..Census::default() },
        hashes: (0..SIZE).map(|_| rng.random()).collect(),
        report: ShardState::default(),
    };
    let mut shards: Vec<Shard> = (1..=count).map(shard).collect();
    let mut first = Sent::default();
    let mut later = Sent::default();
    shards.iter_mut().for_each(|shard| shard.refresh(0, prices, &mut first));
    for round in 1..=ROUNDS {
        for shard in &mut shards {
            if rng.random_bool(BUSY) {
                shard.write(rng);
            }
            shard.refresh(round, prices, &mut later);
        }
    }
    let every_sample = count as f64 * (prices.poll + SIZE as f64 * prices.row);
    format!(
        "{} | {} | {} | {:.1} | {} | {}",
        whole(count as f64),
        whole(first.rows),
        whole(later.bytes / ROUNDS as f64),
        later.round_trips / ROUNDS as f64,
        whole(every_sample),
        whole(keys_sent(&shards, k, rng) as f64),
    )
}

/// `k` is the size of a weighted sample.
pub fn report(prices: &Prices, k: usize) -> String {
    let header = "shards | rows held | bytes a round | round trips a round | bytes of all their samples | keys sent";
    format!(
        "Simulated, at the {} bytes a poll, {} a sketch and {} a row measured above:\n\n{}",
        whole(prices.poll),
        whole(prices.sketch),
        whole(prices.row),
        table(header, [3, 10, 100, 1000].map(|count| simulate(count, prices, k))),
    )
}
