//! The share of a table's rows that pass its clauses with EXISTS or IN, where those could not become joins.

use super::super::evidence::{Declined, Evidence, Source};
use super::super::joins::Inner;
use super::super::level::QueryLevel;
use super::Scan;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Clause, JoinKind};
use crate::pg::program::Program;
use crate::pg::value::OwnedValue;
use crate::read::rank;
use crate::walk::{Walk, relations};
use livesample_core::cardinality::Cardinality;
use livesample_core::tuning::planner::{FEW_HITS, FIRST_WALKS, MAX_WALKS, SUB_PLAN_ROW, WALK_GROWTH};

/// What some clauses with sub-plans let through of the rows that pass the others.
pub struct Tested {
    pub cardinality: Cardinality,
    pub evidence: Evidence,
}

/// One EXISTS or IN.
struct Test<'p> {
    inner: Inner<'p>,
    /// Whether it is NULL for a NULL argument, as IN is.
    is_strict: bool,
}

impl<'p> Scan<'p> {
    /// Tests sampled rows against those of the clauses that have such sub-plans, and takes them out of the list.
    pub(super) fn test_sub_plans(&self, level: &QueryLevel<'p>, clauses: &mut Vec<Clause<'p>>) -> Option<Tested> {
        let mut tests = Vec::new();
        let mut exprs = Vec::new();
        let mut others = clauses.clone();
        others.retain(|&clause| self.prepare(level, clause, &mut tests).map(|expr| exprs.push(expr)).is_err());
        if exprs.is_empty() {
            return None;
        }
        let finding = self.finding(level).ok()?;
        let mut starts = finding.hits();
        starts.sort_by(|left, right| rank::second(left.tid).total_cmp(&rank::second(right.tid)));
        let affordable = (level.left_for_scan() / (SUB_PLAN_ROW * tests.len() as f64)) as usize;
        starts.truncate(affordable.clamp(FIRST_WALKS, MAX_WALKS));

        let mut hits = 0;
        let mut examined = 0;
        while examined < starts.len() && hits < 2 * FEW_HITS && level.budget.left() > 0.0 {
            let batch = &starts[examined..starts.len().min(FIRST_WALKS + examined * WALK_GROWTH)];
            let rows = level.sandbox(|| self.rows(level, batch.iter().copied())).ok()?;
            let rows: Vec<Walk> = rows.into_iter().flatten().map(|row| Walk::start(row, 1.0)).collect();
            hits += count_passing(level, &rows, &tests, &exprs).ok()?;
            examined += batch.len();
        }
        if examined == 0 {
            return None;
        }
        *clauses = others;
        let all = finding.cardinality;
        let passing = Cardinality::of_sample(hits as f64, examined as f64, all.rows.max(examined as f64));
        let mut cardinality = passing.blurred(all.relative_error().min(1.0));
        if !all.is_exact() {
            cardinality.high = cardinality.high.max(all.high / (examined + 1) as f64);
        }
        Some(Tested { cardinality, evidence: self.counted(Source::Walks, hits, examined) })
    }

    /// The clause in the form for evaluating it, with a column in the place of each sub-plan that it adds to `tests`.
    fn prepare(
        &self,
        level: &QueryLevel<'p>,
        clause: Clause<'p>,
        tests: &mut Vec<Test<'p>>,
    ) -> Result<Expr<'p>, Declined> {
        let mut queries = Vec::new();
        let expr = level.root.with_sub_plans(clause.expr(), relations::SUB_PLANS, &mut queries);
        if queries.is_empty() {
            return Err(Declined::NotEvaluable);
        }
        let prepare = |expr: Expr<'p>| {
            let expr = level.evaluable(expr)?;
            let is_known = |var: &Var| var.relation == relations::SUB_PLANS || self.has_var(*var);
            if expr.vars().iter().all(is_known) { Ok(expr) } else { Err(Declined::NotEvaluable) }
        };
        let known = tests.len() as i16;
        let expr = prepare(expr)?.map_vars(|var| match var.relation {
            relations::SUB_PLANS => Var { column: var.column + known, ..var },
            _ => var,
        });
        let mut own = Vec::new();
        for query in queries {
            query.root.limit().filter(|limit| limit.is_infinite()).ok_or(Declined::NotEvaluable)?;
            own.push(Test { inner: Inner::new(level, &query, &prepare)?, is_strict: query.test.is_some() });
        }
        tests.extend(own);
        Ok(expr)
    }
}

fn count_passing<'p>(
    level: &QueryLevel<'p>,
    rows: &[Walk],
    tests: &[Test<'p>],
    exprs: &[Expr<'p>],
) -> Result<usize, Declined> {
    let mut results: Vec<Vec<OwnedValue>> = Vec::new();
    for test in tests {
        let matched = test.inner.matches(level, rows.iter(), JoinKind::Semi)?;
        if !test.inner.level.finds_all_matches() {
            return Err(Declined::NoIndex);
        }
        let result = |(walks, &has_null): (&Vec<Walk>, &bool)| match walks.is_empty() {
            true if has_null && test.is_strict => OwnedValue::NULL,
            is_empty => OwnedValue::boolean(!is_empty),
        };
        results.push(matched.walks.iter().zip(&matched.has_null).map(result).collect());
    }
    level.sandbox(|| {
        let mut filter = Program::qual(exprs);
        let mut passes = |&(at, row): &(usize, &Walk)| {
            let value = |var: Var| match var.relation {
                relations::SUB_PLANS => results[var.column as usize - 1][at].get(),
                _ => row.value(var),
            };
            filter.run(value).is_true()
        };
        rows.iter().enumerate().filter(&mut passes).count()
    })
}
