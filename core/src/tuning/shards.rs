//! How much a coordinator fetches from its shards, and how often.

/// A change that stays below the drift threshold is fetched after so many polls, five minutes by default.
pub const MAX_POLLS_CHANGED: i64 = 30;
/// Any copy is fetched again after so many polls, an hour by default. That bounds the life of a change that the shard's
/// version misses, as one of release 0.1.0 misses a renamed column or enum label.
pub const MAX_POLLS_UNCHANGED: i64 = 360;
/// The share of a column's values that may be unreadable before the column counts as having the wrong type.
pub const MAX_UNREADABLE_SHARE: f64 = 0.01;

/// A copy is too small once it has fewer rows than this many standard deviations above the shard's mean part of a
/// sample. A sample needs more than that about once in a thousand times.
pub const MIN_QUOTA_DEVIATIONS: f64 = 3.0;
/// A fetch asks for this many, so that the shards' sizes can change a little before the next one is due.
pub const WANTED_QUOTA_DEVIATIONS: f64 = 5.0;
