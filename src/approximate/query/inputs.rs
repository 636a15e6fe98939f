//! What each value of a query level owes to the sample.

use super::block::{Block, StoreColumn};
use super::cannot_estimate;
use crate::error::Result;
use crate::pg::entry;
use crate::pg::expr::{Expr, Var};
use crate::pg::tree::{Call, Feature, Query};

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
    /// Which of them are [totals](Inputs::is_total).
    pub totals: Vec<bool>,
    /// The block that it is itself.
    pub block: Option<usize>,
    pub selects_by_estimates: bool,
    /// Whether it may lack rows: groups that the sample has missed, or that their estimates have kept out.
    pub is_partial: bool,
}

impl Level {
    pub fn of_store(block: &Block) -> Level {
        let aggregates = block.columns.iter().map(|column| match *column {
            StoreColumn::Aggregate(position) => Some(&block.aggregates[position]),
            StoreColumn::GroupPosition | StoreColumn::Key(_) => None,
        });
        Level {
            outputs: aggregates
                .clone()
                .map(|it| if it.is_some() { Origin::Aggregate } else { Origin::Exact })
                .collect(),
            totals: aggregates.map(|aggregate| aggregate.is_some_and(|aggregate| aggregate.is_total())).collect(),
            block: None,
            selects_by_estimates: false,
            is_partial: !block.keys.is_empty(),
        }
    }
}

/// The items of one level's FROM that have estimates in them, by their numbers.
pub struct Inputs<'q> {
    pub query: Query<'q>,
    pub levels: Vec<(u32, Level)>,
}

pub fn reads_store(query: Query) -> bool {
    query.levels().iter().any(|level| level.has(Feature::Store))
}

impl<'q> Inputs<'q> {
    pub fn origin(&self, expr: Expr<'q>) -> Origin {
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

    /// Whether it is near 0 for a group of few rows, as a count or a sum is.
    pub fn is_total(&self, expr: Expr<'q>) -> bool {
        entry::check_stack_depth();
        if let Some(var) = expr.as_var() {
            let level = self.levels.iter().find(|(number, _)| *number == var.relation);
            return level.is_some_and(|(_, level)| var.column > 0 && level.totals[var.column as usize - 1]);
        } else if let Some(call) = expr.as_aggregate() {
            return call.name == "sum" && call.argument.is_some_and(|argument| self.is_total(argument));
        }
        let Some(Call { name, arguments }) = expr.as_call() else { return false };
        let is_scaled = |total, factor| self.is_total(total) && self.origin(factor) == Origin::Exact;
        match (name.as_str(), &arguments[..]) {
            ("cast" | "round" | "coalesce", &[first, ..]) => self.is_total(first),
            ("*", &[left, right]) => is_scaled(left, right) || is_scaled(right, left),
            ("/", &[left, right]) => is_scaled(left, right),
            ("+" | "-", _) => arguments.iter().all(|&argument| self.is_total(argument)),
            _ => false,
        }
    }

    /// The errors of groups cancel in a sum or an average. In anything else they add up to a bias, which replicates do
    /// not show: the greatest of many estimates is too great, and their number lacks the groups that were missed.
    pub fn check_outer_aggregates(&self, selects_by_estimates: bool) -> Result<()> {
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
