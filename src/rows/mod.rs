//! From a sample's TIDs to its rows: fetching them, following their updates, and packing their values into columns.

mod compressed;
pub mod pack;

use crate::pg::heap::{Heap, RowCopy};
use crate::pg::{Readable, Relation, Snapshot, Value};
use crate::shared::Handle;
pub use compressed::Compressed;
use livesample_core::Tid;
use livesample_core::packed::{FIRST, Packed};
use livesample_core::sample::Fate;
use livesample_core::writes::RowChange;

/// What stands in for the TID of the row with this number among those fetched from a shard.
pub fn place(number: usize) -> Tid {
    Tid::new(number as u32, 1).expect("1 is an offset")
}

/// One of the rows fetched from a shard, or with none of those a row of the heap that the snapshot sees.
pub fn fetch(relation: &Readable, fetched: Option<&Packed>, tid: Tid, snapshot: &Snapshot) -> Option<RowCopy> {
    let Some(packed) = fetched else { return Heap::new(relation).fetch(tid, snapshot).map(|row| row.copy()) };
    ((tid.block() as usize) < packed.hashes.len())
        .then(|| RowCopy::form(relation, tid, |column| value_at(packed, tid.block() as usize, column)))
}

/// A value of a packed row. One that was left out reads as NULL.
pub fn value_at(packed: &Packed, row: usize, column: i16) -> Value<'_> {
    let column = packed.column(column as usize).filter(|column| column.codes[row] >= FIRST);
    column.map_or(Value::NULL, |column| Value::of_code(column, column.codes[row]))
}

#[derive(Default)]
pub struct Settled {
    /// This transaction's own changes to the rows.
    pub own_changes: Vec<RowChange>,
    pub any_moved: bool,
}

/// Brings the unsettled rows up to date.
pub fn settle(relation: &Relation, handle: &Handle) -> Settled {
    let mut settled = Settled::default();
    let mut rows = handle.sample.unsettled();
    if !rows.is_empty() && handle.is_live_for(relation) {
        let heap = Heap::new(Readable::for_upkeep(relation));
        rows.sort_unstable_by_key(|row| row.tid);
        for row in rows {
            let (fate, own) = heap.fate(row.tid);
            settled.any_moved |= handle.sample.report(&row, fate) && matches!(fate, Fate::Moved(_));
            settled.own_changes.extend(own);
        }
    }
    settled
}
