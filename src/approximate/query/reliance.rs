//! What the outer query relies on beyond the values of the estimates, such as having met every group.

use super::inputs::{Inputs, Origin, reads_store};
use crate::pg::expr::Expr;
use crate::pg::number::{Numbers, Scalar};
use crate::pg::tree::{Call, Feature, WindowCall};

/// A source of error that no interval can bound.
#[derive(Clone, Copy)]
pub enum Doubt {
    /// A group of one row would count for as much as any other.
    MissedGroups,
    /// An `interval` is estimated by its length, and not by its months, days and hours.
    IntervalFields,
    /// One row of the sampled table may be joined to much of another.
    HeavyKey,
}

#[derive(Default)]
pub struct Reliance {
    /// Whether estimates decide which rows there are, as in HAVING.
    pub selects_by_estimates: bool,
    /// Whether a window or an outer aggregate reads several groups, so that a rough one would matter to others.
    pub combines_groups: bool,
    /// Whether one of those adds up their totals.
    pub sums_groups: bool,
    /// Whether an outer join or a subquery gives NULL for a missing group, which may only be missing from the sample.
    pub fills_in_groups: bool,
    /// Whether groups are ranked or cut with the largest totals first. One that was missed comes last, unless some are negative.
    pub ranks_totals: bool,
    /// Whether a LIMIT takes groups in any other order.
    pub cuts_groups: bool,
    pub doubt: Option<Doubt>,
}

impl Reliance {
    /// Adds that of one level. `is_partial` tells whether the rows that it works on may not be all that there are.
    pub fn note(&mut self, inputs: &Inputs, selects_by_estimates: bool, is_partial: bool) {
        let (query, from) = (inputs.query, inputs.query.from());
        let has_estimates = |number| inputs.levels.iter().any(|(input, _)| *input == number);
        self.selects_by_estimates |= selects_by_estimates;
        self.fills_in_groups |= from.items.iter().any(|item| item.is_nullable && has_estimates(item.number))
            || query.own_sublinks().into_iter().any(reads_store);
        self.combines_groups |= query.has(Feature::Aggregation) || query.has(Feature::Window);

        let exprs = query.targets().into_iter().map(|target| target.expr).chain(query.having()).chain(from.conditions);
        let exprs: Vec<Expr> = exprs.collect();
        if exprs.iter().any(|expr| expr.has_call(|node, call| reads_fields(inputs, node, &call))) {
            self.doubt = Some(Doubt::IntervalFields);
        }
        if is_partial {
            self.note_groups(inputs, &exprs);
        }
    }

    /// Only to a sum of totals does a small group add little.
    fn note_groups<'q>(&mut self, inputs: &Inputs<'q>, exprs: &[Expr<'q>]) {
        let is_total = |expr: Option<Expr<'q>>| expr.is_some_and(|expr| inputs.is_total(expr));
        let mut is_bounded =
            exprs.iter().flat_map(|it| it.aggregates()).all(|it| it.name == "sum" && is_total(it.argument));
        for WindowCall { call, counts_neighbours, descending_key } in inputs.query.window_calls() {
            let is_rank =
                ["rank", "dense_rank", "row_number"].contains(&call.name.as_str()) && is_total(descending_key);
            self.ranks_totals |= is_rank;
            self.sums_groups |= !is_rank;
            is_bounded &=
                is_rank || call.name == "sum" && is_total(call.arguments.first().copied()) && !counts_neighbours;
        }
        self.sums_groups |= inputs.query.has(Feature::Aggregation);
        if !is_bounded {
            self.doubt = Some(Doubt::MissedGroups);
        }
        if inputs.query.has(Feature::Limit) {
            let is_rank = is_total(inputs.query.descending_key());
            self.ranks_totals |= is_rank;
            self.cuts_groups |= !is_rank;
        }
    }
}

/// Whether a call could tell two estimated intervals of the same length apart, as `extract(hour ...)` does a day and 24 hours.
fn reads_fields<'q>(inputs: &Inputs<'q>, node: Expr<'q>, Call { name, arguments }: &Call<'q>) -> bool {
    let is_interval = |expr: Expr| Numbers::of(expr.kind()).is_some_and(|numbers| numbers.scalar == Scalar::Interval);
    let goes_by_length = || match name.as_str() {
        "coalesce" | "<" | "<=" | "=" | "<>" | ">=" | ">" => true,
        "+" | "-" | "*" | "/" => is_interval(node),
        "extract" | "date_part" => arguments[0].as_text().is_some_and(|field| field.eq_ignore_ascii_case("epoch")),
        _ => false,
    };
    arguments.iter().any(|&it| is_interval(it) && inputs.origin(it) != Origin::Exact) && !goes_by_length()
}
