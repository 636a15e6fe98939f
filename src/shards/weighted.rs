//! A weighted sample of a table's rows, for which the shards agree on a threshold before any sends a row.

use super::courier::{Courier, Purpose, Reply};
use super::fault::Fault;
use super::{Route, copy, messages};
use crate::error::{Error, Result};
use crate::pg::expr::Expr;
use crate::pg::heap::{Heap, Ring, RowCopy};
use crate::pg::program::Program;
use crate::pg::relation::Attno;
use crate::pg::server::{self, Timestamp};
use crate::pg::{Relation, Snapshot, acl};
use crate::read;
use livesample_core::distributed::auction;
use livesample_core::weighted::{Key, Reservoir};
use livesample_core::{Random, Tid, random};
use rand::Rng;

/// A row that may be drawn: its key, the position of its member, and its place in that.
pub type Bid = (Key, usize, Tid);

/// The `k` rows with the lowest keys among those of the members that are on this server, the lowest first.
pub fn bids(root: &Relation, members: &[Relation], weight: Attno, k: usize, rng: Random) -> Result<Vec<Bid>> {
    let number = root.attribute(weight).and_then(|column| Expr::column(1, &column).to_float());
    let number = number.ok_or_else(|| Error::not_a_weight(&root.column_name(weight)))?.planned(root);
    let (mut reservoir, snapshot, mut invalid) = (Reservoir::new(k, rng), Snapshot::active(), None);
    for (at, member) in members.iter().enumerate().filter(|(_, member)| member.kind().has_rows()) {
        let heap = Heap::new(member).through(Ring::default());
        let mut number = Program::new(number.for_child(&member.columns_of(root)));
        for block in 0..member.blocks() {
            heap.for_each_visible(block, &snapshot, |row| match number.run(|var| row.value(var.column)).as_float() {
                None | Some(0.0) => {}
                Some(weight) if weight > 0.0 && weight.is_finite() => _ = reservoir.offer(weight, || (at, row.tid())),
                weight => invalid = weight,
            });
            invalid.map_or(Ok(()), |weight| Err(Error::bad_weight(weight)))?;
        }
    }
    Ok(reservoir.drawn().into_iter().filter_map(|(key, &(at, tid))| Some((key, at, tid?))).collect())
}

struct Shard {
    /// Its position among the members.
    member: usize,
    route: Route,
    /// Names its bids, and seeds their keys.
    ticket: i64,
}

/// Waits for one round. A shard that was not asked has an empty answer.
fn answers<A>(
    courier: &mut Courier<usize>,
    shards: &[Shard],
    read: impl Fn(usize, Reply) -> Result<Vec<A>, Fault>,
) -> Result<Vec<Vec<A>>> {
    let mut answers: Vec<Vec<A>> = shards.iter().map(|_| Vec::new()).collect();
    for (at, outcome) in courier.collect(Timestamp::MAX) {
        answers[at] = outcome.and_then(|reply| read(at, reply)).map_err(|fault| fault.explain(&shards[at].route))?;
    }
    Ok(answers)
}

/// `k` rows, each with the position of its member, in the order of successive draws without replacement.
pub fn draw(root: &Relation, members: &[Relation], weight: Attno, k: usize) -> Result<Vec<(usize, RowCopy)>> {
    let (mut courier, mut shards) = (Courier::new(Purpose::Scans), Vec::new());
    let mut rng = random::seeded(server::session_seed());
    let own = bids(root, members, weight, k, random::seeded(rng.random()))?;
    for (at, member) in members.iter().enumerate().filter(|(_, member)| super::is_shard(member)) {
        let (route, ticket) = (Route::of(member, acl::user())?, rng.random());
        let number = member.columns_of(root)[weight as usize - 1];
        let column = route.columns.iter().find(|(attribute, _)| attribute.number == number);
        let (_, column) = column.ok_or_else(|| Error::not_a_weight(&root.column_name(weight)))?;
        courier.send(&route.login, shards.len(), messages::bid(&route, ticket, column, k));
        shards.push(Shard { member: at, route, ticket });
    }

    // This server takes part as one more shard, the last.
    let mut milestones = answers(&mut courier, &shards, |_, reply| messages::read_milestones(reply))?;
    milestones.push(own.iter().zip(1..).map(|(bid, rank)| (rank, bid.0)).collect());
    let bound = auction::bound(&milestones, k);
    for (at, Shard { route, ticket, .. }) in shards.iter().enumerate() {
        if milestones[at].first().is_some_and(|&(_, lowest)| lowest <= bound) {
            courier.send(&route.login, at, messages::keys(route, *ticket, bound));
        }
    }
    let mut keys = answers(&mut courier, &shards, |_, reply| messages::read_keys(reply, k))?;
    keys.push(own.iter().map(|bid| bid.0).collect());
    let (winners, mut won) = (auction::winners(&keys, k), vec![0; keys.len()]);
    winners.iter().for_each(|&at| won[at] += 1);
    for (at, Shard { route, ticket, .. }) in shards.iter().enumerate().filter(|&(at, _)| won[at] > 0) {
        courier.send(&route.login, at, messages::winners(route, *ticket, won[at]));
    }
    let rows = answers(&mut courier, &shards, |at, reply| messages::read_rows(reply, &shards[at].route, won[at]))?;

    let rows: Vec<_> =
        shards.iter().zip(rows).map(|(shard, rows)| copy::decode(&shard.route.columns, &rows, 0)).collect();
    let (mut taken, snapshot) = (vec![0; keys.len()], Snapshot::active());
    let row = |at: usize| {
        let rank = taken[at];
        taken[at] += 1;
        let (member, tid) =
            shards.get(at).map_or_else(|| (own[rank].1, own[rank].2), |shard| (shard.member, read::place(rank)));
        Some((member, read::fetch(&members[member], rows.get(at), tid, &snapshot)?))
    };
    Ok(winners.into_iter().filter_map(row).collect())
}
