//! When a table is said to gain from a sample.

/// The rows that are looked at in each table: enough to meet 20 of those that make up [`MIN_SHARE_PAST_THE_END`].
pub const EXAMINED_ROWS: usize = 1000;
/// Any plan reads a smaller table quickly.
pub const MIN_ROWS: u64 = 1000;
/// Statistics are stale once this share of the rows has changed. It is autovacuum's default threshold.
pub const MIN_CHANGED_SHARE: f64 = 0.1;
/// Twice the share of one bucket of a default histogram, which is all that the planner allows past its end.
pub const MIN_SHARE_PAST_THE_END: f64 = 0.02;
/// A smaller error seldom changes a plan.
pub const MIN_UNDERESTIMATE: f64 = 4.0;
/// For chance to give this many pairs and [`MIN_UNDERESTIMATE`], it must give 40 where at most 10 are expected.
pub const MIN_AGREEING_PAIRS: f64 = 40.0;
/// Each pair of columns costs a sort, so this makes about 500 for a table.
pub const MAX_COMPARED_COLUMNS: usize = 32;
