//! The functions that the row triggers' WHEN clauses call.
//!
//! A WHEN clause runs right after the row is written, in write order, and since these return false nothing is queued.

use super::{Observer, Old};
use crate::call::Info;
use crate::entry::enter;
use crate::error::Error;
use crate::heap::to_tid;
use crate::{list, transaction, trigger};
use livesample_core::Tid;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

/// Takes the new row's `tableoid` and `ctid`.
#[inline]
pub fn inserted<O: Observer>(info: Info) -> Datum {
    row_event(info, O::misuse, |[table, new]| tid(new).map(|new| O::inserted(oid(table), new)))
}

/// Takes the old row's `tableoid`, `ctid` and `xmin`, and the new row's `ctid`.
#[inline]
pub fn updated<O: Observer>(info: Info) -> Datum {
    row_event(info, O::misuse, |[table, old_tid, writer, new]| {
        O::updated(oid(table), old(old_tid, writer)?, tid(new)?);
        Some(())
    })
}

/// Takes the old row's `tableoid`, `ctid` and `xmin`.
#[inline]
pub fn deleted<O: Observer>(info: Info) -> Datum {
    row_event(info, O::misuse, |[table, old_tid, writer]| old(old_tid, writer).map(|old| O::deleted(oid(table), old)))
}

/// Whose trigger calls a function. The call of another's records nothing.
const OURS: usize = 1;
const ANOTHER: usize = 2;

#[inline]
fn row_event<const N: usize>(
    info: Info,
    misuse: fn() -> Error,
    record: impl FnOnce([Datum; N]) -> Option<()>,
) -> Datum {
    enter(|| {
        // SAFETY: the description lasts for the call. Its `fn_extra` is ours, and remembers who the caller is.
        unsafe {
            let function = &mut *(*info.0).flinfo;
            let arguments = (*info.0).args.as_slice(N);
            if function.fn_extra.is_null() {
                let call = when_clause(function.fn_expr, N).ok_or_else(misuse)?;
                let is_ours = trigger::is_sealed(call) || trigger::is_unsealed(oid(arguments[0].value));
                function.fn_extra = std::ptr::without_provenance_mut(if is_ours { OURS } else { ANOTHER });
            }
            if function.fn_extra.addr() == OURS {
                record(std::array::from_fn(|at| arguments[at].value));
            }
        }
        Ok(false.into())
    })
}

/// Every writer may execute these functions, so anyone could call them with made-up TIDs. But only in a trigger's WHEN
/// clause are system columns read straight from the executor's inner and outer rows.
///
/// # Safety
/// `call` is null or an expression that outlives `'a`.
#[cold]
unsafe fn when_clause<'a>(call: *mut pg_sys::Node, count: usize) -> Option<&'a pg_sys::FuncExpr> {
    let system_column = |argument: *mut pg_sys::Node| {
        // SAFETY: the node is cast by its tag.
        let column = unsafe { list::downcast::<pg_sys::Var, _>(argument, NodeTag::T_Var) };
        column.is_some_and(|var| var.varattno < 0 && matches!(var.varno, pg_sys::INNER_VAR | pg_sys::OUTER_VAR))
    };
    // SAFETY: as above.
    unsafe {
        let call: &pg_sys::FuncExpr = list::downcast(call, NodeTag::T_FuncExpr)?;
        let mut arguments = list::pointers(call.args);
        (arguments.len() == count && arguments.all(system_column)).then_some(call)
    }
}

#[inline]
fn oid(datum: Datum) -> Oid {
    Oid::from(datum.value() as u32)
}

#[inline]
fn tid(datum: Datum) -> Option<Tid> {
    // SAFETY: the argument is a row's ctid.
    to_tid(unsafe { &*datum.cast_mut_ptr() })
}

#[inline]
fn old(old: Datum, writer: Datum) -> Option<Old> {
    Some(Old { tid: tid(old)?, own: transaction::is_own(writer.value() as u32) })
}
