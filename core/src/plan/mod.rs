//! A plain description of a query plan, what it costs, and whether another plan is to take its place.
//!
//! Costs are work, in the units of [`crate::tuning::planner`]. The optimizer has already preferred the other plan by its own
//! costs, which follow the server's settings. So a plan is changed only where both models agree.

mod budget;
mod choice;
mod clock;
mod cost;
mod rows;

pub use budget::Budget;
pub use choice::{Choice, Promise, Risk, choose};
pub use clock::{milliseconds_of_work, unit_seconds};
pub use cost::Costs;
pub use rows::{Assumptions, Figures};

#[derive(Clone, Default)]
pub struct Plan {
    /// Each comes after its inputs, so the last is the top.
    pub steps: Vec<Step>,
    /// The tops of the CTEs and sub-selects that run once for the whole statement.
    pub run_once: Vec<usize>,
}

#[derive(Clone)]
pub struct Step {
    pub operation: Operation,
    /// Positions in [`Plan::steps`]. A join has its outer side first.
    pub inputs: Vec<usize>,
    /// A hash of what it and its inputs do, without any figure. It is the same for the same steps of another plan.
    pub shape: u64,
    /// The rows that the optimizer expects of one run.
    pub expected: f64,
    /// What the samples say instead. Without this the step's rows grow as its inputs' do.
    pub found: Option<Found>,
    /// The work before its first row, and for each row that it goes through.
    pub start: f64,
    pub per_row: f64,
    /// The tops of correlated sub-selects, each with how often it runs for such a row.
    pub sub_plans: Vec<(usize, f64)>,
}

#[derive(Clone, Copy)]
pub struct Found {
    pub likely: f64,
    /// The low and the high limit. A figure without them was inferred, and counts as unchecked.
    pub limits: Option<[f64; 2]>,
}

#[derive(Clone, Copy)]
pub enum Operation {
    Scan(Scan),
    Join(Join),
    /// Reads its inputs one after the other, or if it merges them all at the same pace.
    Append {
        is_merging: bool,
    },
    /// Hands each row on as it comes.
    Stream {
        is_filtered: bool,
    },
    /// Reads what its input, a CTE, has stored.
    Reread {
        is_filtered: bool,
    },
    /// Without keys it returns one row. One that blocks reads all of its input first.
    Group {
        has_keys: bool,
        is_blocking: bool,
    },
    Sort,
    /// Keeps its rows for when it is run again.
    Materialize,
    /// The same for each of at most so many values of its parameters.
    Memoize {
        keys: f64,
    },
    Limit {
        offset: f64,
        count: f64,
    },
}

/// The figures are the rows or index entries that one run goes through.
#[derive(Clone, Copy)]
pub struct Scan {
    /// What the optimizer expects, and what a row count or an index has shown instead.
    pub visited: f64,
    pub counted: Option<f64>,
    /// What it comes to at worst.
    pub most: f64,
    pub is_filtered: bool,
    /// Whether it notes all of its entries before it fetches the first row.
    pub is_bitmap: bool,
    pub first_row: Option<FirstRow>,
}

/// The share of a scan that comes before the first row to pass its filter, as a sample shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FirstRow {
    /// 0 unless that is too late to be chance.
    pub likely: f64,
    /// The share before the first sampled row that passes.
    pub latest: f64,
}

#[derive(Clone, Copy)]
pub struct Join {
    pub method: Method,
    pub kind: JoinKind,
    /// Whether an outer row has one match at most.
    pub is_inner_unique: bool,
    /// Whether the inner side is run with each outer row's values.
    pub is_parameterized: bool,
    /// Whether it tests each pair of rows itself.
    pub has_clauses: bool,
    /// Whether an outer join's result is filtered.
    pub is_filtered: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    NestedLoop,
    /// The executor may fetch one outer row before it builds the table, and builds none if there is no such row.
    Hash {
        is_outer_first: bool,
    },
    /// The optimizer expects one side to end after this share of the other.
    Merge {
        reach: f64,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Inner,
    Left,
    Semi,
    Anti,
    Full,
}

impl JoinKind {
    /// Whether it has no rows if its inner side has none.
    fn needs_inner(self) -> bool {
        matches!(self, JoinKind::Inner | JoinKind::Semi)
    }
}

impl Plan {
    /// The same for two plans that take the same steps.
    pub fn shape(&self) -> u64 {
        let tops = self.run_once.iter().map(|&top| &self.steps[top]).chain(self.steps.last());
        tops.fold(0, |shape, top| shape.rotate_left(7) ^ top.shape)
    }
}
