//! Keeping the copies current, through the user mapping of each foreign table's owner: poll, and fetch where that is due.

use super::fault::Fault;
use super::messages::{self, FetchedSample};
use super::pool::{Pool, Purpose};
use super::{Needed, Reader, Route, copy};
use crate::error::{self, Code, Error, Result};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Oid, Readable, Relation, catalog, entry};
use crate::registration::{Registration, is_shard};
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::distributed::{Census, Quota, ShardState};
use livesample_core::odd_sketch::OddSketch;
use rustc_hash::FxHashMap;

/// A shard that is being refreshed.
pub struct Refresh {
    pub handle: Handle,
    pub route: Route,
    /// The rows that were asked for, if this is more than a poll.
    asked: Option<usize>,
}

pub enum Answer {
    /// The census is in the report now, and [`Refresher::follow_up`] is to be called.
    Polled,
    /// [`Refresh::store`] is to be called.
    Fetched(Box<FetchedSample>),
    Failed(Fault),
}

impl Refresh {
    pub fn is_fetch(&self) -> bool {
        self.asked.is_some()
    }

    pub fn store(&self, relation: &Relation, fetched: FetchedSample) -> Result<()> {
        // The table may have been altered while the rows were on their way. The next poll then starts over.
        if Route::of_copy(relation)?.key != self.route.key {
            return Ok(());
        }
        copy::store(relation, &self.handle, &self.route, fetched)
    }

    fn note(&self, (census, sketch): (Census, Option<OddSketch>)) -> Answer {
        let mut report = report_by(&self.handle, self.route.key);
        report.note(census, sketch.as_ref());
        copy::store_report(&self.handle, &report);
        Answer::Polled
    }
}

/// The report, without what came by another route.
fn report_by(handle: &Handle, route: u64) -> ShardState {
    let report = copy::report(handle);
    if report.route == route { report } else { ShardState { route, fetches: report.fetches, ..ShardState::default() } }
}

/// Has `sample_status` show why a shard was not refreshed. The rows that are held stay in use only if `transient`.
pub fn note_failure(handle: &Handle, route: Option<&Route>, error: String, transient: bool) {
    let report = report_by(handle, route.map_or(0, |route| route.key));
    copy::store_report(handle, &ShardState { held: report.held.filter(|_| transient), error: Some(error), ..report });
}

pub struct Refresher(Pool<Refresh>);

impl Default for Refresher {
    fn default() -> Self {
        Refresher(Pool::new(Purpose::Samples))
    }
}

impl Refresher {
    pub fn poll(&mut self, relation: &Relation, handle: Handle) -> Result<()> {
        let route = Route::of_copy(relation)?;
        let report = report_by(&handle, route.key);
        let request = messages::poll(&route, report.held.map(|_| report.census.version));
        self.0.send(&route.login.clone(), Refresh { handle, route, asked: None }, request);
        Ok(())
    }

    /// The answers that have come by then, or by the time that all have. Needs no transaction.
    pub fn collect(&mut self, until: Timestamp) -> Vec<(Refresh, Answer)> {
        let read = |(refresh, outcome): (Refresh, super::pool::Outcome)| {
            let answer = outcome.and_then(|reply| match refresh.asked {
                None => messages::read_poll(reply).map(|poll| refresh.note(poll)),
                Some(count) => messages::read_fetch(reply, &refresh.route, count).map(|it| Answer::Fetched(it.into())),
            });
            (refresh, answer.unwrap_or_else(Answer::Failed))
        };
        self.0.collect(until).into_iter().map(read).collect()
    }

    /// Asks those of the shards just polled for rows that need to be, or all. Their shares depend on each other's counts.
    pub fn follow_up(&mut self, polled: Vec<Refresh>, all: bool) {
        let mut families = Families::new();
        let now = server::now();
        let threshold = settings::RECOMPRESS_THRESHOLD.get();
        for refresh in polled {
            let mut report = report_by(&refresh.handle, refresh.route.key);
            let quota = families.quota(refresh.handle.key.relation.into(), report.census.rows);
            let parsed_alike = report.held.as_ref().is_some_and(copy::is_parsed_alike);
            if all || !parsed_alike || report.is_due(quota, threshold, now, settings::shard_poll_interval()) {
                let request = messages::fetch(&refresh.route, quota.wanted);
                self.0.send(&refresh.route.login.clone(), Refresh { asked: Some(quota.wanted), ..refresh }, request);
            } else {
                report.held.iter_mut().for_each(|held| held.confirmed_at = now);
                copy::store_report(&refresh.handle, &ShardState { error: None, ..report });
            }
        }
    }

    /// The shards that have yet to answer.
    pub fn pending(&self) -> impl Iterator<Item = &Handle> {
        self.0.pending().map(|refresh| &refresh.handle)
    }

    pub fn close_old_connections(&mut self) {
        self.0.close_old_connections();
    }
}

/// Refreshes a table's shards now, and waits for them. With `all`, each is fetched whether or not it has drifted.
pub fn now(members: &[Relation], all: bool) -> Result<()> {
    let mut refresher = Refresher::default();
    let mut shards = FxHashMap::default();
    for member in members.iter().filter(|member| is_shard(member)) {
        let size = Registration::of(member).ok_or_else(|| error::not_sampled(member))?.size;
        let entry = shared::get().directory.ensure(member, size);
        let handle = entry.ok_or_else(|| error::out_of_memory(member))?.0;
        let route = Route::of_copy(member)?;
        if route.login.needs_session() {
            // There can be no copy, but the SQL functions will work if the caller gets through.
            Reader::open(std::slice::from_ref(Readable::for_upkeep(member)), Needed::All, |_, _, _| None)?;
            entry::warn(&Error { code: Code::ERRCODE_WARNING, ..Fault::NeedsSession.explain(&route) });
            continue;
        }
        refresher.poll(member, handle)?;
        shards.insert(u32::from(member.oid()), member);
    }
    while refresher.pending().next().is_some() {
        let mut polled = Vec::new();
        for (refresh, answer) in refresher.collect(Timestamp::MAX) {
            match answer {
                Answer::Polled => polled.push(refresh),
                Answer::Fetched(fetched) => refresh.store(shards[&refresh.handle.key.relation], *fetched)?,
                Answer::Failed(fault) => return Err(fault.explain(&refresh.route)),
            }
        }
        refresher.follow_up(polled, all);
    }
    Ok(())
}

/// The tables that shards are members of.
struct Families {
    parents: FxHashMap<Oid, Vec<Oid>>,
    /// The rows of each table with all its members.
    totals: FxHashMap<Oid, u64>,
    /// The size of each table's sample, if that table itself was enabled.
    sizes: FxHashMap<Oid, Option<usize>>,
}

impl Families {
    fn new() -> Families {
        let mut families =
            Families { parents: Default::default(), totals: Default::default(), sizes: Default::default() };
        for (child, parent) in catalog::inheritance(None) {
            families.parents.entry(child).or_default().push(parent);
        }
        for handle in shared::get().directory.in_database(server::database().into()) {
            for table in families.lineage(handle.key.relation.into()) {
                *families.totals.entry(table).or_default() += handle.rows().unwrap_or(0);
            }
        }
        families
    }

    /// A table and its ancestors.
    fn lineage(&self, table: Oid) -> Vec<Oid> {
        let mut lineage = vec![table];
        let mut next = 0;
        while let Some(member) = lineage.get(next) {
            let parents = self.parents.get(member).into_iter().flatten().filter(|parent| !lineage.contains(parent));
            lineage.extend(parents.collect::<Vec<_>>());
            next += 1;
        }
        lineage
    }

    /// What is enough for each sample that the shard has a share in.
    fn quota(&mut self, shard: Oid, rows: u64) -> Quota {
        let enabled = |table| Registration::by_oid(table).filter(|it| !it.inherited).map(|it| it.size);
        let lineage = self.lineage(shard);
        let share = |table: Oid| {
            let size = (*self.sizes.entry(table).or_insert_with(|| enabled(table)))?;
            Some(Quota::new(size, rows, self.totals.get(&table).copied().unwrap_or(0)))
        };
        lineage.into_iter().filter_map(share).fold(Quota::default(), Quota::max)
    }
}
