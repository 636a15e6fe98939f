//! The hooks for the start and the end of a query, which serve both [capture](crate::capture) and the [planner](crate::planner).
//!
//! They have nothing to drop, so that the statement's errors pass through them untouched.

use crate::Local;
use crate::capture::{self, Observer};
use crate::planner::{execution, runs};
use crate::unguarded::{standard_ExecutorEnd, standard_ExecutorStart};
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::c_int;

static NEXT_START: Local<pg_sys::ExecutorStart_hook_type> = Local::new(None);
static NEXT_END: Local<pg_sys::ExecutorEnd_hook_type> = Local::new(None);

pub fn install<O: Observer>() {
    // SAFETY: hooks are set while the library is preloaded, by the only thread.
    unsafe {
        NEXT_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start::<O>)));
        NEXT_END.set((&raw mut pg_sys::ExecutorEnd_hook).replace(Some(on_end::<O>)));
    }
}

/// The same without capture, for a backend that has loaded the library by itself.
pub fn install_for_planner() {
    unsafe extern "C-unwind" fn on_start(query: *mut QueryDesc, flags: c_int) {
        // SAFETY: called as the server would have. A query that is started has its plan.
        unsafe {
            runs::before_start(&*(*query).plannedstmt);
            NEXT_START.get().unwrap_or(standard_ExecutorStart)(query, flags);
        }
    }
    // SAFETY: the process has one thread.
    NEXT_START.set(unsafe { (&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start)) });
}

unsafe extern "C-unwind" fn on_start<O: Observer>(query: *mut QueryDesc, flags: c_int) {
    let next = NEXT_START.get().unwrap_or(standard_ExecutorStart);
    // SAFETY: called as the server would have. A query that is started has its plan.
    unsafe {
        runs::before_start(&*(*query).plannedstmt);
        capture::start::<O>(query, || next(query, flags));
    }
}

unsafe extern "C-unwind" fn on_end<O: Observer>(query: *mut QueryDesc) {
    let next = NEXT_END.get().unwrap_or(standard_ExecutorEnd);
    // SAFETY: called as the server would have. The query has its state until then.
    unsafe { capture::end::<O>(query, || execution::end(query, || next(query))) }
}
