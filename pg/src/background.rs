//! Background workers: starting them, and living as one.

use super::entry::{self, enter};
use super::server::{self, SECOND, Timestamp};
use super::{text, version};
use crate::unguarded::{SignalHandlerForConfigReload, die};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;
use std::time::Duration;

pub fn run(body: impl FnOnce()) {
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

/// As in autovacuum: what is set for a database's sessions must not keep its workers from ever finishing.
const OVERRIDDEN_SETTINGS: [(&CStr, &CStr); 5] = [
    (c"transaction_timeout", c"0"),
    (c"default_transaction_read_only", c"off"),
    (c"default_transaction_isolation", c"read committed"),
    (c"synchronous_commit", c"local"),
    (c"zero_damaged_pages", c"off"),
];

/// Connects as a superuser: to a database, or with `None` to the shared catalogs alone.
pub fn connect(database: Option<Oid>) {
    // SAFETY: called once, by a worker that asked for a connection.
    unsafe {
        match database {
            Some(database) => pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0),
            None => pg_sys::BackgroundWorkerInitializeConnection(null(), null(), 0),
        }
        for (name, value) in OVERRIDDEN_SETTINGS {
            if !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null() {
                let source = pg_sys::GucSource::PGC_S_OVERRIDE;
                pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), pg_sys::GucContext::PGC_SUSET, source);
            }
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

/// Ends a process's [`sleep`], if it is running.
pub fn wake(pid: i32) {
    // SAFETY: a look-up by value. The entry stays in shared memory, and setting another process's latch does no harm.
    unsafe {
        let process = pg_sys::BackendPidGetProc(pid);
        if !process.is_null() {
            pg_sys::SetLatch(&raw mut (*process).procLatch);
        }
    }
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
        description.bgw_notify_pid = server::pid();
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

/// Waits for this library's workers to leave a database that no one can enter any more, and ends those that linger.
pub fn evict(database: Oid) {
    /// Workers look for a request to leave several times a second.
    const MAX_GRACE: Timestamp = SECOND;
    /// As long as the server itself waits for other connections to leave.
    const MAX_WAIT: Timestamp = 5 * SECOND;
    unsafe extern "C" {
        safe fn kill(pid: c_int, signal: c_int) -> c_int;
    }
    let started = server::now();
    loop {
        let workers = workers_in(database);
        let waited = server::now() - started;
        if workers.is_empty() || waited > MAX_WAIT {
            return;
        } else if waited > MAX_GRACE {
            workers.into_iter().for_each(|pid| _ = kill(pid, pg_sys::SIGTERM as c_int));
        }
        sleep(Duration::from_millis(10));
    }
}

fn workers_in(database: Oid) -> Vec<c_int> {
    let worker = |number: usize| {
        // SAFETY: the array has an entry for each backend. One that is not in use may hold anything, so it is looked up.
        unsafe {
            let process = (*pg_sys::ProcGlobal).allProcs.add(number);
            let pid = (&raw const (*process).pid).read_volatile();
            let connected = (&raw const (*process).databaseId).read_volatile() == database
                && pg_sys::BackendPidGetProc(pid) == process;
            let kind = if connected { text::from_server(pg_sys::GetBackgroundWorkerTypeByPid(pid)) } else { None };
            kind?.starts_with("pg_livesample ").then_some(pid)
        }
    };
    (0..server::max_backends()).filter_map(worker).collect()
}

/// Says in pg_stat_activity what this worker is doing.
pub fn report_activity(activity: &str) {
    // SAFETY: takes a C string, which it copies.
    unsafe { pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, text::to_server(activity)) }
}
