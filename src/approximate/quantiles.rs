//! One summary of a column's quantiles, for which shards send only theirs.

use super::column::Column;
use crate::calls::Calls;
use crate::error::{Code, Error, Result};
use crate::pg::call::Bytes;
use crate::pg::server;
use crate::pg::tree::Query;
use livesample_core::quantiles::{Summary, thinning_level};
use livesample_core::random;

pub fn summarize(column: &Column, max_error: f64) -> Result<Summary> {
    let calls = Calls::here()?;
    let sql = |table: &str, column: &str| format!("SELECT {} FROM {table}", calls.summary(column, max_error));
    let Some(mut sites) = column.sites()? else { return run(column.query(sql)?) };

    let level = thinning_level(sites.values, sites.count(), max_error);
    let rng = &mut random::seeded(server::session_seed());
    let mut whole = Summary::default();
    sites.remote.summaries(max_error, level, rng)?.iter().for_each(|summary| whole.append(summary));
    for member in &sites.local {
        let mut summary = run(column.query_on(member, sql)?)?;
        summary.thin(level, rng);
        whole.append(&summary);
    }
    Ok(whole)
}

fn run(query: Query) -> Result<Summary> {
    let mut bytes = None;
    query.plan().run(|row| bytes = Bytes::of(row[0]));
    bytes.map_or(Ok(Summary::default()), read)
}

pub fn read(Bytes(bytes): Bytes) -> Result<Summary> {
    Summary::from_bytes(&bytes).ok_or_else(|| {
        let hint = "Use sample_quantiles or sample_table_quantiles, which make their own.";
        Error::new(Code::ERRCODE_INVALID_BINARY_REPRESENTATION, "invalid summary of quantiles", hint)
    })
}
