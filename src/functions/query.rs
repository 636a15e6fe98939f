//! The functions that read a sample.

use super::access;
use crate::calls::Calls;
use crate::error::Result;
use crate::pg::call::Call;
use crate::pg::expr::Expr;
use crate::pg::heap::RowCopy;
use crate::pg::parse::Predicate;
use crate::pg::projection::Projection;
use crate::pg::{Readable, Relation, Snapshot, text};
use crate::read::filter::{Filter, Table};
use crate::read::{self, Live, family};
use crate::shards::{Needed, Reader, copy};
use crate::{capture, maintain, shared};
use livesample_core::random;

pub fn rows(call: &mut Call) -> Result<()> {
    let root = access::table_of_row_type(call)?;
    let size = access::registration(&root)?.size;
    let members = family::complete(&root)?;
    let snapshot = Snapshot::active();
    let samples = family::sample(&members, Needed::All, size, &snapshot)?;
    let rows = samples
        .iter()
        .enumerate()
        .flat_map(|(at, sample)| sample.read(&members[at], &snapshot).map(move |row| (at, row)));
    push_rows(call, &root, &members, rows)
}

/// Returns rows, each of the member at its position, as rows of their table.
pub fn push_rows(
    call: &mut Call,
    root: &Relation,
    members: &[Readable],
    rows: impl Iterator<Item = (usize, RowCopy)>,
) -> Result<()> {
    let mut projections: Vec<Projection> = members.iter().map(|member| Projection::by_position(member, root)).collect();
    let mut result = call.rows_of_table(&root.name())?;
    rows.for_each(|(at, row)| result.push(projections[at].values(&members[at], &row)));
    Ok(())
}

pub fn count(call: &mut Call) -> Result<Option<i64>> {
    let Some(table) = call.argument(0) else { return Ok(None) };
    let root = access::as_reader(table, |_| Ok(Vec::new()))?;
    let size = access::registration(&root)?.size;
    let members = family::complete(&root)?;
    let shards = Reader::open(&members, Needed::Columns(&root, &[]), read::fetched)?;
    let count = |(at, member): (usize, &Readable)| {
        if let Some(census) = shards.census(at) {
            return census.rows;
        }
        if let Some(handle) = shared::directory::find(member.oid()) {
            maintain::redraw_if_own_duty(member, &handle, true);
        }
        let drawn = || maintain::draw_privately(member, &Snapshot::active(), size, &mut random::seeded(0)).rows;
        Live::of(member).map_or_else(drawn, |live| live.rows)
    };
    Ok(Some(members.iter().enumerate().map(count).sum::<u64>() as i64))
}

pub fn selectivity(call: &mut Call) -> Result<Option<f64>> {
    let Some((table, predicate)) = call.argument(0).zip(call.argument::<String>(1)) else { return Ok(None) };
    let predicate = Predicate::parse(&predicate)?;
    let used = |expr: Expr| expr.vars().iter().map(|var| var.column).collect::<Vec<_>>();
    let root = access::as_reader(table, |root| access::registration(root).map(|_| used(predicate.on(root))))?;
    let size = access::registration(&root)?.size;
    let expr = predicate.on(&root);
    let columns = used(expr);
    if expr.has_subquery() {
        return by_query(&root, &predicate);
    }
    let expr = Expr::and(call.memory(), &expr.planned(&root).conjuncts());
    let members = family::complete(&root)?;
    let snapshot = Snapshot::active();
    let mut hits = 0;
    let mut sampled = 0;
    for (relation, sample) in members
        .iter()
        .zip(family::sample(&members, Needed::Columns(&root, &columns), size, &snapshot)?)
        .filter(|(_, sample)| !sample.rows.is_empty())
    {
        let columns = read::columns_of(relation, &sample, &snapshot);
        let mut filter = Filter::new(expr.for_child(&relation.columns_of(&root)));
        hits += columns
            .parts
            .iter()
            .map(|part| filter.count(part, Table { relation: Some(relation), snapshot: &snapshot }))
            .sum::<usize>();
        sampled += columns.sampled;
    }
    Ok((sampled > 0).then(|| hits as f64 / sampled as f64))
}

/// Sub-selects need the planner and the executor, so the predicate is run over `sample_rows`.
fn by_query(root: &Relation, predicate: &Predicate) -> Result<Option<f64>> {
    let rows = format!("{} AS {}", Calls::here()?.rows(&root.qualified_name()), text::quote(&root.name()));
    Ok(predicate.share_of(&rows))
}

pub fn drift(call: &mut Call) -> Result<Option<f64>> {
    let Some(table) = call.argument(0) else { return Ok(None) };
    let root = access::as_reader_of_all(table)?;
    access::registration(&root)?;
    let drift = |member: &Readable| match (shared::directory::find(member.oid()), Live::of(member)) {
        // It will be compressed as it then is, when this transaction commits.
        (_, Some(live)) if capture::has_replaced(member.oid()) => (0.0, live.rows),
        (Some(handle), Some(live)) if handle.is_shard() => {
            (copy::report(&handle).held.map_or(1.0, |held| held.drift), live.rows)
        }
        (Some(handle), Some(live)) => (maintain::drift(member, &handle), live.rows),
        _ => (1.0, 0),
    };
    Ok(Some(mean_drift(family::readable(&root)?.iter().map(drift))))
}

/// The members' drifts, weighted by their rows.
pub fn mean_drift(members: impl Iterator<Item = (f64, u64)>) -> f64 {
    let (sum, weights) = members.fold((0.0, 0.0), |(sum, weights), (drift, rows)| {
        let weight = rows.max(1) as f64;
        (sum + drift * weight, weights + weight)
    });
    if weights > 0.0 { sum / weights } else { 0.0 }
}
