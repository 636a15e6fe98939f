//! The way into Rust from the server, and the way errors get back out.
//!
//! pgrx catches a server error around each call, as `PG_CATCH` does, and panics so that destructors run. It would also
//! discard the error, of which it keeps only a part. The linker gives it [`keep_error`] in the place of `FlushErrorState`,
//! so the error stays the server's current one, and [`enter`] passes it on as `PG_RE_THROW` does.

use super::{text, unguarded, version};
use crate::error::{Error, Result};
use pgrx::pg_sys::{self, panic::CaughtError};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

#[unsafe(export_name = "__wrap_FlushErrorState")]
extern "C" fn keep_error() {}

unsafe extern "C" {
    #[link_name = "__real_FlushErrorState"]
    fn discard_error();
}

/// Runs `body` for a C caller. The calling frame must have nothing to drop, as an error leaves it by `longjmp`.
#[inline]
pub fn enter<R>(body: impl FnOnce() -> Result<R>) -> R {
    unwound(body).unwrap_or_else(|cause| raise(cause))
}

/// Why Rust's frames were left.
enum Cause {
    /// The error is still the server's current one.
    Server,
    Ours(Error),
}

#[inline]
fn unwound<R>(body: impl FnOnce() -> Result<R>) -> Result<R, Cause> {
    // SAFETY: reads the backend's own state.
    let callbacks = unsafe { pg_sys::error_context_stack };
    let outcome = catch_unwind(AssertUnwindSafe(body)).map_err(|payload| {
        // SAFETY: any callback that was pushed since belongs to a frame that is gone.
        unsafe { pg_sys::error_context_stack = callbacks };
        cause_of(payload)
    });
    outcome?.map_err(Cause::Ours)
}

#[cold]
fn cause_of(payload: Box<dyn Any + Send>) -> Cause {
    let payload = match payload.downcast::<Error>() {
        Ok(resumed) => return Cause::Ours(*resumed),
        Err(payload) => payload,
    };
    let message = match payload.downcast_ref::<CaughtError>() {
        Some(CaughtError::PostgresError(_)) => return Cause::Server,
        Some(other) => format!("{other:?}"),
        None => match payload.downcast::<String>() {
            Ok(message) => *message,
            Err(payload) => payload.downcast_ref::<&str>().unwrap_or(&"no message").to_string(),
        },
    };
    Cause::Ours(Error::internal(format!("panicked: {message}")))
}

#[cold]
fn raise(cause: Cause) -> ! {
    // SAFETY: the server has a current error, and nothing is left to drop.
    let Cause::Ours(error) = cause else { unsafe { unguarded::pg_re_throw() } };
    let mut data = describe(&error, pg_sys::PGERROR);
    drop(error);
    // SAFETY: the description is complete, and nothing is left to drop.
    unsafe { unguarded::ThrowErrorData(&raw mut data) };
    unreachable!("an error does not return")
}

/// An error that has been caught.
pub(super) enum Failure {
    /// The server's whole description, in the memory context that was current.
    Server(*mut pg_sys::ErrorData),
    Ours(Error),
}

/// As `PG_CATCH` with `CopyErrorData` and `FlushErrorState`. After a failure the caller must abort a transaction or a
/// subtransaction.
pub(super) fn catch<R>(body: impl FnOnce() -> Result<R>) -> Result<R, Failure> {
    // SAFETY: reads the backend's own state.
    let context = unsafe { pg_sys::CurrentMemoryContext };
    unwound(body).map_err(|cause| {
        // SAFETY: the context outlives `body`.
        unsafe { pg_sys::MemoryContextSwitchTo(context) };
        match cause {
            Cause::Ours(error) => Failure::Ours(error),
            // SAFETY: the server has a current error.
            Cause::Server => unsafe {
                let copy = pg_sys::CopyErrorData();
                discard_error();
                Failure::Server(copy)
            },
        }
    })
}

impl Failure {
    /// The SQLSTATE in the server's packed form.
    pub fn code(&self) -> i32 {
        match self {
            // SAFETY: the copy is freed only with `self`.
            Failure::Server(copy) => unsafe { (**copy).sqlerrcode },
            Failure::Ours(error) => error.code as i32,
        }
    }

    pub fn into_message(self) -> String {
        match self {
            // SAFETY: the copy is ours, and its message is null or a C string.
            Failure::Server(copy) => unsafe {
                let message = text::from_server((*copy).message);
                pg_sys::FreeErrorData(copy);
                message.unwrap_or_default()
            },
            Failure::Ours(error) => error.message,
        }
    }

    /// Raises it again, unchanged.
    pub fn resume(self) -> ! {
        match self {
            // SAFETY: the copy is a whole description of an error.
            Failure::Server(copy) => unsafe { version::rethrow(copy) },
            Failure::Ours(error) => std::panic::resume_unwind(Box::new(error)),
        }
    }
}

fn describe(error: &Error, level: u32) -> pg_sys::ErrorData {
    let optional = |text: &str| if text.is_empty() { null_mut() } else { text::to_server(text) };
    pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: error.code as i32,
        message: text::to_server(&error.message),
        detail: optional(&error.detail),
        hint: optional(&error.hint),
        filename: c"pg_livesample".as_ptr(),
        ..Default::default()
    }
}

fn report(error: &Error, level: u32) {
    // SAFETY: the description is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(&mut describe(error, level)) }
}

pub fn warn(error: &Error) {
    report(error, pg_sys::WARNING);
}

/// Writes to the server's log.
pub fn log(error: &Error) {
    report(error, pg_sys::LOG);
}

/// Lets the query be cancelled, or the process be stopped, here.
#[inline]
pub fn check_for_interrupts() {
    pg_sys::check_for_interrupts!();
}

/// Raises an error rather than let a recursion overflow the stack.
pub fn check_stack_depth() {
    // SAFETY: has no precondition.
    unsafe {
        if unguarded::stack_is_too_deep() {
            pg_sys::check_stack_depth();
        }
    }
}
