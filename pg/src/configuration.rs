//! The extension's tables of configuration, as the planner reads them: without a query, and without waiting.

use crate::relation::Visit;
use crate::{Lock, Relation, catalog, text};
use pgrx::pg_sys::{self, Oid};
use std::ptr::{NonNull, null_mut};

/// `None` if the extension's SQL is not installed, or is of a release without this table.
pub fn table(name: &str) -> Option<Oid> {
    let extension = catalog::extension()?;
    // SAFETY: catalog look-ups by value.
    unsafe {
        let table = pg_sys::get_relname_relid(text::to_server(name), extension.schema);
        (pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table) == extension.oid).then_some(table)
    }
}

/// The `bigint`s in a table's first column, as last committed. `None` if it is locked.
pub fn keys(table: Oid) -> Option<Vec<i64>> {
    let mut keys = Vec::new();
    let relation = match Relation::visit(table, Lock::AccessShare) {
        Visit::Open(relation) => relation,
        Visit::Busy => return None,
        Visit::Gone => return Some(keys),
    };
    if relation.is_heap() && relation.raw_attributes().first().is_some_and(|it| it.atttypid == pg_sys::INT8OID) {
        // SAFETY: the table is open, and its first column is passed by value. The scan takes a snapshot of its own.
        unsafe {
            let scan = pg_sys::systable_beginscan(relation.raw, Oid::INVALID, false, null_mut(), 0, null_mut());
            while let Some(row) = NonNull::new(pg_sys::systable_getnext(scan)) {
                let mut null = false;
                let key = pg_sys::heap_getattr(row.as_ptr(), 1, (*relation.raw).rd_att, &mut null);
                keys.extend((!null).then_some(key.value() as i64));
            }
            pg_sys::systable_endscan(scan);
        }
    }
    Some(keys)
}

/// At commit, has all backends of the database, a standby's too, drop their plans and what they know of any relation.
pub fn announce_change() {
    // SAFETY: queues a message of this transaction.
    unsafe { pg_sys::CacheInvalidateRelcacheAll() }
}
