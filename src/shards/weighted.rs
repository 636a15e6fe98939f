//! A weighted sample of a table's rows, for which the shards agree on a threshold before any sends a row.

use super::pool::{Pool, Purpose};
use super::route::RemoteColumn;
use super::{Route, decode, messages};
use crate::error::{self, Result};
use crate::pg::expr::Expr;
use crate::pg::heap::{Heap, Ring, RowCopy};
use crate::pg::lottery::Lottery;
use crate::pg::parse::Predicate;
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::text_form::BaseType;
use crate::pg::{Readable, Relation, Snapshot, Value, acl, entry, foreign, server};
use crate::registration::is_shard;
use livesample_core::distributed::selection;
use livesample_core::tuning::sampling::{MAX_RESERVOIR_ITEMS, MAX_SELECTED_ROWS};
use livesample_core::weighted::{LogKey, WeightedReservoir};
use livesample_core::{Random, Tid, random};
use rand::Rng;

/// A row of this server that may be drawn.
pub struct Candidate {
    pub key: LogKey,
    /// The position of its table among the members.
    pub member: usize,
    pub tid: Tid,
}

/// The weight column as a `float8`.
fn weight_expression(root: &Relation, weight: Attno) -> Result<Expr<'_>> {
    let number = Expr::column(root, weight).and_then(Expr::to_float);
    Ok(number.ok_or_else(|| error::not_a_weight(&root.column_name(weight)))?.planned(root))
}

/// `None` for a row without weight, which is never drawn.
fn checked(weight: Value) -> Result<Option<f64>> {
    match weight.as_float().filter(|&weight| weight != 0.0) {
        Some(weight) if !(weight > 0.0 && weight.is_finite()) => Err(error::bad_weight(weight)),
        weight => Ok(weight),
    }
}

/// The `k` rows with the lowest keys among those of the members that are on this server, the lowest first.
pub fn candidates(
    root: &Readable,
    members: &[Readable],
    weight: Attno,
    k: usize,
    rng: Random,
) -> Result<Vec<Candidate>> {
    let number = weight_expression(root, weight)?;
    let mut reservoir = WeightedReservoir::new(k, rng);
    let snapshot = Snapshot::active();
    for (at, member) in members.iter().enumerate().filter(|(_, member)| member.kind().has_rows()) {
        let heap = Heap::new(member).through(Ring::default());
        let mut number = Program::new(number.for_child(&member.columns_of(root)));
        for block in 0..member.blocks() {
            let mut outcome = Ok(());
            heap.for_each_visible(block, &snapshot, |row| match checked(number.run(|var| row.value(var.column))) {
                Ok(Some(weight)) => _ = reservoir.offer(weight, || (at, row.tid())),
                Ok(None) => {}
                Err(error) => outcome = Err(error),
            });
            outcome?;
            if reservoir.count() > MAX_RESERVOIR_ITEMS {
                return Err(error::reservoir_too_large());
            }
        }
    }
    let candidate = |(key, &(member, tid)): (LogKey, &(usize, Option<Tid>))| Some(Candidate { key, member, tid: tid? });
    Ok(reservoir.drawn(entry::check_for_interrupts).into_iter().filter_map(candidate).collect())
}

/// Reads the whole table with a query, and so its shards through postgres_fdw. `k` may be of any size.
pub fn by_query(root: &Relation, weight: Attno, k: usize) -> Result<Lottery> {
    let mut number = Program::new(weight_expression(root, weight)?);
    let selected: Vec<Attno> = root.attributes().map(|column| column.number).collect();
    let mut lottery = Lottery::new(root, k, random::seeded(server::session_seed()));
    let mut outcome = Ok(());
    Predicate::parse("true")?.select_from(root).run(|row| {
        match checked(number.run(|var| selected.binary_search(&var.column).map_or(Value::NULL, |at| row[at]))) {
            Ok(Some(weight)) => lottery.offer(weight, row.iter().copied()),
            Ok(None) => {}
            Err(error) => outcome = Err(error),
        }
    });
    outcome.map(|()| lottery)
}

/// Whether selection may draw so many rows. It holds their keys and addresses in memory, and the rows that shards send.
fn may_select(members: &[Readable], k: usize) -> bool {
    /// In the reservoir, and in the lists that are made from it.
    const BYTES_PER_KEY: usize = 96;
    let shards: Vec<&Readable> = members.iter().filter(|member| is_shard(member)).collect();
    // Only postgres_fdw's own connection sees this transaction's writes, and is not held up by its locks.
    let is_written = shards.iter().any(|shard| foreign::may_have_written(shard));
    // Sparing the traffic of all the shards' rows is worth more memory.
    !is_written && k <= MAX_SELECTED_ROWS && (!shards.is_empty() || k * BYTES_PER_KEY <= server::work_mem())
}

struct Bidder {
    /// Its position among the members.
    member: usize,
    route: Route,
    weight: RemoteColumn,
    /// Names its reservoir, and seeds the keys.
    ticket: i64,
}

impl AsRef<Route> for Bidder {
    fn as_ref(&self) -> &Route {
        &self.route
    }
}

/// `k` rows in the order of their draws, each with the position of its member, by the three rounds of [`selection`].
///
/// `None` if it takes [`by_query`]: see [`may_select`], or the foreign table rounds the weights that a shard has drawn by.
pub fn by_selection(
    root: &Readable,
    members: &[Readable],
    weight: Attno,
    k: usize,
) -> Result<Option<impl Iterator<Item = (usize, RowCopy)>>> {
    if !may_select(members, k) {
        return Ok(None);
    }
    let mut pool = Pool::new(Purpose::Scans);
    let mut rng = random::seeded(server::session_seed());
    let own = candidates(root, members, weight, k, random::seeded(rng.random()))?;
    let mut shards = Vec::new();
    for (at, member) in members.iter().enumerate().filter(|(_, member)| is_shard(member)) {
        let route = Route::of(member, acl::user())?;
        let ticket = rng.random();
        let number = member.columns_of(root)[weight as usize - 1];
        let column = route.columns.iter().find(|column| column.attribute.number == number).cloned();
        let column = column.ok_or_else(|| error::not_a_weight(&root.column_name(weight)))?;
        pool.send(&route.login, shards.len(), messages::milestones(&route, ticket, &column.name, k));
        shards.push(Bidder { member: at, route, weight: column, ticket });
    }

    let mut milestones = Vec::new();
    for (shard, answer) in shards.iter().zip(pool.answers(&shards, |_, reply| messages::read_milestones(reply))?) {
        let local = BaseType::of(shard.weight.attribute.kind);
        if answer.types.get(&shard.weight.name).is_some_and(|remote| local.may_round(remote.base)) {
            return Ok(None);
        }
        milestones.push(answer.keys);
    }
    // This server takes part as one more shard, the last.
    milestones.push(own.iter().zip(1..).map(|(candidate, rank)| (rank, candidate.key)).collect());
    let bound = selection::bound(&milestones, k);
    for (at, Bidder { route, ticket, .. }) in shards.iter().enumerate() {
        if milestones[at].first().is_some_and(|&(_, lowest)| lowest <= bound) {
            pool.send(&route.login, at, messages::keys(route, *ticket, bound));
        }
    }

    let mut keys = pool.answers(&shards, |_, reply| messages::read_keys(reply, k))?;
    keys.push(own.iter().map(|candidate| candidate.key).collect());
    let winners = selection::winners(&keys, k);
    let mut won = vec![0; keys.len()];
    for &at in &winners {
        won[at] += 1;
    }
    for (at, Bidder { route, ticket, .. }) in shards.iter().enumerate().filter(|&(at, _)| won[at] > 0) {
        pool.send(&route.login, at, messages::winners(route, *ticket, won[at]));
    }

    let rows = pool.answers(&shards, |at, reply| messages::read_rows(reply, &shards[at].route.columns, won[at]))?;
    let rows: Vec<_> =
        shards.iter().zip(rows).map(|(shard, rows)| decode::strict(&shard.route.columns, &rows)).collect();
    let mut taken = vec![0; keys.len()];
    let snapshot = Snapshot::active();
    let row = move |at: usize| {
        let rank = taken[at];
        taken[at] += 1;
        let (member, tid) = match shards.get(at) {
            Some(shard) => (shard.member, crate::rows::place(rank)),
            None => (own[rank].member, own[rank].tid),
        };
        Some((member, crate::rows::fetch(&members[member], rows.get(at), tid, &snapshot)?))
    };
    Ok(Some(winners.into_iter().filter_map(row)))
}
