//! The statements that treat an internal trigger otherwise than a user's: replacing one, and switching one on or off.

use super::{Lock, Relation, list, text, transaction};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::c_int;
use std::ptr::null_mut;

/// The statement, if it creates a trigger that executes the function of this name.
///
/// # Safety
/// `plan` is that of a utility statement, and outlives `'a`.
unsafe fn creation<'a>(plan: *mut pg_sys::PlannedStmt, function: &str) -> Option<&'a mut pg_sys::CreateTrigStmt> {
    // SAFETY: the node is cast by its tag, and a function's name is a list of strings.
    unsafe {
        let create = list::downcast::<pg_sys::CreateTrigStmt, _>((*plan).utilityStmt, NodeTag::T_CreateTrigStmt)?;
        let name = text::from_server((*list::pointers::<pg_sys::String>(create.funcname).last()?).sval)?;
        (name == function).then_some(create)
    }
}

/// The plan, with OR REPLACE if it creates a trigger that executes the function of this name.
///
/// # Safety
/// `plan` is that of a utility statement.
pub(super) unsafe fn replacing(plan: *mut pg_sys::PlannedStmt, function: &str) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the statement is only changed in a copy.
    unsafe {
        if creation(plan, function).is_none() {
            return plan;
        }
        let copy = pg_sys::copyObjectImpl(plan.cast()).cast();
        creation(copy, function).into_iter().for_each(|create| create.replace = true);
        copy
    }
}

/// The table on which the statement creates such a trigger, or enables or disables any.
///
/// # Safety
/// `plan` is that of a utility statement.
pub(super) unsafe fn table(plan: *mut pg_sys::PlannedStmt, function: &str) -> Option<Relation> {
    use pg_sys::AlterTableType::{
        AT_DisableTrig, AT_DisableTrigAll, AT_EnableAlwaysTrig, AT_EnableReplicaTrig, AT_EnableTrig, AT_EnableTrigAll,
    };
    let switches =
        [AT_EnableTrig, AT_EnableAlwaysTrig, AT_EnableReplicaTrig, AT_EnableTrigAll, AT_DisableTrig, AT_DisableTrigAll];
    // SAFETY: the look-ups, their checks and their locks are those that the statements begin with.
    let oid = unsafe {
        if pg_sys::XactReadOnly || transaction::is_parallel() {
            return None;
        } else if let Some(create) = creation(plan, function) {
            pg_sys::RangeVarGetRelidExtended(create.relation, Lock::ShareRowExclusive as c_int, 0, None, null_mut())
        } else {
            let alter = super::utility::altering((*plan).utilityStmt, &switches)?;
            pg_sys::AlterTableLookupRelation(alter, pg_sys::AlterTableGetLockLevel((*alter).cmds))
        }
    };
    if oid == Oid::INVALID { None } else { Relation::open(oid, Lock::Held) }
}
