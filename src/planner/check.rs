//! Checking PostgreSQL's plan against the samples, planning again if that refutes it, and choosing between the two.

use super::describe::Description;
use super::estimate::{Declined, Estimator, Tables, user_functions};
use super::examine::{self, Part};
use super::generic;
use super::note::{self, Line, Plans};
use super::replan::{Corrections, replan};
use crate::pg::planner::{Level, Planned, Rel, Statement, sandbox};
use livesample_core::plan::{Assumptions, Choice, Costs, Promise, Risk, choose};
use livesample_core::policy::record::Forecast;
use livesample_core::tuning::planner::{
    JOIN_PAIR, MIN_WORK_PER_PLANNING, PLANNED_INDEX, PLANNED_LEVEL, PLANNED_RELATION, PLANNED_VALUE,
};
use std::rc::Rc;
use std::time::Duration;

/// PostgreSQL's own plan for a statement.
pub struct Stock<'p> {
    /// A copy from before it was planned.
    pub statement: Statement<'p>,
    pub planned: Planned<'p>,
    pub described: Description<'p>,
    pub tables: Rc<Tables>,
}

/// What a check came to.
#[derive(Default)]
pub struct Checked<'p> {
    /// Another plan that has been chosen. It is not made if it is known to be vetoed.
    pub other: Option<(Option<Planned<'p>>, Rc<Recipe>)>,
    pub forecast: Option<Forecast>,
    /// What it took to make that plan again, if an earlier check had chosen it.
    pub replanning: Duration,
    /// Whether the plan is right only for some values of the parameters, or for the present value of a setting.
    pub depends_on_value: bool,
    pub depends_on_setting: bool,
    /// Whether an estimate rests on a setting, or on any stable function.
    pub reads_setting: bool,
    pub is_mutable: bool,
}

/// Another plan than PostgreSQL's, in a form that outlasts the statement.
pub struct Recipe {
    corrections: Corrections,
    pub shape: u64,
    pub workers: u8,
    /// `None` if it takes the same steps as PostgreSQL's, and only does without JIT.
    pub promise: Option<Promise>,
    pub lines: Vec<Line>,
}

impl<'p> Stock<'p> {
    /// Leaves what it finds in the description. An error, which PostgreSQL's own planning did not raise, leaves nothing.
    pub fn check(&mut self, risk: Risk, loss: f64) -> Result<Checked<'p>, Declined> {
        let levels = &self.planned.levels;
        // Opening a session's own temporary table may draw its sample, which no rollback must undo.
        levels.iter().for_each(|Level { root, .. }| root.rels().for_each(|rel| _ = self.tables.find(*root, rel)));
        let mut described = self.described.clone();
        let checked = sandbox::attempt(user_functions(), || {
            let estimator = Estimator::new(self.tables.clone());
            let parts = examine::parts(&estimator, levels, &described);
            let is_refuted = examine::examine(&parts, &mut described, risk, loss);
            let depends_on_value = generic::depends_on_value(&parts, &described);
            let likely = Costs::of(&described.plan, Assumptions::LIKELY).total();
            let is_long = likely.max(loss) >= MIN_WORK_PER_PLANNING * self.planning();
            let other = (is_refuted && is_long).then(|| self.find_better(&estimator, &parts, &mut described)).flatten();
            let reads_setting = estimator.reads_setting.get();
            let work = other.as_ref().and_then(|(_, recipe)| recipe.promise).map_or(likely, |promise| promise.changed);
            Checked {
                forecast: Some(Forecast { work: work as f32, budget: self.tables.budget.granted() as f32 }),
                other: other.map(|(planned, recipe)| (Some(planned), recipe)),
                replanning: Duration::ZERO,
                depends_on_value,
                // A short plan that the samples bear out would lose more by being made for each run.
                depends_on_setting: reads_setting && (is_refuted || is_long),
                reads_setting,
                is_mutable: estimator.is_mutable.get(),
            }
        })?;
        self.described = described;
        Ok(checked)
    }

    /// The work of one pass of the planner.
    fn planning(&self) -> f64 {
        let of_rel = |rel: Rel| {
            let values: usize = rel.filter().filter_map(|clause| clause.expr().list_length()).sum();
            PLANNED_RELATION + PLANNED_INDEX * rel.index_count() as f64 + PLANNED_VALUE * values as f64
        };
        let of_level = |Level { root, pairs, .. }: &Level| {
            PLANNED_LEVEL + root.rels().map(of_rel).sum::<f64>() + JOIN_PAIR * *pairs as f64
        };
        self.planned.levels.iter().map(of_level).sum()
    }

    fn find_better(
        &self,
        estimator: &Rc<Estimator<'p>>,
        parts: &[Part<'p>],
        stock: &mut Description<'p>,
    ) -> Option<(Planned<'p>, Rc<Recipe>)> {
        let levels = &self.planned.levels;
        let corrections = Corrections::default();
        // The other half is for checking the plan that comes out.
        let (planned, spares_jit) =
            self.tables.budget.with_share(0.5, || self.plan_again(&corrections, Some(estimator)))?;
        let mut other = Description::of(&planned, &self.tables)?;
        for part in examine::parts(estimator, levels, &other) {
            part.examine_changed(&mut other);
        }
        parts.iter().for_each(|part| part.apply(stock));
        let promise = match choose(&stock.plan, &other.plan, self.planning()) {
            Choice::Same if spares_jit => None,
            Choice::Same | Choice::Stock => return None,
            Choice::Changed(promise) => Some(promise),
        };
        let rows = other.plan.rows(Assumptions::PROMISED);
        let lines = note::lines(Plans { stock, levels, chosen: &other }, &rows, &self.tables, Declined::OutOfBudget);
        Some((
            planned,
            Rc::new(Recipe { corrections, shape: other.plan.shape(), workers: other.workers, promise, lines }),
        ))
    }

    /// Also tells whether the new plan does without JIT that PostgreSQL's has. `None` if it would call a user's function again.
    fn plan_again(
        &self,
        corrections: &Corrections,
        estimator: Option<&Rc<Estimator<'p>>>,
    ) -> Option<(Planned<'p>, bool)> {
        let plan = || replan(&self.statement, &self.planned.levels, corrections, estimator);
        let mut planned = sandbox::attempt(user_functions(), plan).ok()?;
        // A raised estimate is too uncertain to pay for JIT with.
        let spares_jit = planned.plan.limit_jit(&self.planned.plan);
        Some((planned, spares_jit))
    }

    /// `None` unless the plan comes out as it did when it was chosen.
    pub fn follow(&self, recipe: &Recipe) -> Option<Planned<'p>> {
        let (planned, _) = self.plan_again(&recipe.corrections, None)?;
        (Description::of(&planned, &self.tables)?.plan.shape() == recipe.shape).then_some(planned)
    }
}
