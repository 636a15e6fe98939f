//! When a table is said to gain from a sample.

/// The rows that are looked at in each table: enough to meet 20 of those that make up [`MIN_UNKNOWN_SHARE`].
pub const EXAMINED_ROWS: usize = 1000;
/// Any plan reads a smaller table quickly.
pub const MIN_ROWS: u64 = 1000;
/// Statistics are stale once this share of the rows has changed. It is autovacuum's default threshold.
pub const MIN_CHANGED_SHARE: f64 = 0.1;
/// Twice the share of one bucket of a default histogram, which is all that the planner allows past its end. A value that
/// is in no MCV list must have as much.
pub const MIN_UNKNOWN_SHARE: f64 = 0.02;
/// A smaller error seldom changes a plan.
pub const MIN_UNDERESTIMATE: f64 = 4.0;
/// For chance to give this many pairs and [`MIN_UNDERESTIMATE`], it must give 40 where at most 10 are expected.
pub const MIN_AGREEING_PAIRS: f64 = 40.0;
/// Each pair of columns costs a sort, so this makes about 500 for a table.
pub const MAX_COMPARED_COLUMNS: usize = 32;

// When a run counts against the tables that it has read. The times are the processor's, in seconds.

/// A run is slow from there on, and a shorter one has overrun if it takes so many times what its plan's cost stands for.
pub const SLOW_RUN: f64 = 0.1;
pub const MIN_OVERRUN: f64 = 0.02;
pub const OVERRUN_OF_COST: f64 = 10.0;
pub const SECONDS_PER_COST: f64 = 4e-6;
/// No plan would spare it this much for each row that it returns or writes.
pub const SECONDS_PER_OUTPUT_ROW: f64 = 2e-6;
/// Each page that it has had to read counts for as much of its waiting as this.
pub const SECONDS_PER_READ: f64 = 1e-3;
/// The tables of one statement that are noted, and those of the whole server that are kept.
pub const MAX_TABLES_PER_RUN: usize = 32;
pub const MAX_SLOW_TABLES: usize = 256;
