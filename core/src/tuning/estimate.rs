//! The constants of approximate aggregation.
//!
//! Work is counted in units of about a microsecond: one row or index page read at random.

/// The work that goes to a unit of the planner's cost, with default settings and the table in memory.
pub const WORK_PER_COST: f64 = 4.0;
/// The work of adding one value of a sampled row to its group, and of going through it again for the intervals.
pub const WORK_PER_VALUE: f64 = 0.03;
/// The work of handing one value of a group to the executor. Most of it goes into making a `numeric`.
pub const WORK_PER_GROUP_VALUE: f64 = 0.5;
/// The work of starting and ending the executor.
pub const WORK_PER_RUN: f64 = 30.0;

/// A query that takes no more work than this is simply run. It is about what reading a live sample takes.
pub const MIN_EXACT_WORK: f64 = 4000.0;
/// Pages are not sampled if their first round would take more than this share of the exact query's work.
pub const MAX_FIRST_ROUND_SHARE: f64 = 1.0 / 16.0;
/// The share of that work up to which further rounds are drawn before sampling has to show that it will finish sooner. This is
/// what is lost when the query is run after all, and up to twice as much by the clock where the rows have to be sorted.
pub const MAX_PILOT_SHARE: f64 = 1.0 / 32.0;
/// The same for each of the three stages of a wander join: finding rows to judge routes by, trial walks, first walks.
pub const MAX_TRIAL_SHARE: f64 = 1.0 / 32.0;
/// Sampling pages goes beyond the pilot if what is left of it is below this share of the exact query. Both are only forecasts.
pub const MAX_REMAINING_SHARE: f64 = 0.5;
/// And if the rows that it needs are below this share of [`MAX_BYTES`]. The rest is for a forecast that was too low.
pub const MAX_MEMORY_SHARE: f64 = 2.0 / 3.0;
/// The exact query may take this share of the time that is left. Should it not end, sampling goes on for the rest.
pub const EXACT_TIME_SHARE: f64 = 0.75;
/// The pages that are looked at for how full they are.
pub const SURVEYED_PAGES: u64 = 64;
/// Replicates are made only while they take less than this share of the exact query, as they do not with many groups.
pub const MAX_REPLICATES_SHARE: f64 = 1.0 / 8.0;
/// The runs that test whether rough estimates could change which rows a query has. Two groups that could change
/// places are moved the right ways in all but one case in 100.
pub const SELECTION_PROBES: usize = 18;
/// Walks are tried where pages take this much work for each row found in each table: a walk takes about 1.
pub const MIN_SPARSE_WORK: f64 = 4.0;

/// The independent batches that draws are dealt into. Each costs two runs of the outer query, and with 32 Student's
/// quantile is only 4% above the normal one.
pub const BATCHES: usize = 32;
/// A row that HAVING or LIMIT keeps in fewer batches' replicates has no interval. Asking for many would mean sampling
/// until the row leads by luck.
pub const MIN_REPLICATES: usize = 4;
/// The first round draws this share of the pages, and no fewer than [`MIN_DRAWS`].
pub const FIRST_ROUND_SHARE: f64 = 1.0 / 512.0;
/// The fewest draws in whole strata that can reach [`MIN_HITS`].
pub const MIN_DRAWS: u64 = 4 * BATCHES as u64;
/// A round makes the sample at most so many times larger, as the forecast from a small one is rough.
pub const MAX_GROWTH: f64 = 8.0;
/// A further round of the pilot must make it so many times larger, or it would hardly change the forecast.
pub const MIN_PILOT_GROWTH: f64 = 1.5;

/// An interval is no reason to stop until so many independent draws have found a row.
pub const MIN_HITS: f64 = 100.0;
/// Nor while its variance has fewer degrees of freedom, which means that a few draws rule it.
pub const MIN_FREEDOM: f64 = 50.0;
/// The batches' variance is used where it is below this share of that of unstratified draws. Chance alone takes it
/// there once in a hundred times.
pub const MAX_STRATIFIED_SHARE: f64 = 0.5;

/// A key is heavy if it has this share of a joined table. With up to so many values on the other side, a sample meets it anyway.
pub const MIN_HEAVY_KEY_SHARE: f64 = 0.01;
pub const MAX_SHARED_VALUES: f64 = 100.0;

/// The memory for the rows found, and as much again for those of a ripple join.
pub const MAX_BYTES: usize = 128 << 20;
