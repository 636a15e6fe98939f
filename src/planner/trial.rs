//! Planning a random share of a statement's runs without samples, and giving those up where they cost time.
//!
//! Only statements whose estimates have been changed before take part, so the draw cannot depend on the run itself. Each
//! draw counts once: its plan is not reused, and its time is that of planning and execution.

use super::estimate::Declined;
use crate::error::Error;
use crate::pg::planner::execution;
use crate::pg::{entry, server};
use crate::shared::statements::{Identifier, Statement, StatementKey};
use crate::{settings, shared};
use livesample_core::policy::trial::Trial;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Draw {
    pub has_samples: bool,
    /// In seconds.
    pub planning: f64,
}

#[inline]
pub fn is_on() -> bool {
    settings::TRIAL.get() > 0.0
}

/// Whether this run is to have samples, or `None` if the statement takes no part. EXPLAIN shows the usual plan, and not the
/// luck of a draw.
#[cold]
pub fn draw(key: StatementKey) -> Result<Option<bool>, Declined> {
    let now = server::now();
    let takes_part = |Statement { counters, .. }: &mut Statement| {
        if counters.suspended_until.take_if(|until| *until <= now).is_some() {
            counters.trial = Trial::default();
        }
        counters.suspended_until.map_or(Ok(counters.changed > 0), |_| Err(Declined::Suspended))
    };
    let takes_part = shared::get().statements.update(key, takes_part).unwrap_or(Ok(false))?;
    // Not from the session's `random()`, whose sequence is the user's.
    let draw = RandomState::new().hash_one(now) as f64 / u64::MAX as f64;
    Ok((takes_part && !execution::is_explaining()).then(|| draw >= settings::TRIAL.get()))
}

pub fn note_run(key: StatementKey, draw: Draw, execution: Duration) {
    let until = server::now() + settings::trial_pause();
    let lost = shared::get().statements.update(key, |Statement { counters, .. }| {
        let trial = &mut counters.trial;
        let times = if draw.has_samples { &mut trial.with } else { &mut trial.without };
        times.add((draw.planning + execution.as_secs_f64()) * 1000.0);
        if counters.suspended_until.is_some() || !trial.is_slower_with_samples() {
            return None;
        }
        counters.suspended_until = Some(until);
        trial.with.mean().zip(trial.without.mean())
    });
    if let (Some((with, without)), Identifier::QueryId(query)) = (lost.flatten(), key.query) {
        let note = Error::note(format!("statement {query} is slower with samples, and stops using them for now"));
        entry::log(&note.because(format!("It took {with:.3} ms on average with them, and {without:.3} ms without.")));
    }
}
