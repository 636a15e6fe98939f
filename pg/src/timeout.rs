//! Giving up on a query when its time is over.

use super::server::Timestamp;
use super::{Local, transaction, version};
use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys;
use std::sync::atomic::{AtomicBool, Ordering};

static TIMEOUT: Local<Option<i32>> = Local::new(None);
static EXPIRED: AtomicBool = AtomicBool::new(false);
/// Whether a deadline is in force, which a call inside that one's body must leave alone.
static ARMED: Local<bool> = Local::new(false);

/// Runs in a signal handler.
unsafe extern "C" fn expire() {
    EXPIRED.store(true, Ordering::SeqCst);
    // SAFETY: sets the flags that the server's own handlers do.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

/// Runs `body` in a subtransaction, and cancels that at the deadline.
pub fn until<R>(deadline: Timestamp, body: impl FnOnce() -> R) -> Option<R> {
    /// Any number from the first that is free for extensions asks the server to choose one.
    const ANY: i32 = 1000;
    if ARMED.get() || transaction::is_parallel() {
        return Some(body());
    }
    // SAFETY: the handler is fit for a signal, and is registered once.
    let timeout = TIMEOUT.get().unwrap_or_else(|| unsafe { version::RegisterTimeout(ANY, expire) });
    TIMEOUT.set(Some(timeout));
    let outcome = transaction::nested(|| {
        ARMED.set(true);
        // SAFETY: the timeout is registered.
        unsafe { version::enable_timeout_at(timeout, deadline) };
        Ok(body())
    });
    // SAFETY: as above. A cancellation that came too late to be noticed is taken back.
    let expired = unsafe {
        version::disable_timeout(timeout, false);
        let expired = EXPIRED.swap(false, Ordering::SeqCst);
        if expired && outcome.is_ok() {
            (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
        }
        expired
    };
    ARMED.set(false);
    match outcome {
        Ok(result) => Some(result),
        Err(failure) if expired && failure.code() == ERRCODE_QUERY_CANCELED as i32 => None,
        Err(failure) => failure.resume(),
    }
}
