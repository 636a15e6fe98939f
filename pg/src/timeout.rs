//! Giving up on a query when its time is over.
//!
//! The server has one flag for all cancellations, so ours and a real one that are both pending raise a single error.
//! Every real one, `statement_timeout` included, arrives as SIGINT. That is watched for, so that none is swallowed.

use super::server::Timestamp;
use super::subtransaction::{self, End};
use super::{Local, version};
use pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
use pgrx::pg_sys;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

static TIMEOUT: Local<Option<i32>> = Local::new(None);
static EXPIRED: AtomicBool = AtomicBool::new(false);
/// Whether someone else has asked for a cancellation while the deadline was in force.
static REQUESTED: AtomicBool = AtomicBool::new(false);
/// The server's own handler of SIGINT.
static HANDLER: AtomicUsize = AtomicUsize::new(libc::SIG_IGN);
/// Whether a deadline is in force, which a call inside that one's body must leave alone.
static ARMED: Local<bool> = Local::new(false);

/// Sets the flags that the server's own handlers do. It is fit for a signal handler.
fn cancel() {
    // SAFETY: both are atomic with respect to signals.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

extern "C" fn expire() {
    EXPIRED.store(true, SeqCst);
    cancel();
}

extern "C" fn note_request(signal: c_int) {
    let handler = HANDLER.load(SeqCst);
    if handler != libc::SIG_IGN && handler != libc::SIG_DFL {
        REQUESTED.store(true, SeqCst);
        // SAFETY: the server's handlers take only the signal's number.
        unsafe { std::mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal) };
    }
}

/// Notes each SIGINT in [`REQUESTED`] until it is dropped. It holds the server's own action.
struct Watch(libc::sigaction);

impl Watch {
    fn start() -> Watch {
        REQUESTED.store(false, SeqCst);
        // SAFETY: the new action is the server's but for its handler, which calls the server's.
        unsafe {
            let mut original: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGINT, null_mut(), &mut original);
            HANDLER.store(original.sa_sigaction, SeqCst);
            let watching = libc::sigaction { sa_sigaction: note_request as *const () as usize, ..original };
            libc::sigaction(libc::SIGINT, &watching, null_mut());
            Watch(original)
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: puts back what `start` found.
        unsafe { libc::sigaction(libc::SIGINT, &self.0, null_mut()) };
    }
}

/// Runs `body` in a subtransaction, and cancels that at the deadline.
pub fn until<R>(deadline: Timestamp, body: impl FnOnce() -> R) -> Option<R> {
    /// Any number from the first that is free for extensions asks the server to choose one.
    const ANY: i32 = 1000;
    if ARMED.get() || !subtransaction::is_possible() {
        return Some(body());
    }
    // SAFETY: the handler is fit for a signal, and is registered once.
    let timeout = TIMEOUT.get().unwrap_or_else(|| unsafe { version::RegisterTimeout(ANY, expire) });
    TIMEOUT.set(Some(timeout));
    let _watch = Watch::start();
    // A request from before the watch began must not be taken for ours.
    super::entry::check_for_interrupts();
    let outcome = {
        let body = || {
            ARMED.set(true);
            // SAFETY: the timeout is registered.
            unsafe { version::enable_timeout_at(timeout, deadline) };
            Ok(body())
        };
        subtransaction::run(body, || End::Commit)
    };
    // SAFETY: as above.
    unsafe { version::disable_timeout(timeout, false) };
    ARMED.set(false);
    let expired = EXPIRED.swap(false, SeqCst);
    if expired {
        // Ours may have come too late to be noticed. It is taken back first, so that no request slips in between.
        // SAFETY: the flag is atomic with respect to signals.
        unsafe { (&raw mut pg_sys::QueryCancelPending).write_volatile(0) };
    }
    let requested = REQUESTED.load(SeqCst);
    match outcome {
        Err(failure) if failure.code() == ERRCODE_QUERY_CANCELED as i32 => {
            if expired && !requested {
                None
            } else {
                failure.resume()
            }
        }
        outcome => {
            if expired && requested {
                cancel();
            }
            Some(outcome.unwrap_or_else(|failure| failure.resume()))
        }
    }
}
