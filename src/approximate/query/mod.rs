//! Splitting a query at its aggregates.
//!
//! Below them, a [`Block`] is a sum over the rows of one table, and so can be estimated from a sample of those. What lies
//! above them (expressions, HAVING, windows, ORDER BY, LIMIT, outer queries) is the *outer query*. It reads each block's
//! groups from a store, and PostgreSQL runs it as it stands.

mod aggregate;
mod block;
mod driver;
mod fan_out;
mod inputs;
mod reliance;
mod split;

use crate::error;
use crate::error::{Code, Error, Result};
use crate::pg::data_type::Type;
use crate::pg::expr::Expr;
use crate::pg::number::Numbers;
use crate::pg::query::Plan;
use crate::pg::sort::SortKey;
use crate::pg::tree::{Feature, NotASelect, Query, TableReference, Target};
use crate::pg::{Memory, Permit, Readable};
pub use block::{Block, StoreColumn};
pub use fan_out::FanOut;
use inputs::Origin;
pub use reliance::{Doubt, Reliance};
use split::Splitter;

pub struct SplitQuery<'q> {
    pub blocks: Vec<Block<'q>>,
    pub columns: Vec<Column>,
    pub outer: Plan,
    /// Gives the columns.
    pub exact: Plan,
    /// What its rows are still to be sorted by. As an ORDER BY, that could have the planner sort the groups' input instead.
    pub exact_order: Vec<SortKey>,
    /// The block whose groups are the rows of the result, if there is one. After the columns, `outer` then gives the
    /// group's position and, if that was asked for, `exact` its number of rows.
    pub top_block: Option<usize>,
    pub reliance: Reliance,
    /// None if a policy or a security barrier hides rows.
    pub permits: Vec<Permit>,
}

pub struct Column {
    pub name: String,
    pub kind: Type,
    pub role: Role,
}

#[derive(Clone, Copy)]
pub enum Role {
    /// It tells the rows apart, and is exact.
    Label,
    /// The top block's aggregate at this position.
    Aggregate(Numbers, usize),
    /// Any other function of estimates.
    Derived(Numbers),
}

impl Role {
    pub fn numbers(self) -> Option<Numbers> {
        match self {
            Role::Label => None,
            Role::Aggregate(numbers, _) | Role::Derived(numbers) => Some(numbers),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Options {
    /// Without LIMIT, the groups come in the order of their keys, whatever ORDER BY says.
    pub sorts_by_keys: bool,
    /// An exact answer counts the rows of each group.
    pub counts_rows: bool,
}

pub fn cannot_estimate(construct: &str) -> Error {
    let hint = "Give one SELECT of count, sum, avg, stddev, variance or percentiles, or run the query itself.";
    Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot estimate {construct}"), hint)
}

/// Refuses the first of these features that the query level has.
fn refuse(query: Query, features: &[(Feature, &str)]) -> Result<()> {
    features.iter().find(|(feature, _)| query.has(*feature)).map_or(Ok(()), |(_, name)| Err(cannot_estimate(name)))
}

impl<'q> SplitQuery<'q> {
    /// Raises the server's error if the caller may not run it.
    pub fn parse(memory: Memory<'q>, sql: &str, values: &[Option<String>], options: Options) -> Result<Self> {
        let exact = parse_select(memory, sql, values)?;
        if exact.has(Feature::Aggregation) {
            select_group_keys(exact);
        }
        let sorts_by_keys = options.sorts_by_keys && exact.has(Feature::Aggregation) && !exact.has(Feature::Limit);
        if sorts_by_keys {
            exact.sort_by_group_keys();
        }
        let names = column_names(exact);
        let outer = exact.deep_copy();
        let exact_order = if sorts_by_keys { exact.take_sort_keys() } else { Vec::new() };
        outer.inline_ctes();
        let mut splitter = Splitter::default();
        let top = splitter.split_top(outer)?;
        let mut columns = Vec::new();
        for ((name, target), origin) in names.into_iter().zip(outer.outputs()).zip(&top.outputs) {
            let kind = target.expr.kind();
            let aggregate = top.block.and_then(|block| splitter.blocks[block].aggregate_at(target.expr));
            let role = match (origin, Numbers::of(kind), aggregate) {
                (Origin::Exact, ..) => Role::Label,
                (_, Some(numbers), Some(position)) => Role::Aggregate(numbers, position),
                (_, Some(numbers), None) => Role::Derived(numbers),
                (_, None, _) => {
                    let construct = format!("the column \"{name}\", which is of type {} and not a number", kind.name());
                    return Err(cannot_estimate(&construct));
                }
            };
            columns.push(Column { name, kind, role });
        }
        if columns.iter().all(|column| matches!(column.role, Role::Label)) {
            return Err(cannot_estimate("a query without an aggregate in its select list"));
        }
        if top.block.is_some() {
            outer.add_output(Block::group_position(memory));
            if options.counts_rows {
                exact.add_output(Expr::count_rows());
            }
        }
        let (exact, permits) = exact.permits();
        Ok(SplitQuery {
            blocks: splitter.blocks,
            columns,
            outer: outer.plan_serially(),
            exact,
            exact_order,
            top_block: top.block,
            reliance: splitter.reliance,
            permits,
        })
    }

    /// One of its tables, for reading rows without the executor.
    pub fn open(&self, table: TableReference) -> Result<Readable> {
        let permit = self.permits.iter().find(|permit| permit.table() == table.oid);
        permit.and_then(|permit| permit.open()).ok_or_else(|| error::no_such_relation(table.oid))
    }

    pub fn has_derived_columns(&self) -> bool {
        self.columns.iter().any(|column| matches!(column.role, Role::Derived(_)))
    }
}

fn parse_select<'q>(memory: Memory<'q>, sql: &str, values: &[Option<String>]) -> Result<Query<'q>> {
    let query = Query::parse_with(memory, sql, values).map_err(|reason| match reason {
        NotASelect::NotOneStatement => cannot_estimate("anything but one statement"),
        NotASelect::OtherStatement => cannot_estimate("a statement other than SELECT"),
        NotASelect::SelectInto => cannot_estimate("SELECT INTO"),
        NotASelect::WritingCte => cannot_estimate("a WITH query that writes"),
        NotASelect::Parameters(error) => error,
    })?;
    let anywhere = [
        (Feature::Recursion, "WITH RECURSIVE"),
        (Feature::RowLocks, "FOR UPDATE or FOR SHARE"),
        (Feature::TableSample, "TABLESAMPLE"),
    ];
    query.levels().into_iter().try_for_each(|level| refuse(level, &anywhere))?;
    if query.has(Feature::Aggregation) {
        refuse(query, &split::NOT_ABOVE_AGGREGATES)?;
    }
    if query.is_volatile() { Err(cannot_estimate("a volatile function")) } else { Ok(query) }
}

/// What is grouped by but not selected still tells the rows apart.
fn select_group_keys(query: Query) {
    let mut targets = query.targets();
    targets.iter_mut().for_each(|target| target.is_output |= target.is_grouped_by);
    query.set_targets(targets);
}

/// A repeated name gets a number.
fn column_names(query: Query) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for Target { name, expr, .. } in query.outputs() {
        let stem = name.or_else(|| query.column_name(expr)).unwrap_or("?column?".into());
        let mut candidates = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
        names.push(candidates.find(|name| !names.contains(name)).unwrap_or_default());
    }
    names
}
