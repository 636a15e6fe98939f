//! Finding a query's blocks, and following their estimates up to its select list.

use super::block::{Block, StoreColumn};
use super::driver::{self, Choice};
use super::{cannot_estimate, refuse};
use crate::error::{Error, Result};
use crate::pg::entry;
use crate::pg::expr::{Expr, Var};
use crate::pg::tree::{Feature, Query, Source};

/// What would leave no telling which row of a replicate is which row of the result.
pub const NOT_ABOVE_AGGREGATES: [(Feature, &str); 3] = [
    (Feature::GroupingSets, "GROUPING SETS, ROLLUP or CUBE"),
    (Feature::Distinct, "SELECT DISTINCT"),
    (Feature::SetReturningTarget, "a set-returning function"),
];

/// What a value owes to the sample.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Exact,
    /// It is one of a block's aggregates.
    Aggregate,
    Derived,
}

/// A query level that has estimates in it.
pub struct Level {
    pub outputs: Vec<Origin>,
    /// The block that it is itself.
    pub block: Option<usize>,
    selects_by_estimates: bool,
}

#[derive(Default)]
pub struct Splitter<'q> {
    pub blocks: Vec<Block<'q>>,
    pub selects_by_estimates: bool,
    pub combines_groups: bool,
    pub fills_in_groups: bool,
    /// Why the first level that could not be estimated was left to run exactly.
    refusal: Option<Error>,
}

/// The items of one level's FROM that have estimates in them, by their numbers.
struct Inputs<'q> {
    query: Query<'q>,
    levels: Vec<(u32, Level)>,
}

impl<'q> Splitter<'q> {
    /// Turns the query into its outer query.
    pub fn split_top(&mut self, query: Query<'q>) -> Result<Level> {
        let top = self.split(query)?;
        top.ok_or_else(|| self.refusal.take().unwrap_or_else(|| cannot_estimate("a query without an aggregate")))
    }

    fn leave_exact(&mut self, reason: Error) -> Result<Option<Level>> {
        self.refusal.get_or_insert(reason);
        Ok(None)
    }

    fn split(&mut self, query: Query<'q>) -> Result<Option<Level>> {
        entry::check_stack_depth();
        if query.has(Feature::SetOperation) {
            return self.leave_exact(cannot_estimate("UNION, INTERSECT or EXCEPT"));
        }
        let mut inputs = Inputs { query, levels: Vec::new() };
        let mut block = None;
        let choice = if query.has(Feature::Aggregation) { driver::choose(query) } else { Choice::LookBelow };
        match choice {
            Choice::Refuse(construct) => return self.leave_exact(cannot_estimate(construct)),
            Choice::Sample(driver) => match self.take_block(query, driver) {
                Err(reason) => return self.leave_exact(reason),
                Ok(position) => {
                    inputs.levels.push((1, store_level(&self.blocks[position])));
                    block = Some(position);
                }
            },
            Choice::LookBelow => {
                for item in query.from().items {
                    if let Source::Subquery(subquery) = item.source {
                        inputs.levels.extend(self.split(subquery)?.map(|level| (item.number, level)));
                    }
                }
            }
        }
        let mut has_estimates = !inputs.levels.is_empty();
        for sublink in query.own_sublinks() {
            has_estimates |= self.split(sublink)?.is_some();
        }
        if has_estimates { self.level_above(&inputs, block).map(Some) } else { Ok(None) }
    }

    /// A WITH query that is used twice is sampled once.
    fn take_block(&mut self, query: Query<'q>, driver: driver::Driver) -> Result<usize> {
        let position = self.blocks.iter().position(|block| block.original.equals(query)).unwrap_or(self.blocks.len());
        let block = Block::take(query, driver, format!("groups_{position}"))?;
        if position == self.blocks.len() {
            self.blocks.push(block);
        }
        Ok(position)
    }

    fn level_above(&mut self, inputs: &Inputs<'q>, block: Option<usize>) -> Result<Level> {
        let query = inputs.query;
        let from = query.from();
        let targets = query.targets();
        refuse(query, &NOT_ABOVE_AGGREGATES)?;
        if from.items.iter().any(|item| item.is_lateral) || query.own_sublinks().iter().any(|it| it.is_correlated()) {
            return Err(cannot_estimate("LATERAL or a correlated subquery on the groups"));
        }
        let is_estimated = |expr| inputs.origin(expr) != Origin::Exact;
        let mut selects = inputs.levels.iter().any(|(_, level)| level.selects_by_estimates)
            || from.conditions.iter().any(|&condition| is_estimated(condition));
        if query.has(Feature::Aggregation) {
            inputs.check_outer_aggregates(selects)?;
        }
        selects |= query.having().is_some_and(is_estimated);
        selects |= query.has(Feature::Limit) && targets.iter().any(|it| it.is_sorted_by && is_estimated(it.expr));
        self.selects_by_estimates |= selects;
        let has_estimates = |number| inputs.levels.iter().any(|(input, _)| *input == number);
        self.fills_in_groups |= from.items.iter().any(|item| item.is_nullable && has_estimates(item.number))
            || query.own_sublinks().into_iter().any(reads_store);
        self.combines_groups |= query.has(Feature::Aggregation) || query.has(Feature::Window);
        let outputs = targets.iter().filter(|target| target.is_output).map(|target| inputs.origin(target.expr));
        Ok(Level { outputs: outputs.collect(), block, selects_by_estimates: selects })
    }
}

fn reads_store(query: Query) -> bool {
    query.levels().iter().any(|level| level.has(Feature::Store))
}

fn store_level(block: &Block) -> Level {
    let origin = |column: &StoreColumn| match column {
        StoreColumn::Aggregate(_) => Origin::Aggregate,
        StoreColumn::GroupPosition | StoreColumn::Key(_) => Origin::Exact,
    };
    Level { outputs: block.columns.iter().map(origin).collect(), block: None, selects_by_estimates: false }
}

impl<'q> Inputs<'q> {
    fn origin(&self, expr: Expr<'q>) -> Origin {
        if let Some(var) = expr.as_var() {
            return self.origin_of_column(var);
        }
        let has_estimated_window = || {
            let targets = self.query.targets();
            targets.iter().any(|target| target.is_window_key && self.origin(target.expr) != Origin::Exact)
        };
        let is_derived = expr.vars().into_iter().any(|var| self.origin_of_column(var) != Origin::Exact)
            || self.query.sublinks(expr).into_iter().any(reads_store)
            || expr.has_window_function() && has_estimated_window();
        if is_derived { Origin::Derived } else { Origin::Exact }
    }

    fn origin_of_column(&self, var: Var) -> Origin {
        let Some((_, level)) = self.levels.iter().find(|(number, _)| *number == var.relation) else {
            return Origin::Exact;
        };
        // Column 0 is the whole row.
        usize::try_from(var.column - 1).map_or(Origin::Derived, |position| level.outputs[position])
    }

    /// The errors of groups cancel in a sum or an average. In anything else they add up to a bias, which replicates do
    /// not show: the greatest of many estimates is too great, and their number lacks the groups that were missed.
    fn check_outer_aggregates(&self, selects_by_estimates: bool) -> Result<()> {
        let targets = self.query.targets();
        if selects_by_estimates {
            return Err(cannot_estimate("an aggregate over groups that are chosen by their aggregates"));
        } else if targets.iter().any(|target| target.is_grouped_by && self.origin(target.expr) != Origin::Exact) {
            return Err(cannot_estimate("GROUP BY on an aggregate"));
        }
        for call in targets.iter().map(|target| target.expr).chain(self.query.having()).flat_map(Expr::aggregates) {
            let is_linear = call.is_builtin && !call.is_distinct && ["sum", "avg"].contains(&call.name.as_str());
            if !is_linear {
                return Err(cannot_estimate(&format!("the aggregate {} over the groups of a subquery", call.name)));
            } else if call.argument.is_none_or(|argument| self.origin(argument) != Origin::Aggregate)
                || call.filter.is_some_and(|filter| self.origin(filter) != Origin::Exact)
            {
                return Err(cannot_estimate(&format!(
                    "{} over groups, of anything but one of their aggregates",
                    call.name
                )));
            }
        }
        Ok(())
    }
}
