//! Rows that a plan reads by name, as a trigger's function reads a transition table.

use super::query::Plan;
use super::value::Type;
use super::{OwnedValue, Value, text};
use pgrx::pg_sys::{self, Datum};
use std::ptr::null_mut;

pub struct Store {
    relation: pg_sys::EphemeralNamedRelationData,
    columns: usize,
}

impl Store {
    pub fn new(name: &str, columns: &[Type]) -> Store {
        let mut relation = pg_sys::EphemeralNamedRelationData::default();
        // SAFETY: each column of the descriptor is filled in.
        unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for (column, number) in columns.iter().zip(1..) {
                pg_sys::TupleDescInitEntry(descriptor, number, null_mut(), column.oid, column.modifier, 0);
                pg_sys::TupleDescInitEntryCollation(descriptor, number, column.collation);
            }
            relation.md.name = text::to_server(name);
            relation.md.tupdesc = descriptor;
            relation.md.enrtype = pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE;
            relation.reldata = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem).cast();
        }
        Store { relation, columns: columns.len() }
    }

    /// The values are of the columns' types, and are copied.
    pub fn push(&mut self, values: &[OwnedValue]) {
        let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
            values.iter().map(OwnedValue::get).map(|value| (value.datum, value.null)).unzip();
        assert_eq!(datums.len(), self.columns);
        let store = self.relation.reldata.cast();
        // SAFETY: there is a value for each column.
        unsafe {
            pg_sys::tuplestore_putvalues(store, self.relation.md.tupdesc, datums.as_mut_ptr(), nulls.as_mut_ptr())
        };
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made in `new`. After an error it goes with its memory context and resource owner.
            unsafe { pg_sys::tuplestore_end(self.relation.reldata.cast()) }
        }
    }
}

impl Plan {
    /// As [`Plan::run`], for a plan without parallel workers that reads these stores.
    pub fn run_on_stores(&self, stores: &mut [Store], mut row: impl FnMut(&[Value])) {
        // SAFETY: the stores outlive the run.
        unsafe {
            let environment = pg_sys::create_queryEnv();
            stores.iter_mut().for_each(|store| pg_sys::register_ENR(environment, &raw mut store.relation));
            self.execute(0, environment, |_| {}, &mut row);
        }
    }
}
