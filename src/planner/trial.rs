//! Planning a random share of a statement's runs without samples, and giving those up where they cost time.
//!
//! Only statements whose estimates have been changed before take part, so the draw cannot depend on the run itself. Each
//! draw counts once: its plan is not reused, and its time is that of planning and execution.

use crate::error::Error;
use crate::pg::planner::Plan;
use crate::pg::{Local, entry, server};
use crate::shared::statements::StatementKey;
use crate::{settings, shared};
use livesample_core::policy::trial::Trial;
use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

/// A plan that fails or never runs is not heard of again. More than so many are seldom open at once.
const MAX_PENDING: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Arm {
    With,
    Without,
}

#[derive(Clone, Copy)]
pub enum Assignment {
    Suspended,
    Drawn { arm: Arm, at: Instant },
}

struct Pending {
    ticket: u32,
    key: StatementKey,
    arm: Arm,
    planning: Duration,
}

static PENDING: Local<VecDeque<Pending>> = Local::new(VecDeque::new());
static LAST_TICKET: Local<u32> = Local::new(0);

#[inline]
pub fn is_on() -> bool {
    settings::TRIAL.get() > 0.0
}

/// `None` if the statement takes no part.
#[cold]
pub fn assign(query: i64) -> Option<Assignment> {
    let now = server::now();
    // Not from the session's `random()`, whose sequence is the user's.
    let draw = RandomState::new().hash_one(now) as f64 / u64::MAX as f64;
    let arm = if draw < settings::TRIAL.get() { Arm::Without } else { Arm::With };
    shared::get().statements.update(StatementKey::of(query), |counters| {
        if counters.suspended_until.take_if(|until| *until <= now).is_some() {
            counters.trial = Trial::default();
        }
        match counters.suspended_until {
            Some(_) => Some(Assignment::Suspended),
            None => (counters.changed > 0).then(|| Assignment::Drawn { arm, at: Instant::now() }),
        }
    })?
}

pub fn enter(plan: &mut Plan, query: i64, arm: Arm, planning: Duration) {
    let ticket = LAST_TICKET.get().wrapping_add(1);
    LAST_TICKET.set(ticket);
    let key = StatementKey::of(query);
    PENDING.with(|pending| {
        pending.truncate(MAX_PENDING - 1);
        pending.push_front(Pending { ticket, key, arm, planning });
    });
    plan.time_once(ticket);
}

pub fn executed(ticket: u32, execution: Duration) {
    let pending = PENDING.with(|pending| pending.remove(pending.iter().position(|it| it.ticket == ticket)?));
    let Some(Pending { key, arm, planning, .. }) = pending else { return };
    let until = server::now() + settings::trial_pause();
    let lost = shared::get().statements.update(key, |counters| {
        let trial = &mut counters.trial;
        let times = if arm == Arm::With { &mut trial.with } else { &mut trial.without };
        times.add((planning + execution).as_secs_f64() * 1000.0);
        if counters.suspended_until.is_some() || !trial.is_slower_with_samples() {
            return None;
        }
        counters.suspended_until = Some(until);
        trial.with.mean().zip(trial.without.mean())
    });
    if let Some((with, without)) = lost.flatten() {
        let note = Error::note(format!("statement {} is slower with samples, and stops using them for now", key.query));
        entry::log(&note.because(format!("It took {with:.3} ms on average with them, and {without:.3} ms without.")));
    }
}
