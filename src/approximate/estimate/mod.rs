//! Online aggregation: choosing between the exact query and [sampling].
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
mod sampling;
mod sharded;
mod start;
mod tally;
mod wander;

use super::query::{Doubt, FanOut, SplitQuery};
use crate::error::{Code, Error, Result};
use crate::pg::entry;
use crate::pg::server::{self, Timestamp};
use answer::Answer;
pub use answer::AnswerRow;
use exact::Exact;
use livesample_core::estimate::Confidence;
use livesample_core::tuning::estimate::*;
use sampling::Sampling;
use std::borrow::Borrow;
use std::cell::Cell;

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
    /// What the exact answer is expected to take. It is infinite once that has been tried in vain.
    exact_work: Cell<f64>,
}

impl Job<'_> {
    /// In microseconds, and so in units of work.
    fn time_left(&self) -> f64 {
        (self.goal.deadline - server::now()) as f64
    }

    fn has_time_for(&self, work: f64) -> bool {
        work < EXACT_TIME_SHARE * self.time_left()
    }

    fn has_time_for_exact(&self) -> bool {
        self.has_time_for(self.exact_work.get())
    }

    /// A deadline that keeps the rest of the time back, in case the planner is wrong.
    fn after_share(&self, share: f64) -> Timestamp {
        server::now() + (share * self.time_left()) as Timestamp
    }

    /// The exact answer, if it takes no more than this share of the time that is left.
    fn try_exact(&self, share: f64) -> Option<Exact> {
        self.exact_work.set(f64::INFINITY);
        Exact::run_until(self.query, self.after_share(share))
    }

    /// Whether more draws would be of no use.
    fn may_stop_at(&self, answer: &Answer) -> bool {
        answer.is_within(self.goal.max_error) || answer.doubt.is_some() && self.has_time_for_exact()
    }

    fn better<A: Borrow<Answer>>(&self, older: Option<A>, newer: Option<A>) -> Option<A> {
        let error = |answer: &Answer| answer.progress(0, self.goal.max_error).error;
        let is_better = |older: &Answer, newer: &Answer| {
            let is_within = |answer: &Answer| answer.is_within(self.goal.max_error);
            is_within(newer)
                || !is_within(older) && (newer.rows.len() > older.rows.len() || error(newer) <= error(older))
        };
        match (older, newer) {
            (Some(older), Some(newer)) => Some(if is_better(older.borrow(), newer.borrow()) { newer } else { older }),
            (older, newer) => newer.or(older),
        }
    }
}

/// Gives `emit` each row of the answer.
pub fn estimate<'q>(query: &'q SplitQuery<'q>, goal: Goal, emit: impl FnMut(AnswerRow)) -> Result<()> {
    match outcome(query, goal)? {
        Outcome::Estimated(mut answer) => {
            warning(query, &answer).inspect(entry::warn);
            let doubted = answer.rows.iter_mut().filter(|_| answer.doubt.is_some());
            doubted.flat_map(|row| &mut row.estimates).flatten().for_each(|estimate| *estimate = estimate.unsettled());
            answer.rows.into_iter().for_each(emit)
        }
        Outcome::Exact(exact) => exact.for_each(query, emit),
    }
    Ok(())
}

/// What the rows of an estimate cannot show themselves.
fn warning(query: &SplitQuery, answer: &Answer) -> Option<Error> {
    let message = match answer.doubt {
        _ if !answer.has_groups => "no matching row was found in time",
        Some(Doubt::MissedGroups) => "a group that the sample has missed could change this estimate",
        Some(Doubt::IntervalFields) => "this estimate may be off, as a sample tells only the length of an interval",
        Some(Doubt::HeavyKey) => "this estimate may be off, as the sample may have missed a row with very many matches",
        None if answer.rows.is_empty() || !answer.is_stable && query.reliance.selects_by_estimates => {
            "the estimate may lack rows that the query has"
        }
        None => return None,
    };
    Some(Error::new(Code::ERRCODE_WARNING, message, "Give a longer time_limit, or run the query itself."))
}

fn outcome<'q>(query: &'q SplitQuery<'q>, goal: Goal) -> Result<Outcome> {
    let exactly = || Ok(Outcome::Exact(Exact::run(query)));
    // The weights and the number of draws would tell of the rows that a policy hides.
    if query.permits.is_empty() || query.blocks.iter().any(|block| block.orders.is_none()) {
        return exactly();
    } else if query.blocks.iter().any(|block| block.driver.meets_shards) {
        return sharded::estimate(&Job { query, goal, exact_work: f64::INFINITY.into() });
    } else if query.blocks.iter().any(|block| block.driver.fan_out == FanOut::Unbounded) {
        return exactly();
    }
    let job = Job { query, goal, exact_work: (query.exact.cost() * WORK_PER_COST).into() };
    if job.exact_work.get() <= MIN_EXACT_WORK
        && let Some(exact) = job.try_exact(0.5)
    {
        return Ok(Outcome::Exact(exact));
    }
    let had_time = job.has_time_for_exact();
    let Some(mut sampling) = Sampling::new(&job)? else { return exactly() };
    sampling.run();
    let Some(answer) = sampling.answer() else { return exactly() };
    let is_within = answer.is_within(goal.max_error);
    // With no row, it would read as if there were none.
    let is_final = is_within && answer.doubt.is_none() && !answer.rows.is_empty();
    if !is_final
        && job.has_time_for_exact()
        && let Some(exact) = job.try_exact(if is_within { 1.0 } else { EXACT_TIME_SHARE })
    {
        return Ok(Outcome::Exact(exact));
    } else if !is_within && had_time && job.time_left() > 0.0 {
        // Sampling may have stopped for the sake of the exact answer.
        sampling.run();
    }
    sampling.into_answer().map_or_else(exactly, |answer| Ok(Outcome::Estimated(answer)))
}
