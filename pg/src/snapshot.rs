//! Which versions of rows are seen.

use super::transaction::{self, Xid};
use pgrx::pg_sys;

pub struct Snapshot {
    pub(super) raw: pg_sys::Snapshot,
    registered: bool,
}

impl Snapshot {
    /// The running statement's.
    pub fn active() -> Snapshot {
        // SAFETY: the server's routine takes it for granted that there is one, so that is checked.
        unsafe {
            assert!(pg_sys::ActiveSnapshotSet(), "a function that SQL calls has an active snapshot");
            Snapshot::register(pg_sys::GetActiveSnapshot())
        }
    }

    /// Whatever is committed at the moment a row is read, and all our own writes.
    pub fn newest() -> Snapshot {
        Snapshot { raw: &raw mut pg_sys::SnapshotSelfData, registered: false }
    }

    /// What is committed now, at any isolation level, and our own finished commands.
    pub fn latest() -> Snapshot {
        /// Static, since the server allocates a snapshot's arrays at its first use and never frees them.
        // SAFETY: all zeros is an MVCC snapshot that has not been used.
        static mut IN_PARALLEL: pg_sys::SnapshotData = unsafe { std::mem::zeroed() };
        // SAFETY: neither has a precondition but a transaction. The first refuses parallel mode only because nothing in
        // the server needs it there. The second is how the server takes its snapshots of the catalogs, there too.
        Snapshot::register(unsafe {
            match transaction::is_parallel() {
                false => pg_sys::GetLatestSnapshot(),
                true => pg_sys::GetSnapshotData(&raw mut IN_PARALLEL),
            }
        })
    }

    /// What is committed now, as another transaction would see it.
    pub fn committed() -> Snapshot {
        let snapshot = Snapshot::latest();
        // SAFETY: registering copied the server's static snapshot, so this one is ours to change.
        unsafe { (*snapshot.raw).curcid = 0 };
        snapshot
    }

    fn register(raw: pg_sys::Snapshot) -> Snapshot {
        // SAFETY: the callers pass a valid MVCC snapshot.
        Snapshot { raw: unsafe { pg_sys::RegisterSnapshot(raw) }, registered: true }
    }

    /// Whether no other transaction has ended since it was taken. Not for [`Snapshot::newest`].
    pub fn is_latest(&self) -> bool {
        // SAFETY: both are MVCC snapshots. While `xmax` stays the same, the lists of those that run can only shrink.
        let running = |it: &Snapshot| unsafe { ((*it.raw).xmax, (*it.raw).xcnt, (*it.raw).subxcnt) };
        self.registered && running(self) == running(&Snapshot::latest())
    }

    /// Whether it sees all of this transaction's finished commands.
    pub fn sees_own_commands(&self) -> bool {
        // SAFETY: reads the snapshot, and the transaction's own state.
        unsafe { (*self.raw).curcid == pg_sys::GetCurrentCommandId(false) }
    }

    /// Whether that transaction had ended when this snapshot was taken. Not for [`Snapshot::newest`].
    pub fn follows(&self, xid: Xid) -> bool {
        // SAFETY: registered snapshots are MVCC ones.
        self.registered && unsafe { !pg_sys::XidInMVCCSnapshot(xid.into(), self.raw) }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if self.registered && !std::thread::panicking() {
            // SAFETY: registered above. After an error the resource owner does this.
            unsafe { pg_sys::UnregisterSnapshot(self.raw) }
        }
    }
}

/// Runs `body` with an active snapshot, which reading TOASTed values needs, whether or not there was one.
pub fn with_active<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: pushes and pops in pairs; after an error the abort pops.
    unsafe {
        if pg_sys::ActiveSnapshotSet() {
            return body();
        }
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = body();
        pg_sys::PopActiveSnapshot();
        result
    }
}
