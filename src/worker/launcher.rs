//! Deciding from shared memory alone which databases need a worker.

use super::{Assignment, Job};
use crate::error::Error;
use crate::maintain::{self, Reason};
use crate::pg::background::{self, Worker};
use crate::pg::server::{self, Timestamp};
use crate::pg::{catalog, entry, transaction};
use crate::shared::signals::{LANES, WorkerOutcome};
use crate::shared::{self, Handle};
use livesample_core::policy::maintenance::pause_after_check;
use livesample_core::tuning::maintenance::{IDLE_TICK, IDLE_TIME, MIN_TEND_INTERVAL, TICK};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// Moves on whenever a database that has been checked may need another check.
#[derive(Clone, Copy, PartialEq)]
struct Progress {
    survey: u64,
    /// The position in the log, unless a primary's database has no table that a worker serves.
    log: u64,
}

#[derive(Default)]
struct Database {
    /// How things stood when it was last checked in full.
    checked: Option<Progress>,
    check_after: Timestamp,
    /// The survey that the last check began with. A new one does not wait for `check_after`.
    surveyed: u64,
    tend_after: Timestamp,
    count_after: Timestamp,
    poller: Option<Worker>,
}

struct Running {
    worker: Worker,
    order: Assignment,
    started: Timestamp,
    state: Progress,
}

#[derive(Default)]
struct Launcher {
    databases: FxHashMap<u32, Database>,
    lanes: [Option<Running>; LANES],
    /// The position in the log, and when that was first seen.
    log: u64,
    moved_at: Timestamp,
}

pub fn main(_: u64) {
    background::connect(None);
    let mut launcher = Launcher::default();
    let health = shared::get().signals.health;
    health.launcher.set(server::pid() as u64);
    loop {
        background::reload_settings();
        if let Err(message) = transaction::run(|| {
            launcher.tick();
            Ok(())
        }) {
            health.error_at.set(server::now());
            entry::log(&Error::note(message));
        }
        health.launcher_seen_at.set(server::now());
        health.running.set(launcher.lanes.iter().flatten().count() as u64);
        let tick = if server::now() - launcher.moved_at < IDLE_TIME { TICK } else { IDLE_TICK };
        background::sleep(Duration::from_micros(tick as u64));
    }
}

impl Launcher {
    fn tick(&mut self) {
        let shared = shared::get();
        shared.prepared.resolve_ended();
        self.reap();
        let log = server::log_position();
        if std::mem::replace(&mut self.log, log) != log {
            self.moved_at = server::now();
        }
        // The entries first: a database that they name and the catalog then does not has been dropped.
        let mut entries: FxHashMap<u32, Vec<Handle>> = FxHashMap::default();
        shared
            .directory
            .all()
            .into_iter()
            .for_each(|handle| entries.entry(handle.key.database).or_default().push(handle));
        let databases: FxHashMap<u32, bool> =
            catalog::databases().into_iter().map(|(oid, open)| (oid.into(), open)).collect();
        self.databases.retain(|database, _| databases.contains_key(database));
        let orphans = entries.iter().filter(|(database, _)| !databases.contains_key(database));
        orphans.flat_map(|(_, handles)| handles).for_each(|handle| shared.directory.remove(handle.key));

        let mut open: Vec<u32> =
            databases.into_iter().filter_map(|(database, open)| open.then_some(database)).collect();
        open.retain(|&database| !shared.signals.is_reserved(database));
        // Those that have waited longest come first.
        open.sort_by_key(|database| self.databases.entry(*database).or_default().tend_after);
        for database in open {
            self.serve(database, entries.get(&database).map_or(&[], Vec::as_slice));
        }
    }

    fn reap(&mut self) {
        let now = server::now();
        let count = self.databases.len();
        for Running { order, started, state, .. } in
            self.lanes.iter_mut().filter_map(|lane| lane.take_if(|run| run.worker.has_ended()))
        {
            let outcome = shared::get().signals.outcome(order.lane);
            if outcome != WorkerOutcome::Interrupted {
                shared::get().signals.health.finished_at.set(now);
            }
            if let Some(database) = self
                .databases
                .get_mut(&order.database)
                .filter(|_| matches!(order.job, Job::Check | Job::Verify) && outcome != WorkerOutcome::Interrupted)
            {
                database.checked = (order.job == Job::Verify && outcome == WorkerOutcome::Complete).then_some(state);
                database.surveyed = state.survey;
                database.check_after = now + pause_after_check(now - started, count);
            }
        }
    }

    fn serve(&mut self, oid: u32, entries: &[Handle]) {
        let now = server::now();
        let standby = server::is_standby();
        let has_tables = entries.iter().any(|handle| handle.entry.temporary.get() == 0);
        let state = Progress {
            survey: shared::get().signals.survey.get(),
            log: if standby || has_tables { self.log } else { 0 },
        };
        let is_busy = has_tables && !standby && now - self.moved_at < TICK;
        let served = || entries.iter().filter(|handle| handle.is_served());
        let database = self.databases.entry(oid).or_default();
        if entries.iter().any(Handle::is_shard) && database.poller.as_ref().is_none_or(Worker::has_ended) {
            database.poller = super::start_poller(oid);
        }
        let is_time = now >= database.check_after || database.surveyed != state.survey;
        let job = if now < database.tend_after {
            None
        } else if database.checked != Some(state) && is_time {
            Some(if is_busy { Job::Check } else { Job::Verify })
        } else {
            served().any(maintain::needs_tending).then_some(Job::Tend)
        };
        let count = now >= database.count_after
            && served()
                .any(|handle| maintain::redraw_due(handle) == Some(Reason::Count) || maintain::sketches_due(handle));
        let (tending, counting) = self.lanes.split_at_mut(LANES - 1);
        if job.is_some_and(|job| launch(tending, 0, oid, job, state)) {
            database.tend_after = now + MIN_TEND_INTERVAL;
        }
        if count && launch(counting, LANES - 1, oid, Job::Count, state) {
            database.count_after = now + MIN_TEND_INTERVAL;
        }
    }
}

/// Starts a worker in one of these lanes, if one is free and none is in that database.
fn launch(lanes: &mut [Option<Running>], first_lane: usize, database: u32, job: Job, state: Progress) -> bool {
    let busy = lanes.iter().flatten().any(|running| running.order.database == database);
    let Some(free) = lanes.iter().position(Option::is_none).filter(|_| !busy) else { return false };
    let order = Assignment { database, job, lane: first_lane + free };
    shared::get().signals.set_outcome(order.lane, WorkerOutcome::Interrupted);
    lanes[free] = super::start(order).map(|worker| Running { worker, order, started: server::now(), state });
    lanes[free].is_some()
}
