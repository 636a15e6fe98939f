//! Checking PostgreSQL's plan against the samples and its runs, planning again if they refute it, and choosing a plan.

use super::candidate::{Candidate, Ground, Method, Recipe, Stock};
use super::describe::Description;
use super::estimate::{Declined, Estimator, user_functions};
use super::examine::{self, Part};
use super::{cure, generic};
use crate::pg::planner::switches::Switches;
use crate::pg::planner::{Level, Planned, sandbox};
use livesample_core::plan::{Assumptions, Choice, Costs, Risk, choose};
use livesample_core::policy::record::Experience;
use livesample_core::tuning::planner::MIN_WORK_PER_PLANNING;
use std::rc::Rc;
use std::time::Duration;

/// What a check came to.
#[derive(Default)]
pub struct Checked<'p> {
    /// Another plan that has been chosen. It is not made if it is known to be vetoed.
    pub other: Option<(Option<Planned<'p>>, Rc<Recipe>)>,
    /// The work that a run of PostgreSQL's plan is held against.
    pub forecast: Option<f32>,
    /// What it took to make the other plan again, if an earlier check had chosen it.
    pub replanning: Duration,
    /// `None` unless a cure was looked for.
    pub has_found_cure: Option<bool>,
    /// Whether the plan is right only for some values of the parameters, or for the present value of a setting.
    pub depends_on_value: bool,
    pub depends_on_setting: bool,
    /// Whether an estimate rests on a setting, or on any stable function.
    pub reads_setting: bool,
    pub is_mutable: bool,
}

type Chosen<'p> = Option<(Candidate<'p>, Ground)>;

/// One check that is under way.
struct Check<'a, 'p> {
    stock: &'a Stock<'p>,
    estimator: Rc<Estimator<'p>>,
    parts: Vec<Part<'p>>,
    examined: Description<'p>,
    method: Method,
}

/// Leaves what it finds in the description. An error, which PostgreSQL's own planning did not raise, leaves nothing.
pub fn check<'p>(stock: &mut Stock<'p>, risk: Risk, experience: &Experience) -> Result<Checked<'p>, Declined> {
    let levels = &stock.planned.levels;
    // Opening a session's own temporary table may draw its sample, which no rollback must undo.
    levels.iter().for_each(|Level { root, .. }| root.rels().for_each(|rel| _ = stock.tables.find(*root, rel)));
    let (checked, examined) = sandbox::attempt(user_functions(), || {
        let estimator = Estimator::new(stock.tables.clone(), levels, experience);
        let parts = examine::parts(&estimator, levels, &stock.described);
        let mut check = Check { stock, estimator, parts, examined: stock.described.clone(), method: Method::default() };
        (check.run(risk, experience), check.examined)
    })?;
    stock.described = examined;
    Ok(checked)
}

impl<'p> Check<'_, 'p> {
    fn run(&mut self, risk: Risk, experience: &Experience) -> Checked<'p> {
        let loss = experience.loss();
        let is_refuted = examine::examine(&self.parts, &mut self.examined, risk, loss);
        let is_skewed = generic::depends_on_value(&self.parts, &self.examined);
        let likely = Costs::of(&self.examined.plan, Assumptions::LIKELY).total();
        let is_long = likely.max(loss) >= MIN_WORK_PER_PLANNING * self.stock.planning();
        let better = (is_refuted && is_long).then(|| self.find_better()).flatten();
        let cure = self.find_cure(&better, experience);
        let has_found_cure = cure.as_ref().map(Option::is_some);
        let other = cure.flatten().or(better).map(|(chosen, ground)| self.stock.adopt(chosen, ground, &self.examined));
        let reads_setting = self.estimator.reads_setting.get();
        Checked {
            other: other.map(|(planned, recipe)| (Some(planned), Rc::new(recipe))),
            forecast: Some(likely.min(risk.promised) as f32),
            replanning: Duration::ZERO,
            has_found_cure,
            depends_on_value: is_skewed
                || experience.refutes_generic_plan(&self.examined.plan, self.stock.planning())
                    && has_found_cure != Some(true),
            // A short plan that the samples bear out would lose more by being made for each run.
            depends_on_setting: reads_setting && (is_refuted || is_long),
            reads_setting,
            is_mutable: self.estimator.is_mutable.get(),
        }
    }

    fn find_better(&mut self) -> Chosen<'p> {
        let other = self.stock.candidate(self.method.clone(), &self.estimator)?;
        self.parts.iter().for_each(|part| part.apply(&mut self.examined));
        match choose(&self.examined.plan, &other.described.plan, self.stock.planning()) {
            Choice::Same if other.spares_jit => Some((other, Ground::Jit)),
            Choice::Same | Choice::Stock => None,
            Choice::Changed(promise) => Some((other, Ground::Samples(promise))),
        }
    }

    /// `None` unless the plan that would otherwise run has been slow, by enough to pay for the search.
    fn find_cure(&self, better: &Chosen<'p>, experience: &Experience) -> Option<Chosen<'p>> {
        let usual = match better {
            Some((Candidate { described, .. }, Ground::Samples(promise)))
                if !experience.vetoes([self.examined.plan.shape(), described.plan.shape()], *promise) =>
            {
                described
            }
            _ => &self.examined,
        };
        let mark = experience.mark(&usual.plan)?;
        let affordable = (experience.loss() / (MIN_WORK_PER_PLANNING * self.stock.timed_planning())) as usize;
        let ways: Vec<Switches> = match experience.lesson.proven_method(mark) {
            Some(way) => vec![Switches::from_bits_retain(way)],
            None if affordable > 0 => cure::ways(self.stock, usual, mark).take(affordable).collect(),
            None => return None,
        };
        self.stock.tables.budget.renew(experience.loss());
        let mut others = cure::candidates(self.stock, &self.estimator, &self.method.corrections, &ways);
        // That one may be vetoed.
        others.retain(|other| {
            better.as_ref().is_none_or(|(it, _)| it.described.plan.shape() != other.described.plan.shape())
        });
        let plans: Vec<_> = others.iter().map(|other| &other.described.plan).collect();
        let best = experience.lesson.choose(mark, &usual.plan, &plans, self.stock.planning());
        let ground = Ground::SlowRun { work: mark.work, is_own: experience.lesson.has_slow_run(experience.constants) };
        Some(best.map(|at| (others.swap_remove(at), ground)))
    }
}
