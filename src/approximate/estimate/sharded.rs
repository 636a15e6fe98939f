//! Estimating a table that has shards. Their pages cannot be drawn from, so the merged sample is all that there is.

use super::blocks::Blocks;
use super::start::Start;
use super::{Context, Group, exact, from_rows};
use crate::error::{self, Error, Result};
use crate::pg::select::{Select, Table};
use crate::pg::{Lock, Relation};
use crate::read::family;
use crate::registration::{self, Registration};
use crate::shards;
use crate::walk::Member;
use std::rc::Rc;

fn members(table: &Table) -> Result<(Relation, Vec<Relation>)> {
    let root = Relation::open(table.oid, Lock::Held).ok_or_else(|| error::no_such_relation(table.oid))?;
    let mut members = family::members(&root)?;
    members.retain(|member| table.inherits || member.oid() == root.oid());
    Ok((root, members))
}

pub fn has_shards(select: &Select) -> bool {
    select
        .tables
        .iter()
        .any(|table| members(table).is_ok_and(|(_, members)| members.iter().any(registration::is_shard)))
}

pub fn estimate(context: &mut Context) -> Result<Vec<Group>> {
    let [table] = &context.select.tables[..] else { return Err(Error::cannot_estimate("a join with a foreign table")) };
    let (root, members) = members(table)?;
    let size = Registration::of(&root).ok_or_else(|| error::not_sampled(&root))?.size;
    let (samples, mut rows) = (family::sample(&members, shards::Needed::All, size, &context.snapshot)?, Vec::new());
    for (relation, sample) in members.into_iter().zip(&samples) {
        let columns = Some(relation.columns_of(&root));
        let member = Rc::new(Member::new(relation, table.number, columns).with_fetched(sample.fetched.clone()));
        rows.extend(sample.rows.iter().filter_map(|row| member.fetch(row.tid, &context.snapshot)));
    }
    let (count, population) = (rows.len(), samples.iter().map(|sample| sample.population as f64).sum());
    if count == 0 {
        return Ok(exact(context.select));
    }
    let tables = [Rc::new(Blocks::new(table.number, Vec::new()))];
    Ok(from_rows(context, &tables, Start::Live(rows, population), count))
}
