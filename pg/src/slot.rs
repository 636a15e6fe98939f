//! The executor's form of a row, in which its stores and sorts take and give them.

use super::data_type::{Layout, Type};
use super::{Value, version};
use pgrx::pg_sys;
use std::ptr::null_mut;

/// Describes rows with columns of these types, in the current memory context.
pub(super) fn descriptor(columns: &[Type]) -> pg_sys::TupleDesc {
    // SAFETY: each column of the descriptor is filled in.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
        for (column, number) in columns.iter().zip(1..) {
            pg_sys::TupleDescInitEntry(descriptor, number, null_mut(), column.oid, column.modifier, 0);
            pg_sys::TupleDescInitEntryCollation(descriptor, number, column.collation);
        }
        descriptor
    }
}

/// Puts the slot's values in the place of `values`.
///
/// # Safety
/// The slot holds a row, and the values are not used once it holds another.
pub(super) unsafe fn read(slot: *mut pg_sys::TupleTableSlot, values: &mut Vec<Value>) {
    // SAFETY: as the caller promises. The row is taken apart first.
    unsafe {
        let count = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < count {
            pg_sys::slot_getsomeattrs_int(slot, count);
        }
        let value = |(at, column)| {
            Value::new(Layout::of_column(column), *(*slot).tts_values.add(at), *(*slot).tts_isnull.add(at))
        };
        values.clear();
        values.extend(version::attributes((*slot).tts_tupleDescriptor).iter().enumerate().map(value));
    }
}

/// Shows `row` each row that `next` puts in a slot, until `next` returns false.
///
/// # Safety
/// `next` stores minimal tuples of this description.
pub(super) unsafe fn for_each(
    descriptor: pg_sys::TupleDesc,
    mut next: impl FnMut(*mut pg_sys::TupleTableSlot) -> bool,
    mut row: impl FnMut(&[Value]),
) {
    let mut values = Vec::new();
    // SAFETY: as the caller promises. Each row's values are only lent out until the next is fetched.
    unsafe {
        let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
        while next(slot) {
            super::entry::check_for_interrupts();
            read(slot, &mut values);
            row(&values);
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
}

/// The values of one row as the server's routines take them. It is used again for each row, which spares allocations.
#[derive(Default)]
pub(super) struct RowBuffer {
    datums: Vec<pg_sys::Datum>,
    nulls: Vec<bool>,
}

impl RowBuffer {
    /// Adds a copy of a row to a store. Values beyond the descriptor's columns are left out, and missing ones are NULL.
    ///
    /// # Safety
    /// The store holds rows of this description.
    pub unsafe fn put<'v>(
        &mut self,
        store: *mut pg_sys::Tuplestorestate,
        descriptor: pg_sys::TupleDesc,
        values: impl Iterator<Item = Value<'v>>,
    ) {
        super::entry::check_for_interrupts();
        self.datums.clear();
        self.nulls.clear();
        // SAFETY: as the caller promises. There is a value for each column.
        unsafe {
            for (column, value) in
                version::attributes(descriptor).iter().zip(values.chain(std::iter::repeat(Value::NULL)))
            {
                self.datums.push(value.datum_as(column.atttypid));
                self.nulls.push(value.is_null());
            }
            pg_sys::tuplestore_putvalues(store, descriptor, self.datums.as_mut_ptr(), self.nulls.as_mut_ptr());
        }
    }
}
