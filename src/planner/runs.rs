//! Putting the runs of a plan into its statement's record.

use super::candidate::{Ground, Stock};
use super::check::Checked;
use super::trial::{self, Draw};
use crate::error::Error;
use crate::pg::planner::runs::Run;
use crate::pg::planner::{Plan, drop_timed_plans};
use crate::pg::{Local, entry, server};
use crate::shared;
use crate::shared::statements::{Identifier, StatementKey};
use bytemuck::{Pod, Zeroable};
use livesample_core::plan::{Promise, unit_seconds};
use livesample_core::policy::counts::Count;
use livesample_core::policy::lesson::{self, Lesson, Usage};
use livesample_core::policy::record::Experience;
use livesample_core::tuning::planner::{MAX_GOOD_RUNS, MIN_WORK_PER_PLANNING, NOTICEABLE};

/// What travels with a plan into the executor. A part that does not apply is zero.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    query: u64,
    /// The shapes of PostgreSQL's plan and of another, and the [`Promise`] of each. A cure has its mark as the first.
    plans: [u64; 2],
    promises: [f32; 2],
    /// The key and the version of its lesson, its constants, and the work that its runs are held against.
    lesson: u32,
    version: u32,
    constants: u32,
    forecast: f32,
    /// The work of one pass of the planner.
    pass: f32,
    /// The seconds that it took to make a changed plan from remembered corrections, as each such plan will.
    replanning: f32,
    /// In a trial, the seconds that planning took.
    planning: f32,
    /// The leader of a parallel plan stands for its workers, whose time it does not see.
    workers: u8,
    kind: u8,
    /// The way in which a cure was planned.
    way: u8,
    flags: u8,
}

const IS_QUERY_ID: u8 = 1;
const HAS_SAMPLES: u8 = 2;
const HAS_UNKNOWNS: u8 = 4;
const IS_GENERIC: u8 = 8;

/// The kinds of plan that are not PostgreSQL's.
const CHANGED: u8 = 1;
const CURE: u8 = 2;

/// This backend's runs since the last overrun, each count with a hash of its statement and constants.
static GOOD_RUNS: Local<[(u32, u32); 64]> = Local::new([(0, 0); 64]);

impl Ticket {
    pub fn new(query: Identifier) -> Ticket {
        match query {
            Identifier::QueryId(id) => Ticket { query: id as u64, flags: IS_QUERY_ID, ..Ticket::zeroed() },
            Identifier::Fingerprint(query) => Ticket { query, ..Ticket::zeroed() },
        }
    }

    /// For the plan that a check has led to.
    pub fn checked(self, stock: &Stock, checked: &Checked, experience: &Experience, is_vetoed: bool) -> Ticket {
        let recipe = checked.other.as_ref().map(|(_, recipe)| recipe);
        let (kind, promises) = match recipe.map(|recipe| recipe.ground) {
            Some(Ground::Samples(Promise { stock, changed })) => {
                (if is_vetoed { 0 } else { CHANGED }, [stock as f32, changed as f32])
            }
            Some(Ground::SlowRun(mark)) => (CURE, [mark as f32, 0.0]),
            Some(Ground::Jit) | None => (0, [0.0; 2]),
        };
        let forecast = if kind == CHANGED { Some(promises[1]) } else { checked.forecast };
        Ticket {
            plans: [stock.described.plan.shape(), recipe.map_or(0, |recipe| recipe.shape)],
            promises,
            lesson: experience.key,
            version: experience.version(),
            constants: experience.constants,
            forecast: forecast.unwrap_or(0.0),
            pass: stock.timed_planning() as f32,
            workers: recipe.filter(|_| !is_vetoed).map_or(stock.described.workers, |recipe| recipe.workers),
            replanning: if is_vetoed { 0.0 } else { checked.replanning.as_secs_f32() },
            kind,
            way: recipe.map_or(0, |recipe| recipe.method.switches.bits()),
            flags: self.flags
                | if experience.has_unknowns() { HAS_UNKNOWNS } else { 0 }
                | if experience.is_generic { IS_GENERIC } else { 0 },
            ..self
        }
    }

    pub fn drawn(self, draw: Draw) -> Ticket {
        Ticket {
            planning: draw.planning as f32,
            flags: self.flags | if draw.has_samples { HAS_SAMPLES } else { 0 },
            ..self
        }
    }

    fn processes(&self) -> f64 {
        f64::from(self.workers) + 1.0
    }

    pub fn attach(self, plan: &mut Plan) {
        plan.time_runs(self.query as u32, bytemuck::cast(self));
    }
}

pub fn note_run(run: &Run, counts: &[Count]) {
    let ticket: Ticket = bytemuck::cast(run.ticket);
    let Ticket { query, plans, promises: [stock, changed], kind, flags, .. } = ticket;
    let id = if flags & IS_QUERY_ID != 0 { Identifier::QueryId(query as i64) } else { Identifier::Fingerprint(query) };
    let key = StatementKey::new(run.user, id);
    if ticket.planning > 0.0 && run.is_finished {
        let draw = Draw { has_samples: flags & HAS_SAMPLES != 0, planning: ticket.planning.into() };
        trial::note_run(key, draw, run.usage.clock);
    }
    let usage = Usage {
        work: run.usage.processor.as_secs_f64() / unit_seconds(),
        idle: run.usage.clock.saturating_sub(run.usage.processor).as_secs_f64() / unit_seconds(),
        reads: run.usage.reads as f64,
    };
    let replanning = f64::from(ticket.replanning) / unit_seconds();
    let mut is_outdated = match kind {
        CURE => has_failed(key, &ticket, Usage { work: usage.work + replanning, ..usage }),
        _ => ticket.forecast > 0.0 && is_refuted(key, &ticket, usage),
    };
    is_outdated |= !counts.is_empty()
        && learn(key, &ticket, |lesson| lesson.note_counts(ticket.constants, flags & HAS_UNKNOWNS != 0, counts));
    let promise = Promise { stock: stock.into(), changed: changed.into() };
    if changed > 0.0 && gives_way(key, plans, promise, kind == CHANGED, usage.work * ticket.processes() + replanning)
        || is_outdated
    {
        drop_timed_plans(query as u32);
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
        plan: ticket.plans[usize::from(ticket.kind == CHANGED)],
        constants: ticket.constants,
        has_unknowns: ticket.flags & HAS_UNKNOWNS != 0,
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
        run.forgone = match ticket.flags & IS_GENERIC {
            0 => f64::from(good.min(MAX_GOOD_RUNS)) * NOTICEABLE,
            _ => f64::from(good) * f64::from(ticket.pass),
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
    if !is_better {
        log("a plan that was tried after a slow run is no better, and is given up", usage.work, mark);
    }
    !is_better
}

/// Notes a run of one of two plans, and returns whether the other is to take its place.
fn gives_way(key: StatementKey, plans: [u64; 2], promise: Promise, is_changed: bool, work: f64) -> bool {
    let now = server::now();
    let [was_vetoed, is_vetoed] = shared::get().statements.upsert(key, |statement| {
        let was_vetoed = statement.record.is_vetoed(plans, promise, now);
        statement.record.note_run(plans, promise, is_changed, work, now);
        [was_vetoed, statement.record.is_vetoed(plans, promise, now)]
    });
    if is_vetoed && !was_vetoed {
        log(
            "a plan from the samples has run badly, and is vetoed in favour of PostgreSQL's own",
            work,
            promise.changed,
        );
    } else if was_vetoed && !is_vetoed {
        log("PostgreSQL's own plan has run worse than the vetoed one, which is used again", work, promise.stock);
    }
    is_vetoed == is_changed
}

fn log(message: &str, work: f64, expected: f64) {
    let [took, expected] = [work, expected].map(|work| work * unit_seconds() * 1000.0);
    let detail = format!("The run took {took:.1} ms of processor time, where {expected:.1} ms were expected.");
    entry::log(&Error::note(message).because(detail));
}
