//! Sampling a table whose rows are on several servers, its *shards*, while sending little.
//!
//! Each shard keeps a sample of its own rows. A coordinator polls it for a [`Census`], and holds a random part of that
//! sample: a little more than the shard's [`Quota`] of one uniform sample of the whole.

pub mod selection;

use crate::odd_sketch::OddSketch;
use crate::sketch::ColumnNumber;
use crate::tuning::shards::{
    MAX_POLLS_CHANGED, MAX_POLLS_UNCHANGED, MAX_UNREADABLE_SHARE, MIN_QUOTA_DEVIATIONS, WANTED_QUOTA_DEVIATIONS,
};
use serde::{Deserialize, Serialize};

/// Whether a copy is still worth keeping when the local type rejects so many of a column's values, which read as NULL.
///
/// postgres_fdw evaluates a condition on a built-in type on the shard, where those rows may match. Reading them as NULL
/// lowers a selectivity by at most their share, so that is capped. Other types are evaluated here, and a query that meets
/// such a value fails whatever its plan.
pub fn tolerates_unreadable(unreadable: usize, rows: usize, evaluated_on_shard: bool) -> bool {
    !evaluated_on_shard || unreadable as f64 <= (rows as f64 * MAX_UNREADABLE_SHARE).ceil()
}

/// What a shard says of its table in each poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Census {
    pub rows: u64,
    pub exact: bool,
    pub pages: u32,
    /// The most rows that it can be asked for.
    pub sampled: usize,
    /// Changes with the sampled rows, and with the definitions that they are printed by.
    pub version: i64,
    /// Changes with which columns have a sketch.
    pub sketched: i64,
}

/// How many of a shard's rows the coordinator holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Quota {
    /// A uniform sample of the whole takes more than this from the shard about once in a thousand times.
    pub least: usize,
    /// What is asked for. The margin lets the shards' sizes change a little before that has to be done again.
    pub wanted: usize,
}

impl Quota {
    /// For a shard with `rows` of a table's `total`, and a sample of `size` rows of that table.
    ///
    /// The shard's part of that sample is hypergeometric. With `p = rows / total` its mean is `size p`, and its variance is
    /// at most the binomial `size p (1 - p)`. The quotas lie some standard deviations above the mean. One row is
    /// added to the deviation, because a small mean has a longer tail than the normal distribution.
    pub fn new(size: usize, rows: u64, total: u64) -> Quota {
        let share = rows as f64 / total.max(rows).max(1) as f64;
        let mean = size as f64 * share;
        let deviation = (mean * (1.0 - share)).sqrt() + 1.0;
        let above_mean = |deviations: f64| ((mean + deviations * deviation) as usize).min(size).min(rows as usize);
        Quota { least: above_mean(MIN_QUOTA_DEVIATIONS), wanted: above_mean(WANTED_QUOTA_DEVIATIONS) }
    }

    /// What is enough for both.
    pub fn max(self, other: Quota) -> Quota {
        Quota { least: self.least.max(other.least), wanted: self.wanted.max(other.wanted) }
    }
}

/// What the coordinator knows of a shard. Times are in any one unit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ShardState {
    /// Names the table, and the credentials, that all this came by.
    pub route: u64,
    pub census: Census,
    pub held: Option<FetchedRows>,
    /// Why the last attempt to refresh it failed.
    pub error: Option<String>,
    pub fetches: u64,
}

/// What decides, beside the route, whether a session would have read the same rows itself.
#[derive(Clone, Copy, Default, Hash, Serialize, Deserialize)]
pub struct Provenance {
    pub used_password: bool,
    /// A fingerprint of the settings that the rows were parsed under, such as the time zone, if any value depends on them.
    pub input_settings: Option<u64>,
}

/// A column in which the local type rejected some values. The copy has NULL in their place.
#[derive(Clone, Serialize, Deserialize)]
pub struct UnreadableColumn {
    pub column: ColumnNumber,
    /// The error of the first.
    pub message: String,
}

/// The rows that were last fetched.
#[derive(Clone, Serialize, Deserialize)]
pub struct FetchedRows {
    pub rows: usize,
    pub provenance: Provenance,
    pub unreadable: Vec<UnreadableColumn>,
    /// The shard's census and the sketch of its whole sample at the time, and how far that has moved since.
    pub census: Census,
    pub sketch: OddSketch,
    pub drift: f64,
    pub fetched_at: i64,
    /// When a poll last found these rows fit to keep.
    pub confirmed_at: i64,
}

impl ShardState {
    /// Takes in a poll. The sketch comes only if the version is another than in the last.
    pub fn note(&mut self, census: Census, sketch: Option<&OddSketch>) {
        self.census = census;
        if let Some((held, sketch)) = self.held.as_mut().zip(sketch) {
            held.drift = sketch.distance(&held.sketch);
        }
    }

    /// Whether to fetch rows, at the time `now` and with a poll every `interval`. A `threshold` of 1 turns off the fetches
    /// that only the copy's age calls for.
    pub fn is_due(&self, quota: Quota, threshold: f64, now: i64, interval: i64) -> bool {
        let Some(held) = &self.held else { return true };
        let changed = held.census.version != self.census.version || held.census.rows != self.census.rows;
        // Where the shard's sample is its whole table, answers are expected to be exact, and a fetch is small.
        let sampled_whole = self.census.sampled as u64 >= self.census.rows;
        let max_polls = if changed { MAX_POLLS_CHANGED } else { MAX_POLLS_UNCHANGED };
        let drifted = held.drift > threshold;
        let too_few = held.rows < quota.least.min(self.census.sampled);
        let other_sketches = held.census.sketched != self.census.sketched;
        let expired = threshold < 1.0 && now - held.fetched_at > max_polls * interval;
        drifted || too_few || other_sketches || expired || (changed && sampled_whole)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).unwrap_or_default()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<ShardState> {
        postcard::from_bytes(bytes).ok()
    }
}

/// A shard's sketches by the coordinator's numbers for their columns, each as
/// [`Sketch::export`](crate::sketch::Sketch::export) gives it.
#[derive(Serialize, Deserialize)]
pub struct Exported {
    /// Names what they came by.
    pub stamp: u64,
    pub columns: Vec<(ColumnNumber, Vec<u8>)>,
}

impl Exported {
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).unwrap_or_default()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Exported> {
        postcard::from_bytes(bytes).ok()
    }
}
