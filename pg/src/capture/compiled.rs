//! The WHEN clauses as native code. The server only parses a clause if it finds no compiled one in its place.

use super::{Observer, Old, fires_after, is_ours, triggers};
use crate::entry::enter;
use crate::heap::to_tid;
use crate::{Local, transaction};
use pgrx::pg_sys::{self, CmdType, Datum, ExprContext, ExprState, TupleTableSlot};
use std::ptr::null_mut;

/// The clauses for inserts, updates and deletes. They hold no state, so all statements share them.
static CLAUSES: Local<*mut [ExprState; 3]> = Local::new(null_mut());

#[cold]
fn clauses<O: Observer>() -> *mut [ExprState; 3] {
    let clause = |evaluate| ExprState {
        type_: pg_sys::NodeTag::T_ExprState,
        flags: pg_sys::EEO_FLAG_IS_QUAL as u8,
        evalfunc: Some(evaluate),
        ..Default::default()
    };
    Box::into_raw(Box::new([inserted::<O>, updated::<O>, deleted::<O>].map(clause)))
}

/// # Safety
/// `target` belongs to a running statement.
pub unsafe fn install<O: Observer>(target: *mut pg_sys::ResultRelInfo) {
    if CLAUSES.get().is_null() {
        CLAUSES.set(clauses::<O>());
    }
    // SAFETY: a target has a place for a clause for each of its triggers.
    unsafe {
        for (number, trigger) in triggers(target).iter().enumerate() {
            if let Some(event) = fires_after(trigger).filter(|_| !trigger.tgqual.is_null() && is_ours::<O>(trigger)) {
                let clause = match event {
                    CmdType::CMD_INSERT => 0,
                    CmdType::CMD_UPDATE => 1,
                    _ => 2,
                };
                *(*target).ri_TrigWhenExprs.add(number) = &raw mut (*CLAUSES.get())[clause];
            }
        }
    }
}

unsafe extern "C-unwind" fn inserted<O: Observer>(
    _: *mut ExprState,
    context: *mut ExprContext,
    null: *mut bool,
) -> Datum {
    // SAFETY: the server has put the new row there.
    unsafe {
        let new = &*(*context).ecxt_outertuple;
        never(null, || to_tid(&new.tts_tid).map(|tid| O::inserted(new.tts_tableOid, tid)))
    }
}

unsafe extern "C-unwind" fn updated<O: Observer>(
    _: *mut ExprState,
    context: *mut ExprContext,
    null: *mut bool,
) -> Datum {
    // SAFETY: the server has put the old and the new row there.
    unsafe {
        let slot = (*context).ecxt_innertuple;
        let new = &*(*context).ecxt_outertuple;
        let old = old(slot);
        never(null, || old.zip(to_tid(&new.tts_tid)).map(|(old, new)| O::updated((*slot).tts_tableOid, old, new)))
    }
}

unsafe extern "C-unwind" fn deleted<O: Observer>(
    _: *mut ExprState,
    context: *mut ExprContext,
    null: *mut bool,
) -> Datum {
    // SAFETY: the server has put the old row there.
    unsafe {
        let slot = (*context).ecxt_innertuple;
        let old = old(slot);
        never(null, || old.map(|old| O::deleted((*slot).tts_tableOid, old)))
    }
}

/// Records the row, and tells the server not to fire the trigger.
///
/// # Safety
/// `null` is the place that the server gave for the answer.
#[inline]
unsafe fn never(null: *mut bool, record: impl FnOnce() -> Option<()>) -> Datum {
    enter(|| Ok(record()));
    // SAFETY: the server passes a place for the answer.
    unsafe { *null = false };
    false.into()
}

/// Calls the server unguarded, so the caller must have nothing to drop.
///
/// # Safety
/// `slot` holds a row that was fetched from its table.
#[inline]
pub unsafe fn old(slot: *mut TupleTableSlot) -> Option<Old> {
    // SAFETY: the slot holds a row that was fetched from its table.
    unsafe {
        let writer = (*(*slot).tts_ops).getsysattr?(slot, pg_sys::MinTransactionIdAttributeNumber, &mut false);
        Some(Old { tid: to_tid(&(*slot).tts_tid)?, own: transaction::is_own(writer.value() as u32) })
    }
}
