//! The server's functions that are called without the guard that pgrx puts around each call.
//!
//! An error leaves these by `longjmp`, past all destructors. So the caller has nothing to drop, or guards many calls at
//! once, unless the function is said to raise none.

use pgrx::pg_sys::{self, Datum, List, PlannerInfo, RelOptInfo, ScanDirection, TransactionId};
use std::ffi::{c_char, c_int};

unsafe extern "C-unwind" {
    // These end by raising an error.
    pub fn ThrowErrorData(data: *mut pg_sys::ErrorData);
    pub fn pg_re_throw() -> !;

    // Signal handlers, which the kernel calls.
    pub fn die(signal: c_int);
    pub fn SignalHandlerForConfigReload(signal: c_int);

    // What a hook calls in the server's place, for every statement.
    pub fn standard_planner(
        query: *mut pg_sys::Query,
        source: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
    pub fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: c_int);
    pub fn standard_join_search(root: *mut PlannerInfo, levels: c_int, inputs: *mut List) -> *mut RelOptInfo;
    pub fn geqo(root: *mut PlannerInfo, levels: c_int, inputs: *mut List) -> *mut RelOptInfo;
    #[cfg(not(feature = "pg18"))]
    pub fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, direction: ScanDirection::Type, count: u64, once: bool);
    #[cfg(feature = "pg18")]
    pub fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, direction: ScanDirection::Type, count: u64);
    pub fn standard_ExecutorEnd(query: *mut pg_sys::QueryDesc);
    pub fn standard_ProcessUtility(
        plan: *mut pg_sys::PlannedStmt,
        source: *const c_char,
        read_only: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
    pub fn RelationIdGetRelation(relation: pg_sys::Oid) -> pg_sys::Relation;
    pub fn RelationClose(relation: pg_sys::Relation);
    pub fn MemoryContextAlloc(context: pg_sys::MemoryContext, size: usize) -> *mut std::ffi::c_void;
    pub fn ExecFindPartition(
        statement: *mut pg_sys::ModifyTableState,
        root: *mut pg_sys::ResultRelInfo,
        routing: *mut pg_sys::PartitionTupleRouting,
        row: *mut pg_sys::TupleTableSlot,
        state: *mut pg_sys::EState,
    ) -> *mut pg_sys::ResultRelInfo;

    // These run for each row of a page, and are guarded once for the page.
    pub fn HeapTupleSatisfiesVisibility(tuple: pg_sys::HeapTuple, snapshot: pg_sys::Snapshot, buffer: i32) -> bool;
    pub fn nocache_index_getattr(tuple: pg_sys::IndexTuple, column: i32, descriptor: pg_sys::TupleDesc) -> Datum;
    pub fn FunctionCall5Coll(
        function: *mut pg_sys::FmgrInfo,
        collation: pg_sys::Oid,
        first: Datum,
        second: Datum,
        third: Datum,
        fourth: Datum,
        fifth: Datum,
    ) -> Datum;

    // These are on the path of every plan, and raise no error.
    pub fn stack_is_too_deep() -> bool;
    pub fn GetUserId() -> pg_sys::Oid;
    pub fn bms_is_subset(one: *const pg_sys::Bitmapset, other: *const pg_sys::Bitmapset) -> bool;
    pub fn bms_next_member(set: *const pg_sys::Bitmapset, after: c_int) -> c_int;

    // These are on the path of every write, and only read the backend's own state. They raise no error.
    pub fn GetTopTransactionIdIfAny() -> TransactionId;
    pub fn GetCurrentTransactionNestLevel() -> c_int;
    pub fn TransactionIdIsCurrentTransactionId(xid: TransactionId) -> bool;
    pub fn IsInParallelMode() -> bool;
    pub fn GetCurrentTimestamp() -> pg_sys::TimestampTz;

    // These are on the path of every commit. They raise no error unless 200 locks are held at once.
    pub fn LWLockAcquire(lock: *mut pg_sys::LWLock, mode: pg_sys::LWLockMode::Type) -> bool;
    pub fn LWLockRelease(lock: *mut pg_sys::LWLock);
}
