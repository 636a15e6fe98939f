//! Everything that differs between PostgreSQL's major versions, and what pgrx's bindings lack.

use pgrx::pg_sys::{self, Oid};
use std::ffi::{c_char, c_int};

/// pgstat's record of one subtransaction, from `pgstat_internal.h`.
#[repr(C)]
pub struct PgStatSubXactStatus {
    nest_level: c_int,
    prev: *mut PgStatSubXactStatus,
    pending_drops: pg_sys::dlist_head,
    pending_drops_count: c_int,
    pub first: *mut pg_sys::PgStat_TableXactStatus,
}

/// Declares server functions, wrapped as pgrx wraps its own so that an error becomes a panic.
macro_rules! guarded {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case)]
        pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $name($($argument: $type),*) $(-> $result)?;
            }
            // SAFETY: the caller meets the function's requirements, and the closure has nothing to drop.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| $name($($argument),*)) }
        }
    )*};
}

guarded! {
    fn pgstat_get_xact_stack_level(nest_level: c_int) -> *mut PgStatSubXactStatus;
    fn find_all_inheritors(parent: Oid, lockmode: c_int, numparents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    fn transformWhereClause(
        pstate: *mut pg_sys::ParseState,
        clause: *mut pg_sys::Node,
        kind: pg_sys::ParseExprKind::Type,
        construct: *const c_char,
    ) -> *mut pg_sys::Node;
}

unsafe extern "C" {
    pub static max_prepared_xacts: c_int;
}

/// The number of a B-tree family's comparison function.
pub const BTORDER_PROC: i16 = 1;

pub fn counted_relation(status: &pg_sys::PgStat_TableStatus) -> Oid {
    status.t_id
}

pub fn filenode(relation: &pg_sys::RelationData) -> u32 {
    relation.rd_node.relNode.into()
}

pub fn owns_relation(relation: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe { pg_sys::pg_class_ownercheck(relation, role) }
}

/// Whether SET STATISTICS 0 was given for the column.
pub fn statistics_are_off(attribute: &pg_sys::FormData_pg_attribute) -> bool {
    attribute.attstattarget == 0
}

/// # Safety
/// `descriptor` is valid, and outlives `'a`.
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: a descriptor ends in `natts` attributes.
    unsafe { (*descriptor).attrs.as_slice((*descriptor).natts as usize) }
}

/// The XID of a transaction that was prepared before the server started.
pub fn recovered_prepared_xid(vxid: &pg_sys::VirtualTransactionId) -> Option<u32> {
    (vxid.backendId == pg_sys::InvalidBackendId).then_some(vxid.localTransactionId)
}

/// # Safety
/// `relation` is open, and locked against writers.
pub unsafe fn enable_trigger_always(relation: pg_sys::Relation, name: *const c_char) {
    let lock = pg_sys::ShareRowExclusiveLock as c_int;
    // SAFETY: as the caller promises.
    unsafe { pg_sys::EnableDisableTrigger(relation, name, pg_sys::TRIGGER_FIRES_ALWAYS as c_char, false, lock) }
}

/// # Safety
/// The executor has been started for `query`.
pub unsafe fn run_executor(query: *mut pg_sys::QueryDesc) {
    // SAFETY: as the caller promises.
    unsafe { pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true) }
}

pub type Mutator = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut std::ffi::c_void) -> *mut pg_sys::Node;

/// # Safety
/// `node` is an expression, and `context` is what `mutator` expects.
pub unsafe fn mutate_children(
    node: *mut pg_sys::Node,
    mutator: Mutator,
    context: *mut std::ffi::c_void,
) -> *mut pg_sys::Node {
    type Unprototyped = unsafe extern "C-unwind" fn() -> *mut pg_sys::Node;
    // SAFETY: as the caller promises. The header leaves out the callback's arguments, but the server passes these.
    unsafe {
        pg_sys::expression_tree_mutator(node, Some(std::mem::transmute::<Mutator, Unprototyped>(mutator)), context)
    }
}
