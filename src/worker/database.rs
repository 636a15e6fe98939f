//! One visit of a worker to one database. Each table gets a transaction of its own, so an error costs no other its turn.

use super::{Assignment, Job};
use crate::error::{Error, Result};
use crate::lifecycle::labels;
use crate::maintain::{self, Reason};
use crate::pg::relation::{Kind, Visit};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Lock, Oid, Relation, background, catalog, entry, transaction};
use crate::registration::{self, Registration, markers};
use crate::shared::signals::{LANES, WorkerOutcome, enter_database, must_leave};
use crate::shared::{self, Handle, Key};
use livesample_core::tuning::maintenance::{
    MAX_STANDBY_LOOKING_TIME, MAX_VERIFICATION_TIME, MIN_CHECK_INTERVAL, MIN_TEND_INTERVAL, SPOT_CHECKED_ROWS,
};
use rustc_hash::FxHashSet;
use std::time::Duration;

pub fn main(order: u64) {
    let Assignment { database, job, lane } = Assignment::decode(order);
    let shared = shared::get();
    if !enter_database(database) {
        return;
    }
    let (arrived, survey) = (server::now(), shared.signals.survey.get());
    let served = || shared.directory.in_database(database).into_iter().filter(Handle::is_served);
    let mut outcome = WorkerOutcome::Incomplete;
    if job == Job::Count {
        served().for_each(|handle| count(&handle));
        return shared.signals.set_outcome(lane, if must_leave() { WorkerOutcome::Interrupted } else { outcome });
    } else if job != Job::Tend {
        outcome = follow_catalogs();
        step("checking privileges", registration::restore_privileges);
        check(served().collect(), job);
    }
    let unverified = || served().filter(|handle| job == Job::Verify && is_unverified(handle)).collect::<Vec<_>>();
    // Starting a worker costs more than most of its rounds, so it stays for the next if nothing else waits for its place.
    let may_stay = || {
        let is_lane_free = (shared.signals.health.running.get() as usize) < LANES - 1;
        is_lane_free && shared.signals.survey.get() == survey && server::now() - arrived < MIN_CHECK_INTERVAL
    };
    loop {
        let due: Vec<Handle> = served().filter(maintain::needs_tending).collect();
        due.iter().for_each(|handle| step("tending a sample", || maintain::tend(handle)));
        if due.is_empty() && unverified().is_empty() || !rest(may_stay) {
            break;
        }
        check(unverified(), job);
    }
    if !unverified().is_empty() {
        outcome = WorkerOutcome::Incomplete;
    }
    shared.signals.set_outcome(lane, if must_leave() { WorkerOutcome::Interrupted } else { outcome });
}

/// Waits for the next round. False if the worker is to leave instead.
fn rest(may_stay: impl Fn() -> bool) -> bool {
    const NAPS: Timestamp = 20;
    background::report_activity("waiting for more work");
    let nap = |_| {
        let stays = may_stay() && !must_leave();
        stays.then(|| background::sleep(Duration::from_micros((MIN_TEND_INTERVAL / NAPS) as u64))).is_some()
    };
    let has_stayed = (0..NAPS).all(nap);
    background::reload_settings();
    has_stayed
}

fn count(handle: &Handle) {
    if maintain::redraw_due(handle) == Some(Reason::Count) {
        step("counting rows", || _ = maintain::redraw(handle, Reason::Count));
    } else if maintain::sketches_due(handle) {
        step("filling sketches", || maintain::count_sketches(handle));
    }
}

fn is_unverified(handle: &Handle) -> bool {
    handle.sample.is_live() && !server::is_standby() && !maintain::is_verified(handle)
}

fn step(activity: &str, body: impl FnOnce()) {
    fallible_step(activity, || {
        body();
        Ok(())
    });
}

fn fallible_step(activity: &str, body: impl FnOnce() -> Result<()>) {
    let run = || {
        background::report_activity(activity);
        body()
    };
    if !must_leave()
        && let Err(message) = transaction::run(run)
    {
        shared::get().signals.health.error_at.set(server::now());
        entry::log(&Error::note(format!("while {activity}: {message}")));
    }
}

/// Compares the entries with the catalogs. Adding a table's triggers keeps its writers out, so each has its own transaction.
fn follow_catalogs() -> WorkerOutcome {
    let compare = || {
        let mut found = Survey { outcome: WorkerOutcome::Incomplete, only_labelled: Vec::new() };
        step("comparing samples with the catalogs", || found = survey());
        found
    };
    let Survey { outcome, only_labelled } = compare();
    if only_labelled.is_empty() {
        return outcome;
    }
    only_labelled.into_iter().for_each(|table| fallible_step("adding triggers", || labels::add_triggers(table)));
    compare().outcome
}

struct Survey {
    outcome: WorkerOutcome,
    /// The tables that have yet to get their triggers.
    only_labelled: Vec<Oid>,
}

/// Gives each registered table an entry, and takes those of all others.
fn survey() -> Survey {
    let directory = &shared::get().directory;
    let mut outcome = WorkerOutcome::Complete;
    let mut only_labelled = Vec::new();
    let mut sound = FxHashSet::default();
    let registered = if catalog::extension().is_some() { Registration::all() } else { Vec::new() };
    for (oid, registration) in registered {
        let kind = catalog::kind(oid);
        if registration.only_labelled && !server::is_standby() {
            only_labelled.push(oid);
            outcome = WorkerOutcome::Incomplete;
        }
        if kind == Kind::Partitioned || catalog::is_others_temporary(oid) || !registration.complete {
            continue;
        }
        let is_current = |handle: Handle| {
            handle.is_shard() || handle.entry.size.get() == registration.size as u64 && registration.enabled
        };
        let adoption = if directory.find(Key::of(oid)).is_some_and(is_current) { Adoption::Done } else { adopt(oid) };
        match adoption {
            Adoption::Done => _ = sound.insert(u32::from(oid)),
            Adoption::Later => outcome = WorkerOutcome::Incomplete,
            Adoption::Never => {}
        }
    }
    let entries = directory.in_database(server::database().into());
    for Handle { key, .. } in
        entries.into_iter().filter(|handle| handle.entry.temporary.get() == 0 && !sound.contains(&handle.key.relation))
    {
        // The lock shows that no open transaction is enabling it. A standby has none of those, nor such locks.
        let oid = Oid::from(key.relation);
        match Relation::visit(oid, if server::is_standby() { Lock::AccessShare } else { Lock::ShareUpdateExclusive }) {
            Visit::Open(relation) if Registration::of(&relation).is_some_and(|registration| registration.complete) => {}
            Visit::Busy => {}
            _ => directory.remove(key),
        }
    }
    Survey { outcome, only_labelled }
}

enum Adoption {
    Done,
    /// The table is locked, or the directory is full.
    Later,
    Never,
}

/// Sets up the entry of a table that has none, or whose triggers were changed behind our back.
fn adopt(oid: Oid) -> Adoption {
    let directory = &shared::get().directory;
    let relation = match Relation::visit(oid, Lock::AccessShare) {
        Visit::Open(relation) => relation,
        Visit::Busy => return Adoption::Later,
        Visit::Gone => return Adoption::Never,
    };
    let Some(registration) = Registration::of(&relation).filter(|registration| registration.complete) else {
        return Adoption::Never;
    };
    if registration::is_shard(&relation) {
        return directory.ensure(&relation, registration.size).map_or(Adoption::Later, |_| Adoption::Done);
    } else if !relation.is_readable() || registration::check_supported(&relation).is_err() {
        return Adoption::Never;
    }
    let Some((handle, _)) = directory.ensure(&relation, registration.size) else { return Adoption::Later };
    if handle.entry.size.get() != registration.size as u64 {
        handle.entry.size.set(registration.size as u64);
        handle.entry.wants_redraw.add(1);
    }
    if !registration.enabled
        && !server::is_standby()
        && let Some(locked) = Relation::visit(oid, Lock::ShareRowExclusive).open()
    {
        markers::repair(&locked.keep_lock());
        handle.sample.discard();
    }
    Adoption::Done
}

fn check(mut handles: Vec<Handle>, job: Job) {
    let standby = server::is_standby();
    let deadline = server::now() + if standby { MAX_STANDBY_LOOKING_TIME } else { MAX_VERIFICATION_TIME };
    handles.sort_by_key(|handle| handle.entry.checked_at.get());
    for (turn, handle) in handles.iter().filter(|handle| handle.sample.is_live()).enumerate() {
        if turn > 0 && server::now() > deadline {
            break;
        }
        handle.entry.checked_at.set(server::now());
        let rows = if job == Job::Verify && is_unverified(handle) { usize::MAX } else { SPOT_CHECKED_ROWS };
        step("verifying a sample", || {
            let Some(relation) = Relation::visit(handle.key.relation.into(), Lock::AccessShare).open() else { return };
            shared::get().directory.charge_owner(&relation);
            if !handle.is_live_for(&relation) {
                handle.entry.poked.set(1);
            } else if !standby {
                maintain::verify(&relation, handle, rows, deadline);
            } else {
                handle.entry.wants_redraw.add(maintain::has_changed_on_standby(&relation, handle).into());
                handle.entry.poked.set(1);
            }
        });
    }
}
