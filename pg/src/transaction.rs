//! Transactions: their events, their IDs, and running a worker's code in one of its own.

use super::capture::hidden;
use super::entry::{catch, enter};
use super::{Local, version};
use crate::error::Result;
use crate::unguarded::{
    GetCurrentTransactionNestLevel, GetTopTransactionIdIfAny, IsInParallelMode, TransactionIdIsCurrentTransactionId,
};
use pgrx::pg_sys::{self, Oid, SubXactEvent, XactEvent};
use std::ffi::c_void;
use std::ptr::null_mut;

pub type Xid = u32;

#[derive(Clone, Copy)]
pub enum Event {
    /// The commit can still fail.
    PreCommit,
    /// The commit is visible and its locks are still held. An error now would take the server down.
    Commit,
    PrePrepare,
    Prepare,
    Abort,
    /// The subtransaction at this depth has committed into its parent.
    Release(u32),
    Rollback(u32),
}

/// The listener, once this transaction has something for it to do.
static LISTENER: Local<fn(Event) -> Result<()>> = Local::new(|_| Ok(()));
static INTERESTED: Local<bool> = Local::new(false);
static DEPTH: Local<u32> = Local::new(1);

/// The listener hears of a transaction from the time it is [interested](take_interest), and of every commit of a write.
pub fn install(listener: fn(Event) -> Result<()>) {
    LISTENER.set(listener);
    // SAFETY: the callbacks are functions of this library, which is never unloaded.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), null_mut());
    }
}

#[inline]
pub fn is_interested() -> bool {
    INTERESTED.get()
}

#[inline]
pub fn take_interest() {
    INTERESTED.set(true);
}

unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _: *mut c_void) {
    let (event, ends) = match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => (Event::PreCommit, false),
        XactEvent::XACT_EVENT_PRE_PREPARE => (Event::PrePrepare, false),
        XactEvent::XACT_EVENT_COMMIT => (Event::Commit, true),
        XactEvent::XACT_EVENT_PREPARE => (Event::Prepare, true),
        XactEvent::XACT_EVENT_ABORT => {
            hidden::show_all();
            (Event::Abort, true)
        }
        _ => return,
    };
    if INTERESTED.get() || !ends && xid().is_some() {
        enter(|| LISTENER.get()(event));
        INTERESTED.set(INTERESTED.get() && !ends);
    }
}

unsafe extern "C-unwind" fn on_subtransaction(event: SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
    // SAFETY: see the declaration.
    let level = unsafe { GetCurrentTransactionNestLevel() } as u32;
    let event = match event {
        SubXactEvent::SUBXACT_EVENT_START_SUB => return DEPTH.set(level),
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => Event::Release(level),
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            hidden::show_all();
            Event::Rollback(level)
        }
        _ => return,
    };
    DEPTH.set(level - 1);
    if INTERESTED.get() {
        enter(|| LISTENER.get()(event));
    }
}

/// 1 outside any subtransaction.
#[inline]
pub fn depth() -> u32 {
    DEPTH.get()
}

/// The top transaction's ID, once it has written.
#[inline]
pub fn xid() -> Option<Xid> {
    // SAFETY: see the declaration.
    Some(unsafe { GetTopTransactionIdIfAny() }.into()).filter(|&xid| xid != 0)
}

/// Whether it is this transaction's, or that of a subtransaction of it which has not rolled back.
#[inline]
pub fn is_own(xid: Xid) -> bool {
    // SAFETY: see the declaration.
    unsafe { TransactionIdIsCurrentTransactionId(xid.into()) }
}

#[inline]
pub fn is_parallel() -> bool {
    // SAFETY: see the declaration.
    unsafe { IsInParallelMode() }
}

/// Whether one snapshot serves the whole transaction.
pub fn keeps_its_snapshot() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// When it began, which is before any snapshot of its own was taken.
pub fn began_at() -> super::server::Timestamp {
    // SAFETY: reads the transaction's own state.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// Whether another transaction committed, or `None` while it runs or is prepared.
pub fn outcome(xid: Xid) -> Option<bool> {
    // SAFETY: a look-up by value. It comes first, as a commit is in the log a moment before it is visible.
    unsafe { !pg_sys::TransactionIdIsInProgress(xid.into()) }.then(|| has_committed(xid))
}

/// For a transaction that is known to have ended.
pub fn has_committed(xid: Xid) -> bool {
    // SAFETY: a look-up by value.
    unsafe { pg_sys::TransactionIdDidCommit(xid.into()) }
}

/// Raises the server's error if this transaction may not change the catalogs.
pub fn require_writable(command: &std::ffi::CStr) {
    // SAFETY: takes a C string.
    unsafe { pg_sys::PreventCommandIfReadOnly(command.as_ptr()) }
}

/// Runs `body` as a read-only transaction would.
pub fn read_only<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: the flag is put back here, or after an error by the abort of the transaction or subtransaction.
    unsafe {
        let before = (&raw mut pg_sys::XactReadOnly).replace(true);
        let result = body();
        pg_sys::XactReadOnly = before;
        result
    }
}

/// Makes this transaction's changes so far visible to itself.
pub fn advance() {
    // SAFETY: called between commands.
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// What the server's own statistics say that this transaction has done to a table.
pub struct TableCounts {
    pub relation: Oid,
    pub inserted: u64,
    pub net: i64,
    pub updated: u64,
}

/// Goes through the tables written, just before the commit. There are none with `track_counts` off.
pub fn for_each_counted(mut visit: impl FnMut(TableCounts)) {
    // SAFETY: all subtransactions have ended, so the records are at level 1, and they last until after the commit.
    unsafe {
        let mut next = (*version::pgstat_get_xact_stack_level(1)).first;
        while let Some(table) = next.as_ref() {
            let net = table.tuples_inserted - table.tuples_deleted;
            let updated = table.tuples_updated as u64;
            visit(TableCounts {
                relation: version::counted_relation(&*table.parent),
                inserted: table.tuples_inserted as u64,
                net,
                updated,
            });
            next = table.next;
        }
    }
}

/// For a background worker: runs `body` in a transaction, and gives the message of an error instead of raising it.
pub fn run<R>(body: impl FnOnce() -> Result<R>) -> Result<R, String> {
    let outcome = catch(|| {
        // SAFETY: a worker is outside any transaction between calls of this.
        unsafe {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
            let result = super::snapshot::with_active(body)?;
            pg_sys::CommitTransactionCommand();
            Ok(result)
        }
    });
    outcome.map_err(|failure| {
        // SAFETY: ends the transaction begun above, in whatever state the error left it.
        unsafe { pg_sys::AbortOutOfAnyTransaction() };
        failure.into_message()
    })
}
