//! Finding a query's blocks, and following their estimates up to its select list.

use super::block::Block;
use super::driver::{self, Choice};
use super::inputs::{Inputs, Level, Origin};
use super::reliance::Reliance;
use super::{cannot_estimate, refuse};
use crate::error::{Error, Result};
use crate::pg::entry;
use crate::pg::tree::{Feature, Query, Source};

/// What would leave no telling which row of a replicate is which row of the result.
pub const NOT_ABOVE_AGGREGATES: [(Feature, &str); 3] = [
    (Feature::GroupingSets, "GROUPING SETS, ROLLUP or CUBE"),
    (Feature::Distinct, "SELECT DISTINCT"),
    (Feature::SetReturningTarget, "a set-returning function"),
];

#[derive(Default)]
pub struct Splitter<'q> {
    pub blocks: Vec<Block<'q>>,
    pub reliance: Reliance,
    /// Why the first level that could not be estimated was left to run exactly.
    refusal: Option<Error>,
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
                    inputs.levels.push((1, Level::of_store(&self.blocks[position])));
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
        let is_partial = selects || inputs.levels.iter().any(|(_, level)| level.is_partial);
        self.reliance.note(inputs, selects, is_partial);
        let outputs = targets.iter().filter(|target| target.is_output);
        Ok(Level {
            outputs: outputs.clone().map(|target| inputs.origin(target.expr)).collect(),
            totals: outputs.map(|target| inputs.is_total(target.expr)).collect(),
            block,
            selects_by_estimates: selects,
            is_partial: is_partial && (!query.has(Feature::Aggregation) || !query.group_keys().is_empty()),
        })
    }
}
