//! Running code in a subtransaction, which is the only way to go on after an error.
//!
//! An abort does more than undo the subtransaction's own work. It ends the progress report of the command that is running,
//! which is started again here, and it goes through all of the transaction's deferred trigger events. So a subtransaction
//! is committed unless it has something to undo.

use super::entry::{Failure, catch};
use super::transaction;
use crate::error::Result;
use pgrx::pg_sys::{self, ResourceReleasePhase};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Commit,
    Rollback,
}

/// False in parallel mode. The server refuses there before 17, and later the error that is caught could be a worker's.
pub fn is_possible() -> bool {
    !transaction::is_parallel()
}

/// Gives the message of an error instead of raising it. A cancellation, and an error that calls for the whole transaction
/// to be retried, are still raised.
pub fn attempt<R>(body: impl FnOnce() -> Result<R>) -> Result<R, String> {
    run(body, || End::Commit).map_err(Failure::swallow)
}

/// `None` where [`attempt`] would give a message. In parallel mode the error is raised.
pub fn unless_it_fails<R>(body: impl FnOnce() -> R) -> Option<R> {
    if is_possible() { attempt(|| Ok(body())).ok() } else { Some(body()) }
}

/// Rolls back whatever `body` did, and raises its errors.
pub(super) fn undone(body: impl FnOnce()) {
    let body = || {
        body();
        Ok(())
    };
    run(body, || End::Rollback).unwrap_or_else(|failure| failure.resume());
}

/// `end` is asked how the subtransaction ends once `body` has succeeded.
pub(super) fn run<R>(body: impl FnOnce() -> Result<R>, end: impl FnOnce() -> End) -> Result<R, Failure> {
    let progress = Progress::current();
    // SAFETY: the subtransaction is begun and ended here, and the context and owner are put back as PL/pgSQL does.
    unsafe {
        let context = pg_sys::CurrentMemoryContext;
        let owner = pg_sys::CurrentResourceOwner;
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome = catch(body);
        if outcome.is_ok() && end() == End::Commit {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            progress.inspect(Progress::report);
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

/// Gives up the locks that `body` takes, which a commit would keep.
///
/// # Safety
/// It is called in a subtransaction, and `body` has closed by its end all that it opened.
pub(super) unsafe fn without_locks<R>(body: impl FnOnce() -> R) -> R {
    use ResourceReleasePhase::{RESOURCE_RELEASE_AFTER_LOCKS, RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS};
    // SAFETY: this is how a failed portal is released. After an error the abort does it, with the parent.
    unsafe {
        let parent = pg_sys::CurrentResourceOwner;
        let owner = pg_sys::ResourceOwnerCreate(parent, c"pg_livesample".as_ptr());
        pg_sys::CurrentResourceOwner = owner;
        let result = body();
        pg_sys::CurrentResourceOwner = parent;
        for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
            pg_sys::ResourceOwnerRelease(owner, phase, false, false);
        }
        pg_sys::ResourceOwnerDelete(owner);
        result
    }
}

impl Failure {
    /// Its message, unless it is a cancellation or calls for the transaction to be retried. Those are raised again.
    pub(super) fn swallow(self) -> String {
        use pgrx::PgSqlErrorCode::{ERRCODE_OPERATOR_INTERVENTION, ERRCODE_TRANSACTION_ROLLBACK};
        let class = self.code() & 0xfff;
        if class == ERRCODE_OPERATOR_INTERVENTION as i32 || class == ERRCODE_TRANSACTION_ROLLBACK as i32 {
            self.resume();
        }
        self.into_message()
    }
}

/// This backend's row in a view such as `pg_stat_progress_copy`.
struct Progress {
    command: pg_sys::ProgressCommandType::Type,
    target: pg_sys::Oid,
    values: [i64; pg_sys::PGSTAT_NUM_PROGRESS_PARAM as usize],
}

impl Progress {
    fn current() -> Option<Progress> {
        // SAFETY: the entry is null or this backend's own, which no other process writes.
        let entry = unsafe { pg_sys::MyBEEntry.as_ref() }?;
        let command = entry.st_progress_command;
        (command != pg_sys::ProgressCommandType::PROGRESS_COMMAND_INVALID).then_some(Progress {
            command,
            target: entry.st_progress_command_target,
            values: entry.st_progress_param,
        })
    }

    fn report(&self) {
        let positions: Vec<i32> = (0..self.values.len() as i32).collect();
        // SAFETY: there is a value for each position.
        unsafe {
            pg_sys::pgstat_progress_start_command(self.command, self.target);
            pg_sys::pgstat_progress_update_multi_param(
                positions.len() as i32,
                positions.as_ptr(),
                self.values.as_ptr(),
            );
        }
    }
}
