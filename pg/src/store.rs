//! Rows that spill to disk at `work_mem`. A plan can read them by name, as a trigger's function reads a transition table.

use super::data_type::Type;
use super::memory::Context;
use super::query::Plan;
use super::slot::{self, RowBuffer};
use super::value::AsValue;
use super::{Value, text};
use pgrx::pg_sys;

/// It belongs to the subtransaction that made it, and may be filled in a deeper one.
pub struct Store {
    raw: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    buffer: RowBuffer,
}

impl Store {
    pub fn new(columns: &[Type]) -> Store {
        // SAFETY: takes only values.
        let raw = unsafe { pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem) };
        Store { raw, descriptor: slot::descriptor(columns), buffer: RowBuffer::default() }
    }

    /// The values are for the first columns, and are copied. Any further columns are NULL.
    pub fn push(&mut self, values: &[impl AsValue]) {
        // SAFETY: the descriptor is the store's own.
        unsafe { self.buffer.put(self.raw, self.descriptor, values.iter().map(AsValue::as_value)) };
    }

    /// Shows `row` the rows in the order in which they were added.
    pub fn for_each(self, row: impl FnMut(&[Value])) {
        // SAFETY: a store gives minimal tuples, which last until the next is fetched.
        unsafe {
            slot::for_each(self.descriptor, |slot| pg_sys::tuplestore_gettupleslot(self.raw, true, false, slot), row)
        };
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made in `new`. After an error it goes with its memory context and resource owner.
            unsafe {
                pg_sys::tuplestore_end(self.raw);
                pg_sys::FreeTupleDesc(self.descriptor);
            }
        }
    }
}

impl Plan {
    /// As [`Plan::run`], for a plan without parallel workers that reads these stores by their names.
    pub fn run_on_stores(&self, stores: &[(&str, Store)], mut row: impl FnMut(&[Value])) {
        let memory = Context::new();
        // SAFETY: the stores and the memory outlive the run.
        unsafe {
            let environment = memory.run(|| {
                let environment = pg_sys::create_queryEnv();
                for (name, store) in stores {
                    let mut relation = pg_sys::EphemeralNamedRelationData::default();
                    relation.md.name = text::to_server(name);
                    relation.md.tupdesc = store.descriptor;
                    relation.md.enrtype = pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE;
                    relation.reldata = store.raw.cast();
                    pg_sys::register_ENR(environment, super::memory::palloc(relation));
                }
                environment
            });
            self.execute(0, environment, |_| {}, &mut row);
        }
    }
}
