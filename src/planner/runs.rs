//! Putting the runs of a plan into its statement's record and history.

use super::ticket::{Flags, Ticket};
use super::{history, trial};
use crate::pg::planner::drop_timed_plans;
use crate::pg::planner::runs::Run;
use crate::pg::{Local, server};
use crate::shared::statements::Statement;
use crate::shared::{self, statements};
use livesample_core::history::{Baseline, StatementKey, Verdict};
use livesample_core::plan::{Promise, milliseconds_of_work, unit_seconds};
use livesample_core::policy::counts::Count;
use livesample_core::policy::lesson::{self, Lesson, Usage};
use livesample_core::tuning::planner::{MAX_GOOD_RUNS, MIN_WORK_PER_PLANNING, NOTICEABLE};

/// This backend's runs since the last overrun, each count with a hash of its statement and constants.
static GOOD_RUNS: Local<[(u32, u32); 64]> = Local::new([(0, 0); 64]);

pub fn note_run(run: &Run, counts: &[Count]) {
    let ticket: Ticket = bytemuck::cast(run.ticket);
    let key = statements::key(run.user, ticket.identifier());
    note_time(key, &ticket, run);
    let usage = Usage {
        work: run.usage.processor.as_secs_f64() / unit_seconds(),
        idle: run.usage.clock.saturating_sub(run.usage.processor).as_secs_f64() / unit_seconds(),
        reads: run.usage.reads as f64,
    };
    let replanning = f64::from(ticket.replanning) / unit_seconds();
    let mut is_outdated = match ticket.has(Flags::IS_CURE) {
        true => has_failed(key, &ticket, Usage { work: usage.work + replanning, ..usage }),
        false => ticket.forecast > 0.0 && is_refuted(key, &ticket, usage),
    };
    is_outdated |= !counts.is_empty()
        && learn(key, &ticket, |lesson| lesson.note_counts(ticket.constants, ticket.has(Flags::HAS_UNKNOWNS), counts));
    let [stock, changed] = ticket.promises.map(f64::from);
    let work = usage.work * ticket.processes() + replanning;
    if changed > 0.0 && gives_way(key, ticket.plans, Promise { stock, changed }, !ticket.is_stock(), work)
        || is_outdated
    {
        drop_timed_plans(ticket.query as u32);
    }
}

fn note_time(key: StatementKey, ticket: &Ticket, run: &Run) {
    let (time, is_changed) = (history::milliseconds(run.usage.clock), !ticket.is_stock());
    shared::get().statements.upsert(key, |statement| {
        let history = &mut statement.history;
        if is_changed { &mut history.changed_runs } else { &mut history.stock_runs }.add(time);
        if let Some(baseline) = ticket.baseline() {
            // Of a slow run the record keeps the processor's time.
            let time = if let Baseline::Run(_) = baseline { history::milliseconds(run.usage.processor) } else { time };
            history.balance.note_run(baseline, is_changed, time);
        }
    });
    if let Some(draw) = ticket.draw().filter(|_| run.is_finished) {
        trial::note_run(key, draw, run.usage.clock);
    }
}

/// Lets `body` change the statement's lesson, and returns whether more is known now than when the plan was made.
fn learn(key: StatementKey, ticket: &Ticket, body: impl FnOnce(&mut Lesson)) -> bool {
    let now = server::now();
    shared::get().statements.upsert(key, |statement| {
        statement.record.learn(ticket.lesson, now, |lesson| {
            body(lesson);
            lesson.version(ticket.constants) != ticket.version
        })
    })
}

/// Notes a run of a statement's usual plan, and returns whether that is to be made anew.
fn is_refuted(key: StatementKey, ticket: &Ticket, usage: Usage) -> bool {
    let mut run = lesson::Run {
        plan: ticket.plans[usize::from(ticket.has(Flags::IS_CHANGED))],
        constants: ticket.constants,
        has_unknowns: ticket.has(Flags::HAS_UNKNOWNS),
        // Cures are judged by the leader's own time, so that a serial plan never replaces a parallel one that ends sooner.
        forecast: f64::from(ticket.forecast) / ticket.processes(),
        usage,
        forgone: 0.0,
    };
    GOOD_RUNS.with(|all| {
        let key = ticket.query as u32 ^ ticket.constants;
        let slot = &mut all[key as usize % all.len()];
        let good = if slot.0 == key { slot.1 } else { 0 };
        // Custom plans would have cost each of them its planning. Any other plan's rare overrun is likely to be noise.
        run.forgone = match ticket.has(Flags::IS_GENERIC) {
            false => f64::from(good.min(MAX_GOOD_RUNS)) * NOTICEABLE,
            true => f64::from(good) * f64::from(ticket.pass),
        };
        *slot = (key, if run.is_overrun(usage.work) { 0 } else { good.saturating_add(1) });
    });
    let is_worth_planning = usage.work >= MIN_WORK_PER_PLANNING * f64::from(ticket.pass);
    is_worth_planning && run.is_slow() && learn(key, ticket, |lesson| lesson.note_slow_run(run))
}

/// Notes a run of a cure, and returns whether it was no better than the run that it was to beat.
fn has_failed(key: StatementKey, ticket: &Ticket, usage: Usage) -> bool {
    let (mark, mut is_better) = (ticket.promises[0].into(), true);
    learn(key, ticket, |lesson| is_better = lesson.note_cure(ticket.plans[1], ticket.way, usage, mark));
    let [took, slow] = [usage.work, mark].map(milliseconds_of_work);
    history::judge(
        key,
        if is_better { Verdict::Cured { took, slow, way: ticket.way } } else { Verdict::GivenUp { took, slow } },
    );
    !is_better
}

/// Notes a run of one of two plans, and returns whether the other is to take its place.
fn gives_way(key: StatementKey, plans: [u64; 2], promise: Promise, is_changed: bool, work: f64) -> bool {
    let now = server::now();
    let (was_vetoed, is_vetoed, runs) = shared::get().statements.upsert(key, |Statement { record, .. }| {
        let was_vetoed = record.is_vetoed(plans, promise, now);
        record.note_run(plans, promise, is_changed, work, now);
        (was_vetoed, record.is_vetoed(plans, promise, now), record.compare(plans, promise, now))
    });
    if let Some(runs) = runs.filter(|_| is_vetoed != was_vetoed) {
        let [changed, stock] = [runs.changed, runs.stock].map(milliseconds_of_work);
        history::judge(
            key,
            if is_vetoed { Verdict::Vetoed { changed, stock } } else { Verdict::Reinstated { changed, stock } },
        );
    }
    is_vetoed == is_changed
}
