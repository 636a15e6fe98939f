//! Putting the runs of a plan into its statement's record.

use super::check::{Checked, Stock};
use super::trial::{self, Draw};
use crate::error::Error;
use crate::pg::planner::runs::Run;
use crate::pg::planner::{Plan, drop_timed_plans};
use crate::pg::{entry, server};
use crate::shared;
use crate::shared::statements::{Identifier, StatementKey};
use bytemuck::{Pod, Zeroable};
use livesample_core::plan::{Promise, unit_seconds};
use livesample_core::policy::record::Forecast;

/// What travels with a plan into the executor. A part that does not apply is zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    query: u64,
    /// The shapes of PostgreSQL's plan and of a changed one, and the [`Promise`] of each.
    plans: [u64; 2],
    promises: [f32; 2],
    forecast: [f32; 2],
    /// The seconds that it took to make a changed plan from remembered corrections, as each such plan will.
    replanning: f64,
    /// In a trial, the seconds that planning took.
    planning: f32,
    /// The leader of a parallel plan stands for its workers, whose time it does not see.
    workers: u8,
    is_query_id: u8,
    is_changed: u8,
    has_samples: u8,
}

impl Ticket {
    pub fn new(query: Identifier) -> Ticket {
        match query {
            Identifier::QueryId(id) => Ticket { query: id as u64, is_query_id: 1, ..Ticket::zeroed() },
            Identifier::Fingerprint(query) => Ticket { query, ..Ticket::zeroed() },
        }
    }

    /// For the plan that a check has led to.
    pub fn checked(self, stock: &Stock, checked: &Checked, is_vetoed: bool) -> Ticket {
        let recipe = checked.other.as_ref().map(|(_, recipe)| recipe);
        let promise = recipe.and_then(|recipe| recipe.promise);
        Ticket {
            plans: [stock.described.plan.shape(), recipe.map_or(0, |recipe| recipe.shape)],
            promises: promise.map_or([0.0; 2], |promise| [promise.stock as f32, promise.changed as f32]),
            forecast: checked.forecast.filter(|_| !is_vetoed).map_or([0.0; 2], |it| [it.work, it.budget]),
            workers: recipe.filter(|_| !is_vetoed).map_or(stock.described.workers, |recipe| recipe.workers),
            replanning: if is_vetoed { 0.0 } else { checked.replanning.as_secs_f64() },
            is_changed: (promise.is_some() && !is_vetoed).into(),
            ..self
        }
    }

    pub fn drawn(self, draw: Draw) -> Ticket {
        Ticket { planning: draw.planning as f32, has_samples: draw.has_samples.into(), ..self }
    }

    pub fn attach(self, plan: &mut Plan) {
        plan.time_runs(self.query as u32, bytemuck::cast(self));
    }
}

pub fn note_run(run: &Run) {
    let ticket: Ticket = bytemuck::cast(run.ticket);
    let Ticket { query, plans, promises: [stock, changed], forecast: [expected, budget], .. } = ticket;
    let id = if ticket.is_query_id == 1 { Identifier::QueryId(query as i64) } else { Identifier::Fingerprint(query) };
    let key = StatementKey::new(run.user, id);
    if ticket.planning > 0.0 && run.is_finished {
        let draw = Draw { has_samples: ticket.has_samples == 1, planning: ticket.planning.into() };
        trial::note_run(key, draw, run.usage.clock);
    }
    let work = run.usage.processor.as_secs_f64() * (f64::from(ticket.workers) + 1.0) / unit_seconds();
    let is_overrun = budget > 0.0 && Forecast { work: expected, budget }.is_overrun_by(work);
    if is_overrun {
        shared::get().statements.upsert(key, |statement| statement.record.note_overrun(plans[0], work));
    }
    let promise = Promise { stock: stock.into(), changed: changed.into() };
    let with_planning = work + ticket.replanning / unit_seconds();
    if changed > 0.0 && gives_way(key, plans, promise, ticket.is_changed == 1, with_planning) || is_overrun {
        drop_timed_plans(query as u32);
    }
}

/// Notes a run of one of two plans, and returns whether the other is to take its place.
fn gives_way(key: StatementKey, plans: [u64; 2], promise: Promise, is_changed: bool, work: f64) -> bool {
    let now = server::now();
    let [was_vetoed, is_vetoed] = shared::get().statements.upsert(key, |statement| {
        let was_vetoed = statement.record.is_vetoed(plans, promise, now);
        statement.record.note_run(plans, promise, is_changed, work, now);
        [was_vetoed, statement.record.is_vetoed(plans, promise, now)]
    });
    if is_vetoed != was_vetoed {
        let (message, promised) = match is_vetoed {
            true => {
                ("a plan from the samples has run badly, and is vetoed in favour of PostgreSQL's own", promise.changed)
            }
            false => ("PostgreSQL's own plan has run worse than the vetoed one, which is used again", promise.stock),
        };
        let [took, promised] = [work, promised].map(|work| work * unit_seconds() * 1000.0);
        let detail = format!("The run took {took:.1} ms of processor time, where {promised:.1} ms were expected.");
        entry::log(&Error::note(message).because(detail));
    }
    is_vetoed == is_changed
}
