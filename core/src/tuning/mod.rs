//! The constants that trade work against accuracy, each with its reason. None of them decides whether a result is right.

pub mod advice;
pub mod estimate;
pub mod invalidation;
pub mod maintenance;
pub mod planner;
pub mod sampling;
pub mod shards;
pub mod staleness;
pub mod summaries;

/// A time or a duration in microseconds, as in the server's timestamps.
pub type Micros = i64;
pub const SECOND: Micros = 1_000_000;
