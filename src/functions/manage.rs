//! The functions for a table's owner.

use super::access;
use crate::capture;
use crate::error::{self, Code, Error, Result};
use crate::lifecycle::{self, IfFull};
use crate::maintain::{self, Reason};
use crate::pg::call::Call;
use crate::pg::catalog::Scope;
use crate::pg::relation::Kind;
use crate::pg::{Lock, Oid, Relation, acl, catalog, parallel, transaction};
use crate::read::family;
use crate::registration::{self, Registration, markers};
use crate::shards::refresh;
use crate::shared::{self, Handle};
use livesample_core::sample::{BYTES_PER_ROW, MAX_CAPACITY};
use rustc_hash::FxHashSet;

pub fn enable(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_enable()")?;
    let table = call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?;
    let checked = |size: i32| {
        usize::try_from(size).ok().filter(|size| (1..=MAX_CAPACITY).contains(size)).ok_or_else(|| error::bad_size(size))
    };
    let size = call.argument(1).map(checked).transpose()?;
    // A weak lock first: what cannot be sampled, such as a catalog, is never locked against writers.
    registration::check_supported_or_shard(&access::as_owner(table, Lock::AccessShare)?)?;
    transaction::require_writable(c"sample_enable()");
    let root = access::as_owner(table, Lock::ShareRowExclusive)?;
    lifecycle::enable(&root, size, IfFull::Fail)?;
    let foreign = root.family(Lock::Held).into_iter().filter(|&member| catalog::kind(member) == Kind::Foreign);
    refresh::now(&foreign.filter_map(|member| Relation::open(member, Lock::Held)).collect::<Vec<_>>(), false)
}

pub fn enable_all(call: &mut Call) -> Result<i32> {
    parallel::forbid("run sample_enable_all()")?;
    shared::require()?;
    transaction::require_writable(c"sample_enable_all()");
    let schema = call.argument(0).ok_or_else(|| Error::null_argument("schema"))?;
    let owned: FxHashSet<Oid> = catalog::tables_in(schema).into_iter().filter(|&table| acl::owns(table)).collect();
    let covered: FxHashSet<Oid> = catalog::inheritance(None)
        .into_iter()
        .filter(|(_, parent)| owned.contains(parent))
        .map(|(child, _)| child)
        .collect();
    let mut tables: Vec<u32> = owned.difference(&covered).map(|&table| table.into()).collect();
    tables.sort_unstable();
    let mut enabled = 0;
    for table in tables.into_iter().map(Oid::from) {
        if Relation::open(table, Lock::AccessShare)
            .is_some_and(|relation| registration::check_supported(&relation).is_ok())
        {
            lifecycle::enable(&access::as_owner(table, Lock::ShareRowExclusive)?, None, IfFull::Warn)?;
            enabled += 1;
        }
    }
    Ok(enabled)
}

pub fn disable(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_disable()")?;
    let table = call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?;
    transaction::require_writable(c"sample_disable()");
    // Two callers that both held a shared lock would deadlock on their way to the exclusive one.
    let relation = access::as_owner(table, Lock::ShareUpdateExclusive)?;
    if relation.family(Lock::AccessShare).into_iter().any(|member| !markers::on(member).is_empty()) {
        lifecycle::disable(&access::as_owner(table, Lock::AccessExclusive)?);
    }
    Ok(())
}

/// Goes through the sampled members of the table that is the call's first argument, and fetches its shards anew.
fn for_each_member(call: &Call, mut act: impl FnMut(&Relation, &Handle, usize) -> Result<()>) -> Result<()> {
    let root = access::as_owner(call.argument(0).ok_or_else(|| Error::null_argument("tbl"))?, Lock::AccessShare)?;
    access::registration(&root)?;
    let members = family::members(&root)?;
    refresh::now(&members, true)?;
    for member in members.into_iter().filter(|member| member.kind().has_rows()) {
        if let Some(Registration { size, complete: true, .. }) = Registration::of(&member) {
            let entry = shared::get().directory.ensure(&member, size);
            act(&member, &entry.ok_or_else(|| error::out_of_memory(&member))?.0, size)?;
        }
    }
    Ok(())
}

pub fn rebuild(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_rebuild()")?;
    for_each_member(call, |member, handle, size| {
        if capture::has_replaced(member.oid()) {
            return lifecycle::draw(member, size, IfFull::Fail);
        }
        redraw(member, handle)?;
        maintain::recompress(member, handle);
        Ok(())
    })
}

pub fn recompress(call: &mut Call) -> Result<()> {
    parallel::forbid("run sample_recompress()")?;
    for_each_member(call, |member, handle, _| {
        // A sample that is still this transaction's own is compressed when that commits.
        if capture::has_replaced(member.oid()) {
            return Ok(());
        } else if !handle.is_live_for(member) {
            redraw(member, handle)?;
        }
        if maintain::recompress(member, handle) { Ok(()) } else { Err(error::out_of_memory(member)) }
    })
}

fn redraw(member: &Relation, handle: &Handle) -> Result<()> {
    /// Another redraw that starts meanwhile takes the place of ours.
    const ATTEMPTS: usize = 5;
    let arena = shared::get().arena;
    if (0..ATTEMPTS).any(|_| maintain::redraw(handle, Reason::Rebuild)) {
        Ok(())
    } else if handle.sample.is_starved() || arena.free_bytes() < handle.entry.size.get() as usize * BYTES_PER_ROW {
        Err(error::out_of_memory(member))
    } else {
        let message = format!("could not draw a new sample of \"{}\", as others kept doing the same", member.name());
        Err(Error::new(Code::ERRCODE_OBJECT_IN_USE, message, "Try again."))
    }
}

/// For the scripts that update the extension. It holds up no reader and no writer.
pub fn convert(_: &mut Call) -> Result<()> {
    let mut tables: Vec<u32> = markers::find(Scope::Database).iter().map(|marker| marker.relation.into()).collect();
    tables.sort_unstable();
    tables.dedup();
    for table in tables.into_iter().map(Oid::from).filter(|&table| !catalog::is_others_temporary(table)) {
        Relation::open(table, Lock::ShareUpdateExclusive).iter().for_each(markers::convert);
    }
    Ok(())
}

/// The body of all our triggers. Only the one for TRUNCATE ever runs.
pub fn trigger(call: &mut Call) -> Result<()> {
    let table = call.truncated().ok_or_else(error::internal_function)?;
    if shared::attached().is_some()
        && let Some(relation) =
            Relation::open(table, Lock::Held).filter(|relation| registration::check_supported(relation).is_ok())
        && let Some(Registration { size, complete: true, .. }) = Registration::of(&relation)
    {
        // Another trigger may have added rows already.
        lifecycle::draw(&relation, size, IfFull::Warn)?;
    }
    Ok(())
}
