//! Keeping the copies current, through the user mapping of each foreign table's owner: poll, and fetch where that is due.

use super::courier::{Courier, Purpose};
use super::fault::Fault;
use super::messages::{self, Fetched};
use super::{Route, copy};
use crate::error::{Error, Result};
use crate::pg::server::{self, Timestamp};
use crate::pg::{Oid, Relation, catalog};
use crate::registration::Registration;
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::distributed::{Census, PATIENT_POLLS, Quota, Report};
use livesample_core::odd_sketch::OddSketch;
use rustc_hash::FxHashMap;

/// A shard that is being refreshed.
pub struct Errand {
    pub handle: Handle,
    pub route: Route,
    /// The rows that were asked for, if this is more than a poll.
    asked: Option<usize>,
}

pub enum Answer {
    /// The census is in the report now, and [`Refresher::follow_up`] is to be called.
    Polled,
    /// [`Errand::store`] is to be called.
    Fetched(Box<Fetched>),
    Failed(Fault),
}

impl Errand {
    pub fn is_fetch(&self) -> bool {
        self.asked.is_some()
    }

    pub fn store(&self, relation: &Relation, fetched: Fetched) -> Result<()> {
        // The table may have been altered while the rows were on their way. The next poll then starts over.
        if Route::of(relation, relation.owner())?.key != self.route.key {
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
fn report_by(handle: &Handle, route: u64) -> Report {
    let report = copy::report(handle);
    if report.route == route { report } else { Report { route, fetches: report.fetches, ..Report::default() } }
}

/// Has `sample_status` show why a shard was not refreshed. The rows that are held stay in use only if `passing`.
pub fn note_failure(handle: &Handle, route: Option<&Route>, error: String, passing: bool) {
    let report = report_by(handle, route.map_or(0, |route| route.key));
    copy::store_report(handle, &Report { held: report.held.filter(|_| passing), error: Some(error), ..report });
}

pub struct Refresher(Courier<Errand>);

impl Default for Refresher {
    fn default() -> Self {
        Refresher(Courier::new(Purpose::Samples))
    }
}

impl Refresher {
    pub fn poll(&mut self, relation: &Relation, handle: Handle) -> Result<()> {
        let route = Route::of(relation, relation.owner())?;
        let report = report_by(&handle, route.key);
        let request = messages::poll(&route, report.held.map(|_| report.census.version));
        self.0.send(&route.login.clone(), Errand { handle, route, asked: None }, request);
        Ok(())
    }

    /// The answers that have come by then, or by the time that all have. Needs no transaction.
    pub fn collect(&mut self, until: Timestamp) -> Vec<(Errand, Answer)> {
        let read = |(errand, outcome): (Errand, super::courier::Outcome)| {
            let answer = outcome.and_then(|reply| match errand.asked {
                None => messages::read_poll(reply).map(|poll| errand.note(poll)),
                Some(count) => messages::read_fetch(reply, &errand.route, count).map(|it| Answer::Fetched(it.into())),
            });
            (errand, answer.unwrap_or_else(Answer::Failed))
        };
        self.0.collect(until).into_iter().map(read).collect()
    }

    /// Asks those of the shards just polled for rows that need to be, or all. Their shares depend on each other's counts.
    pub fn follow_up(&mut self, polled: Vec<Errand>, all: bool) {
        let (mut families, now) = (Families::new(), server::now());
        let threshold = settings::RECOMPRESS_THRESHOLD.get();
        let old = if threshold < 1.0 { now - PATIENT_POLLS * settings::shard_poll_interval() } else { 0 };
        for errand in polled {
            let mut report = report_by(&errand.handle, errand.route.key);
            let quota = families.quota(errand.handle.key.relation.into(), report.census.rows);
            if all || report.is_due(quota, threshold, old) {
                let request = messages::fetch(&errand.route, quota.wanted);
                self.0.send(&errand.route.login.clone(), Errand { asked: Some(quota.wanted), ..errand }, request);
            } else {
                report.held.iter_mut().for_each(|held| held.confirmed_at = now);
                copy::store_report(&errand.handle, &Report { error: None, ..report });
            }
        }
    }

    /// The shards that have yet to answer.
    pub fn pending(&self) -> impl Iterator<Item = &Handle> {
        self.0.pending().map(|errand| &errand.handle)
    }

    pub fn hang_up(&mut self, unused_since: Timestamp) {
        self.0.hang_up(unused_since);
    }
}

/// Refreshes a table's shards now, and waits for them. With `all`, each is fetched whether or not it has drifted.
pub fn now(members: &[Relation], all: bool) -> Result<()> {
    let (mut refresher, mut shards) = (Refresher::default(), FxHashMap::default());
    for member in members.iter().filter(|member| super::is_shard(member)) {
        let size = Registration::of(member).ok_or_else(|| Error::not_sampled(member))?.size;
        let entry = shared::get().directory.ensure_shard(shared::Key::of(member.oid()), size);
        refresher.poll(member, entry.ok_or_else(|| Error::out_of_memory(member))?.0)?;
        shards.insert(u32::from(member.oid()), member);
    }
    while refresher.pending().next().is_some() {
        let mut polled = Vec::new();
        for (errand, answer) in refresher.collect(Timestamp::MAX) {
            match answer {
                Answer::Polled => polled.push(errand),
                Answer::Fetched(fetched) => errand.store(shards[&errand.handle.key.relation], *fetched)?,
                Answer::Failed(fault) => return Err(fault.explain(&errand.route)),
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
        let (mut lineage, mut next) = (vec![table], 0);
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
