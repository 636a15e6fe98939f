//! PostgreSQL's plan for a statement, and making others to hold against it.

use super::describe::Description;
use super::estimate::{Declined, Estimator, Tables, user_functions};
use super::examine;
use super::note::{self, Line, Plans};
use super::replan::{Corrections, replan};
use crate::pg::planner::switches::{self, Switches};
use crate::pg::planner::{Level, Planned, Rel, Statement, sandbox};
use livesample_core::history::Baseline;
use livesample_core::plan::{Assumptions, Costs, Promise, milliseconds_of_work, unit_seconds};
use livesample_core::policy::record::Experience;
use livesample_core::tuning::planner::{
    JOIN_PAIR, MISDECLARED, PLANNED_INDEX, PLANNED_LEVEL, PLANNED_RELATION, PLANNED_VALUE,
};
use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

/// PostgreSQL's own plan for a statement.
pub struct Stock<'p> {
    /// A copy from before it was planned.
    pub statement: Statement<'p>,
    pub planned: Planned<'p>,
    pub described: Description<'p>,
    pub tables: Rc<Tables>,
    /// What making it took by the clock.
    pub took: Duration,
    planning: OnceCell<f64>,
}

/// What a second pass has made, with its estimates checked.
pub struct Candidate<'p> {
    planned: Planned<'p>,
    pub described: Description<'p>,
    method: Method,
    /// Whether it does without JIT that PostgreSQL's plan has.
    pub spares_jit: bool,
}

/// How a second pass differs from the first.
#[derive(Clone, Default)]
pub struct Method {
    pub corrections: Rc<Corrections>,
    pub switches: Switches,
}

/// Another plan than PostgreSQL's, in a form that outlasts the statement.
pub struct Recipe {
    pub method: Method,
    pub shape: u64,
    pub workers: u8,
    pub ground: Ground,
    pub lines: Vec<Line>,
    /// What its runs are held against in the history, in milliseconds. `None` if it takes the same steps as PostgreSQL's.
    pub baseline: Option<Baseline>,
}

/// Why it was chosen.
#[derive(Clone, Copy)]
pub enum Ground {
    /// It takes the same steps as PostgreSQL's, and only does without JIT.
    Jit,
    Samples(Promise),
    /// A run of the usual plan took so much work. It may have had other constants.
    SlowRun {
        work: f64,
        is_own: bool,
    },
}

impl Recipe {
    pub fn is_vetoed(&self, stock: &Stock, experience: &Experience) -> bool {
        let plans = [stock.described.plan.shape(), self.shape];
        matches!(self.ground, Ground::Samples(promise) if experience.vetoes(plans, promise))
    }
}

impl<'p> Stock<'p> {
    pub fn new(
        statement: Statement<'p>,
        planned: Planned<'p>,
        described: Description<'p>,
        tables: Rc<Tables>,
        took: Duration,
    ) -> Self {
        Stock { statement, planned, described, tables, took, planning: OnceCell::new() }
    }

    /// The work of one pass of the planner.
    pub fn planning(&self) -> f64 {
        let of_rel = |rel: Rel| {
            let values: usize = rel.filter().filter_map(|clause| clause.expr().list_length()).sum();
            PLANNED_RELATION + PLANNED_INDEX * rel.index_count() as f64 + PLANNED_VALUE * values as f64
        };
        let of_level = |Level { root, pairs, .. }: &Level| {
            PLANNED_LEVEL + root.rels().map(of_rel).sum::<f64>() + JOIN_PAIR * *pairs as f64
        };
        *self.planning.get_or_init(|| self.planned.levels.iter().map(of_level).sum())
    }

    /// The same as the clock has it, for holding against a run's time. A cold cache or a wait counts only up to a point.
    pub fn timed_planning(&self) -> f64 {
        let counted = self.planning();
        (self.took.as_secs_f64() / unit_seconds()).clamp(counted, MISDECLARED * counted)
    }

    pub fn candidate(&self, method: Method, estimator: &Rc<Estimator<'p>>) -> Option<Candidate<'p>> {
        // The other half is for checking the plan that comes out.
        let (planned, spares_jit) = self.tables.budget.with_share(0.5, || self.plan_again(&method, Some(estimator)))?;
        let mut described = Description::of(&planned, &self.tables)?;
        for part in examine::parts(estimator, &self.planned.levels, &described) {
            part.examine_changed(&mut described);
        }
        Some(Candidate { planned, described, method, spares_jit })
    }

    /// `examined` is PostgreSQL's plan with what was found of it.
    pub fn adopt(&self, chosen: Candidate<'p>, ground: Ground, examined: &Description<'p>) -> (Planned<'p>, Recipe) {
        let Candidate { planned, described, method, .. } = chosen;
        let plans = Plans { stock: examined, levels: &self.planned.levels, chosen: &described };
        let rows = described.plan.rows(Assumptions::PROMISED);
        let lines = note::lines(plans, &rows, &self.tables, Declined::OutOfBudget);
        let time = |it: &Description| {
            milliseconds_of_work(Costs::of(&it.plan, Assumptions::LIKELY).total() / (f64::from(it.workers) + 1.0))
        };
        let baseline = match ground {
            Ground::Jit => None,
            Ground::SlowRun { work, is_own: true } => Some(Baseline::Run(milliseconds_of_work(work))),
            _ => Some(Baseline::Model { stock: time(examined), changed: time(&described) }),
        };
        (planned, Recipe { method, shape: described.plan.shape(), workers: described.workers, ground, lines, baseline })
    }

    /// `None` unless the plan comes out as it did when it was chosen.
    pub fn follow(&self, recipe: &Recipe) -> Option<Planned<'p>> {
        let (planned, _) = self.plan_again(&recipe.method, None)?;
        (Description::of(&planned, &self.tables)?.plan.shape() == recipe.shape).then_some(planned)
    }

    /// Also tells whether the new plan does without JIT that PostgreSQL's has. `None` if it would call a user's function again.
    fn plan_again(&self, method: &Method, estimator: Option<&Rc<Estimator<'p>>>) -> Option<(Planned<'p>, bool)> {
        let plan = || replan(&self.statement, &self.planned.levels, &method.corrections, estimator);
        let mut planned = switches::without(method.switches, || sandbox::attempt(user_functions(), plan)).ok()?;
        // A raised estimate is too uncertain to pay for JIT with.
        let spares_jit = planned.plan.limit_jit(&self.planned.plan);
        Some((planned, spares_jit))
    }
}
