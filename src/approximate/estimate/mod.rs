//! Online aggregation: choosing among the exact query, the live sample, [random pages](pages) and [random walks](wander).
//!
//! What to do next is decided by counting work, not time, so that a seed repeats an answer unless the time runs out.

mod answer;
mod blocks;
mod choice;
mod exact;
mod outer;
mod pages;
mod ripple;
mod route;
mod sharded;
mod start;
mod tally;
mod wander;

use super::query::SplitQuery;
use crate::error::{Code, Error, Result};
use crate::pg::entry;
use crate::pg::server::{self, Timestamp};
use answer::Answer;
pub use answer::AnswerRow;
use exact::Exact;
use livesample_core::estimate::Confidence;
use livesample_core::random;
use livesample_core::tuning::estimate::*;
use pages::PageSampling;
use rand::Rng;
use wander::Context;

#[derive(Clone, Copy)]
pub struct Goal {
    pub max_error: f64,
    pub confidence: Confidence,
    pub deadline: Timestamp,
}

enum Outcome {
    Estimated(Answer),
    Exact(Exact),
}

pub struct Job<'q> {
    query: &'q SplitQuery<'q>,
    goal: Goal,
    /// What the exact answer is expected to take.
    exact_work: f64,
}

impl Job<'_> {
    /// In microseconds, and so in units of work.
    fn time_left(&self) -> f64 {
        (self.goal.deadline - server::now()) as f64
    }

    fn has_time_for(&self, work: f64) -> bool {
        work < self.time_left()
    }

    /// For an attempt that is expected to be quick. Half of the time is kept back, in case the planner is wrong.
    fn halfway(&self) -> Timestamp {
        server::now().midpoint(self.goal.deadline)
    }

    fn is_met_by(&self, answer: &Answer) -> bool {
        answer.is_within(self.goal.max_error)
    }

    fn better(&self, older: Option<Answer>, newer: Option<Answer>) -> Option<Answer> {
        let error = |answer: &Answer| answer.error(self.goal.max_error);
        match (older, newer) {
            (Some(older), Some(newer)) => {
                let is_better =
                    self.is_met_by(&newer) || newer.rows.len() > older.rows.len() || error(&newer) <= error(&older);
                Some(if is_better { newer } else { older })
            }
            (older, newer) => newer.or(older),
        }
    }

    /// The exact answer in the place of an estimate that falls short, if there is time. With no estimate, it takes the time.
    fn settle_for(&self, estimate: Option<Answer>) -> Outcome {
        let Some(estimate) = estimate else { return Outcome::Exact(Exact::run(self.query)) };
        if !self.is_met_by(&estimate)
            && self.has_time_for(self.exact_work)
            && let Some(exact) = Exact::run_until(self.query, self.goal.deadline)
        {
            return Outcome::Exact(exact);
        }
        if !estimate.has_groups {
            let hint = "There may still be groups. Give a longer time_limit, or run the query itself.";
            entry::warn(&Error::new(Code::ERRCODE_WARNING, "no matching row was found in time", hint));
        }
        Outcome::Estimated(estimate)
    }
}

/// Gives `emit` each row of the answer.
pub fn estimate<'q>(query: &'q SplitQuery<'q>, goal: Goal, emit: impl FnMut(AnswerRow)) -> Result<()> {
    match outcome(query, goal)? {
        Outcome::Estimated(answer) => answer.rows.into_iter().for_each(emit),
        Outcome::Exact(exact) => exact.for_each(query, emit),
    }
    Ok(())
}

fn outcome<'q>(query: &'q SplitQuery<'q>, goal: Goal) -> Result<Outcome> {
    // The weights and the number of draws would tell of the rows that a policy hides.
    if query.permits.is_empty() || query.blocks.iter().any(|block| block.orders.is_none()) {
        return Ok(Outcome::Exact(Exact::run(query)));
    } else if query.blocks.iter().any(|block| block.driver.meets_shards) {
        return sharded::estimate(&Job { query, goal, exact_work: f64::INFINITY });
    } else if query.blocks.iter().any(|block| !block.driver.is_largest) {
        return Ok(Outcome::Exact(Exact::run(query)));
    }
    let mut job = Job { query, goal, exact_work: query.exact.cost() * WORK_PER_COST };
    if job.exact_work <= MIN_EXACT_WORK {
        match Exact::run_until(query, job.halfway()) {
            Some(exact) => return Ok(Outcome::Exact(exact)),
            None => job.exact_work = f64::INFINITY,
        }
    }
    Ok(job.settle_for(sample(&job)?))
}

/// Pages come first, as the executor reads a page's rows for less than a walk takes to find one. Walks are for where
/// even a few pages cost much, or yield few rows.
fn sample<'q>(job: &'q Job<'q>) -> Result<Option<Answer>> {
    let mut rng = random::seeded(server::session_seed());
    let Some(mut pages) = PageSampling::new(job, &mut rng)? else { return Ok(None) };
    let context = Context::new(job, random::seeded(rng.random()));
    let mut walks = context.and_then(|context| context.open_tables().map(|tables| (context, tables)));
    let live = walks.as_mut().and_then(|(context, tables)| context.answer_by_live_sample(tables));
    if live.as_ref().is_some_and(|answer| job.is_met_by(answer)) {
        return Ok(live);
    }
    let first = pages.first_round();
    if first.work <= MAX_PILOT_SHARE * job.exact_work {
        pages.run(&first, walks.is_some().then(|| job.halfway()));
    }
    let mut walked = None;
    if let Some((context, tables)) = &mut walks
        && !pages.is_met()
        && (!pages.has_begun() || pages.work_per_row() > MIN_SPARSE_WORK * tables.len() as f64)
    {
        if pages.has_begun() {
            context.rival_work = job.exact_work.min(pages.remaining_work());
        }
        walked = context.refine(tables);
        if walked.as_ref().is_some_and(|answer| job.is_met_by(answer)) {
            return Ok(walked);
        }
    }
    let is_only_hope = walked.is_none() && !job.has_time_for(job.exact_work);
    if !pages.has_begun() && is_only_hope && first.work <= MAX_REMAINING_SHARE * job.exact_work {
        pages.run(&first, None);
    }
    pages.refine();
    Ok(job.better(job.better(live, walked), pages.answer))
}
