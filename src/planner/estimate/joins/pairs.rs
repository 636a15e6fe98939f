//! Estimating an equi-join of two tables without walks: from the sketches of its keys, or from their distinct values.

use super::super::groups;
use super::super::level::QueryLevel;
use crate::pg::expr::{Expr, Var};
use crate::pg::hash::Fingerprinter;
use crate::pg::planner::{Clause, Rel};
use crate::read::family;
use livesample_core::cardinality::Cardinality;

/// From Fast-AGMS sketches, for a join on one column of each table. Those are of whole tables, so a filter can only be
/// taken to be independent of the key; the second result says whether there is one.
pub fn by_sketches<'p>(level: &QueryLevel<'p>, clauses: &[Clause<'p>]) -> Option<(Cardinality, bool)> {
    let [clause] = clauses else { return None };
    let (left, right) = clause.expr().as_equal_columns()?;
    let side = |var: Var| {
        let rel = level.root.rel(var.relation)?;
        let base = level.base_rel(rel).ok().filter(|base| base.scale() == 1.0 && base.check_whole().is_ok())?;
        base.check_column(var).ok().filter(|_| base.scans.iter().all(|scan| !scan.has_policy))?;
        let columns: Vec<_> = base
            .scans
            .iter()
            .map(|scan| Some((scan.member.relation.as_ref()?, scan.member.column(var)?)))
            .collect::<Option<_>>()?;
        let sketch = family::sketch(columns.iter().copied())?;
        let kind = columns[0].0.attribute(columns[0].1)?.kind;
        let passing = level.rows(rel) / level.root.tuples(rel).max(1.0);
        Some((sketch, Fingerprinter::new(kind), passing.min(1.0)))
    };
    let (left, left_hash, left_share) = side(left)?;
    let (right, _, right_share) = side(right).filter(|(_, hash, _)| left_hash.agrees_with(hash))?;
    let (rows, error) = left.join_size(&right);
    let share = left_share * right_share;
    Some((Cardinality::of_weights(rows.max(0.0), error * error, error / 2.0).scaled(share), share < 1.0))
}

/// PostgreSQL's formula for an equi-join, but with the distinct values of all key columns together. A side whose keys are
/// not known counts as having none twice, which gives the fewest rows.
pub fn by_joint_keys<'p>(level: &QueryLevel<'p>, sides: [Rel<'p>; 2], clauses: &[Clause<'p>]) -> Option<f64> {
    if clauses.len() < 2 {
        return None;
    }
    let operands = |clause: &Clause<'p>| Some(level.evaluable(clause.expr()).ok()?.as_hashable()?.map(|it| it.0));
    let equalities: Vec<[Expr; 2]> = clauses.iter().map(operands).collect::<Option<_>>()?;
    let mut rows = 1.0;
    let mut distinct = 1.0f64;
    for side in sides {
        let is_own = |operand: &Expr| operand.vars().iter().all(|var| var.relation == side.number());
        let keys: Vec<Expr> = equalities.iter().map(|both| both.iter().copied().find(is_own)).collect::<Option<_>>()?;
        let counted = level.base_rel(side).and_then(|base| groups::profile(level, &base, &keys, groups::Among::All));
        distinct = distinct.max(match counted {
            Ok((profile, population)) if profile.rows > 0 => profile.estimate(population),
            _ if level.root.is_table(side) => return None,
            _ => level.root.tuples(side),
        });
        rows *= level.rows(side);
    }
    Some(rows / distinct)
}
