//! Facts about the server and this process, none of which needs a transaction.

use super::text;
use livesample_core::state_file::Shutdown;
use pgrx::pg_sys::{self, Oid};
use std::path::Path;

/// Microseconds since 2000, as in a `timestamptz`.
pub type Timestamp = i64;
pub const SECOND: Timestamp = 1_000_000;

/// Defines readers of the server's globals, and callers of functions that have no precondition.
macro_rules! facts {
    ($($(#[$doc:meta])* $name:ident -> $type:ty = $value:expr;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub fn $name() -> $type {
            // SAFETY: the process has one thread, and the server has set these before it runs any code of ours.
            unsafe { $value }
        }
    )*};
}

facts! {
    is_preloading -> bool = pg_sys::process_shared_preload_libraries_in_progress;
    /// False in single-user mode, where there are no background workers.
    has_postmaster -> bool = pg_sys::IsUnderPostmaster;
    /// During pg_upgrade a table's files are not its own yet.
    is_upgrading -> bool = pg_sys::IsBinaryUpgrade;
    is_creating_extension -> bool = pg_sys::creating_extension;
    is_standby -> bool = pg_sys::RecoveryInProgress();
    /// Moves with each write: how far a standby has replayed the log, or the last record that an idle primary would not write.
    log_position -> u64 =
        if is_standby() { pg_sys::GetXLogReplayRecPtr(std::ptr::null_mut()) } else { pg_sys::GetLastImportantRecPtr() };
    database -> Oid = pg_sys::MyDatabaseId;
    /// The number of the database's encoding.
    encoding -> u8 = pg_sys::GetDatabaseEncoding() as u8;
    pid -> i32 = pg_sys::MyProcPid;
    max_backends -> usize = pg_sys::MaxBackends as usize;
    max_prepared -> usize = super::version::max_prepared_xacts as usize;
    /// Below [`max_backends`], and different for each running backend.
    backend_number -> usize = pg_sys::MyProc.offset_from((*pg_sys::ProcGlobal).allProcs) as usize;
    /// In bytes.
    work_mem -> usize = pg_sys::work_mem as usize * 1024;
    now -> Timestamp = crate::unguarded::GetCurrentTimestamp();
}

/// The next draw of the session's `random()`, so that `setseed` makes what is drawn from it repeatable.
pub fn session_seed() -> u64 {
    // SAFETY: the function takes no argument, and returns the bits of a number.
    unsafe { pg_sys::drandom(&mut pg_sys::FunctionCallInfoBaseData::default()) }.value() as u64
}

pub fn is_running(pid: i32) -> bool {
    // SAFETY: a look-up by value.
    pid != 0 && unsafe { !pg_sys::BackendPidGetProc(pid).is_null() }
}

/// The shutdown that the control file records, unless the server crashed or is to replay more of the log.
pub fn clean_shutdown() -> Option<Shutdown> {
    let mut intact = false;
    // SAFETY: reads the control file into a struct that we then own.
    let control = unsafe { &*pg_sys::get_controlfile(pg_sys::DataDir, &mut intact) };
    let recovering = ["standby.signal", "recovery.signal", "backup_label"].iter().any(|file| Path::new(file).exists());
    (intact && control.state == pg_sys::DBState::DB_SHUTDOWNED && !recovering)
        .then_some(Shutdown { system: control.system_identifier, checkpoint: control.checkPoint })
}

/// Renames a file in the data directory so that a power cut leaves one whole version. The server logs a failure.
pub fn rename_durably(from: &str, to: &str) {
    // SAFETY: takes two C strings.
    unsafe { pg_sys::durable_rename(text::to_server(from), text::to_server(to), pg_sys::LOG as i32) };
}

/// Has the server refuse settings under this prefix that were not defined.
pub fn reserve_settings(prefix: &std::ffi::CStr) {
    // SAFETY: takes a C string, which it copies.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// `server_version_num` of the running server, whatever the headers that the library was built with say.
pub fn version_number() -> u32 {
    // SAFETY: the setting always exists, and is defined before any library is loaded.
    let number = unsafe { text::from_server(pg_sys::GetConfigOption(c"server_version_num".as_ptr(), false, false)) };
    number.and_then(|number| number.parse().ok()).unwrap_or_default()
}
