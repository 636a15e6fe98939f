//! Everything that differs between PostgreSQL's major versions, and what pgrx's bindings lack.

pub mod explain;
mod index_scan;
mod planner;
mod query;
mod scram;

pub use index_scan::{begin_index_scan, bitmap_tids};
use pgrx::pg_sys::{self, Oid};
pub use planner::*;
pub use query::{check_as_user, drop_group_entry, drop_permissions, take_range_table};
pub use scram::{ScramKeys, scram_keys};
use std::ffi::{c_char, c_int, c_void};

/// pgstat's record of one subtransaction, from `pgstat_internal.h`. It is laid out alike in 15 to 18.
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
        /// # Safety
        /// The arguments are as the server's function requires.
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
use guarded;

guarded! {
    fn RegisterTimeout(id: c_int, handler: unsafe extern "C" fn()) -> c_int;
    fn enable_timeout_at(id: c_int, time: pg_sys::TimestampTz);
    fn disable_timeout(id: c_int, keep_indicator: bool);
    fn datumCopy(value: pg_sys::Datum, by_value: bool, length: c_int) -> pg_sys::Datum;
    fn datumIsEqual(left: pg_sys::Datum, right: pg_sys::Datum, by_value: bool, length: c_int) -> bool;
    fn datumGetSize(value: pg_sys::Datum, by_value: bool, length: c_int) -> usize;
    fn pgstat_get_xact_stack_level(nest_level: c_int) -> *mut PgStatSubXactStatus;
    fn has_subclass(table: Oid) -> bool;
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

/// Whether a rule ON SELECT can turn a table into a view.
pub const RULES_MAKE_VIEWS: bool = cfg!(feature = "pg15");

/// The number of a B-tree family's comparison function.
pub const BTORDER_PROC: i16 = 1;

/// From `pg_statistic_ext.h`, which pgrx does not bind for 18.
pub mod statistic_ext {
    use pgrx::pg_sys::{NameData, Oid};

    pub const CATALOG: Oid = Oid::from_u32(3381);
    /// An index, and the column that it is on.
    pub const BY_OID: (u32, u32) = (3380, 1);
    pub const BY_RELATION: (u32, u32) = (3379, 2);
    pub const EXPRESSIONS: u32 = 9;

    #[repr(C)]
    pub struct StatisticExtForm {
        pub oid: Oid,
        pub relation: Oid,
        pub name: NameData,
        pub schema: Oid,
        pub owner: Oid,
    }
}

/// From `pg_depend.h`, which pgrx does not bind.
pub mod depend {
    pub const CATALOG: pgrx::pg_sys::Oid = pgrx::pg_sys::Oid::from_u32(2608);
}

/// The server's record of a setting, or null while it is being defined.
pub fn find_setting(name: &std::ffi::CStr) -> *mut pg_sys::config_generic {
    // SAFETY: a look-up by name. In 15 the function is private, but its array is not.
    unsafe {
        cfg_select! {
            feature = "pg15" => {
                std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize)
                    .iter()
                    .copied()
                    .find(|&setting| std::ffi::CStr::from_ptr((*setting).name) == name)
                    .unwrap_or_default()
            }
            _ => pg_sys::find_option(name.as_ptr(), false, true, pg_sys::DEBUG5 as c_int),
        }
    }
}

pub fn may_execute(function: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    let result = unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::pg_proc_aclcheck(function, role, pg_sys::ACL_EXECUTE),
            _ => pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, role, pg_sys::ACL_EXECUTE.into()),
        }
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// # Safety
/// `handler` is fit to run in a signal handler.
pub unsafe fn handle_signal(signal: u32, handler: unsafe extern "C-unwind" fn(c_int)) {
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    // SAFETY: as the caller promises.
    unsafe { pqsignal(signal as c_int, Some(handler)) };
}

pub fn counted_relation(status: &pg_sys::PgStat_TableStatus) -> Oid {
    cfg_select! {
        feature = "pg15" => status.t_id,
        _ => status.id,
    }
}

pub fn filenode(relation: &pg_sys::RelationData) -> u32 {
    cfg_select! {
        feature = "pg15" => relation.rd_node.relNode.into(),
        _ => relation.rd_locator.relNumber.into(),
    }
}

pub fn owns_relation(relation: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::pg_class_ownercheck(relation, role),
            _ => pg_sys::object_ownercheck(pg_sys::RelationRelationId, relation, role),
        }
    }
}

pub fn owns_extension(extension: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::pg_extension_ownercheck(extension, role),
            _ => pg_sys::object_ownercheck(pg_sys::ExtensionRelationId, extension, role),
        }
    }
}

pub fn may_use_schema(schema: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up by value.
    let result = unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::pg_namespace_aclcheck(schema, role, pg_sys::ACL_USAGE),
            _ => pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, pg_sys::ACL_USAGE.into()),
        }
    };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether SET STATISTICS 0 was given for the column.
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub fn statistics_are_off(attribute: &pg_sys::FormData_pg_attribute) -> bool {
    attribute.attstattarget == 0
}

/// Whether SET STATISTICS 0 was given for the column. The target is nullable here, so a descriptor does not hold it.
#[cfg(any(feature = "pg17", feature = "pg18"))]
pub fn statistics_are_off(attribute: &pg_sys::FormData_pg_attribute) -> bool {
    let cache = pg_sys::SysCacheIdentifier::ATTNUM as c_int;
    let column = pg_sys::Anum_pg_attribute_attstattarget as i16;
    let mut null = true;
    // SAFETY: a catalog look-up by value, whose row is released after a by-value column has been read.
    unsafe {
        let row = pg_sys::SearchSysCacheAttNum(attribute.attrelid, attribute.attnum);
        if row.is_null() {
            return false;
        }
        let target = pg_sys::SysCacheGetAttr(cache, row, column, &mut null);
        pg_sys::ReleaseSysCache(row);
        !null && target.value() as i16 == 0
    }
}

/// False for a virtual generated column, which is NULL in every stored row.
pub fn is_stored(attribute: &pg_sys::FormData_pg_attribute) -> bool {
    attribute.attgenerated as u8 != b'v'
}

/// Puts their definitions in the place of virtual generated columns.
///
/// # Safety
/// `relation` is open, and has this number in the expression `node`.
pub unsafe fn expand_virtual_columns(
    node: *mut pg_sys::Node,
    relation: pg_sys::Relation,
    number: u32,
) -> *mut pg_sys::Node {
    cfg_select! {
        // SAFETY: as the caller promises.
        feature = "pg18" => unsafe { pg_sys::expand_generated_columns_in_expr(node, relation, number as c_int) },
        _ => { _ = (relation, number); node }
    }
}

/// Puts what they stand for in the place of the columns of joins, and since 18 of GROUP BY.
///
/// # Safety
/// `node` is an expression of the analyzed `query`.
pub unsafe fn flatten_aliases(query: *mut pg_sys::Query, node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: as the caller promises.
    unsafe {
        #[cfg(feature = "pg18")]
        let node = pg_sys::flatten_group_exprs(std::ptr::null_mut(), query, node);
        cfg_select! {
            feature = "pg15" => pg_sys::flatten_join_alias_vars(query, node),
            _ => pg_sys::flatten_join_alias_vars(std::ptr::null_mut(), query, node),
        }
    }
}

/// Whether no row has NULL there. Since 18 a NOT NULL constraint can be NOT VALID, and say nothing of older rows.
///
/// # Safety
/// `descriptor` is an open relation's, and has a column at this position.
pub unsafe fn is_never_null(descriptor: pg_sys::TupleDesc, position: usize) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg18" => {
                (*(*descriptor).compact_attrs.as_ptr().add(position)).attnullability as u8 == pg_sys::ATTNULLABLE_VALID
            }
            _ => attributes(descriptor)[position].attnotnull,
        }
    }
}

/// # Safety
/// `descriptor` is valid, and outlives `'a`.
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: a descriptor ends in `natts` attributes, which since 18 follow as many compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        let first = cfg_select! {
            feature = "pg18" => (*descriptor).compact_attrs.as_ptr().add(count).cast(),
            _ => (*descriptor).attrs.as_ptr(),
        };
        std::slice::from_raw_parts(first, count)
    }
}

/// The XID of a transaction that was prepared before the server started.
pub fn recovered_prepared_xid(vxid: &pg_sys::VirtualTransactionId) -> Option<u32> {
    let has_no_backend = cfg_select! {
        any(feature = "pg15", feature = "pg16") => vxid.backendId == pg_sys::InvalidBackendId,
        _ => vxid.procNumber == pg_sys::INVALID_PROC_NUMBER,
    };
    has_no_backend.then_some(vxid.localTransactionId)
}

/// # Safety
/// `relation` is open, and locked against writers.
pub unsafe fn enable_trigger_always(relation: pg_sys::Relation, name: *const c_char) {
    let always = pg_sys::TRIGGER_FIRES_ALWAYS as c_char;
    let lock = pg_sys::ShareRowExclusiveLock as c_int;
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::EnableDisableTrigger(relation, name, always, false, lock),
            _ => pg_sys::EnableDisableTrigger(relation, name, Oid::INVALID, always, false, false, lock),
        }
    }
}

/// # Safety
/// The executor has been started for `query`.
pub unsafe fn run_executor(query: *mut pg_sys::QueryDesc) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg18" => pg_sys::ExecutorRun(query, forward, 0),
            _ => pg_sys::ExecutorRun(query, forward, 0, true),
        }
    }
}

/// # Safety
/// The caller frees it.
pub unsafe fn create_wait_set(events: c_int) -> *mut pg_sys::WaitEventSet {
    // SAFETY: as the caller promises, so it needs no owner.
    unsafe {
        cfg_select! {
            any(feature = "pg15", feature = "pg16") => pg_sys::CreateWaitEventSet(pg_sys::CurrentMemoryContext, events),
            _ => pg_sys::CreateWaitEventSet(std::ptr::null_mut(), events),
        }
    }
}

pub type Mutator = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> *mut pg_sys::Node;

/// # Safety
/// `node` is an expression, and `context` is what `mutator` expects.
pub unsafe fn mutate_children(node: *mut pg_sys::Node, mutator: Mutator, context: *mut c_void) -> *mut pg_sys::Node {
    // SAFETY: as the caller promises. 15's header leaves out the callback's arguments, but the server passes these.
    unsafe {
        cfg_select! {
            feature = "pg15" => {{
                type Unprototyped = unsafe extern "C-unwind" fn() -> *mut pg_sys::Node;
                let mutator = std::mem::transmute::<Mutator, Unprototyped>(mutator);
                pg_sys::expression_tree_mutator(node, Some(mutator), context)
            }}
            _ => pg_sys::expression_tree_mutator_impl(node, Some(mutator), context),
        }
    }
}

/// # Safety
/// The error is a copy that the server made.
pub unsafe fn rethrow(error: *mut pg_sys::ErrorData) -> ! {
    // SAFETY: as the caller promises. From 18 on its declaration no longer tells pgrx that it never returns.
    unsafe {
        cfg_select! {
            feature = "pg18" => {{
                pg_sys::ReThrowError(error);
                unreachable!("the error has been raised")
            }}
            _ => pg_sys::ReThrowError(error),
        }
    }
}
