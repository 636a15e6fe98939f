//! Counting the rows of some of a plan's nodes while it runs, as EXPLAIN ANALYZE does for all.

use super::{NodeId, Plan, plan};
use crate::version::explain::nodes_below;
use livesample_core::policy::counts::{Count, Watch};
use pgrx::pg_sys::{self, Instrumentation, QueryDesc};
use std::ffi::c_int;

const WATCH_CACHE: c_int = -0x6c6b;

/// A node's number, and then its [`Watch`].
type Words = [u32; 5];

impl Plan<'_> {
    /// Has a node's rows reported with each of the plan's [timed runs](Plan::time_runs).
    pub fn count_rows(&mut self, node: NodeId, watch: Watch) {
        let watch: [u32; 4] = bytemuck::cast(watch);
        [node.0 as u32].into_iter().chain(watch).for_each(|word| self.add_dependency(WATCH_CACHE, word));
    }
}

/// One run's counters, which are in the executor's memory.
pub(super) struct Counters(*const [(Watch, *const Instrumentation)]);

impl Counters {
    /// The executor looks for a node's counter when it first asks that for a row, so one can still be added.
    ///
    /// # Safety
    /// The query has been started, and has not run yet.
    pub(super) unsafe fn attach(query: *mut QueryDesc) -> Option<Counters> {
        // SAFETY: as the caller promises. Each node has its plan. The context is switched back, or by whoever catches an error.
        unsafe {
            let words: Vec<u32> = plan::dependencies(&*(*query).plannedstmt, WATCH_CACHE).collect();
            let watched: &[Words] = bytemuck::try_cast_slice(&words).ok().filter(|all: &&[_]| !all.is_empty())?;
            let outer = pg_sys::MemoryContextSwitchTo((*(*query).estate).es_query_cxt);
            let (mut pending, mut counters) = (vec![(*query).planstate], Vec::new());
            while let Some(node) = pending.pop() {
                pending.extend(nodes_below(node));
                let id = (*(*node).plan).plan_node_id as u32;
                let Some(&[_, ref watch @ ..]) = watched.iter().find(|words| words[0] == id) else { continue };
                if (*node).instrument.is_null() {
                    let options = pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int;
                    (*node).instrument = pg_sys::InstrAlloc(1, options, (*node).async_capable);
                }
                counters.push((bytemuck::cast(*watch), (*node).instrument.cast_const()));
            }
            let kept = pg_sys::palloc(size_of_val(&counters[..])).cast::<(Watch, *const Instrumentation)>();
            kept.copy_from_nonoverlapping(counters.as_ptr(), counters.len());
            pg_sys::MemoryContextSwitchTo(outer);
            Some(Counters(std::ptr::slice_from_raw_parts(kept, counters.len())))
        }
    }

    /// For the nodes that have run.
    ///
    /// # Safety
    /// The executor's memory has not been freed.
    pub(super) unsafe fn read(&self, is_finished: bool) -> Vec<Count> {
        let count = |&(watch, counter): &(Watch, *const Instrumentation)| {
            // SAFETY: as the caller promises.
            let counter = unsafe { &*counter };
            // A loop counts as running only from its first row, and one that is cancelled may not have got that far.
            let loops =
                counter.nloops + f64::from(counter.running || counter.nloops == 0.0 && counter.nfiltered1 > 0.0);
            let returned = (counter.ntuples + counter.tuplecount) / loops;
            (loops > 0.0).then(|| Count { watch, returned, removed: counter.nfiltered1 / loops, is_finished })
        };
        // SAFETY: as the caller promises.
        unsafe { &*self.0 }.iter().filter_map(count).collect()
    }
}
