//! Giving the planner estimates from the samples. `docs/estimates.md` explains the methods.
//!
//! A [`Session`] lasts for one run of the planner, and exists only once that has met a sampled table. It holds a
//! [`Level`] for each SELECT in the query that has one.

mod closer;
mod columns;
mod evidence;
mod first_row;
mod groups;
mod joins;
mod level;
pub mod report;
mod scan;
mod session;
mod sketches;
mod statistics;
mod subject;
mod values;
mod walks;

use crate::pg::planner::hooks::{self, Watching};
use crate::pg::planner::{Rel, Root};
use crate::pg::{Local, Lock, Oid, Relation};
use crate::read::Live;
use crate::{settings, shards, shared};
pub use columns::forget;
use level::Level;
pub use session::{Session, in_haste};
use std::rc::Rc;

#[derive(Clone, Default)]
enum State {
    /// Outside the planner, or with `livesample.planner` off.
    #[default]
    Off,
    Waiting,
    Engaged(Rc<Session>),
}

static STATE: Local<State> = Local::new(State::Off);

pub fn install() {
    hooks::install();
}

/// Planning can call functions that plan, so the outer run's state is put back afterwards, also after an error.
struct Nested(State);

impl Drop for Nested {
    fn drop(&mut self) {
        drop(STATE.with(|state| std::mem::replace(state, std::mem::take(&mut self.0))));
    }
}

#[inline]
pub fn run<R>(plan: impl FnOnce() -> R) -> R {
    let state = report::take_request()
        .map_or(if settings::PLANNER.get() { State::Waiting } else { State::Off }, State::Engaged);
    let _nested = (Nested(STATE.with(|outer| std::mem::replace(outer, state))), Watching::default());
    plan()
}

#[inline]
pub fn is_engaged() -> bool {
    STATE.with(|state| matches!(state, State::Engaged(_)))
}

pub fn current() -> Option<Rc<Session>> {
    STATE.with(|state| if let State::Engaged(session) = state { Some(session.clone()) } else { None })
}

#[inline]
pub fn may_be_sampled(table: Oid) -> bool {
    STATE.with(|state| !matches!(state, State::Off)) && shared::get().directory.may_have(shared::Key::of(table))
}

/// The planner has just read a table's size and indexes from the catalogs.
pub fn add_table(root: Root, rel: Rel, table: Oid) {
    let Some(relation) = Relation::open(table, Lock::Held) else { return };
    // With use_remote_estimate the shard plans with its own sample, and is asked whatever we do.
    let of_shard = || Live::of_shard(&relation, rel.user()).filter(|_| !shards::asks_for_estimates(&relation));
    let Some(live) = (if rel.is_foreign() { of_shard() } else { Live::of(&relation) }) else { return };
    let session = current();
    if session.as_ref().and_then(|session| session.report.as_ref()).is_some_and(|report| report.stock) {
        return;
    }
    // Even the live row count would tell when a hidden row comes or goes.
    if !root.hides_rows(rel) {
        rel.set_tuples(live.rows as f64);
        live.shard.iter().for_each(|shard| rel.set_pages(shard.pages));
    }
    if session.is_none() && root.only_looks_up(rel) {
        return;
    }
    let session = session.unwrap_or_else(|| {
        let session = Rc::new(Session::default());
        STATE.with(|state| *state = State::Engaged(session.clone()));
        session
    });
    session.add_table(root, rel, table, live);
}
