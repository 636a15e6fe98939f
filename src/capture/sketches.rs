//! Capturing the values of sketched columns. The triggers only give TIDs, so the rows are read from their pages.

use super::tables::{for_each, peek, with_table};
use crate::pg::hash::Fingerprinter;
use crate::pg::heap::Heap;
use crate::pg::relation::Attno;
use crate::pg::{Lock, Oid, Readable, Relation, transaction};
use crate::shared;
use livesample_core::Tid;
use livesample_core::sketch::{Sketch, Sketches};
use rustc_hash::FxHashMap;

/// This transaction has just ended one version of a row, begun one, or both.
#[cold]
pub(super) fn record(table: Oid, columns: &[Attno], old: Option<Tid>, new: Option<Tid>) {
    let Some(relation) = Relation::open(table, Lock::Held) else { return };
    let heap = Heap::new(Readable::for_upkeep(&relation));
    let rows = [old, new].map(|tid| heap.fetch_known(tid?));
    for (position, &column) in columns.iter().enumerate() {
        let Some(attribute) = relation.attribute(column) else { continue };
        if let [Some(old), Some(new)] = &rows
            && old.value(column).is_identical(new.value(column))
        {
            continue;
        }
        let fingerprinter = Fingerprinter::new(attribute.kind);
        let [old, new] = rows.each_ref().map(|row| fingerprinter.of(row.as_ref()?.value(column)));
        if old != new {
            with_table(table, |table, _| {
                for (value, times) in [(old, -1), (new, 1)] {
                    value
                        .into_iter()
                        .for_each(|value| table.sketches.add(transaction::depth(), position, value, times));
                }
            });
        }
    }
}

/// Makes these the table's sketches, as [`super::replace`] does with a sample.
pub fn replace_sketches(relation: Oid, sketches: Sketches) {
    with_table(relation, |table, _| {
        if !sketches.columns.is_empty() || table.sketches.columns().is_some() {
            table.sketches.replace(transaction::depth(), sketches);
        }
    });
}

/// The tables whose sketches this transaction has replaced, with how many each is to have.
pub fn replaced_sketches() -> FxHashMap<Oid, usize> {
    let mut replaced = FxHashMap::default();
    for_each(|table, _| {
        if table.sketches.is_replaced() {
            replaced.insert(table.relation, table.sketches.columns().map_or(0, |columns| columns.len()));
        }
    });
    replaced
}

/// A column's sketch with this transaction's own writes, if it has one that can be trusted just now.
pub fn sketch_of(relation: &Readable, column: Attno) -> Option<Sketch> {
    let handle = shared::directory::find(relation.oid())?;
    let live = handle.is_live_for(relation);
    let committed = || handle.sample.sketches().read(column).filter(|_| live);
    peek(relation.oid(), |table| table.sketches.view(column, committed)).unwrap_or_else(committed)
}
