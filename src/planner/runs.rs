//! Putting the runs of a plan into its statement's record and history.

use super::history::{self, milliseconds};
use super::ticket::{Flags, Ticket};
use crate::pg::Local;
use crate::pg::planner::drop_timed_plans;
use crate::pg::planner::runs::Run;
use crate::pg::server::{self, Timestamp};
use crate::settings;
use crate::shared::statements::Statement;
use crate::shared::{self, statements};
use livesample_core::history::{Baseline, History, Verdict};
use livesample_core::plan::{Promise, milliseconds_of_work, unit_seconds};
use livesample_core::policy::counts::Count;
use livesample_core::policy::lesson::{self, Lesson, Usage};
use livesample_core::policy::record::Record;
use livesample_core::tuning::planner::{MAX_GOOD_RUNS, MIN_WORK_PER_PLANNING, NOTICEABLE};

/// This backend's runs since the last overrun, each count with a hash of its statement and constants.
static GOOD_RUNS: Local<[(u32, u32); 64]> = Local::new([(0, 0); 64]);

pub fn note_run(run: &Run, counts: &[Count]) {
    let ticket: Ticket = bytemuck::cast(run.ticket);
    let key = statements::key(run.user, ticket.identifier());
    let usage = Usage {
        work: run.usage.processor.as_secs_f64() / unit_seconds(),
        idle: run.usage.clock.saturating_sub(run.usage.processor).as_secs_f64() / unit_seconds(),
        reads: run.usage.reads as f64,
    };
    let now = server::now();
    let (is_outdated, verdicts) = shared::get().statements.upsert(key, |Statement { history, record, .. }| {
        let of_trial = note_time(history, &ticket, run, now);
        let mut noting = Noting { ticket: &ticket, record, now, is_outdated: false };
        let of_run = noting.note(usage, counts);
        (noting.is_outdated, [of_trial, of_run])
    });
    verdicts.into_iter().flatten().for_each(|verdict| history::judge(key, verdict));
    if is_outdated {
        drop_timed_plans(ticket.query as u32);
    }
}

/// Returns what the trial has shown, if anything.
fn note_time(history: &mut History, ticket: &Ticket, run: &Run, now: Timestamp) -> Option<Verdict> {
    let (time, is_changed) = (milliseconds(run.usage.clock), !ticket.is_stock());
    if is_changed { &mut history.changed_runs } else { &mut history.stock_runs }.add(time);
    if let Some(baseline) = ticket.baseline() {
        // Of a slow run the record keeps the processor's time.
        let time = if let Baseline::Run(_) = baseline { milliseconds(run.usage.processor) } else { time };
        history.balance.note_run(baseline, is_changed, time);
    }
    let draw = ticket.draw().filter(|_| run.is_finished)?;
    history.note_trial(draw.has_samples, milliseconds(draw.planning) + time, now + settings::trial_pause())
}

/// One run on its way into the record.
struct Noting<'a> {
    ticket: &'a Ticket,
    record: &'a mut Record,
    now: Timestamp,
    /// Whether the next run is to get another plan.
    is_outdated: bool,
}

impl Noting<'_> {
    fn note(&mut self, usage: Usage, counts: &[Count]) -> Option<Verdict> {
        let ticket = self.ticket;
        let replanning = f64::from(ticket.replanning) / unit_seconds();
        let verdict = if ticket.has(Flags::IS_CURE) {
            Some(self.note_cure(Usage { work: usage.work + replanning, ..usage }))
        } else {
            self.note_usual_run(usage);
            self.note_rival(usage.work * ticket.processes() + replanning)
        };
        if !counts.is_empty() {
            self.learn(|lesson| lesson.note_counts(ticket.constants, ticket.has(Flags::HAS_UNKNOWNS), counts));
        }
        verdict
    }

    /// Lets `body` change the statement's lesson. The plan is outdated if more is then known than when it was made.
    fn learn<R>(&mut self, body: impl FnOnce(&mut Lesson) -> R) -> R {
        self.record.learn(self.ticket.lesson, self.now, |lesson| {
            let result = body(lesson);
            self.is_outdated |= lesson.version(self.ticket.constants) != self.ticket.version;
            result
        })
    }

    /// For a run of the plan that the statement gets without a cure.
    fn note_usual_run(&mut self, usage: Usage) {
        let ticket = self.ticket;
        if ticket.forecast == 0.0 {
            return;
        }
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
        if usage.work >= MIN_WORK_PER_PLANNING * f64::from(ticket.pass) && run.is_slow() {
            self.learn(|lesson| lesson.note_slow_run(run));
        }
    }

    fn note_cure(&mut self, usage: Usage) -> Verdict {
        let Ticket { plans: [_, plan], promises: [mark, _], way, lesson, .. } = *self.ticket;
        let is_better = self.record.learn(lesson, self.now, |lesson| lesson.note_cure(plan, way, usage, mark.into()));
        self.is_outdated |= !is_better;
        let [took, slow] = [usage.work, mark.into()].map(milliseconds_of_work);
        if is_better { Verdict::Cured { took, slow, way } } else { Verdict::GivenUp { took, slow } }
    }

    /// For a run of PostgreSQL's plan or of one from the samples, where there are both.
    fn note_rival(&mut self, work: f64) -> Option<Verdict> {
        let Noting { ticket, now, .. } = *self;
        let [stock, changed] = ticket.promises.map(f64::from);
        let promise = (changed > 0.0).then_some(Promise { stock, changed })?;
        let news = if ticket.is_stock() {
            self.record.note_stock_run(ticket.plans, promise, work, now)
        } else {
            self.record.note_changed_run(ticket.plans, promise, work, now);
            None
        };
        let is_vetoed = self.record.is_vetoed(ticket.plans, promise, now);
        self.is_outdated |= is_vetoed != ticket.is_stock();
        let [changed, stock] = news.map(|runs| [runs.changed, runs.stock].map(milliseconds_of_work))?;
        Some(if is_vetoed { Verdict::Vetoed { changed, stock } } else { Verdict::Reinstated { changed, stock } })
    }
}
