//! A column's most frequent values, for which shards send a sample of their counts.

use super::column::{Column, Sites, read_count};
use crate::error::{Code, Error, Result};
use crate::pg::data_type::{Input, Order};
use crate::pg::tree::Query;
use crate::pg::{OwnedValue, entry, server};
use crate::shards::column::reports_query;
use livesample_core::frequent::{Count, ImportanceSampling};
use livesample_core::random;
use std::cmp::Reverse;

pub struct Frequent {
    pub value: OwnedValue,
    pub count: Count,
}

/// At most `k`, the most frequent first, and equally frequent ones in their own order.
pub fn most_frequent(column: &Column, k: usize, max_error: f64) -> Result<Vec<Frequent>> {
    let exact = column.query(|table, column| {
        let count = format!("pg_catalog.count({column})");
        format!(
            "SELECT {column}, {count} FROM {table} GROUP BY 1 HAVING {count} OPERATOR(pg_catalog.>) 0 \
             ORDER BY 2 DESC, 1 LIMIT {k}"
        )
    })?;
    let Some(sites) = column.sites()? else {
        let frequent = |(value, count)| Frequent { value, count: Count { estimate: count, low: count, high: count } };
        return Ok(counts(column, exact)?.into_iter().map(frequent).collect());
    };
    check_type(column, exact)?;
    let order = exact.group_keys().pop().and_then(|key| key.order);
    let order = order.ok_or_else(|| Error::internal("found no order for a type that ORDER BY accepts"))?;
    let mut found = by_sampling(column, sites, &order, max_error)?;
    found.sort_by_key(|frequent| Reverse(frequent.count.estimate));
    found.truncate(k);
    Ok(found)
}

/// Runs a query for values and their counts.
fn counts(column: &Column, query: Query) -> Result<Vec<(OwnedValue, u64)>> {
    check_type(column, query)?;
    let mut counts = Vec::new();
    query.plan().run(|row| counts.push((row[0].copy(), read_count(row[1]))));
    Ok(counts)
}

/// The query has found the column by its name, which a user's function may have given to another since.
fn check_type(column: &Column, query: Query) -> Result<()> {
    if query.outputs().first().is_some_and(|value| value.expr.kind().oid == column.kind.oid) {
        return Ok(());
    }
    let message = "the column was renamed or replaced while its values were being counted";
    Err(Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, "Run the statement again."))
}

/// Every value that a site reports, in the order of the values.
fn by_sampling(column: &Column, mut sites: Sites, order: &Order, max_error: f64) -> Result<Vec<Frequent>> {
    let sampling = ImportanceSampling::new(sites.values, sites.count(), max_error);
    let remote = sites.remote.reports(sampling.threshold, &mut random::seeded(server::session_seed()))?;
    let mut input = Input::new(column.kind);
    let mut reports: Vec<(OwnedValue, u64)> =
        remote.into_iter().map(|(text, count)| (input.read(Some(&text)), count)).collect();
    for member in &sites.local {
        let query = column.query_on(member, |table, column| reports_query(table, column, sampling.threshold))?;
        reports.extend(counts(column, query)?);
    }
    let compare = |left: &(OwnedValue, u64), right: &(OwnedValue, u64)| {
        entry::check_for_interrupts();
        order.compare(left.0.get(), right.0.get())
    };
    reports.sort_by(compare);
    let frequent = |same: &[(OwnedValue, u64)]| {
        let counts: Vec<u64> = same.iter().map(|&(_, count)| count).collect();
        Frequent { value: same[0].0.clone(), count: sampling.count(&counts) }
    };
    Ok(reports.chunk_by(|left, right| compare(left, right).is_eq()).map(frequent).collect())
}
