//! What ANALYZE found in a table, and how much has changed since.

use super::planner::statistics::Analyzed;
use super::relation::Attribute;
use super::{OwnedValue, Value};
use pgrx::pg_sys::{self, Oid};

/// The rows inserted, updated or deleted since the last ANALYZE, as `pg_stat_all_tables` shows them.
pub fn changed_rows(table: Oid) -> u64 {
    let function = pg_sys::F_PG_STAT_GET_MOD_SINCE_ANALYZE.into();
    // SAFETY: the function takes any OID, and returns a bigint that is never null.
    unsafe { pg_sys::OidFunctionCall1Coll(function, Oid::INVALID, table.into()) }.value() as u64
}

impl Analyzed {
    /// The values of the MCV list and the bounds of the histogram.
    pub fn known_values(&self, column: &Attribute) -> Vec<OwnedValue> {
        let kinds = [pg_sys::STATISTIC_KIND_MCV, pg_sys::STATISTIC_KIND_HISTOGRAM];
        kinds.into_iter().flat_map(|kind| self.values(kind, column, |value| value.copy())).collect()
    }

    pub fn common_values(&self, column: &Attribute) -> Vec<OwnedValue> {
        self.values(pg_sys::STATISTIC_KIND_MCV, column, |value| value.copy())
    }

    /// The share of the rows that the first value of the MCV list has, or 0.
    pub fn top_frequency(&self) -> f64 {
        let mut slot = pg_sys::AttStatsSlot::default();
        let (kind, flags) = (pg_sys::STATISTIC_KIND_MCV as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
        // SAFETY: the row is one of pg_statistic. A slot has `nnumbers` numbers, and may be freed if it was not found.
        unsafe {
            pg_sys::get_attstatsslot(&mut slot, self.tuple(), kind, Oid::INVALID, flags);
            let top = if slot.nnumbers > 0 { *slot.numbers } else { 0.0 };
            pg_sys::free_attstatsslot(&mut slot);
            top.into()
        }
    }

    /// Those of the values of the MCV list.
    pub(crate) fn common_fingerprints(&self, column: &Attribute) -> Vec<u64> {
        self.values(pg_sys::STATISTIC_KIND_MCV, column, |value| value.fingerprint())
    }

    fn values<T>(&self, kind: u32, column: &Attribute, keep: impl Fn(Value) -> T) -> Vec<T> {
        let (mut values, mut slot) = (Vec::new(), pg_sys::AttStatsSlot::default());
        // SAFETY: the row is one of pg_statistic. A slot has `nvalues` values of its type, which are not kept once it is freed.
        unsafe {
            let flags = pg_sys::ATTSTATSSLOT_VALUES as i32;
            if pg_sys::get_attstatsslot(&mut slot, self.tuple(), kind as i32, Oid::INVALID, flags) {
                if pg_sys::getBaseType(slot.valuetype) == pg_sys::getBaseType(column.kind.oid) {
                    let value = |at| Value::new(column.kind.layout(), *slot.values.add(at), false);
                    values.extend((0..slot.nvalues as usize).map(value).map(keep));
                }
                pg_sys::free_attstatsslot(&mut slot);
            }
        }
        values
    }
}
