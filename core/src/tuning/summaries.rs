//! The constants of quantiles and frequent values.

/// The chance that a stated error is exceeded. Sizes grow only with the square root of its logarithm.
pub const MAX_FAILURE_CHANCE: f64 = 0.01;
/// At this error a summary of quantiles holds 22 MB of keys, and each shard may send 100,000 counts.
pub const MIN_ERROR: f64 = 1e-5;
/// The most fractions or frequent values that can be asked for. They are held in memory that `work_mem` does not bound.
pub const MAX_RESULTS: usize = 100_000;

/// Each level of a summary has room for this share of the keys of the one above. Above a half, the errors of all levels
/// have a finite sum, and below 1 so have their sizes. The KLL sketch uses the same ratio.
pub const CAPACITY_RATIO: f64 = 2.0 / 3.0;
/// Halving fewer keys than this would cost more in calls than it saves in memory.
pub const MIN_CAPACITY: usize = 8;
