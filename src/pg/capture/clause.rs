//! The functions that the row triggers' WHEN clauses call.
//!
//! A WHEN clause runs right after the row is written, in write order, and since these return false nothing is queued.

use crate::capture::{self, Old};
use crate::error::Error;
use crate::pg::call::{Info, export};
use crate::pg::entry::enter;
use crate::pg::heap::to_tid;
use crate::pg::{list, transaction};
use livesample_core::Tid;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

export!(livesample_inserted, |info| row_event(info, |[table, new]| {
    capture::inserted(oid(table), tid(new)?);
    Some(())
}));

export!(livesample_updated, |info| row_event(info, |[table, old_tid, writer, new]| {
    capture::updated(oid(table), old(old_tid, writer)?, tid(new)?);
    Some(())
}));

export!(livesample_deleted, |info| row_event(info, |[table, old_tid, writer]| {
    capture::deleted(oid(table), old(old_tid, writer)?);
    Some(())
}));

#[inline]
fn row_event<const N: usize>(info: Info, record: impl FnOnce([Datum; N]) -> Option<()>) -> Datum {
    enter(|| {
        // SAFETY: the description lasts for the call. Its `fn_extra` is ours, and remembers that the check was passed.
        unsafe {
            let function = &mut *(*info.0).flinfo;
            if function.fn_extra.is_null() {
                if !is_when_clause(function.fn_expr, N) {
                    return Err(Error::internal_function());
                }
                function.fn_extra = std::ptr::dangling_mut();
            }
            let arguments = (*info.0).args.as_slice(N);
            record(std::array::from_fn(|at| arguments[at].value));
        }
        Ok(false.into())
    })
}

/// Every writer may execute these functions, so anyone could call them with made-up TIDs. But only in a trigger's WHEN
/// clause are system columns read straight from the executor's inner and outer rows.
///
/// # Safety
/// `call` is null or an expression.
#[cold]
unsafe fn is_when_clause(call: *mut pg_sys::Node, count: usize) -> bool {
    let system_column = |argument: *mut pg_sys::Node| {
        // SAFETY: the node is cast by its tag.
        let column = unsafe { list::downcast::<pg_sys::Var, _>(argument, NodeTag::T_Var) };
        column.is_some_and(|var| var.varattno < 0 && matches!(var.varno, pg_sys::INNER_VAR | pg_sys::OUTER_VAR))
    };
    // SAFETY: as above.
    let arguments = unsafe {
        list::downcast::<pg_sys::FuncExpr, _>(call, NodeTag::T_FuncExpr).map(|call| list::pointers(call.args))
    };
    arguments.is_some_and(|mut arguments| arguments.len() == count && arguments.all(system_column))
}

fn oid(datum: Datum) -> Oid {
    Oid::from(datum.value() as u32)
}

fn tid(datum: Datum) -> Option<Tid> {
    // SAFETY: the argument is a row's ctid.
    to_tid(unsafe { &*datum.cast_mut_ptr() })
}

fn old(old: Datum, writer: Datum) -> Option<Old> {
    Some(Old { tid: tid(old)?, own: transaction::is_own(writer.value() as u32) })
}
