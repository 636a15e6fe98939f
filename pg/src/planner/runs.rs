//! The executor's hook that measures the runs of the plans that ask for it.
//!
//! A run's state lives in the executor's memory, and is reported when that is freed. That happens when the run ends and when
//! it is aborted alike, so no error has to be caught, and the hooks have nothing to drop.

use super::counts::Counters;
use super::{Plan, plan, sandbox, slow_runs};
use crate::entry::enter;
use crate::{Local, Oid, acl, version};
use livesample_core::policy::counts::Count;
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::{c_int, c_void};
use std::time::{Duration, Instant};

const TICKET_CACHE: c_int = -0x6c6a;

/// What a plan's runs are reported with.
pub type Ticket = [u64; 9];

#[derive(Clone, Copy)]
pub struct Run {
    pub ticket: Ticket,
    pub user: Oid,
    pub usage: Usage,
    /// False if it was cancelled or failed.
    pub is_finished: bool,
}

/// The time between a cursor's fetches does not count.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Of this process alone. Unlike the clock's, it leaves out waits for locks and for the client.
    pub processor: Duration,
    pub clock: Duration,
    /// The pages that were not in shared buffers.
    pub reads: i64,
}

#[repr(C)]
struct State {
    callback: pg_sys::MemoryContextCallback,
    run: Run,
    counters: Option<Counters>,
    /// When the executor was entered, until it has returned.
    since: Option<(Duration, Instant, i64)>,
}

static REPORT: Local<fn(&Run, &[Count])> = Local::new(|_, _| {});
static NEXT_RUN: Local<pg_sys::ExecutorRun_hook_type> = Local::new(None);

/// `report` may be called while a transaction aborts, and so must not read the catalogs.
pub fn install(report: fn(&Run, &[Count])) {
    REPORT.set(report);
    // SAFETY: hooks are set once, by the only thread.
    NEXT_RUN.set(unsafe { (&raw mut pg_sys::ExecutorRun_hook).replace(Some(on_run)) });
}

impl Plan<'_> {
    /// Has each of its runs measured and reported. `statement` is a hash that tells it from most others.
    pub fn time_runs(&mut self, statement: u32, ticket: Ticket) {
        bytemuck::cast_slice(&ticket).iter().for_each(|&word| self.add_dependency(TICKET_CACHE, word));
        self.count_as_timed(statement);
    }
}

/// May raise an error, so the caller must have nothing to drop.
#[inline]
pub(crate) fn before_start(plan: &pg_sys::PlannedStmt) {
    if plan::has_single_use_plans() || sandbox::is_open() {
        enter(|| sandbox::admit_user_code().map(|()| plan::drop_single_use_plans(plan)));
    }
}

version::executor_run_hook!(on_run, NEXT_RUN.get(), measure);

/// # Safety
/// The query has been started, and `run` runs it.
#[inline]
unsafe fn measure(query: *mut QueryDesc, run: impl FnOnce()) {
    // SAFETY: as the caller promises. The state lasts as long as the executor's memory, and so beyond this call.
    unsafe {
        let may_be_timed = plan::dependencies(&*(*query).plannedstmt, TICKET_CACHE).next().is_some();
        let state = may_be_timed.then(|| enter(|| Ok(state_of(query)))).flatten();
        state.inspect(|&state| (*state).since = Some((processor_time(), Instant::now(), reads())));
        let start = slow_runs::Start::now();
        run();
        state.inspect(|&state| _ = (*state).stop());
        start.end(query);
    }
}

/// `None` if its plan has no ticket.
///
/// # Safety
/// The query has been started.
#[inline(never)]
unsafe fn state_of(query: *mut QueryDesc) -> Option<*mut State> {
    // SAFETY: as the caller promises. A callback with our function is the first field of a state.
    unsafe {
        let mut words = plan::dependencies(&*(*query).plannedstmt, TICKET_CACHE);
        let mut ticket = Ticket::default();
        bytemuck::cast_slice_mut(&mut ticket).iter_mut().try_for_each(|word| words.next().map(|next| *word = next))?;
        let memory = (*(*query).estate).es_query_cxt;
        let mut callbacks = std::iter::successors((*memory).reset_cbs.as_mut(), |callback| callback.next.as_mut());
        if let Some(known) =
            callbacks.find(|it| it.func.is_some_and(|it| it as usize == on_freed as *const () as usize))
        {
            return Some(known.arg.cast());
        }
        let state = pg_sys::MemoryContextAlloc(memory, size_of::<State>()).cast::<State>();
        let callback =
            pg_sys::MemoryContextCallback { func: Some(on_freed), arg: state.cast(), next: std::ptr::null_mut() };
        let run = Run { ticket, user: acl::user(), usage: Usage::default(), is_finished: true };
        state.write(State { callback, run, counters: Counters::attach(query), since: None });
        pg_sys::MemoryContextRegisterResetCallback(memory, &raw mut (*state).callback);
        Some(state)
    }
}

impl State {
    /// Returns whether the executor was running.
    fn stop(&mut self) -> bool {
        let Some((processor, clock, read)) = self.since.take() else { return false };
        self.run.usage.processor += processor_time().saturating_sub(processor);
        self.run.usage.clock += clock.elapsed();
        self.run.usage.reads += reads() - read;
        true
    }
}

unsafe extern "C-unwind" fn on_freed(state: *mut c_void) {
    // SAFETY: the argument is the state, whose memory is freed only after this.
    let state = unsafe { &mut *state.cast::<State>() };
    state.run.is_finished = !state.stop();
    enter(|| {
        // SAFETY: as above.
        let counts = state.counters.as_ref().map(|counters| unsafe { counters.read(state.run.is_finished) });
        REPORT.get()(&state.run, &counts.unwrap_or_default());
        Ok(())
    })
}

#[inline]
pub(super) fn reads() -> i64 {
    // SAFETY: reads the backend's own counter.
    unsafe { pg_sys::pgBufferUsage.shared_blks_read }
}

/// This process's so far.
pub fn processor_time() -> Duration {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

#[inline]
pub(super) fn read_clock(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: fills in the struct, or leaves it as it is.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
