//! The statistics of a subquery's column, from those of the columns that it comes from. A sample of a few hundred of its
//! rows could not tell n_distinct.

use super::super::tables::Tables;
use crate::pg::entry;
use crate::pg::planner::statistics::Statistics;
use crate::pg::planner::{Grouping, Origin, Rel, Root};
use crate::pg::relation::Attno;
use livesample_core::distinct::distinct_in_subset;
use livesample_core::tuning::planner::MAX_TRACED_COLUMNS;
use std::cell::Cell;
use std::rc::Rc;

/// `None` where PostgreSQL looks into the subquery by itself, and so gets all of the table's statistics.
pub fn statistics<'p>(tables: &Tables, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Rc<Statistics>> {
    let is_plain = |below: Root| !below.is_set_operation() && !below.is_grouped();
    if root.is_subquery(rel) && matches!(root.origin(rel), Some(Origin::Query(below)) if is_plain(below)) {
        return None;
    }
    Statistics::claiming(distinct(&Trace { tables, steps: Cell::new(0) }, root, rel, column)?.round().max(1.0))
        .map(Rc::new)
}

struct Trace<'a> {
    tables: &'a Tables,
    /// The columns that have been visited.
    steps: Cell<usize>,
}

/// Before the relation's filter.
fn distinct<'p>(trace: &Trace, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<f64> {
    if trace.steps.replace(trace.steps.get() + 1) >= MAX_TRACED_COLUMNS {
        return None;
    }
    entry::check_stack_depth();
    if root.is_table(rel) {
        return super::of(trace.tables, root, rel, column)?.distinct(root.tuples(rel));
    } else if root.has_members(rel) {
        let of_member = |member: Rel<'p>| {
            let own = *root.columns_of(member, rel)?.get(usize::try_from(column - 1).ok()?)?;
            passing(trace, root, member, own)
        };
        return root.members(rel).into_iter().map(of_member).sum();
    }
    let Origin::Query(below) = root.origin(rel)? else { return None };
    Some(of_result(trace, below, column)?.min(rel.tuples()))
}

/// After it.
fn passing<'p>(trace: &Trace, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<f64> {
    Some(distinct_in_subset(distinct(trace, root, rel, column)?, rel.rows(), root.tuples(rel)))
}

fn of_result(trace: &Trace, root: Root, column: Attno) -> Option<f64> {
    if root.is_set_operation() {
        let union = root.union().filter(|union| !union.is_recursive)?;
        return union.arms.into_iter().map(|arm| of_result(trace, arm, column)).sum();
    }
    let target = root.target(column)?;
    let keys = root.grouped_by(Grouping::GroupBy).or_else(|| root.grouped_by(Grouping::Distinct));
    if target.as_constant().is_some() {
        return Some(1.0);
    } else if matches!(keys.as_deref(), Some([only]) if only.is_same(target)) {
        return root.final_rows();
    }
    let var = target.as_var()?;
    passing(trace, root, root.rel(var.relation)?, var.column)
}
