//! What the planner may spend, and on what.
//!
//! Work is counted in rows of a sequential scan with a simple filter, which take about 50 ns each. PostgreSQL's own costs
//! would not do: they charge a cached index page as much as 400 such rows.

// What the executor's steps take.

/// From the root of a B-tree to a leaf.
pub const DESCENT: f64 = 25.0;
/// A row that an index leads to.
pub const INDEXED_ROW: f64 = 4.0;
/// A row that is hashed, merged, sorted or put out by a join.
pub const JOINED_ROW: f64 = 1.5;
/// One call of a simple operator, which PostgreSQL prices at `cpu_operator_cost`.
pub const CALL: f64 = 0.25;
/// A filter is believed to take so many at most. PostgreSQL prices a sub-select as if it ran for each row, and then hashes it.
pub const MAX_FILTER_CALLS: f64 = 120.0;

// What the planner's steps take, PostgreSQL's and ours.

/// PostgreSQL's making of the paths for one pair of relations.
pub const JOIN_PAIR: f64 = 60.0;
/// Entering the sandbox and compiling an expression.
pub const SETUP: f64 = 150.0;
/// Reading one cached page.
pub const PAGE: f64 = 10.0;
/// Reading one of a GiST, GIN or hash index, most of whose entries may have to be tested.
pub const SEARCHED_PAGE: f64 = 40.0;
/// Noting an entry that such an index has found.
pub const BITMAP_ENTRY: f64 = 0.5;
/// Fetching a row by its TID, and testing it.
pub const FETCH: f64 = 12.0;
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

/// The rows by which a plan may do worse than PostgreSQL expects, before that is looked into. Fewer take less time to
/// execute than the look would.
pub const MIN_DOUBT: f64 = 160.0;
/// A look-up of a key's most frequent value counts for this share of its rows. An index is the right way to that value
/// too, so less is at stake than for a misjudged filter.
pub const KEY_SKEW_SHARE: f64 = 0.125;
/// A value that a sample has fewer times than this may be there by chance, and shows no skew.
pub const MIN_FREQUENT_HITS: usize = 6;
/// A longer list of values is judged by the key's most frequent value, as each would take a descent.
pub const MAX_COUNTED_KEYS: f64 = 4.0;
/// A plan with this much work is examined even if nothing about it is in doubt.
pub const MIN_EXAMINED_WORK: f64 = 8_000.0;
/// A plan that goes through no more rows than these even at worst has about a millisecond to gain. Once it has been checked
/// and kept so often in a row, it is not checked again for other constants until its samples change.
pub const MAX_ROUTINE_ROWS: f64 = 1_500.0;
pub const ROUTINE_CHECKS: f64 = 8.0;

// What examining it may cost.

/// Of the work of PostgreSQL's plan.
pub const SHARE_OF_WORK: f64 = 0.07;
/// Of the work of PostgreSQL's search for a join order.
pub const SHARE_OF_SEARCH: f64 = 0.2;
/// Of what its nested loops would go through again at worst, and at most so much for that: about a millisecond.
pub const SHARE_OF_RESCANS: f64 = 0.005;
pub const MAX_RESCAN_BUDGET: f64 = 24_000.0;
/// Enough to filter a few samples and to try a join. The worst plans look cheap, so they must get this much.
pub const MIN_BUDGET: f64 = 3_000.0;
/// Of what is left, the share for the join of all tables, and then for the smaller joins of the plan.
pub const SHARE_FOR_WHOLE: f64 = 0.6;
pub const SHARE_FOR_PARTS: f64 = 0.4;
/// So many levels of one query get that minimum.
pub const MAX_MINIMUM_BUDGETS: usize = 8;
/// More would not make any estimate noticeably better.
pub const MAX_BUDGET: f64 = 180_000.0;
/// Another join order or method is taken only if, at worst, it has this share of the work that PostgreSQL's has at best.
pub const MAX_SHARE_OF_STOCK_WORK: f64 = 0.8;
/// And this share if the join may be empty or could not be checked, as PostgreSQL's plan may then end at any step.
pub const MAX_SHARE_OF_LUCKY_WORK: f64 = 0.1;
/// It may have this many times that work, if PostgreSQL's has so many times more than it when both go badly.
pub const MAX_HEDGE: f64 = 1.25;
pub const MIN_HEDGED: f64 = 2.0;
/// Another scan of a single table may have this many times the work, as the cost model also weighs what is not counted here.
pub const MAX_SCAN_WORK: f64 = 1.5;
/// At worst, an estimate that could not be checked is this many times too low, and is so many rows at least.
pub const UNCHECKED_FACTOR: f64 = 1.5;
pub const UNCHECKED_ROWS: f64 = 8.0;
/// Where estimates were only too low, they are searched again if that has multiplied the work by this.
pub const MIN_GROWTH: f64 = 1.5;
/// The joins are searched again only if PostgreSQL's plan takes this many times as long as the search.
pub const MIN_WORK_PER_SEARCH: f64 = 5.0;

// What evidence is enough.

/// PostgreSQL's plan is kept unless one of its estimates is off by this factor. Smaller errors change a plan only where two
/// are about as good, and the cost model picks the better one no more often than not.
pub const TOLERANCE: f64 = 2.0;
/// A joined table keeps PostgreSQL's row count unless that is off by this factor. A few rows more or less tip the balance
/// between join orders that cost the same, and send GEQO another way, with no gain to be expected.
pub const COUNT_TOLERANCE: f64 = 1.2;
/// With this many hits the standard error is 7%, and a slow filter is evaluated no further.
pub const ENOUGH_HITS: usize = 200;
/// With fewer it is over 20%, and an index or more of the table is read.
pub const FEW_HITS: usize = 25;
/// What is known of a filter's clauses in pairs weighs as much as so many hits, as it is mostly right within a factor of 2.
pub const MODEL_HITS: f64 = 4.0;
/// A filter of more has too many pairs.
pub const MAX_MODELLED_CLAUSES: usize = 8;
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

/// Each start is first tried with so many walks.
pub const FIRST_WALKS: usize = 32;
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
/// The groups of so many sampled rows are counted whatever the budget, as fewer would say little.
pub const MIN_GROUPED_ROWS: f64 = 512.0;
/// Of a table with more partitions, the statistics come from so many.
pub const MAX_STATISTICS_PARTITIONS: usize = 128;
/// Once a query has had the statistics of so many columns worked out, single partitions keep ANALYZE's.
pub const MAX_PARTITION_COLUMNS: usize = 16;

// Subqueries and the like.

/// What a row of a level's sample takes for each of its tables, from the walk to the sample above.
pub const DERIVED_ROW: f64 = 40.0;
/// Its sample has so many rows whatever the budget, as a filter on fewer would say little.
pub const MIN_DERIVED_ROWS: usize = 128;
/// And at most as many as a table's usually has.
pub const MAX_KNOWN_ROWS: usize = 4096;
/// A sub-select that is expected to return more is not listed.
pub const MAX_SUBSELECT_VALUES: f64 = 2048.0;
/// What testing a row against one EXISTS or IN takes: fetching it, a descent, and a match or two.
pub const SUB_PLAN_ROW: f64 = 70.0;
/// The matches that are followed for each outer row of a correlated query.
pub const CORRELATED_MATCHES: usize = 8;
/// The rows of a group that are read through an index for its aggregates.
pub const GROUP_MEMBERS: usize = 8;
/// A column's n_distinct is traced through so many others. Unions of CTEs that are unions can have ever more.
pub const MAX_TRACED_COLUMNS: usize = 256;
/// A recursion is followed for so many rounds.
pub const MAX_ROUNDS: u32 = 32;
