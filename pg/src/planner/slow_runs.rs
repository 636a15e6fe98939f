//! Noticing slow runs of any plan, for `sample_advice`.
//!
//! Every statement comes by here, so it reads only the coarse clock, which takes no system call. The processor time at a run's
//! start is taken to be what it was at the last reading, which is renewed once other runs may have added much to it.

use super::runs::{processor_time, reads};
use crate::entry::enter;
use crate::{Local, Oid, data_type, list};
use livesample_core::tuning::advice::*;
use pgrx::pg_sys::{self, CmdType, QueryDesc, RTEKind};
use std::time::Duration;

pub struct SlowRun {
    /// Those that it reads, the ones that it names first.
    pub tables: Vec<Oid>,
    pub time: Duration,
    /// Whether it took far longer than its plan's cost stands for.
    pub has_overrun: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Start {
    clock: Duration,
    processor: Duration,
    reads: i64,
}

/// The last reading of the processor time.
#[derive(Clone, Copy)]
struct Reading {
    processor: Duration,
    /// The coarse clock's time at which it is renewed. Each run brings that nearer.
    due: Duration,
}

/// A reading lasts a second, or a hundred short runs, or runs of 5 ms in all. That is well under [`MIN_OVERRUN`].
const READING_LASTS: Duration = Duration::from_secs(1);
const AGING_PER_RUN: Duration = Duration::from_millis(10);
const AGING_PER_TIME: u32 = 200;

static LAST: Local<Reading> = Local::new(Reading { processor: Duration::ZERO, due: Duration::ZERO });
static REPORT: Local<fn(SlowRun)> = Local::new(|_| {});

/// They come by the hook that [`super::runs::install`] sets.
pub fn listen(report: fn(SlowRun)) {
    REPORT.set(report);
}

#[inline]
fn coarse_clock() -> Duration {
    super::runs::read_clock(libc::CLOCK_MONOTONIC_COARSE)
}

impl Start {
    #[inline]
    pub fn now() -> Start {
        let clock = coarse_clock();
        if clock >= LAST.get().due {
            LAST.set(Reading { processor: processor_time(), due: clock + READING_LASTS });
        }
        Start { clock, processor: LAST.get().processor, reads: reads() }
    }

    /// # Safety
    /// The query has just run, and the caller has nothing to drop.
    #[inline]
    pub unsafe fn end(self, query: *mut QueryDesc) {
        let time = coarse_clock().saturating_sub(self.clock);
        let last = LAST.get();
        LAST.set(Reading { due: last.due.saturating_sub(AGING_PER_RUN + time * AGING_PER_TIME), ..last });
        if time >= const { Duration::from_micros((MIN_OVERRUN * 1e6) as u64) } {
            // SAFETY: as the caller promises.
            enter(|| Ok(unsafe { self.slow_run(&*query, time) }.map(REPORT.get())));
        }
    }

    /// # Safety
    /// The query has just run.
    #[cold]
    unsafe fn slow_run(self, query: &QueryDesc, time: Duration) -> Option<SlowRun> {
        // SAFETY: it has its state and its plan, whose range table is a list of entries.
        let (rows, plan, entries, is_worker) = unsafe {
            let plan = &*query.plannedstmt;
            let entries = list::pointers::<pg_sys::RangeTblEntry>(plan.rtable).map(|entry| &*entry);
            ((*query.estate).es_processed, plan, entries, pg_sys::ParallelWorkerNumber >= 0)
        };
        let busy = processor_time().saturating_sub(self.processor).as_secs_f64();
        let waiting = (reads() - self.reads) as f64 * SECONDS_PER_READ;
        let avoidable = (busy + waiting).min(time.as_secs_f64()) - rows as f64 * SECONDS_PER_OUTPUT_ROW;
        // SAFETY: a plan that has run has its tree.
        let promised = unsafe { (*plan.planTree).total_cost } * SECONDS_PER_COST;
        let has_overrun = avoidable >= MIN_OVERRUN.max(OVERRUN_OF_COST * promised);
        // The first is the table that an INSERT writes.
        let read = entries.skip(usize::from(plan.commandType == CmdType::CMD_INSERT));
        let tables = read.filter(|it| it.rtekind == RTEKind::RTE_RELATION && !data_type::is_builtin(it.relid));
        (!is_worker && (has_overrun || avoidable >= SLOW_RUN)).then(|| SlowRun {
            tables: tables.map(|entry| entry.relid).take(MAX_TABLES_PER_RUN).collect(),
            time,
            has_overrun,
        })
    }
}
