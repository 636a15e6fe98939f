//! The way into Rust from the server, and the way errors get back out.
//!
//! pgrx turns a server error into a panic, so that destructors run, but keeps only part of it and transcodes the text.
//! [`enter`] has the server copy the whole error first, and raises that again.

use super::memory::{self, Local};
use super::text;
use crate::error::{Error, Result};
use pgrx::pg_sys::{self, panic::CaughtError};
use std::any::Any;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

/// The server's last error under [`enter`].
static RAISED: Local<*mut pg_sys::ErrorData> = Local::new(null_mut());
/// Memory for the next copy, and that of the last, which the server may still point into while the next is made.
static ERROR_MEMORY: Local<[pg_sys::MemoryContext; 2]> = Local::new([null_mut(); 2]);

/// Runs `body` for a C caller. The calling frame must have nothing to drop, as an error leaves it by `longjmp`.
#[inline]
pub fn enter<R>(body: impl FnOnce() -> Result<R>) -> R {
    match catch(body) {
        Ok(result) => result,
        Err(failure) => failure.raise(),
    }
}

/// Why [`catch`] has no result.
pub(super) enum Failure {
    Server,
    Ours(Error),
}

#[inline]
pub(super) fn catch<R>(body: impl FnOnce() -> Result<R>) -> Result<R, Failure> {
    // SAFETY: the callback is on the server's stack of them only while this frame lives.
    let outcome = unsafe {
        let previous = pg_sys::error_context_stack;
        let mut callback = pg_sys::ErrorContextCallback { previous, callback: Some(keep_error), arg: null_mut() };
        callback.arg = (&raw mut callback).cast();
        pg_sys::error_context_stack = &raw mut callback;
        let outcome = catch_unwind(AssertUnwindSafe(body));
        pg_sys::error_context_stack = previous;
        outcome
    };
    outcome.map_err(Failure::from_panic)?.map_err(Failure::Ours)
}

unsafe extern "C-unwind" fn keep_error(own: *mut c_void) {
    // SAFETY: the server calls this while it reports an error, which is when one can be copied.
    unsafe {
        let callbacks =
            std::iter::successors(pg_sys::error_context_stack.as_ref(), |callback| callback.previous.as_ref());
        let mut ours = callbacks.filter(|callback| std::ptr::eq(callback.arg.cast(), *callback));
        // The innermost catches it. The others get their turn when that one raises it again.
        if ours.next().is_none_or(|innermost| innermost.arg != own) {
            return;
        }
        let [spare, in_use] = ERROR_MEMORY.get();
        let spare = if spare.is_null() { memory::new_context(pg_sys::TopMemoryContext) } else { spare };
        pg_sys::MemoryContextReset(spare);
        let outer = pg_sys::MemoryContextSwitchTo(spare);
        let copy = pg_sys::CopyErrorData();
        pg_sys::MemoryContextSwitchTo(outer);
        ERROR_MEMORY.set([spare, in_use]);
        if (*copy).elevel == pg_sys::PGERROR as i32 {
            RAISED.set(copy);
            ERROR_MEMORY.set([in_use, spare]);
        }
    }
}

impl Failure {
    #[cold]
    fn from_panic(payload: Box<dyn Any + Send>) -> Failure {
        let payload = match payload.downcast::<Failure>() {
            Ok(resumed) => return *resumed,
            Err(payload) => payload,
        };
        let message = match payload.downcast_ref::<CaughtError>() {
            Some(CaughtError::PostgresError(_)) if RAISED.with(|raised| !raised.is_null()) => return Failure::Server,
            Some(other) => format!("{other:?}"),
            None => match payload.downcast::<String>() {
                Ok(message) => *message,
                Err(payload) => payload.downcast_ref::<&str>().unwrap_or(&"no message").to_string(),
            },
        };
        Failure::Ours(Error::internal(format!("panicked: {message}")))
    }

    /// The SQLSTATE in the server's packed form.
    pub fn code(&self) -> i32 {
        match self {
            // SAFETY: this variant is only made when an error has been kept.
            Failure::Server => RAISED.with(|raised| unsafe { (**raised).sqlerrcode }),
            Failure::Ours(error) => error.code as i32,
        }
    }

    pub fn message(&self) -> String {
        match self {
            Failure::Server => {
                // SAFETY: as above.
                RAISED.with(|raised| unsafe { text::from_server((**raised).message) }).unwrap_or_default()
            }
            Failure::Ours(error) => error.message.clone(),
        }
    }

    /// Goes on unwinding, to the next [`catch`].
    pub fn resume(self) -> ! {
        std::panic::resume_unwind(Box::new(self))
    }

    #[cold]
    fn raise(self) -> ! {
        let mut data = match self {
            // SAFETY: as above.
            Failure::Server => RAISED.with(|raised| unsafe { **raised }),
            Failure::Ours(ref error) => describe(error, pg_sys::PGERROR),
        };
        drop(self);
        unsafe extern "C-unwind" {
            // Declared again, because pgrx's would turn the error into a panic once more.
            fn ThrowErrorData(data: *mut pg_sys::ErrorData);
        }
        // SAFETY: nothing is left to drop, and the server copies the strings before it calls `keep_error` again.
        unsafe { ThrowErrorData(&raw mut data) };
        unreachable!("an error does not return")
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
    unsafe { pg_sys::check_stack_depth() }
}
