//! Sampling a table whose rows are on several servers, its *shards*, while sending little.
//!
//! Each shard keeps a sample of its own rows. A coordinator polls it for a [`Census`], and holds a random part of that
//! sample: a little more than the shard's [`Quota`] of one uniform sample of the whole.

pub mod auction;

use crate::odd_sketch::OddSketch;
use crate::sketch::Column;
use serde::{Deserialize, Serialize};

/// A change that stays below the threshold is fetched after so many polls.
pub const PATIENT_POLLS: i64 = 30;

/// What a shard says of its table in each poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Census {
    pub rows: u64,
    pub exact: bool,
    pub pages: u32,
    /// The most rows that it can be asked for.
    pub sampled: usize,
    /// Changes with the values of the sampled rows.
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
    pub fn new(size: usize, rows: u64, total: u64) -> Quota {
        let share = rows as f64 / total.max(rows).max(1) as f64;
        let mean = size as f64 * share;
        // The constant is for a small mean, whose distribution has a longer tail than the normal one.
        let with_margin = |deviations: f64| mean + deviations * ((mean * (1.0 - share)).sqrt() + 1.0);
        let [least, wanted] = [3.0, 5.0].map(|margin| (with_margin(margin) as usize).min(size).min(rows as usize));
        Quota { least, wanted }
    }

    /// What is enough for both.
    pub fn max(self, other: Quota) -> Quota {
        Quota { least: self.least.max(other.least), wanted: self.wanted.max(other.wanted) }
    }
}

/// What the coordinator knows of a shard. Times are in any one unit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Report {
    /// Names the table, and the credentials, that all this came by.
    pub route: u64,
    pub census: Census,
    pub held: Option<Held>,
    /// Why the last attempt to refresh it failed.
    pub error: Option<String>,
    pub fetches: u64,
}

/// The rows that were last fetched.
#[derive(Clone, Serialize, Deserialize)]
pub struct Held {
    pub rows: usize,
    pub used_password: bool,
    /// The shard's census and the sketch of its whole sample at the time, and how far that has moved since.
    pub census: Census,
    pub sketch: OddSketch,
    pub drift: f64,
    pub fetched_at: i64,
    /// When a poll last found these rows fit to keep.
    pub confirmed_at: i64,
}

impl Report {
    /// Takes in a poll. The sketch comes only if the version is another than in the last.
    pub fn note(&mut self, census: Census, sketch: Option<&OddSketch>) {
        self.census = census;
        if let Some((held, sketch)) = self.held.as_mut().zip(sketch) {
            held.drift = sketch.distance(&held.sketch);
        }
    }

    /// Whether to fetch rows. Those fetched before `old` are replaced for any change, however far below the threshold.
    pub fn is_due(&self, quota: Quota, threshold: f64, old: i64) -> bool {
        self.held.as_ref().is_none_or(|held| {
            let changed = (held.census.version, held.census.rows) != (self.census.version, self.census.rows);
            held.drift > threshold
                || held.rows < quota.least.min(self.census.sampled)
                || held.census.sketched != self.census.sketched
                || changed && held.fetched_at < old
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).unwrap_or_default()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Report> {
        postcard::from_bytes(bytes).ok()
    }
}

/// A shard's sketches by the coordinator's numbers for their columns, each as
/// [`Sketch::export`](crate::sketch::Sketch::export) gives it.
#[derive(Serialize, Deserialize)]
pub struct Exported {
    /// Names what they came by.
    pub stamp: u64,
    pub columns: Vec<(Column, Vec<u8>)>,
}

impl Exported {
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).unwrap_or_default()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Exported> {
        postcard::from_bytes(bytes).ok()
    }
}
