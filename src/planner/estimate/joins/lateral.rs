//! The step of a walk into a LATERAL subquery: its matches for the walk's rows, as many as its LIMIT lets through.

use super::super::evidence::{Declined, Shared};
use super::super::level::QueryLevel;
use super::correlated::Inner;
use crate::pg::expr::{Expr, Var};
use crate::pg::planner::{Clause, JoinKind, Rel};
use crate::pg::program::Program;
use crate::pg::value::OwnedValue;
use crate::walk::{JoinSample, Member, Walk};
use livesample_core::random;
use livesample_core::tuning::planner::{CORRELATED_MATCHES, MAX_WALKS};
use std::rc::Rc;

pub struct Lateral<'p> {
    inner: Inner<'p>,
    limit: f64,
    /// Its columns by position, or `None` for one that is not known.
    targets: Vec<Option<Expr<'p>>>,
}

impl<'p> Lateral<'p> {
    fn new(level: &QueryLevel<'p>, rel: Rel<'p>) -> Result<Self, Declined> {
        let query = level.root.lateral(rel).filter(|_| !level.tables.screen.is_behind_barrier(level.root));
        let query = query.ok_or(Declined::Lateral)?;
        let limit = query.root.limit().filter(|&limit| limit > 0.0).ok_or(Declined::Lateral)?;
        let inner = Inner::new(level, &query, &|argument| level.evaluable_in_join(argument))?;
        // The matches are taken in any order, so the first by some column would have other values in it.
        let sorted: Vec<Var> = query.root.sort_keys().into_iter().flat_map(Expr::vars).collect();
        let is_biased = |target: &Expr| limit.is_finite() && target.vars().iter().any(|var| sorted.contains(var));
        let target = |column| query.root.target(column).filter(|target| !is_biased(target));
        let targets = level.spending_on(&inner.level, |below| {
            query.root.columns().map(|column| below.evaluable_in_join(target(column)?).ok()).collect()
        });
        Ok(Lateral { inner, limit, targets })
    }

    pub fn check_column(&self, var: Var) -> Result<(), Declined> {
        let target = usize::try_from(var.column - 1).ok().and_then(|at| *self.targets.get(at)?);
        target.map(drop).ok_or(Declined::NotEvaluable)
    }
}

impl<'p> QueryLevel<'p> {
    pub fn lateral(&self, rel: Rel<'p>) -> Shared<Lateral<'p>> {
        let known = self.joins.laterals.borrow().get(&rel.number()).cloned();
        known.unwrap_or_else(|| {
            let lateral = Lateral::new(self, rel).map(Rc::new);
            self.joins.laterals.borrow_mut().insert(rel.number(), lateral.clone());
            lateral
        })
    }

    /// `clauses` are those of the join.
    pub(super) fn step_into_lateral(
        &self,
        from: &JoinSample,
        rel: Rel<'p>,
        kind: JoinKind,
        clauses: &[Clause<'p>],
        size: usize,
    ) -> Result<JoinSample, Declined> {
        if self.budget.left() == 0.0 {
            return Err(Declined::OutOfBudget);
        }
        let lateral = self.lateral(rel)?;
        let mut on = Vec::new();
        let mut after = Vec::new();
        for clause in clauses {
            let list = if kind == JoinKind::Left && clause.is_pushed_down() { &mut after } else { &mut on };
            list.push(self.evaluable_in_join(clause.expr())?);
        }
        let mut rest = Vec::new();
        for clause in rel.filter() {
            self.evaluable_in_join(clause.expr()).map_or_else(|_| rest.push(clause), |expr| on.push(expr));
        }
        if kind != JoinKind::Inner && (kind != JoinKind::Left || !rest.is_empty()) {
            return Err(Declined::Lateral);
        }
        // PostgreSQL leaves each outer row one match at least, which is the safe side for a clause that is not evaluated.
        let factor = self.root.selectivity(rest).max(1.0 / rel.tuples().max(1.0));

        let from = from.thinned(size.min(MAX_WALKS / CORRELATED_MATCHES), &mut random::seeded(size as u64));
        let before = self.budget.spent();
        let matched = lateral.inner.matches(self, from.walks(), JoinKind::Inner)?;
        if kind == JoinKind::Left && !lateral.inner.level.finds_all_matches() {
            return Err(Declined::NoIndex);
        }
        let member = Rc::new(Member::computed(rel.number()));
        let mut is_random = !matched.is_whole || factor != 1.0;
        let successors: Vec<Vec<Walk>> = self.sandbox(|| {
            let [mut on, mut after] = [&on, &after].map(|clauses| Program::qual(clauses));
            let mut targets: Vec<_> = lateral.targets.iter().map(|target| target.map(Program::new)).collect();
            let mut places = 0..;
            let mut successors = |(walk, matches): (&Walk, &Vec<Walk>)| {
                let count: f64 = matches.iter().map(|it| it.weight).sum();
                is_random |= count > lateral.limit;
                let mut next = Vec::new();
                for (found, place) in matches.iter().zip(&mut places) {
                    let values = targets.iter_mut().map(|target| match target {
                        Some(program) => program.run(|var| found.value(var)).copy(),
                        None => OwnedValue::NULL,
                    });
                    let share = found.weight * factor * (lateral.limit / count).min(1.0);
                    next.push(walk.then(member.computed_row(place, values.collect()), share));
                }
                next.retain(|next| on.run(|var| next.value(var)).is_true());
                if next.is_empty() && kind == JoinKind::Left {
                    next.push(walk.clone());
                }
                next.retain(|next| after.run(|var| next.value(var)).is_true());
                next
            };
            from.walks().zip(&matched.walks).map(&mut successors).collect()
        })?;
        let mut joined = from.followed_by(successors, is_random, lateral.limit);
        joined.work = self.budget.spent() - before;
        Ok(joined)
    }
}
