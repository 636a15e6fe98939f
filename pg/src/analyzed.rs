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
        let mut values = Vec::new();
        for kind in [pg_sys::STATISTIC_KIND_MCV, pg_sys::STATISTIC_KIND_HISTOGRAM] {
            let mut slot = pg_sys::AttStatsSlot::default();
            // SAFETY: the row is one of pg_statistic. A slot has `nvalues` values of its type, copied before it is freed.
            unsafe {
                let flags = pg_sys::ATTSTATSSLOT_VALUES as i32;
                if pg_sys::get_attstatsslot(&mut slot, self.tuple(), kind as i32, Oid::INVALID, flags) {
                    if pg_sys::getBaseType(slot.valuetype) == pg_sys::getBaseType(column.kind.oid) {
                        let copy = |at| Value::new(column.kind.layout(), *slot.values.add(at), false).copy();
                        values.extend((0..slot.nvalues as usize).map(copy));
                    }
                    pg_sys::free_attstatsslot(&mut slot);
                }
            }
        }
        values
    }
}
