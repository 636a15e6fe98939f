//! What the planner may spend, and on what.
//!
//! Work is counted in rows of a sequential scan with a simple filter, which take about 50 ns each. PostgreSQL's own costs
//! would not do: they charge a cached index page as much as 400 such rows.

use super::{Micros, SECOND};

// What the executor's steps take.

/// From the root of a B-tree to a leaf.
pub const DESCENT: f64 = 25.0;
/// A row that an index leads to.
pub const INDEXED_ROW: f64 = 4.0;
/// One that the index itself holds, or that a sequential scan or a nested loop only hands on.
pub const COVERED_ROW: f64 = 1.5;
pub const PASSED_ROW: f64 = 0.75;
/// An entry of an index that is tested and passed over.
pub const SIFTED_ENTRY: f64 = 0.4;
/// A row that is looked up in a hash table, merged, sorted or put out by a join, and one that is put into a hash table.
pub const JOINED_ROW: f64 = 1.5;
pub const HASHED_ROW: f64 = 3.0;
/// A row that a statement sends to its client, or writes.
pub const OUTPUT_ROW: f64 = 4.0;
/// Starting and ending a parallel worker.
pub const WORKER: f64 = 60_000.0;
/// About a millisecond. A plan that loses less than this does no harm that anyone would notice.
pub const NOTICEABLE: f64 = 20_000.0;
/// One call of a simple operator, which PostgreSQL prices at `cpu_operator_cost`.
pub const CALL: f64 = 0.25;

// What the planner's steps take, PostgreSQL's and ours.

/// PostgreSQL's planning of a query level, and of each of its relations and each of their indexes.
pub const PLANNED_LEVEL: f64 = 400.0;
pub const PLANNED_RELATION: f64 = 200.0;
pub const PLANNED_INDEX: f64 = 80.0;
/// Its estimate for each value of a constant list.
pub const PLANNED_VALUE: f64 = 20.0;
/// Its making of the paths for one pair of relations.
pub const JOIN_PAIR: f64 = 60.0;
/// Entering the sandbox and compiling an expression.
pub const SETUP: f64 = 150.0;
/// Reading one cached page.
pub const PAGE: f64 = 10.0;
/// Reading one that may have to come from disk, as PostgreSQL prices it.
pub const COLD_PAGE: f64 = 400.0;
/// Listing one of a sample's rows, and decoding so many bytes of its compressed copy.
pub const LISTED_ROW: f64 = 0.5;
pub const DECODED_BYTES: f64 = 32.0;
/// Sorting and counting one value for a column's statistics.
pub const COUNTED_VALUE: f64 = 1.5;
/// Reading one of a GiST, GIN or hash index, most of whose entries may have to be tested.
pub const SEARCHED_PAGE: f64 = 40.0;
/// Noting an entry that such an index has found.
pub const BITMAP_ENTRY: f64 = 0.5;
/// Fetching a row by its TID, and testing it.
pub const FETCH: f64 = 12.0;
/// Weighing one table as the next step from another, while a route for walks is chosen.
pub const ROUTED_PAIR: f64 = 0.5;
/// Starting a walk from a row that is at hand.
pub const STARTED_WALK: f64 = 3.0;
/// Running an expression on a row that is at hand, beside its calls.
pub const EVALUATION: f64 = 1.0;
/// Two binary searches in a column's dictionary.
pub const SEARCH: f64 = 24.0 * CALL;
/// A function's time grows with its input. Its declared cost is taken to be for so many bytes.
pub const BYTES_PER_CALL: f64 = 8.0;
/// Extensions seldom declare a cost, and their functions are seldom as quick as a comparison.
pub const EXTENSION_CALLS: f64 = 20.0;
/// A clause's time is believed over its declared cost once it is this many times more. Below that the clock has no say, so
/// the same data gives the same plan.
pub const MISDECLARED: f64 = 6.0;

// When a plan is examined.

/// The work by which a plan may differ from its promise, before that is looked into. Less than this would not pay for the look.
pub const MIN_DOUBT: f64 = 1_000.0;
/// A look-up of a key's most frequent value counts for this share of its rows. An index is the right way to that value
/// too, so less is at stake than for a misjudged filter.
pub const KEY_SKEW_SHARE: f64 = 0.125;
/// A value that a sample has fewer times than this may be there by chance, and shows no skew.
pub const MIN_FREQUENT_HITS: usize = 6;
/// With so many values of a key, PostgreSQL takes its index for an average one even under LIMIT.
pub const MIN_KEY_VALUES: f64 = 1_000.0;
/// A longer list of values is judged by the key's most frequent value, as each would take a descent.
pub const MAX_COUNTED_KEYS: f64 = 4.0;
/// A plan with this much work is examined even if nothing about it is in doubt.
pub const MIN_EXAMINED_WORK: f64 = 8_000.0;
/// A plan that has been checked and kept so often in a row is not checked for other constants until its samples change. It
/// must be short even at worst, or have no more than so many times the work that it promises.
pub const ROUTINE_CHECKS: u32 = 8;
pub const MAX_ROUTINE_GROWTH: f64 = 4.0;
/// What a check found is reused for so long at most, if it rests on a stable function such as `now()`.
pub const STABLE_TIME: Micros = 60 * SECOND;
/// And for so long under a policy, where it must not depend on whether rows have changed.
pub const POLICY_TIME: Micros = SECOND;
/// A plan that has run badly gets another chance after so long, and what slow runs have shown lapses.
pub const VETO_TIME: Micros = 3600 * SECOND;

// What examining it may cost.

/// Of the work that PostgreSQL's plan promises, and of that by which a check or a run shows the promise to be wrong.
pub const SHARE_OF_WORK: f64 = 0.03;
pub const SHARE_OF_LOSS: f64 = 0.07;
/// A run has overrun if it takes this many times what was expected of it.
pub const OVERRUN: f64 = 3.0;
/// Enough to filter a few samples and to try a join. The worst plans look cheap, so they must get this much.
pub const MIN_BUDGET: f64 = 3_000.0;
/// A statement gets as much for each of its FROM items, if that is more.
pub const BUDGET_PER_ITEM: f64 = 2_000.0;
/// So many of its query levels are examined, those with the most work, and so many FROM items count.
pub const MAX_EXAMINED_LEVELS: usize = 16;
/// The estimators aim at the grant. They may finish what they have begun with so much more, and then all stop.
pub const RESERVE: f64 = 6_000.0;
/// What any statement may spend on samples and statistics that its backend then keeps: a dozen of the usual size.
pub const MIN_LOADING: f64 = 150_000.0;
/// A part of a sample that has so many rows is not enlarged bit by bit.
pub const ENOUGH_ROWS: usize = 1024;
/// More would not make any estimate noticeably better.
pub const MAX_BUDGET: f64 = 180_000.0;

// When another plan is taken.

/// A changed plan saves work if it has this share of the work of PostgreSQL's.
pub const MAX_SHARE_OF_STOCK_WORK: f64 = 0.87;
/// A changed plan that costs up to 25% more is still taken if its worst case is under half of the other's.
pub const MAX_HEDGE: f64 = 1.25;
pub const MIN_HEDGED: f64 = 2.0;
/// An unchecked join may be empty. Where PostgreSQL's plan is lucky, such a join has this share of its rows, and a changed
/// plan may then have so many times that plan's work. Until it has run, that plan is hoped to take this share of even that.
pub const LUCK: f64 = 0.1;
pub const MAX_LOSS_TO_LUCK: f64 = 2.0;
/// A plan that is likely to take this many times as long as another has run is not tried in its place, unless that one
/// try risks no more than about 50 ms.
pub const FAR_WORSE: f64 = 4.0;
pub const CHEAP_TRY: f64 = 1_000_000.0;
/// At worst, an estimate that could not be checked is this many times too low, and is so many rows at least.
pub const UNCHECKED_FACTOR: f64 = 1.5;
pub const UNCHECKED_ROWS: f64 = 8.0;
/// A statement is planned again if the samples give its plan this many times the work, or a step this many times fewer rows.
pub const MIN_GROWTH: f64 = 1.3;
pub const MIN_SHRINKING: f64 = 4.0;
/// A statement is planned again only if PostgreSQL's plan has this many times the work of planning it.
pub const MIN_WORK_PER_PLANNING: f64 = 4.0;

// After a slow run.

/// About 10 ms. A run is long from there on, and overruns are acted on once they come to as much. Less can be noise.
pub const MIN_LOSS: f64 = 200_000.0;
/// What the processor spends on a page that comes from the operating system's cache, and on one from disk beyond that.
pub const CACHED_READ: f64 = 50.0;
pub const DISK_READ: f64 = 200.0;
/// The longest that a disk takes over a page.
pub const DISK_WAIT: f64 = 200_000.0;
/// A run had its pages in memory if it waited for no more than this share of its work.
pub const MAX_WAITING: f64 = 0.125;
/// The steps whose rows a run counts, those that the record keeps, and the relative error that the next run's rows may have.
pub const MAX_WATCHED: usize = 64;
pub const MAX_COUNTS: usize = 8;
pub const COUNT_ERROR: f64 = 0.1;
/// Counts are given up once a run differs from them by this factor. Up to so many rows, any plan is quick.
pub const MAX_DRIFT: f64 = 4.0;
pub const FEW_ROWS: f64 = 256.0;
/// A cure is not tried if it could take more than so many times the run that it is to beat.
pub const MAX_TRY: f64 = 3.0;
/// A generic plan is dropped only for an overrun of so many times the work of making a custom one.
pub const MIN_LOSS_PER_PLANNING: f64 = 8.0;
/// Each good run with the same constants makes up for a noticeable loss, up to so many.
pub const MAX_GOOD_RUNS: u32 = 50;
/// So many cures are tried, and so many searches in a row may find none, before a statement is left alone.
pub const MAX_TRIES: usize = 3;

// What evidence is enough.

/// PostgreSQL's plan is kept unless one of its estimates is off by this factor. Smaller errors change a plan only where two
/// are about as good, and the cost model picks the better one no more often than not.
pub const TOLERANCE: f64 = 2.0;

/// With this many hits the standard error is 7%, and a slow filter is evaluated no further.
pub const ENOUGH_HITS: usize = 200;
/// With fewer it is over 20%, and an index or more of the table is read.
pub const FEW_HITS: usize = 25;
/// Fewer rows than this say nothing.
pub const MIN_EXAMINED_ROWS: f64 = 16.0;
/// A sample is not even read for a clause that could be evaluated on fewer than these.
pub const MIN_AFFORDABLE_ROWS: f64 = 64.0;
/// The indexes that are asked how many entries they have for a filter.
pub const MAX_PROBED_INDEXES: usize = 3;
/// Up to so many entries are all checked against the table, which gives the exact count.
pub const MAX_CHECKED_ENTRIES: usize = 64;
/// A long range of an index is counted by so many random descents.
pub const DESCENTS: usize = 4;
/// What is left of their error, relative to the count.
pub const DESCENT_ERROR: f64 = 0.1;
/// Of a table with more partitions, so many stand for all.
pub const MAX_PARTITIONS: usize = 32;
/// They do not stand for one whose own statistics give it this many times the median selectivity.
pub const OUTLIER_FACTOR: f64 = 4.0;

// Random walks.

/// Each start is first tried with so many walks, if that is affordable at so much for each step.
pub const FIRST_WALKS: usize = 32;
pub const WALKED_STEP: f64 = 70.0;
/// The best is repeated with this many times as many, as long as that is needed.
pub const WALK_GROWTH: usize = 4;
pub const MAX_WALKS: usize = 2048;
/// The relative standard error at which a join's estimate is good enough.
pub const GOOD_ERROR: f64 = 0.16;
/// With a greater one it says less than a guess from other joins or from the keys' distinct values does.
pub const TELLING_ERROR: f64 = 0.7;
/// With so many walks, the most matches that any of them had stands for what a missed walk could have had.
pub const MIN_WALKS_FOR_FAN_OUT: usize = 8;
/// But not where one key has this share of a table's rows: a single walk to it would outweigh all others.
pub const DOMINANT_KEY_SHARE: f64 = 0.05;
/// A step to many matches is guessed to multiply the walks' variance by this, as keys are seldom used evenly.
pub const FAN_OUT_VARIANCE: f64 = 8.0;
/// The tables of a join that walks are tried from.
pub const MAX_STARTS: usize = 3;
/// The candidates that are read before it is given up whether a row has any match.
pub const MAX_TRIED_FOR_ANY: usize = 32;
/// An outer, semi or anti join has no estimate if that stays open for a greater share of its rows.
pub const MAX_UNDECIDED: f64 = 0.1;
/// One search of a GiST, GIN or hash index may take this much whatever the budget. It is enough for a few matches.
pub const MIN_SEARCH_WORK: f64 = 1_000.0;

// Generic plans.

/// One value must be this many times as frequent as another for the two to need different plans.
pub const VALUE_SKEW: f64 = 20.0;
/// And the wrong plan must go through so many rows, which is many times what planning anew takes.
pub const MIN_MISPLANNED_ROWS: f64 = 10_000.0;

// Groups and column statistics.

/// The walks whose groups are counted where a join is grouped.
pub const GROUP_WALKS: usize = 256;
/// The share of the join's rows that their groups must account for to be believed.
pub const GROUP_COVERAGE: f64 = 0.9;
/// Of a table with more partitions, the statistics come from so many.
pub const MAX_STATISTICS_PARTITIONS: usize = 128;

// Subqueries and the like.

/// What a row of a level's sample takes beside the steps of its walk, until it is in the sample above.
pub const DERIVED_ROW: f64 = 20.0;
/// Its sample has so many rows whatever the budget, as a filter on fewer would say little.
pub const MIN_DERIVED_ROWS: usize = 128;
/// And at most as many as a table's usually has.
pub const MAX_KNOWN_ROWS: usize = 4096;
/// A sub-select that is expected to return more is not listed.
pub const MAX_SUBSELECT_VALUES: f64 = 2048.0;
/// The rows of a group that are read through an index for its aggregates.
pub const GROUP_MEMBERS: usize = 8;
/// A column's n_distinct is traced through so many others. Unions of CTEs that are unions can have ever more.
pub const MAX_TRACED_COLUMNS: usize = 256;
/// A recursion is followed for so many rounds.
pub const MAX_ROUNDS: u32 = 32;
