//! The server's sort, which spills to disk at `work_mem` and can be cancelled.

use super::data_type::Type;
use super::{Oid, Value, entry, slot, version};
use pgrx::pg_sys;

/// One item of ORDER BY.
pub struct SortKey {
    /// The position of its column, from 0.
    pub(super) position: usize,
    pub(super) operator: Oid,
    pub(super) nulls_first: bool,
}

/// It must be filled and read in the subtransaction that made it, which owns its files.
pub struct Sorter {
    raw: *mut pg_sys::Tuplesortstate,
    input: *mut pg_sys::TupleTableSlot,
    limit: Option<usize>,
}

impl Sorter {
    /// There is at least one key. With a limit, only so many of the first rows are kept.
    pub fn new(columns: &[Type], keys: &[SortKey], limit: Option<usize>) -> Sorter {
        assert!(!keys.is_empty(), "a sort has a key");
        let mut numbers: Vec<i16> = keys.iter().map(|key| key.position as i16 + 1).collect();
        let mut operators: Vec<Oid> = keys.iter().map(|key| key.operator).collect();
        let mut collations: Vec<Oid> = keys.iter().map(|key| columns[key.position].collation).collect();
        let mut nulls_first: Vec<bool> = keys.iter().map(|key| key.nulls_first).collect();
        let options = if limit.is_some() { pg_sys::TUPLESORT_ALLOWBOUNDED } else { pg_sys::TUPLESORT_NONE };
        let descriptor = slot::descriptor(columns);
        // SAFETY: each array has an element for each key, and the bound is set before any row is added.
        unsafe {
            let raw = pg_sys::tuplesort_begin_heap(
                descriptor,
                keys.len() as i32,
                numbers.as_mut_ptr(),
                operators.as_mut_ptr(),
                collations.as_mut_ptr(),
                nulls_first.as_mut_ptr(),
                pg_sys::work_mem,
                std::ptr::null_mut(),
                options as i32,
            );
            if let Some(limit) = limit {
                pg_sys::tuplesort_set_bound(raw, limit.max(1) as i64);
            }
            let input = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
            Sorter { raw, input: pg_sys::ExecStoreAllNullTuple(input), limit }
        }
    }

    /// The values are copied.
    pub fn push<'v>(&mut self, values: impl IntoIterator<Item = Value<'v>>) {
        entry::check_for_interrupts();
        let mut values = values.into_iter();
        // SAFETY: a virtual slot's row is just its two arrays, all of which are overwritten before the sort copies them.
        unsafe {
            let slot = self.input;
            for (at, column) in version::attributes((*slot).tts_tupleDescriptor).iter().enumerate() {
                let value = values.next().unwrap_or(Value::NULL);
                *(*slot).tts_values.add(at) = value.datum_as(column.atttypid);
                *(*slot).tts_isnull.add(at) = value.is_null();
            }
            pg_sys::tuplesort_puttupleslot(self.raw, slot);
        }
    }

    /// Shows `row` the rows in their order.
    pub fn for_each(self, row: impl FnMut(&[Value])) {
        let mut turns = 0..self.limit.unwrap_or(usize::MAX);
        // SAFETY: a sort gives minimal tuples, which last until the next is fetched. None is fetched beyond the bound.
        unsafe {
            pg_sys::tuplesort_performsort(self.raw);
            let next = |slot| {
                turns.next().is_some()
                    && pg_sys::tuplesort_gettupleslot(self.raw, true, false, slot, std::ptr::null_mut())
            };
            slot::for_each((*self.input).tts_tupleDescriptor, next, row);
        }
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: both were made in `new`. After an error they go with their memory context and resource owner.
            unsafe {
                pg_sys::tuplesort_end(self.raw);
                pg_sys::ExecDropSingleTupleTableSlot(self.input);
            }
        }
    }
}
