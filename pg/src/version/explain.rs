//! What EXPLAIN offers to extensions.

use pgrx::pg_sys::{self, ExplainState, PlanState};
use std::ffi::{c_char, c_int, c_void};

/// Whether there is a hook for each node, which EXPLAIN EXECUTE and auto_explain call too.
pub const HAS_NODE_HOOK: bool = cfg!(feature = "pg18");

pub type NodeHook =
    unsafe extern "C-unwind" fn(*mut PlanState, *mut pg_sys::List, *const c_char, *const c_char, *mut ExplainState);

/// Returns the hook that was there.
///
/// # Safety
/// It is called once.
pub unsafe fn replace_node_hook(hook: NodeHook) -> Option<NodeHook> {
    cfg_select! {
        feature = "pg18" => {
            // SAFETY: the process has one thread.
            unsafe { (&raw mut pg_sys::explain_per_node_hook).replace(Some(hook)) }
        }
        _ => {
            _ = hook;
            None
        }
    }
}

/// What the server does without `ExplainOneQuery_hook`. It has a function for that from 17 on.
///
/// # Safety
/// The arguments are the hook's.
pub unsafe fn explain_one_query(
    query: *mut pg_sys::Query,
    options: c_int,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            any(feature = "pg15", feature = "pg16") => {{
                let before = pg_sys::pgBufferUsage;
                let start = std::time::Instant::now();
                let plan = pg_sys::pg_plan_query(query, source, options, parameters);
                let time = start.elapsed();
                let time = cfg_select! {
                    feature = "pg15" => pg_sys::instr_time { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ },
                    _ => pg_sys::instr_time { ticks: time.as_nanos() as i64 },
                };
                let mut used = pg_sys::BufferUsage::default();
                pg_sys::BufferUsageAccumDiff(&mut used, &raw const pg_sys::pgBufferUsage, &before);
                let buffers = if (*state).buffers { &raw const used } else { std::ptr::null() };
                pg_sys::ExplainOnePlan(plan, into, state, source, parameters, environment, &time, buffers);
            }}
            _ => pg_sys::standard_ExplainOneQuery(query, options, into, state, source, parameters, environment),
        }
    }
}

/// The nodes right below one, its subplans included.
///
/// # Safety
/// `node` belongs to a query that has been started.
pub unsafe fn nodes_below(node: *mut PlanState) -> Vec<*mut PlanState> {
    type Walker = unsafe extern "C-unwind" fn(*mut PlanState, *mut c_void) -> bool;
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "planstate_tree_walker_impl")]
        fn planstate_tree_walker(node: *mut PlanState, walker: Walker, context: *mut c_void) -> bool;
    }
    unsafe extern "C-unwind" fn push(node: *mut PlanState, nodes: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { (*nodes.cast::<Vec<*mut PlanState>>()).push(node) };
        false
    }
    let mut nodes: Vec<*mut PlanState> = Vec::new();
    let context = (&raw mut nodes).cast();
    // SAFETY: as the caller promises, and the closure has nothing to drop.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| planstate_tree_walker(node, push, context)) };
    nodes
}
