//! What a function cannot do during a parallel query.
//!
//! The functions that this concerns are declared PARALLEL UNSAFE. But the server does not look inside a user's function
//! that is declared otherwise, and so they can still be called there.

use super::transaction;
use crate::error::{Code, Error, Result};
use pgrx::pg_sys;

/// Refuses an action, such as "run sample_enable()", in the leader and the workers alike.
pub fn forbid(action: &str) -> Result<()> {
    if transaction::is_parallel() { Err(refusal(action)) } else { Ok(()) }
}

/// Refuses to read a sample in a worker whose transaction has written. Only the leader knows of those writes.
pub fn require_own_writes() -> Result<()> {
    // SAFETY: reads a global.
    let is_worker = unsafe { pg_sys::ParallelWorkerNumber } >= 0;
    if is_worker && transaction::xid().is_some() {
        return Err(
            refusal("read a sample").because("A parallel worker does not see the transaction's own writes in it.")
        );
    }
    Ok(())
}

fn refusal(action: &str) -> Error {
    let message = format!("cannot {action} during a parallel operation");
    Error::new(Code::ERRCODE_INVALID_TRANSACTION_STATE, message, "Declare the calling function PARALLEL UNSAFE.")
}
