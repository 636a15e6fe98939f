//! The view `sample_status`. It waits for no lock, so that it can be read during a migration.

use super::catalog_tree::Tree;
use super::query::mean_drift;
use crate::error::Result;
use crate::pg::call::{Call, Interval, Returned, Time};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Lock, Oid, OwnedValue, Readable, Relation, acl, catalog, permit};
use crate::read::{Live, Sampled};
use crate::registration::Registration;
use crate::shards::Route;
use crate::shards::copy::{self, Permitted};
use crate::shared::{self, Handle};
use crate::{capture, lifecycle, maintain, settings};
use livesample_core::distributed::ShardState;
use livesample_core::sample::Summary;
use rustc_hash::FxHashMap;
use std::fmt::{self, Display, Formatter};

/// The view's column `state`.
#[derive(Clone, Copy, Default, PartialEq)]
enum SampleState {
    #[default]
    Live,
    NotSampled,
    TriggerMissing,
    TriggersDisabled,
    NotHeap,
    UnloggedOnStandby,
    DrawnOnStandby {
        seconds_ago: i64,
    },
    Waiting,
    OutOfMemory,
    OtherMapping,
    NotFetched,
    Stale,
}

impl Display for SampleState {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(match self {
            SampleState::Live => "live",
            SampleState::NotSampled => "not sampled",
            SampleState::TriggerMissing => "a trigger is missing: run sample_enable",
            SampleState::TriggersDisabled => "its triggers are disabled",
            SampleState::NotHeap => "its table access method is not heap",
            SampleState::UnloggedOnStandby => "standby: an unlogged table cannot be read here",
            SampleState::DrawnOnStandby { seconds_ago } => return write!(out, "standby: drawn {seconds_ago} s ago"),
            SampleState::Waiting => "waiting for the background worker to draw it",
            SampleState::OutOfMemory => "out of memory: livesample.max_memory is used up",
            SampleState::OtherMapping => "not fetched through your user mapping",
            SampleState::NotFetched => "its shard's sample could not be fetched",
            SampleState::Stale => "stale: a shard's last sample is in use",
        })
    }
}

/// The status of one table's own rows.
#[derive(Default)]
struct Status {
    state: SampleState,
    summary: Option<Summary>,
    drift: f64,
    compressed_at: Timestamp,
    drawn_at: Timestamp,
    refills: u64,
    rebuilds: u64,
    recompressions: u64,
    progress: Option<f64>,
    /// For a shard: when its rows were last found current, and why they have not been since.
    confirmed_at: Option<Timestamp>,
    error: Option<String>,
}

pub fn status(call: &mut Call) -> Result<()> {
    shared::require()?;
    lifecycle::ddl::place_temporary_tables();
    let mut result = call.rows();
    let registered: Vec<(Oid, Registration)> = Registration::all();
    let by_oid: FxHashMap<Oid, &Registration> =
        registered.iter().map(|(oid, registration)| (*oid, registration)).collect();
    let tree = Tree::read();
    let monitors = acl::may_monitor();
    let mut known: FxHashMap<Oid, Status> = FxHashMap::default();
    for (oid, registration) in &registered {
        let readable = permit::foresee(*oid, &[0]).is_ok();
        if !(readable || monitors) || catalog::is_others_temporary(*oid) {
            continue;
        }
        let members = tree.members(*oid);
        for &member in &members {
            known.entry(member).or_insert_with(|| Status::of(member, by_oid.get(&member).copied()));
        }
        let members: Vec<(Oid, &Status)> = members.into_iter().map(|member| (member, &known[&member])).collect();
        result.push(row(*oid, registration.size, &members, readable));
    }
    Ok(())
}

/// A shard's error can quote a value, so it is only for those to whom the table is `readable`.
fn row(oid: Oid, capacity: usize, members: &[(Oid, &Status)], readable: bool) -> [OwnedValue; 18] {
    let state = match members.iter().find(|(_, status)| status.state != SampleState::Live) {
        None => SampleState::Live.to_string(),
        Some((member, status)) if *member == oid || status.summary.is_some() => status.state.to_string(),
        Some((member, status)) => format!("{}: {}", catalog::relation_name(*member).unwrap_or_default(), status.state),
    };
    let statuses = || members.iter().map(|(_, status)| *status);
    let summaries: Option<Vec<Summary>> = statuses().map(|status| status.summary).collect();
    let sum = |figure: fn(&Summary) -> u64| summaries.as_ref().map(|all| all.iter().map(figure).sum::<u64>() as i64);
    let oldest = |time: fn(&Status) -> Timestamp| statuses().map(time).min().filter(|&time| time != 0).map(Time);
    let counter = |count: fn(&Status) -> u64| statuses().map(count).sum::<u64>() as i64;
    let drifts = statuses().map(|status| (status.drift, status.summary.map_or(0, |summary| summary.rows)));
    [
        oid.into_value(),
        state.as_str().into_value(),
        (capacity as i32).into_value(),
        (sum(|summary| summary.sampled as u64).unwrap_or(0).min(capacity as i64) as i32).into_value(),
        sum(|summary| summary.rows).into_value(),
        summaries.as_ref().is_some_and(|all| all.iter().all(|summary| summary.exact)).into_value(),
        summaries.as_ref().map(|_| mean_drift(drifts)).into_value(),
        oldest(|status| status.compressed_at).into_value(),
        (statuses().filter_map(|status| status.summary).map(|summary| summary.bytes).sum::<usize>() as i64)
            .into_value(),
        sum(|summary| summary.deleted_sampled).into_value(),
        sum(|summary| summary.deleted_unsampled).into_value(),
        counter(|status| status.refills).into_value(),
        counter(|status| status.rebuilds).into_value(),
        counter(|status| status.recompressions).into_value(),
        oldest(|status| status.drawn_at).into_value(),
        summaries
            .as_ref()
            .and_then(|_| statuses().map(|status| status.progress.unwrap_or(1.0)).reduce(f64::min))
            .into_value(),
        statuses().filter_map(|status| status.confirmed_at).min().map(|at| Interval(server::now() - at)).into_value(),
        statuses().find_map(|status| status.error.as_deref()).filter(|_| readable).into_value(),
    ]
}

impl Status {
    fn of(oid: Oid, registration: Option<&Registration>) -> Status {
        let without_sample = |state| Status { state, ..Status::default() };
        match registration {
            None => return without_sample(SampleState::NotSampled),
            Some(Registration { complete: false, .. }) => {
                return without_sample(SampleState::TriggerMissing);
            }
            Some(_) => {}
        }
        let relation = Relation::visit(oid, Lock::AccessShare).open();
        if let Some(relation) = &relation {
            if relation.kind().has_rows() && !relation.is_heap() {
                return without_sample(SampleState::NotHeap);
            } else if !relation.is_readable() {
                return without_sample(SampleState::UnloggedOnStandby);
            }
        }
        let Some(handle) = shared::directory::find(oid) else {
            let directory = &shared::get().directory;
            let has_room = relation.map_or_else(|| !directory.is_full(), |relation| directory.has_room_for(&relation));
            return without_sample(if has_room { SampleState::Waiting } else { SampleState::OutOfMemory });
        };
        if handle.is_shard() {
            return Status::of_shard(&handle, relation.as_ref());
        }
        let mut status = Status::of_entry(&handle, relation.as_ref());
        if status.state == SampleState::Live && registration.is_some_and(|registration| !registration.enabled) {
            status.state = SampleState::TriggersDisabled;
        }
        status
    }

    fn of_shard(handle: &Handle, relation: Option<&Relation>) -> Status {
        let ShardState { route, census, held, error, fetches } = copy::report(handle);
        // The owner's own mapping is the one that was used. Another user's can only be compared with it under a lock.
        let is_alike = |relation: &Relation| match held {
            Some(_) => Permitted::of(relation, acl::user()).is_some(),
            None => Route::of(relation, acl::user()).is_ok_and(|own| own.key == route),
        };
        let is_entitled = acl::owns(handle.key.relation.into()) || relation.is_some_and(is_alike);
        if !is_entitled && !acl::may_monitor() {
            return Status { state: SampleState::OtherMapping, ..Status::default() };
        }
        let Some(held) = held else {
            let state = if error.is_some() { SampleState::NotFetched } else { SampleState::Waiting };
            return Status { state, error: error.filter(|_| is_entitled), ..Status::default() };
        };
        let overdue =
            server::now() - held.confirmed_at > 3 * settings::shard_poll_interval() + settings::shard_timeout();
        let rows = census.rows;
        let exact = census.exact;
        let bytes = handle.sample.remote_bytes();
        Status {
            state: if error.is_some() || overdue { SampleState::Stale } else { SampleState::Live },
            summary: Some(Summary { sampled: held.rows, rows, exact, bytes, ..Summary::default() }),
            drift: held.drift,
            compressed_at: held.fetched_at,
            drawn_at: held.fetched_at,
            refills: 0,
            rebuilds: 0,
            recompressions: fetches,
            progress: None,
            confirmed_at: Some(held.confirmed_at),
            error: error
                .or_else(|| held.unreadable.first().map(|column| column.message.clone()))
                .filter(|_| is_entitled),
        }
    }

    /// `relation` is `None` while someone has it locked.
    fn of_entry(handle: &Handle, relation: Option<&Relation>) -> Status {
        let oid = handle.key.relation.into();
        let entry = handle.entry;
        let sample = handle.sample;
        let replacement = capture::with_writes(oid, |writes| writes.replacement()).flatten();
        let mut drift = 0.0;
        if let Some(relation) = relation.filter(|_| replacement.is_none()) {
            maintain::redraw_if_own_duty(relation, handle, true);
            let measured = sample.is_compressed() && entry.measured_version.get() == sample.version();
            drift = if measured || !handle.is_live_for(relation) {
                entry.drift.get()
            } else {
                maintain::drift(relation, handle)
            };
        }
        let shared = sample.summary().filter(|_| relation.is_none_or(|relation| handle.is_live_for(relation)));
        let summary = match replacement {
            Some(own) => Some(Summary {
                capacity: own.capacity,
                sampled: own.tids.len(),
                rows: own.rows,
                exact: own.exact,
                ..shared.unwrap_or_default()
            }),
            None => shared.map(|summary| match relation.and_then(with_own_writes) {
                Some(own) => Summary { sampled: own.rows.len(), rows: own.population, ..summary },
                None => summary,
            }),
        };
        let state = match summary {
            _ if sample.is_starved() => SampleState::OutOfMemory,
            None => SampleState::Waiting,
            Some(_) if entry.standby_look.get() != 0 => {
                SampleState::DrawnOnStandby { seconds_ago: (server::now() - entry.drawn_at.get()) / server::SECOND }
            }
            Some(_) => SampleState::Live,
        };
        let counting = server::is_running(entry.drawer.get() as i32);
        Status {
            state,
            summary,
            drift: if relation.is_some() { drift } else { entry.drift.get() },
            compressed_at: entry.compressed_at.get(),
            drawn_at: entry.drawn_at.get(),
            refills: entry.refills.get(),
            rebuilds: entry.rebuilds.get(),
            recompressions: entry.recompressions.get(),
            progress: summary
                .filter(|summary| !summary.exact)
                .map(|_| if counting { entry.progress.get() } else { 0.0 }),
            ..Status::default()
        }
    }
}

/// The sample as this transaction sees it, if it has written to the table.
fn with_own_writes(relation: &Relation) -> Option<Sampled> {
    capture::with_writes(relation.oid(), |_| ())?;
    // Only its size is shown, which a monitoring role may see too.
    let relation = Readable::for_upkeep(relation);
    Live::of(relation)?.sampled(relation)
}
