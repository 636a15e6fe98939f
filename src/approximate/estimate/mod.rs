//! Online aggregation: trials along a [route](route) through the query's tables, until the answer is precise enough.
//!
//! What to do next is decided by counting work, not time, so that a seed repeats an answer unless the time runs out.

mod blocks;
mod choice;
mod ripple;
mod route;
mod sharded;
mod start;
mod tally;

use crate::error::{self, Code, Error, Result};
use crate::pg::select::Select;
use crate::pg::server::{self, Timestamp};
use crate::pg::{Lock, OwnedValue, Relation, Snapshot, acl, entry, timeout};
use blocks::Blocks;
use livesample_core::estimate::{Confidence, Estimate};
use livesample_core::{Random, random};
use route::Route;
use std::rc::Rc;
use tally::{Measures, Tally};

/// Reading a row or an index page is one unit of work, about a microsecond. So many go to a unit of the planner's cost.
const WORK_PER_COST: f64 = 4.0;
/// Less work than this is not worth an estimate. It is about what reading a sample takes.
const TRIFLE: f64 = 4000.0;
/// The memory for the rows found, and as much again for those of a ripple join.
const MOST_BYTES: usize = 128 << 20;

#[derive(Clone, Copy)]
pub struct Goal {
    pub max_error: f64,
    pub confidence: Confidence,
    pub deadline: Timestamp,
}

/// A group's `jsonb` label, and an estimate of each aggregate.
pub type Group = (OwnedValue, Vec<Estimate>);

/// What all trials share.
struct Context<'s> {
    select: &'s Select<'s>,
    goal: Goal,
    measures: Measures<'s>,
    snapshot: Snapshot,
    rng: Random,
    /// What the exact answer is expected to take.
    exact_work: f64,
}

impl Context<'_> {
    fn is_late(&self) -> bool {
        server::now() >= self.goal.deadline
    }

    fn is_met(&self, answer: &[Group]) -> bool {
        !answer.is_empty() && answer.iter().flat_map(|group| &group.1).all(|it| it.is_within(self.goal.max_error))
    }
}

fn worst_error(answer: &[Group]) -> f64 {
    answer.iter().flat_map(|group| &group.1).map(Estimate::error).max_by(f64::total_cmp).unwrap_or(f64::INFINITY)
}

pub fn estimate(select: &Select, goal: Goal) -> Result<Vec<Group>> {
    // The weights and the number of trials would tell of the rows that a policy hides.
    let hidden = select.tables.iter().any(|table| acl::hides_rows(table.oid));
    let Some(measures) = Measures::new(select).filter(|_| !hidden) else { return Ok(exact(select)) };
    let mut exact_work = select.exact.cost() * WORK_PER_COST;
    let new_context = |exact_work| {
        let (snapshot, rng) = (Snapshot::active(), random::seeded(server::session_seed()));
        Context { select, goal, measures, snapshot, rng, exact_work }
    };
    if sharded::has_shards(select) {
        return sharded::estimate(&mut new_context(exact_work));
    }
    let open = |table: &crate::pg::select::Table| {
        let root = Relation::open(table.oid, Lock::Held).ok_or_else(|| error::no_such_relation(table.oid))?;
        Ok(Rc::new(Blocks::new(table.number, super::members(&root, table.number, table.inherits)?)))
    };
    let tables = select.tables.iter().map(open).collect::<Result<Vec<_>>>()?;
    if tables.iter().any(|table| table.count() == 0) {
        return Ok(exact(select));
    } else if exact_work <= TRIFLE {
        // Half of the time is kept back, in case the planner is wrong.
        match timeout::until(server::now().midpoint(goal.deadline), || exact(select)) {
            Some(answer) => return Ok(answer),
            None => exact_work = f64::INFINITY,
        }
    }
    let context = &mut new_context(exact_work);
    if let Some(answer) = from_live_sample(context, &tables).filter(|answer| context.is_met(answer)) {
        return Ok(answer);
    }
    let route = choice::best(context, &tables);
    Ok(refine(context, route))
}

fn exact(select: &Select) -> Vec<Group> {
    let (mut answer, label) = (Vec::new(), select.label.kind());
    select.exact.run(|row| {
        let rows = row[1].as_float().unwrap_or(0.0) as u64;
        answer
            .push((label.copy(row[0]), row[2..].iter().map(|value| Estimate::exact(value.as_float(), rows)).collect()));
    });
    answer
}

fn from_live_sample(context: &mut Context, tables: &[Rc<Blocks>]) -> Option<Vec<Group>> {
    let [table] = tables else { return None };
    let (start, rows) = start::Start::live(table, &context.snapshot)?;
    Some(from_rows(context, tables, start, rows))
}

/// Makes a trial of each of a sample's rows.
fn from_rows<'s>(context: &mut Context<'s>, tables: &[Rc<Blocks>], start: start::Start<'s>, rows: usize) -> Vec<Group> {
    let (mut route, mut tally) = (Route::new(context, tables, 0, start), Tally::for_answer());
    (0..rows).for_each(|_| _ = route.trial(context, &mut tally));
    tally.answer(context, &route)
}

/// Runs trials until the goal is met, time or memory is used up, or the exact answer is nearer.
fn refine(context: &mut Context, mut route: Route) -> Vec<Group> {
    let (mut tally, mut best, first) = (Tally::for_answer(), Vec::new(), route.work());
    let (mut planned, was_ripple) = (TRIFLE / 4.0, route.is_ripple());
    loop {
        route.run(context, &mut tally, first + planned);
        let (answer, work) = (tally.answer(context, &route), route.work() - first);
        if context.is_met(&answer) {
            return answer;
        }
        // A ripple join starts afresh as it grows, and may be cut short.
        if answer.len() > best.len() || worst_error(&answer) <= worst_error(&best) || !was_ripple {
            best = answer;
        }
        let needed = work * (worst_error(&best) / context.goal.max_error).powi(2);
        let is_full = tally.bytes() > MOST_BYTES;
        // An early error is too rough to give up on, and a ripple join's falls faster than this reckons.
        let patience = context.exact_work / if route.is_ripple() { 4.0 } else { 16.0 };
        let is_dearer = work > context.exact_work || work > patience && needed - work > context.exact_work;
        if (is_dearer || is_full) && context.exact_work < (context.goal.deadline - server::now()) as f64 {
            match timeout::until(context.goal.deadline, || exact(context.select)) {
                Some(answer) => return answer,
                None => break,
            }
        } else if is_full || context.is_late() {
            break;
        }
        planned = (1.03 * needed).min(2.0 * work).max(1.1 * work);
        if route.grow(context) {
            tally = Tally::for_answer();
        }
    }
    if best.is_empty() {
        let hint = "There may still be groups. Give a longer time_limit, or run the query itself.";
        entry::warn(&Error::new(Code::ERRCODE_WARNING, "no matching row was found in time", hint));
    }
    best
}
