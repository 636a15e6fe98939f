//! Running a user's SELECT as EXPLAIN ANALYZE does, so that it leaves nothing behind.

use super::explain::Query;
use super::note::Note;
use crate::error::{Code, Error, Result};
use crate::server::Timestamp;
use crate::version::explain::{HAS_NODE_HOOK, nodes_below};
use crate::{entry, server, subtransaction, text, timeout, transaction, version};
use livesample_core::cardinality::q_error;
use pgrx::pg_sys::{self, InstrumentOption, NodeTag, PlanState};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

/// What is `None` had not been reached when the time was over.
#[derive(Default)]
pub struct Measurement {
    pub planning: Option<Duration>,
    pub plan: Option<String>,
    pub execution: Option<Execution>,
}

pub struct Execution {
    pub time: Duration,
    pub rows: u64,
    /// Shared and local blocks, whether found in memory or read.
    pub buffers: i64,
    /// The greatest factor between a node's estimated and actual rows.
    pub worst_error: f64,
}

impl Query {
    /// Plans and runs it under a value of one setting, read-only, in a subtransaction that is rolled back.
    pub fn measure(&self, setting: &CStr, value: &CStr, time_limit: Timestamp) -> Result<Measurement> {
        // SAFETY: the tree is an analyzed query.
        if unsafe { (*self.tree).commandType != pg_sys::CmdType::CMD_SELECT || (*self.tree).hasModifyingCTE } {
            let hint = "Give a SELECT with the statement's FROM and WHERE clauses.";
            return Err(Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "a statement that writes is not run", hint));
        }
        self.require_values()?;
        let mut measurement = Measurement::default();
        timeout::until(server::now().saturating_add(time_limit), || {
            subtransaction::undone(|| {
                set_locally(setting, value);
                transaction::read_only(|| self.run(&mut measurement));
            });
        });
        Ok(measurement)
    }

    fn run(&self, measurement: &mut Measurement) {
        let start = Instant::now();
        let plan = self.planned();
        measurement.planning = Some(start.elapsed());
        let options = (InstrumentOption::INSTRUMENT_ROWS | InstrumentOption::INSTRUMENT_BUFFERS) as i32;
        // SAFETY: the executor's steps in order, once as for EXPLAIN and once in full.
        unsafe {
            let start = |flags: u32, options| {
                let snapshot = pg_sys::GetActiveSnapshot();
                let none = pg_sys::None_Receiver;
                let run = pg_sys::CreateQueryDesc(
                    plan,
                    self.source,
                    snapshot,
                    null_mut(),
                    none,
                    self.values,
                    null_mut(),
                    options,
                );
                pg_sys::ExecutorStart(run, flags as i32);
                run
            };
            let end = |run| {
                pg_sys::ExecutorEnd(run);
                pg_sys::FreeQueryDesc(run);
            };
            let shown = start(pg_sys::EXEC_FLAG_EXPLAIN_ONLY, 0);
            measurement.plan = explain(shown);
            end(shown);

            let buffers = buffers_so_far();
            let began = Instant::now();
            let run = start(0, options);
            version::run_executor(run);
            pg_sys::ExecutorFinish(run);
            let time = began.elapsed();
            let buffers = buffers_so_far() - buffers;
            measurement.plan = explain(run);
            let worst_error = worst_error((*run).planstate, false);
            measurement.execution = Some(Execution { time, rows: (*(*run).estate).es_processed, buffers, worst_error });
            end(run);
        }
    }
}

fn set_locally(setting: &CStr, value: &CStr) {
    let context = pg_sys::GucContext::PGC_USERSET;
    let source = pg_sys::GucSource::PGC_S_SESSION;
    let action = pg_sys::GucAction::GUC_ACTION_LOCAL;
    // SAFETY: what SET LOCAL does, with two C strings.
    unsafe { pg_sys::set_config_option(setting.as_ptr(), value.as_ptr(), context, source, action, true, 0, false) };
}

fn buffers_so_far() -> i64 {
    // SAFETY: reads the backend's own counters.
    let used = unsafe { pg_sys::pgBufferUsage };
    used.shared_blks_hit + used.shared_blks_read + used.local_blks_hit + used.local_blks_read
}

/// # Safety
/// The query has been started, and has finished if it is instrumented.
unsafe fn explain(query: *mut pg_sys::QueryDesc) -> Option<String> {
    // SAFETY: as the caller promises. The text format has no groups to open.
    unsafe {
        let state = pg_sys::NewExplainState();
        (*state).analyze = (*query).instrument_options != 0;
        (*state).buffers = (*state).analyze;
        pg_sys::ExplainPrintPlan(state, query);
        if let Some(note) = Note::of(&*(*query).plannedstmt).filter(|_| !HAS_NODE_HOOK) {
            note.print(state);
        }
        text::from_server((*(*state).str_).data).map(|plan| plan.trim_end_matches('\n').into())
    }
}

/// Below a LIMIT a node may not have been asked for all of its rows, so there only too low an estimate counts.
///
/// # Safety
/// `node` has run and been explained.
unsafe fn worst_error(node: *mut PlanState, is_limited: bool) -> f64 {
    entry::check_stack_depth();
    // SAFETY: as the caller promises.
    unsafe {
        let tag = (*node).type_;
        let expected = (*(*node).plan).plan_rows.max(1.0);
        let counts_rows = !matches!(tag, NodeTag::T_BitmapAndState | NodeTag::T_BitmapOrState);
        let counted = (*node).instrument.as_ref().filter(|counted| counts_rows && counted.nloops > 0.0);
        let actual = counted.map(|counted| (counted.ntuples / counted.nloops).max(1.0));
        let own = actual.filter(|&actual| !is_limited || actual > expected).map_or(1.0, |it| q_error(expected, it));
        let below = nodes_below(node).into_iter().map(|it| worst_error(it, is_limited || tag == NodeTag::T_LimitState));
        below.fold(own, f64::max)
    }
}
