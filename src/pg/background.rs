//! Background workers: starting them, and living as one.

use super::entry::{self, enter};
use super::{text, version};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{c_char, c_int};
use std::ptr::null;
use std::time::Duration;

/// Exports `function(u64)` as a worker's entry point.
macro_rules! worker_function {
    ($symbol:ident => $function:path) => {
        #[allow(unsafe_code, reason = "exporting a symbol")]
        const _: () = {
            #[unsafe(export_name = stringify!($symbol))]
            extern "C-unwind" fn main(argument: u64) {
                $crate::pg::background::run(|| $function(argument))
            }
        };
    };
}

pub(crate) use worker_function;

pub fn run(body: impl FnOnce()) {
    unsafe extern "C-unwind" {
        // Declared again, because pgrx's are wrapped for calling from Rust, which a signal handler is not.
        fn die(signal: c_int);
        fn SignalHandlerForConfigReload(signal: c_int);
    }
    enter(|| {
        // SAFETY: these are the server's own handlers, set before signals are let in.
        unsafe {
            version::handle_signal(pg_sys::SIGTERM, die);
            version::handle_signal(pg_sys::SIGHUP, SignalHandlerForConfigReload);
            pg_sys::BackgroundWorkerUnblockSignals();
        }
        body();
        Ok(())
    })
}

/// Connects as a superuser: to a database, or with `None` to the shared catalogs alone.
pub fn connect(database: Option<Oid>) {
    // SAFETY: called once, by a worker that asked for a connection.
    unsafe {
        match database {
            Some(database) => pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0),
            None => pg_sys::BackgroundWorkerInitializeConnection(null(), null(), 0),
        }
    }
}

/// Sleeps until the time is up or a signal comes, and then heeds the signal.
pub fn sleep(time: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, time.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    entry::check_for_interrupts();
}

/// Reads the configuration again, if the server has been told to.
pub fn reload_settings() {
    // SAFETY: called by a worker between transactions.
    unsafe {
        if (&raw mut pg_sys::ConfigReloadPending).replace(0) != 0 {
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

fn describe(name: &str, function: &str, argument: u64, restart_seconds: c_int) -> pg_sys::BackgroundWorker {
    fn field<const N: usize>(text: &str) -> [c_char; N] {
        std::array::from_fn(|at| text.as_bytes().get(at).map_or(0, |&byte| byte as c_char))
    }
    pg_sys::BackgroundWorker {
        bgw_name: field(name),
        bgw_type: field(name),
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_ConsistentState,
        bgw_restart_time: restart_seconds,
        bgw_library_name: field("pg_livesample"),
        bgw_function_name: field(function),
        bgw_main_arg: argument.into(),
        ..Default::default()
    }
}

/// While preloading: has the server keep this worker running.
pub fn register(name: &str, function: &str) {
    // SAFETY: the description is complete, and is copied.
    unsafe { pg_sys::RegisterBackgroundWorker(&mut describe(name, function, 0, 1)) }
}

/// A worker that runs once, and wakes its starter when it has ended.
pub struct Worker(*mut pg_sys::BackgroundWorkerHandle);

impl Worker {
    /// `None` if `max_worker_processes` are running.
    pub fn start(name: &str, function: &str, argument: u64) -> Option<Worker> {
        let mut description = describe(name, function, argument, pg_sys::BGW_NEVER_RESTART);
        description.bgw_notify_pid = super::server::pid();
        let mut handle = std::ptr::null_mut();
        // SAFETY: the description is copied, and the handle is put where it outlasts transactions.
        unsafe {
            let context = pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
            let started = pg_sys::RegisterDynamicBackgroundWorker(&mut description, &mut handle);
            pg_sys::MemoryContextSwitchTo(context);
            started.then(|| Worker(handle))
        }
    }

    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is valid until it is dropped.
        unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut 0) == pg_sys::BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // SAFETY: allocated by the server in `start`.
        unsafe { pg_sys::pfree(self.0.cast()) }
    }
}

/// Says in pg_stat_activity what this worker is doing.
pub fn report_activity(activity: &str) {
    // SAFETY: takes a C string, which it copies.
    unsafe { pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, text::to_server(activity)) }
}
