//! GROUP BY and DISTINCT.

use super::fields::set;
use super::{Rel, Root};
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::version;
use pgrx::pg_sys::{self, NodeTag, UpperRelationKind};
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Grouping {
    GroupBy,
    Distinct,
}

impl Grouping {
    pub(super) fn of_stage(stage: UpperRelationKind::Type) -> Option<Grouping> {
        match stage {
            UpperRelationKind::UPPERREL_GROUP_AGG => Some(Grouping::GroupBy),
            UpperRelationKind::UPPERREL_DISTINCT => Some(Grouping::Distinct),
            _ => None,
        }
    }
}

impl<'p> Root<'p> {
    /// The grouping that a relation is the result of. A UNION's counts as DISTINCT.
    pub fn grouping_of(self, rel: Rel) -> Option<Grouping> {
        use UpperRelationKind::{UPPERREL_DISTINCT, UPPERREL_GROUP_AGG};
        // SAFETY: these are lists of relations.
        let has =
            |stage: &u32| unsafe { list::pointers(self.data().upper_rels[*stage as usize]) }.any(|it| it == rel.0);
        match self.is_set_operation() {
            true => self.union().filter(|union| union.is_distinct).map(|_| Grouping::Distinct),
            false => Grouping::of_stage([UPPERREL_GROUP_AGG, UPPERREL_DISTINCT].into_iter().find(has)?)
                .filter(|&grouping| self.has_grouping(grouping)),
        }
    }

    /// Whether the query asks for it, as opposed to aggregating all rows into one.
    pub fn has_grouping(self, grouping: Grouping) -> bool {
        match grouping {
            Grouping::GroupBy => !self.query().groupClause.is_null(),
            Grouping::Distinct => !self.query().distinctClause.is_null(),
        }
    }

    /// Whether it has GROUP BY or DISTINCT.
    pub fn is_grouped(self) -> bool {
        self.has_grouping(Grouping::GroupBy) || self.has_grouping(Grouping::Distinct)
    }

    /// The last grouping that the planner has begun on. It makes the relation for one just before it counts the groups.
    pub fn grouping_begun(self) -> Option<Grouping> {
        let begun = |kind: UpperRelationKind::Type| !self.data().upper_rels[kind as usize].is_null();
        if begun(UpperRelationKind::UPPERREL_DISTINCT) || begun(UpperRelationKind::UPPERREL_PARTIAL_DISTINCT) {
            Some(Grouping::Distinct)
        } else {
            begun(UpperRelationKind::UPPERREL_GROUP_AGG).then_some(Grouping::GroupBy)
        }
    }

    /// What the rows of the FROM clause are grouped by. `None` for grouping sets, and for DISTINCT on other rows than those.
    pub fn grouped_by(self, grouping: Grouping) -> Option<Vec<Expr<'p>>> {
        let query = self.query();
        let aggregated = self.aggregates() || query.hasWindowFuncs || !query.groupClause.is_null();
        let (group_by, distinct) = version::grouping_clauses(&self.data());
        let clause = match grouping {
            Grouping::GroupBy => group_by,
            Grouping::Distinct if aggregated => return None,
            Grouping::Distinct => distinct,
        };
        if clause.is_null() || !query.groupingSets.is_null() || query.hasTargetSRFs {
            return None;
        }
        // SAFETY: the clause refers to this target list, and the result is a list of expressions.
        Some(
            unsafe { list::pointers(pg_sys::get_sortgrouplist_exprs(clause, query.targetList)) }
                .map(Expr::new)
                .collect(),
        )
    }

    /// The server's own estimate.
    pub fn count_groups(self, exprs: &[Expr<'p>], rows: f64) -> f64 {
        // SAFETY: the expressions are of this level.
        unsafe {
            pg_sys::estimate_num_groups(self.0, list::of(exprs.iter().map(|expr| expr.0)), rows, null_mut(), null_mut())
        }
    }
}

impl Rel<'_> {
    /// Scales a grouping's paths, for the sake of what is planned above them.
    pub fn scale_groups(self, factor: f64) {
        let scaled = |rows: f64| (rows * factor).round().max(1.0);
        for path in self.paths() {
            set!(path, rows = scaled(path.data().rows));
            // SAFETY: the path is cast by its tag.
            if let Some(aggregate) = unsafe { downcast::<pg_sys::AggPath, _>(path.0, NodeTag::T_AggPath) } {
                aggregate.numGroups = scaled(aggregate.numGroups);
            }
        }
    }

    /// The rows of its first path, which for a stage above the joins is the only place that they are kept.
    pub fn path_rows(self) -> Option<f64> {
        self.paths().next().map(|path| path.data().rows)
    }
}
