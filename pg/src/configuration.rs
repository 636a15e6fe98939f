//! The extension's tables of configuration, as the planner reads them: without a query, and without waiting.

use crate::heap::Heap;
use crate::relation::Visit;
use crate::{Lock, Readable, Relation, Snapshot, catalog, text};
use pgrx::pg_sys::{self, Oid};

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
        // A scan of the server's would count in its statistics, and take a predicate lock. Everyone may read the table.
        let heap = Heap::new(Readable::for_upkeep(&relation));
        for block in 0..relation.blocks() {
            heap.for_each_visible(block, &Snapshot::newest(), |row| {
                keys.extend(row.value(1).word().map(|key| key as i64));
            });
        }
    }
    Some(keys)
}

/// At commit, has all backends of the database, a standby's too, drop their plans and what they know of any relation.
pub fn announce_change() {
    // SAFETY: queues a message of this transaction.
    unsafe { pg_sys::CacheInvalidateRelcacheAll() }
}
