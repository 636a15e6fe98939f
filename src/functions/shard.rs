//! What a coordinator calls on a shard. `shards::messages` has the other side.

use super::{access, weighted};
use crate::error::{Code, Error, Result};
use crate::pg::call::{Call, Returned};
use crate::pg::hash::Fingerprinter;
use crate::pg::relation::Attribute;
use crate::pg::{Local, Oid, Readable, Relation, Snapshot, text_form};
use crate::read::{self, Live, family};
use crate::shards::messages;
use crate::shards::weighted::{Candidate, candidates};
use crate::{registration, shared};
use livesample_core::distributed::selection;
use livesample_core::odd_sketch::OddSketch;
use livesample_core::random::{self, Stratum};
use livesample_core::weighted::LogKey;
use std::hash::{BuildHasher, Hash};

fn table(call: &Call) -> Result<Readable> {
    access::as_reader_of_all(call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?)
}

/// A shard that had shards of its own could lead back to its coordinator.
fn members(root: &Readable) -> Result<Vec<Readable>> {
    registration::check_supported(root)?;
    let members = family::complete(root)?;
    members.iter().try_for_each(|member| registration::check_supported(member))?;
    Ok(members)
}

/// Changes when a stored row of the table reads differently: with its columns' names, types and defaults.
fn definition(relation: &Relation) -> impl Hash {
    let column = |it: Attribute| (relation.column_name(it.number), text_form::definition(it.kind));
    (relation.layout(), relation.attributes().map(column).collect::<Vec<_>>())
}

pub fn poll(call: &mut Call) -> Result<()> {
    let root = table(call)?;
    let size = access::registration(&root)?.size;
    let mut hashes = Vec::new();
    let mut strata = Vec::new();
    let mut exact = true;
    let mut pages = 0;
    let mut counting = false;
    for member in &members(&root)? {
        let not_live = || {
            let message = format!("the sample of \"{}\" is not live just now", member.name());
            Error::new(Code::ERRCODE_OBJECT_IN_USE, message, "See its state in sample_status.")
        };
        let live = Live::of(member).ok_or_else(not_live)?;
        let sample = live.sampled(member).ok_or_else(not_live)?;
        let handle = shared::directory::find(member.oid()).ok_or_else(not_live)?;
        // A row is hashed by its version and not by its values, of which the sample keeps only some.
        let table = shared::get().fingerprint((handle.id, member.filenode(), definition(member)));
        hashes.extend(sample.rows.iter().map(|row| shared::get().fingerprint((table, row.tid, row.stamp))));
        strata.push(Stratum { population: sample.population, sampled: sample.rows.len() });
        exact &= live.is_exact();
        pages = member.blocks().saturating_add(pages);
        counting |= handle.sample.sketches().needs_count();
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
    let members = members(&root)?;
    let mut result = call.rows();
    for column in registration::sketched_columns(&root) {
        let own = members.iter().map(|member| (member, member.columns_of(&root)[column as usize - 1]));
        let method = root.attribute(column).and_then(|attribute| Fingerprinter::new(attribute.kind).portable());
        if let Some((method, sketch)) = method.zip(family::sketch(own)) {
            let name = root.column_name(column);
            let sketch = messages::to_hex(&sketch.export());
            result.push([name.as_str().into_value(), method.into_value(), sketch.as_str().into_value()]);
        }
    }
    Ok(())
}

/// The rows that this session has drawn for a coordinator, the lowest key first.
struct Reservoir {
    table: Oid,
    ticket: i64,
    /// Those that the candidates' positions refer to.
    members: Vec<Oid>,
    candidates: Vec<Candidate>,
}

/// A coordinator connects anew for each draw, so what is not selected goes with the session.
static RESERVOIRS: Local<Vec<Reservoir>> = Local::new(Vec::new());

fn ticket(call: &Call) -> Result<i64> {
    call.argument(1).ok_or_else(|| Error::null_argument("ticket"))
}

fn take_reservoir(root: &Readable, ticket: i64) -> Result<Reservoir> {
    let is_it = |reservoir: &mut Reservoir| reservoir.table == root.oid() && reservoir.ticket == ticket;
    let hint = "Call livesample_bid first, in the same session, or sample_weighted_rows.";
    RESERVOIRS.with(|all| all.extract_if(.., is_it).next()).ok_or_else(|| Error::out_of_range("ticket", ticket, hint))
}

/// Fills a weighted reservoir, and returns its milestones.
pub fn bid(call: &mut Call) -> Result<()> {
    let root = table(call)?;
    let ticket = ticket(call)?;
    let members = members(&root)?;
    let (weight, k) = weighted::column_and_size(call, 2, &root)?;
    let candidates = candidates(&root, &members, weight, k, random::seeded(ticket as u64))?;
    let mut result = call.rows();
    for rank in selection::milestones(candidates.len()) {
        result.push([(rank as i32).into_value(), candidates[rank - 1].key.into_value()]);
    }
    let members = members.iter().map(|member| member.oid()).collect();
    RESERVOIRS.with(|all| all.push(Reservoir { table: root.oid(), ticket, members, candidates }));
    Ok(())
}

pub fn keys(call: &mut Call) -> Result<()> {
    let bound: LogKey = call.argument(2).ok_or_else(|| Error::null_argument("bound"))?;
    let reservoir = take_reservoir(&table(call)?, ticket(call)?)?;
    let mut result = call.rows();
    for (rank, candidate) in (1i32..).zip(reservoir.candidates.iter().take_while(|it| it.key <= bound)) {
        result.push([rank.into_value(), candidate.key.into_value()]);
    }
    RESERVOIRS.with(|all| all.push(reservoir));
    Ok(())
}

pub fn winners(call: &mut Call) -> Result<()> {
    let root = access::table_of_row_type(call)?;
    let count = call.count(2, "n")?;
    let members = members(&root)?;
    let reservoir = take_reservoir(&root, ticket(call)?)?;
    let snapshot = Snapshot::active();
    let row = |candidate: &Candidate| {
        let at = members.iter().position(|member| member.oid() == reservoir.members[candidate.member])?;
        Some((at, read::fetch(&members[at], None, candidate.tid, &snapshot)?))
    };
    super::query::push_rows(call, &root, &members, reservoir.candidates.iter().take(count).filter_map(row))
}
