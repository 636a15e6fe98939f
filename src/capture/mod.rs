//! From row triggers to shared memory. For each row this only touches the backend's own memory and probes the TID filter;
//! the sample changes when the transaction [commits](commit).

mod activity;
pub mod commit;
mod sketches;
mod tables;

use crate::pg::capture::Old;
use crate::pg::{Oid, Relation, transaction};
use crate::rows;
use crate::shared::{self, Handle};
pub use activity::{bulk_writes, note_statement};
use livesample_core::sample::Contents;
use livesample_core::{Random, Tid, Writes};
pub use sketches::{replace_sketches, replaced_sketches, sketch_of};
use tables::{WrittenTable, with_table};
pub use tables::{end_subtransaction, note_sizes, revision, with_writes};

#[inline]
pub fn inserted(relation: Oid, new: Tid) {
    write(relation, None, Some(new), |table, rng| table.writes.insert(new, rng));
}

#[inline]
pub fn updated(relation: Oid, old: Old, new: Tid) {
    write(relation, Some(old.tid), Some(new), |WrittenTable { writes, handle, .. }, _| {
        let probe = probe(handle, writes);
        writes.update(old.tid, new, old.own, probe);
    });
}

#[inline]
pub fn deleted(relation: Oid, old: Old) {
    write(relation, Some(old.tid), None, |WrittenTable { writes, handle, .. }, _| {
        let probe = probe(handle, writes);
        writes.delete(old.tid, old.own, probe);
    });
}

/// Tells whether a row is to be remembered as sampled. The commit looks each one up again, so for a transaction's first few
/// rows the filter's word is taken, which needs no lock.
#[inline]
fn probe<'a>(handle: &'a Option<Handle>, writes: &Writes) -> impl FnOnce(Tid) -> bool + use<'a> {
    const FEW_ROWS: u64 = 128;
    let is_few = writes.counts().written() < FEW_ROWS;
    move |tid| {
        handle.as_ref().is_some_and(|it| if is_few { it.sample.may_contain(tid) } else { it.sample.contains(tid) })
    }
}

#[inline]
fn write(relation: Oid, old: Option<Tid>, new: Option<Tid>, sample: impl FnOnce(&mut WrittenTable, &mut Random)) {
    let mut sketched = None;
    with_table(relation, |table, rng| {
        sample(table, rng);
        sketched = table.sketches.columns().cloned();
    });
    if let Some(columns) = sketched {
        sketches::record(relation, &columns, old, new);
    }
}

/// Makes `contents` the table's sample: at once for this transaction, and for the others when it commits. It holds a
/// lock that keeps other writers out.
pub fn replace(relation: &Relation, contents: &Contents) {
    let filenode = relation.filenode();
    with_table(relation.oid(), |table, rng| {
        table.writes.replace(transaction::depth(), contents, rng);
        table.filenode = filenode;
    });
    tables::revise();
}

/// The file that this transaction's sample of the table points into.
pub fn filenode(relation: Oid) -> Option<u32> {
    let replaced = tables::peek(relation, |table| table.writes.is_replaced().then_some(table.filenode)).flatten();
    replaced.or_else(|| shared::directory::find(relation).map(|handle| handle.entry.filenode.get() as u32))
}

/// Whether any version of the table's rows may be this transaction's own.
pub fn has_written_versions(relation: Oid) -> bool {
    with_writes(relation, |writes| writes.counts().inserted + writes.counts().updated > 0).unwrap_or(false)
}

pub fn has_replaced(relation: Oid) -> bool {
    with_writes(relation, Writes::is_replaced).unwrap_or(false)
}

/// Finds this transaction's changes to rows that were drawn into the sample only after it had made them.
pub fn catch_up(relation: &Relation) {
    let Some(handle) = shared::directory::find(relation.oid()) else { return };
    if !tables::peek(relation.oid(), |table| table.is_behind(&handle)).unwrap_or(false) {
        return;
    }
    let epoch = handle.sample.epoch();
    let changes = rows::settle(relation, &handle).own_changes;
    with_table(relation.oid(), |table, _| {
        table.handle = Some(handle);
        table.writes.adopt(changes);
        table.writes.set_epoch(epoch);
    });
    tables::revise();
}
