//! Estimating an equi-join of two tables from the Fast-AGMS sketches of its keys.

use super::level::Level;
use crate::pg::hash::Fingerprinter;
use crate::pg::planner::Join;

/// A join's rows, and their standard error.
#[derive(Clone, Copy)]
pub struct Sketched {
    pub rows: f64,
    pub error: f64,
    /// Sketches are of whole tables, so filters can only be taken to be independent of the keys.
    pub is_filtered: bool,
}

impl Level {
    /// For an inner join of two tables on one column of each.
    pub fn join_by_sketches(&self, join: &Join) -> Option<Sketched> {
        let [clause] = join.clauses().0[..] else { return None };
        let (left, right) = clause.expr().as_equal_columns()?;
        let side = |var: crate::pg::expr::Var| {
            let rel = self.root.rel(var.relation)?;
            let (subject, is_filtered) = (self.subject(rel).ok()?, rel.filter().next().is_some());
            let (sketch, kind, rows) = subject.sketch(var.column).filter(|_| self.root.may_read(rel, [var.column]))?;
            Some((sketch, Fingerprinter::new(kind), if is_filtered { subject.rows() / rows.max(1.0) } else { 1.0 }))
        };
        let (left, right) = (side(left)?, side(right)?);
        left.1.agrees_with(&right.1).then_some(())?;
        let ((rows, error), share) = (left.0.join_size(&right.0), left.2 * right.2);
        Some(Sketched { rows: rows * share, error: error * share, is_filtered: share < 1.0 })
    }
}
