//! Running code on sampled rows so that nobody can tell: the second fence, after [`super::evaluable`].

use super::UserFunctions;
use crate::entry::enter;
use crate::error::{Error, Result};
use crate::subtransaction::{self, End};
use crate::{Local, function, snapshot, transaction};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{c_char, c_int};

pub enum Failure {
    InParallelQuery,
    /// The message is dropped, as it could quote a value that the user may not see.
    Raised,
}

/// After so many errors nothing more is tried in a transaction, as each abort goes through all its deferred trigger events.
const MAX_ERRORS: u32 = 32;

/// When the last transaction with such an error began, and how many it has had.
static ERRORS: Local<(pg_sys::TimestampTz, u32)> = Local::new((0, 0));

/// Runs `body` read-only, and leaves no lock of its own. No message gets out, and any error but a cancellation is
/// swallowed. If a user's function has run, all is rolled back. Relations that `body` opens must be closed by its end.
pub fn run<R>(users: UserFunctions, body: impl FnOnce() -> R) -> Result<R, Failure> {
    let watch = Watch::begin(users);
    let _filter = (users == UserFunctions::Allowed && UNFILTERED.get().is_null()).then(NoticeFilter::begin);
    let body = || {
        let _silence = Silence::begin(true);
        snapshot::with_active(|| transaction::read_only(body))
    };
    // SAFETY: it is called in a subtransaction. Only the planner's own relations are kept open, and those under another owner.
    let body = || unsafe { subtransaction::without_locks(body) };
    attempt_with(body, || if watch.has_seen_user_code() { End::Rollback } else { End::Commit })
}

/// Runs `body`, which may plan a query, and keeps its locks. It sends no message, and any error but a cancellation is
/// swallowed. A call of a user's function is such an error unless those are allowed.
pub fn attempt<R>(users: UserFunctions, body: impl FnOnce() -> R) -> Result<R, Failure> {
    let _watch = (users == UserFunctions::Refused).then(|| Watch::begin(users));
    let body = || {
        let _silence = Silence::begin(false);
        body()
    };
    attempt_with(body, || End::Commit)
}

fn attempt_with<R>(body: impl FnOnce() -> R, end: impl FnOnce() -> End) -> Result<R, Failure> {
    if !subtransaction::is_possible() {
        return Err(Failure::InParallelQuery);
    }
    // SAFETY: reads the backend's own state.
    let transaction = unsafe { pg_sys::GetCurrentTransactionStartTimestamp() };
    let errors = || Some(ERRORS.get()).filter(|errors| errors.0 == transaction).map_or(0, |errors| errors.1);
    if errors() >= MAX_ERRORS {
        return Err(Failure::Raised);
    }
    subtransaction::run(|| Ok(body()), end).map_err(|failure| {
        failure.swallow();
        ERRORS.set((transaction, errors() + 1));
        Failure::Raised
    })
}

/// Keeps notices and warnings from the client and from the log, and calls out of `pg_stat_user_functions`.
struct Silence([i32; 3]);

impl Silence {
    /// `has_rows` is whether a message could quote a sampled row. If not, the log of a server that is being traced gets it.
    fn begin(has_rows: bool) -> Silence {
        // SAFETY: these settings are plain numbers, and are put back when this is dropped.
        unsafe {
            let is_traced = !has_rows && pg_sys::log_min_messages <= pg_sys::DEBUG1 as i32;
            let before = [pg_sys::client_min_messages, pg_sys::log_min_messages, pg_sys::pgstat_track_functions];
            pg_sys::client_min_messages = before[0].max(pg_sys::PGERROR as i32);
            pg_sys::log_min_messages = if is_traced { before[1] } else { before[1].max(pg_sys::PGERROR as i32) };
            pg_sys::pgstat_track_functions = pg_sys::TrackFunctionsLevel::TRACK_FUNC_OFF as i32;
            Silence(before)
        }
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { [pg_sys::client_min_messages, pg_sys::log_min_messages, pg_sys::pgstat_track_functions] = self.0 }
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

/// What the innermost sandbox lets run, if there is one.
static USERS: Local<Option<UserFunctions>> = Local::new(None);
/// How often a sandbox has let a user's code run.
static ADMITTED: Local<u64> = Local::new(0);
/// The hooks that ours stand in for while there is a sandbox.
static REPLACED: Local<(pg_sys::needs_fmgr_hook_type, pg_sys::fmgr_hook_type)> = Local::new((None, None));

#[inline]
pub(super) fn is_open() -> bool {
    USERS.get().is_some()
}

/// To be asked before a query is planned or started, or a function in a procedural language is called.
#[inline]
pub(super) fn admit_user_code() -> Result<()> {
    match USERS.get() {
        Some(UserFunctions::Refused) => return Err(Error::internal("runs no user's code while planning")),
        Some(UserFunctions::Allowed) => ADMITTED.set(ADMITTED.get() + 1),
        None => {}
    }
    Ok(())
}

/// Hears of each call of a function in a procedural language, whichever C function it comes from.
///
/// A function in SQL is met when it starts its query instead. The server does not inline one that is watched, and would keep
/// an index's expression in that form, which no query matches, in its relation cache.
struct Watch {
    outer: Option<UserFunctions>,
    admitted: u64,
}

impl Watch {
    fn begin(users: UserFunctions) -> Watch {
        unsafe extern "C-unwind" fn is_watched(function: Oid) -> bool {
            // SAFETY: called as the server would have.
            enter(|| Ok(function::is_procedural(function)))
                || REPLACED.get().0.is_some_and(|next| unsafe { next(function) })
        }
        unsafe extern "C-unwind" fn on_call(
            event: pg_sys::FmgrHookEventType::Type,
            function: *mut pg_sys::FmgrInfo,
            private: *mut pg_sys::Datum,
        ) {
            if event == pg_sys::FmgrHookEventType::FHET_START {
                enter(admit_user_code);
            }
            // SAFETY: called as the server would have.
            REPLACED.get().1.inspect(|next| unsafe { next(event, function, private) });
        }
        let outer = USERS.with(|current| current.replace(users));
        if outer.is_none() {
            // SAFETY: the hooks are put back when this is dropped.
            unsafe {
                let watch = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(is_watched));
                REPLACED.set((watch, (&raw mut pg_sys::fmgr_hook).replace(Some(on_call))));
            }
        }
        Watch { outer, admitted: ADMITTED.get() }
    }

    fn has_seen_user_code(&self) -> bool {
        ADMITTED.get() != self.admitted
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        USERS.set(self.outer);
        if self.outer.is_none() {
            // SAFETY: as above.
            unsafe { (pg_sys::needs_fmgr_hook, pg_sys::fmgr_hook) = REPLACED.get() };
        }
    }
}
