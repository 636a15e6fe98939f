//! Running code on sampled rows so that nobody can tell: the second fence, after [`super::evaluable`].

use super::UserFunctions;
use crate::entry::enter;
use crate::error::Error;
use crate::function::is_compiled;
use crate::{Local, snapshot, transaction};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{c_char, c_int};

pub enum Failure {
    /// Before 17 no subtransaction can begin while a parallel query runs.
    InParallelQuery,
    /// The message is dropped, as it could quote a value that the user may not see.
    Raised,
}

/// The hooks that ours stand in for while users' functions are refused.
static REPLACED: Local<Option<(pg_sys::needs_fmgr_hook_type, pg_sys::fmgr_hook_type)>> = Local::new(None);

/// Runs `body` in a read-only subtransaction that is always rolled back, which gives up any lock taken in it. No message
/// gets out, and any error but a cancellation is swallowed. Relations that `body` opens must be closed by its end.
pub fn run<R>(users: UserFunctions, body: impl FnOnce() -> R) -> Result<R, Failure> {
    if !transaction::may_attempt() {
        return Err(Failure::InParallelQuery);
    }
    let _silence = Silence::begin();
    let _refusal = (users == UserFunctions::Refused && !refuses_user_code()).then(Refusal::begin);
    let _filter = (users == UserFunctions::Allowed && UNFILTERED.get().is_null()).then(NoticeFilter::begin);
    snapshot::with_active(|| transaction::rehearse(|| transaction::read_only(body))).ok_or(Failure::Raised)
}

/// Whether this is inside a sandbox in which no query may run.
pub(super) fn refuses_user_code() -> bool {
    REPLACED.get().is_some()
}

pub(super) fn refusal() -> Error {
    Error::internal("runs no user's code while planning")
}

/// Keeps notices and warnings from the client and from the log.
pub struct Silence([i32; 2]);

impl Silence {
    pub fn begin() -> Silence {
        // SAFETY: these settings are plain numbers, and are put back when this is dropped.
        unsafe {
            let before = [pg_sys::client_min_messages, pg_sys::log_min_messages];
            pg_sys::client_min_messages = before[0].max(pg_sys::PGERROR as i32);
            pg_sys::log_min_messages = before[1].max(pg_sys::PGERROR as i32);
            Silence(before)
        }
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { [pg_sys::client_min_messages, pg_sys::log_min_messages] = self.0 }
    }
}

/// `PQcommMethods` of `libpq/libpq.h`, which pgrx does not bind.
#[derive(Clone, Copy)]
#[repr(C)]
struct CommMethods {
    before: [*const (); 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    after: *const (),
}

unsafe extern "C" {
    static mut PqCommMethods: *const CommMethods;
}

/// The methods that a [`NoticeFilter`] stands in front of, or null.
static UNFILTERED: Local<*const CommMethods> = Local::new(std::ptr::null());

/// Drops the notices that [`Silence`] cannot: INFO ignores `client_min_messages`, and a user's function may set that.
struct NoticeFilter(*mut CommMethods);

impl NoticeFilter {
    fn begin() -> NoticeFilter {
        unsafe extern "C-unwind" fn put_message(kind: c_char, text: *const c_char, length: usize) -> c_int {
            const NOTICE: c_char = b'N' as c_char;
            // SAFETY: this is installed only while the server's own methods are noted.
            if kind == NOTICE { 0 } else { unsafe { ((*UNFILTERED.get()).put_message)(kind, text, length) } }
        }
        // SAFETY: the server always has methods, and gets them back before the copy is freed.
        unsafe {
            UNFILTERED.set(PqCommMethods);
            let filtered = Box::into_raw(Box::new(CommMethods { put_message, ..*PqCommMethods }));
            PqCommMethods = filtered;
            NoticeFilter(filtered)
        }
    }
}

impl Drop for NoticeFilter {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe {
            PqCommMethods = UNFILTERED.get();
            drop(Box::from_raw(self.0));
        }
        UNFILTERED.set(std::ptr::null());
    }
}

/// Makes a call of a function in SQL or a procedural language an error, whichever C function it comes from.
struct Refusal;

impl Refusal {
    fn begin() -> Refusal {
        unsafe extern "C-unwind" fn is_watched(function: Oid) -> bool {
            let next = REPLACED.get().and_then(|(next, _)| next);
            // SAFETY: called as the server would have.
            enter(|| Ok(!is_compiled(function))) || next.is_some_and(|next| unsafe { next(function) })
        }
        unsafe extern "C-unwind" fn on_call(
            _: pg_sys::FmgrHookEventType::Type,
            _: *mut pg_sys::FmgrInfo,
            _: *mut pg_sys::Datum,
        ) {
            enter(|| Err::<(), _>(refusal()));
        }
        // SAFETY: the hooks are put back when this is dropped.
        unsafe {
            let watch = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(is_watched));
            REPLACED.set(Some((watch, (&raw mut pg_sys::fmgr_hook).replace(Some(on_call)))));
        }
        Refusal
    }
}

impl Drop for Refusal {
    fn drop(&mut self) {
        if let Some((watch, call)) = REPLACED.with(Option::take) {
            // SAFETY: as above.
            unsafe {
                pg_sys::needs_fmgr_hook = watch;
                pg_sys::fmgr_hook = call;
            }
        }
    }
}
