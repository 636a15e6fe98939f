//! The view `sample_status`. It waits for no lock, so that it can be read during a migration.

use super::query::mean_drift;
use crate::error::Result;
use crate::lifecycle;
use crate::pg::call::{Call, Interval, Returned, Time};
use crate::pg::relation::Kind;
use crate::pg::server::{self, Timestamp};
use crate::pg::{Lock, Oid, Relation, acl, catalog};
use crate::read::{Live, Sampled};
use crate::registration::Registration;
use crate::shards::Route;
use crate::shards::copy::{self, Permitted};
use crate::shared::{self, Handle};
use crate::{capture, maintain, settings};
use livesample_core::distributed::ShardState;
use livesample_core::sample::Summary;
use rustc_hash::{FxHashMap, FxHashSet};

const LIVE: &str = "live";

/// The status of one table's own rows.
#[derive(Default)]
struct Status {
    state: String,
    summary: Option<Summary>,
    drift: f64,
    compressed_at: Timestamp,
    drawn_at: Timestamp,
    /// Refills, rebuilds and recompressions.
    counters: [u64; 3],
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
    let mut children: FxHashMap<Oid, Vec<Oid>> = FxHashMap::default();
    catalog::inheritance(None).into_iter().for_each(|(child, parent)| children.entry(parent).or_default().push(child));
    let mut known: FxHashMap<Oid, Status> = FxHashMap::default();
    for (oid, registration) in &registered {
        let readable = acl::may_select(*oid) && acl::may_use_schema_of(*oid) && !acl::hides_rows(*oid);
        if !readable || catalog::is_others_temporary(*oid) {
            continue;
        }
        let members = members(*oid, &children);
        for &member in &members {
            known.entry(member).or_insert_with(|| Status::of(member, by_oid.get(&member).copied()));
        }
        let members: Vec<(Oid, &Status)> = members.into_iter().map(|member| (member, &known[&member])).collect();
        result.push(row(*oid, registration.size, &members));
    }
    Ok(())
}

/// Those of a table and its descendants that hold rows.
fn members(root: Oid, children: &FxHashMap<Oid, Vec<Oid>>) -> Vec<Oid> {
    let (mut family, mut seen, mut next) = (vec![root], FxHashSet::default(), 0);
    while let Some(parent) = family.get(next) {
        family.extend(children.get(parent).into_iter().flatten().filter(|&&child| seen.insert(child)));
        next += 1;
    }
    family.retain(|&member| {
        !matches!(catalog::kind(member), Kind::Partitioned | Kind::Other) && !catalog::is_others_temporary(member)
    });
    family
}

fn row(oid: Oid, capacity: usize, members: &[(Oid, &Status)]) -> [crate::pg::Value<'static>; 18] {
    let state = match members.iter().find(|(_, status)| status.state != LIVE) {
        None => LIVE.to_owned(),
        Some((member, status)) if *member == oid || status.summary.is_some() => status.state.clone(),
        Some((member, status)) => format!("{}: {}", catalog::relation_name(*member).unwrap_or_default(), status.state),
    };
    let statuses = || members.iter().map(|(_, status)| *status);
    let summaries: Option<Vec<Summary>> = statuses().map(|status| status.summary).collect();
    let sum = |figure: fn(&Summary) -> u64| summaries.as_ref().map(|all| all.iter().map(figure).sum::<u64>() as i64);
    let oldest = |time: fn(&Status) -> Timestamp| statuses().map(time).min().filter(|&time| time != 0).map(Time);
    let counter = |number: usize| statuses().map(|status| status.counters[number]).sum::<u64>() as i64;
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
        counter(0).into_value(),
        counter(1).into_value(),
        counter(2).into_value(),
        oldest(|status| status.drawn_at).into_value(),
        summaries
            .as_ref()
            .and_then(|_| statuses().map(|status| status.progress.unwrap_or(1.0)).reduce(f64::min))
            .into_value(),
        statuses().filter_map(|status| status.confirmed_at).min().map(|at| Interval(server::now() - at)).into_value(),
        statuses().find_map(|status| status.error.as_deref()).into_value(),
    ]
}

impl Status {
    fn of(oid: Oid, registration: Option<&Registration>) -> Status {
        let without_sample = |state: &str| Status { state: state.into(), ..Status::default() };
        match registration {
            None => return without_sample("not sampled"),
            Some(Registration { complete: false, .. }) => {
                return without_sample("a trigger is missing: run sample_enable");
            }
            Some(_) => {}
        }
        let relation = Relation::visit(oid, Lock::AccessShare).open();
        if let Some(relation) = &relation {
            if relation.kind().has_rows() && !relation.is_heap() {
                return without_sample("its table access method is not heap");
            } else if !relation.is_readable() {
                return without_sample("standby: an unlogged table cannot be read here");
            }
        }
        let Some(handle) = shared::directory::find(oid) else {
            return without_sample(if shared::get().directory.is_full() { OUT_OF_MEMORY } else { WAITING });
        };
        if handle.is_shard() {
            return Status::of_shard(&handle, relation.as_ref());
        }
        let mut status = Status::of_entry(&handle, relation.as_ref());
        if status.state == LIVE && registration.is_some_and(|registration| !registration.enabled) {
            status.state = "its triggers are disabled".into();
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
        if !acl::owns(handle.key.relation.into()) && !relation.is_some_and(is_alike) {
            return Status { state: "not fetched through your user mapping".into(), ..Status::default() };
        }
        let Some(held) = held else {
            let state = if error.is_some() { "its shard's sample could not be fetched" } else { WAITING };
            return Status { state: state.into(), error, ..Status::default() };
        };
        let overdue =
            server::now() - held.confirmed_at > 3 * settings::shard_poll_interval() + settings::shard_timeout();
        let (rows, exact, bytes) = (census.rows, census.exact, handle.sample.remote_bytes());
        Status {
            state: if error.is_some() || overdue { "stale: a shard's last sample is in use" } else { LIVE }.into(),
            summary: Some(Summary { sampled: held.rows, rows, exact, bytes, ..Summary::default() }),
            drift: held.drift,
            compressed_at: held.fetched_at,
            drawn_at: held.fetched_at,
            counters: [0, 0, fetches],
            progress: None,
            confirmed_at: Some(held.confirmed_at),
            error: error.or_else(|| held.unreadable.first().map(|column| column.message.clone())),
        }
    }

    /// `relation` is `None` while someone has it locked.
    fn of_entry(handle: &Handle, relation: Option<&Relation>) -> Status {
        let (oid, entry, sample) = (handle.key.relation.into(), handle.entry, handle.sample);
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
            _ if sample.is_starved() => OUT_OF_MEMORY.into(),
            None => WAITING.into(),
            Some(_) if entry.standby_look.get() != 0 => {
                format!("standby: drawn {} s ago", (server::now() - entry.drawn_at.get()) / server::SECOND)
            }
            Some(_) => LIVE.into(),
        };
        let counting = server::is_running(entry.drawer.get() as i32);
        Status {
            state,
            summary,
            drift: if relation.is_some() { drift } else { entry.drift.get() },
            compressed_at: entry.compressed_at.get(),
            drawn_at: entry.drawn_at.get(),
            counters: [&entry.refills, &entry.rebuilds, &entry.recompressions].map(|counter| counter.get()),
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
    Live::of(relation)?.sampled(relation)
}

const WAITING: &str = "waiting for the background worker to draw it";
const OUT_OF_MEMORY: &str = "out of memory: livesample.max_memory is used up";
