//! Distinct counts: from sketches where there are any, and else from the sample.

use super::access;
use crate::error::{self, Code, Error, Result};
use crate::lifecycle::{self, IfFull};
use crate::pg::call::Call;
use crate::pg::hash::Fingerprinter;
use crate::pg::projection::Projection;
use crate::pg::relation::Attno;
use crate::pg::{Lock, Relation, Snapshot, entry, parallel, transaction};
use crate::read::family;
use crate::{maintain, registration, shards, shared};
use livesample_core::distinct::Profile;
use std::hash::BuildHasher;

/// The columns that the call's second argument names.
fn columns(call: &Call, relation: &Relation) -> Result<Vec<Attno>> {
    let find = |name: Option<String>| {
        let name = name.ok_or_else(|| Error::null_argument("a column"))?;
        relation.column_named(&name).ok_or_else(|| error::no_such_column(relation, &name))
    };
    let names: Vec<Option<String>> = call.argument(1).ok_or_else(|| Error::null_argument("columns"))?;
    let mut columns = names.into_iter().map(find).collect::<Result<Vec<_>>>()?;
    columns.sort_unstable();
    columns.dedup();
    Ok(columns)
}

pub fn sketch(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_sketch()")?;
    let table = call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?;
    transaction::require_writable(c"sample_sketch()");
    // A weak lock first, so that a mistake holds up no writer.
    let root = access::as_owner(table, Lock::AccessShare)?;
    let mut columns = columns(call, &root)?;
    if registration::is_shard(&root) {
        let message = format!("foreign table \"{}\" has the sketches that its server keeps", root.name());
        return Err(Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message, "Run sample_sketch() on that server."));
    } else if !columns.is_empty() {
        access::registration(&root)?;
    }
    for column in columns.extract_if(.., |&mut column| !root.stores(column)) {
        let message = format!("virtual generated column \"{}\" gets no sketch", root.column_name(column));
        entry::warn(&Error::new(
            Code::ERRCODE_WARNING,
            message,
            "sample_distinct answers from the sample. Make it STORED for a sketch.",
        ));
    }
    let root = access::as_owner(table, Lock::ShareRowExclusive)?;
    let members = root.family(Lock::ShareRowExclusive).into_iter().filter_map(|oid| Relation::open(oid, Lock::Held));
    let members: Vec<_> = members.filter(|member| registration::check_supported(member).is_ok()).collect();
    lifecycle::sketch(&members, &root, &columns, IfFull::Fail)
}

pub fn distinct(call: &mut Call) -> Result<Option<f64>> {
    let Some(table) = call.argument(0) else { return Ok(None) };
    let root = access::as_reader(table, |root| columns(call, root))?;
    let size = access::registration(&root)?.size;
    let columns = columns(call, &root)?;
    if columns.is_empty() {
        return Err(Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "no column is given", "Name one or more."));
    }

    let members = family::complete(&root)?;
    for (member, handle) in members.iter().filter_map(|member| Some((member, shared::directory::find(member.oid())?))) {
        maintain::redraw_if_own_duty(member, &handle, true);
    }
    let samples = family::sample(&members, shards::Needed::Columns(&root, &columns), size, &Snapshot::active())?;
    let whole = samples.iter().all(|sample| sample.rows.len() as u64 >= sample.population);
    let sketched = |&column: &Attno| {
        let own = members.iter().map(|member| (member, member.columns_of(&root)[column as usize - 1]));
        Some(family::sketch(own).filter(|_| !whole && root.stores(column))?.distinct())
    };
    let sketched: Vec<Option<f64>> = columns.iter().map(sketched).collect();
    let rows = samples.iter().map(|sample| sample.population).sum::<u64>() as f64;
    if let [Some(distinct)] = sketched[..] {
        return Ok(Some(distinct.min(rows)));
    }
    let by: Vec<_> = columns.iter().filter_map(|&it| Some(Fingerprinter::new(root.attribute(it)?.kind))).collect();
    let mut hashes = Vec::new();
    for (member, sample) in members.iter().zip(&samples) {
        let mut projection = Projection::new(member, &root, columns.iter().copied());
        for row in sample.read(member, &Snapshot::active()) {
            let values: Vec<_> = projection.values(member, &row).zip(&by).map(|(value, by)| by.of(value)).collect();
            // As for count(DISTINCT ...), NULL is no value by itself, but is one in a combination.
            hashes.push((values != [None]).then(|| rustc_hash::FxBuildHasher.hash_one(values)));
        }
    }
    let profile = Profile::of_hashes(hashes.iter().flatten().copied());
    let counted = if whole { 0.0 } else { rows * profile.rows as f64 / hashes.len().max(1) as f64 };
    // There are at least as many combinations as values of any one column.
    Ok(Some(sketched.into_iter().flatten().fold(profile.estimate(counted), f64::max).min(rows).round()))
}
