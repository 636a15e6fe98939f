//! Estimating a table that has shards. Their pages cannot be drawn from, so the merged sample is all that there is.

use super::blocks::Blocks;
use super::exact::Exact;
use super::start::LiveRows;
use super::wander::Context;
use super::{Job, Outcome};
use crate::approximate::query::cannot_estimate;
use crate::error::{self, Result};
use crate::pg::Readable;
use crate::read::{Sampled, family};
use crate::registration::Registration;
use crate::shards;
use crate::walk::Member;
use livesample_core::random;
use std::rc::Rc;

pub fn estimate<'q>(job: &'q Job<'q>) -> Result<Outcome> {
    let refusal = || cannot_estimate("a join, view or subquery with a foreign table");
    let mut context = Context::new(job, random::seeded(0)).ok_or_else(refusal)?;
    let [(number, table)] = context.tables[..] else { return Err(refusal()) };
    let root = job.query.open(table)?;
    let mut members = family::readable(&root)?;
    members.retain(|member| table.inherits || member.oid() == root.oid());
    let size = Registration::of(&root).ok_or_else(|| error::not_sampled(&root))?.size;
    let samples = family::sample(&members, shards::Needed::All, size, &context.snapshot)?;
    let member = |(relation, sample): (Readable, &Sampled)| {
        let columns = Some(relation.columns_of(&root));
        Rc::new(Member::new(relation, number, columns).with_fetched(sample.fetched.clone()))
    };
    // They must outlast their rows, which are dropped in a subtransaction.
    let members: Vec<Rc<Member>> = members.into_iter().zip(&samples).map(member).collect();
    let mut rows = Vec::new();
    for (member, sample) in members.iter().zip(&samples) {
        rows.extend(sample.rows.iter().filter_map(|row| member.fetch(row.tid, &context.snapshot)));
    }
    let population = samples.iter().map(|sample| sample.population as f64).sum();
    let tables = [Rc::new(Blocks::new(number, Vec::new()))];
    // A shard sends no system column.
    let is_fit = !rows.is_empty() && !context.uses_system_column();
    let answer =
        is_fit.then(|| context.answer_by_rows(&tables, LiveRows { rows, population, is_counted: false })).flatten();
    Ok(answer.map_or_else(|| Outcome::Exact(Exact::run(job.query)), Outcome::Estimated))
}
