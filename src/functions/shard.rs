//! What a coordinator calls on a shard. `shards::messages` has the other side.

use super::{access, weighted};
use crate::error::{Code, Error, Result};
use crate::pg::call::{Call, Returned};
use crate::pg::hash::Fingerprinter;
use crate::pg::{Local, Oid, Relation, Snapshot};
use crate::read::{self, Live, family};
use crate::shards::{self, messages};
use crate::{registration, shared};
use livesample_core::Tid;
use livesample_core::distributed::auction;
use livesample_core::odd_sketch::OddSketch;
use livesample_core::random::{self, Stratum};
use livesample_core::weighted::Key;
use std::hash::BuildHasher;

fn table(call: &Call) -> Result<Relation> {
    access::as_reader(call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?, &[0])
}

/// A shard that had shards of its own could lead back to its coordinator.
fn members(root: &Relation) -> Result<Vec<Relation>> {
    registration::check_supported(root)?;
    let members = family::members(root)?;
    members.iter().try_for_each(registration::check_supported)?;
    Ok(members)
}

pub fn poll(call: &mut Call) -> Result<()> {
    let root = table(call)?;
    let (size, members) = (access::registration(&root)?.size, members(&root)?);
    let (mut hashes, mut strata, mut exact, mut pages, mut counting) = (Vec::new(), Vec::new(), true, 0, false);
    for member in &members {
        let not_live = || {
            let message = format!("the sample of \"{}\" is not live just now", member.name());
            Error::new(Code::ERRCODE_OBJECT_IN_USE, message, "See its state in sample_status.")
        };
        let live = Live::of(member).ok_or_else(not_live)?;
        let columns = read::current(member, &live).ok_or_else(not_live)?;
        hashes.extend(columns.parts.iter().flat_map(|part| part.live.iter().map(|row| part.packed.hashes[row])));
        strata.push(Stratum { population: live.rows.max(columns.sampled as u64), sampled: columns.sampled });
        exact &= live.is_exact();
        pages = member.blocks().saturating_add(pages);
        counting |= shared::directory::find(member.oid()).is_some_and(|handle| handle.sample.sketches().needs_count());
    }
    let version = hashes.iter().fold(size as u64, |sum, hash| sum.wrapping_add(*hash)) as i64;
    let sketched = Some(registration::sketched_columns(&root)).filter(|columns| !columns.is_empty() && !counting);
    let changed = call.argument(1) != Some(version);
    let sketch = changed.then(|| messages::to_hex(&OddSketch::new(size, hashes).export()));
    call.rows().push([
        (strata.iter().map(|stratum| stratum.population).sum::<u64>() as i64).into_value(),
        exact.into_value(),
        i64::from(pages).into_value(),
        (random::shares(&strata, size, &mut random::seeded(0)).iter().sum::<usize>() as i32).into_value(),
        version.into_value(),
        sketched.map_or(0, |columns| rustc_hash::FxBuildHasher.hash_one(columns) as i64).into_value(),
        sketch.as_deref().into_value(),
    ]);
    Ok(())
}

pub fn sketches(call: &mut Call) -> Result<()> {
    let root = table(call)?;
    let (members, mut result) = (members(&root)?, call.rows());
    for column in registration::sketched_columns(&root) {
        let own = members.iter().map(|member| (member, member.columns_of(&root)[column as usize - 1]));
        let method = root.attribute(column).and_then(|attribute| Fingerprinter::new(attribute.kind).portable());
        if let Some((method, sketch)) = method.zip(family::sketch(own)) {
            let (name, sketch) = (root.column_name(column), messages::to_hex(&sketch.export()));
            result.push([name.as_str().into_value(), method.into_value(), sketch.as_str().into_value()]);
        }
    }
    Ok(())
}

/// The rows that this session has drawn for a coordinator, the lowest key first.
struct Offer {
    table: Oid,
    ticket: i64,
    bids: Vec<(Key, Oid, Tid)>,
}

/// A coordinator connects anew for each draw, so what does not win goes with the session.
static OFFERS: Local<Vec<Offer>> = Local::new(Vec::new());

fn ticket(call: &Call) -> Result<i64> {
    call.argument(1).ok_or_else(|| Error::null_argument("ticket"))
}

fn take_offer(root: &Relation, ticket: i64) -> Result<Offer> {
    let is_it = |offer: &mut Offer| (offer.table, offer.ticket) == (root.oid(), ticket);
    OFFERS.with(|offers| offers.extract_if(.., is_it).next()).ok_or_else(|| {
        Error::out_of_range(
            "ticket",
            ticket,
            "Call livesample_bid first, in the same session, or sample_weighted_rows.",
        )
    })
}

pub fn bid(call: &mut Call) -> Result<()> {
    let (root, ticket) = (table(call)?, ticket(call)?);
    let (members, (weight, k)) = (members(&root)?, weighted::column_and_size(call, 2, &root)?);
    let bids = shards::weighted::bids(&root, &members, weight, k, random::seeded(ticket as u64))?;
    let mut result = call.rows();
    for rank in auction::milestones(bids.len()) {
        result.push([(rank as i32).into_value(), bids[rank - 1].0.into_value()]);
    }
    let bids = bids.into_iter().map(|(key, member, tid)| (key, members[member].oid(), tid)).collect();
    OFFERS.with(|offers| offers.push(Offer { table: root.oid(), ticket, bids }));
    Ok(())
}

pub fn keys(call: &mut Call) -> Result<()> {
    let bound: Key = call.argument(2).ok_or_else(|| Error::null_argument("bound"))?;
    let (offer, mut result) = (take_offer(&table(call)?, ticket(call)?)?, call.rows());
    for (rank, (key, ..)) in (1i32..).zip(offer.bids.iter().take_while(|bid| bid.0 <= bound)) {
        result.push([rank.into_value(), key.into_value()]);
    }
    OFFERS.with(|offers| offers.push(offer));
    Ok(())
}

pub fn winners(call: &mut Call) -> Result<()> {
    let (root, count) = (access::table_of_row_type(call)?, call.count(2, "n")?);
    let (members, offer, snapshot) = (members(&root)?, take_offer(&root, ticket(call)?)?, Snapshot::active());
    let row = |&(_, member, tid): &(Key, Oid, Tid)| {
        let at = members.iter().position(|known| known.oid() == member)?;
        Some((at, read::fetch(&members[at], None, tid, &snapshot)?))
    };
    super::query::push_rows(call, &root, &members, offer.bids.iter().take(count).filter_map(row))
}
