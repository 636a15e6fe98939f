//! The hooks that show a plan's [`Note`] in EXPLAIN and beside auto_explain's log entries.
//!
//! From 18 on the note is printed with the top node. Before, `ExplainOneQuery_hook` gives EXPLAIN's state, and the note is
//! added when the executor ends, which EXPLAIN has it do after printing the plan and before closing its group.
//! auto_explain's state is then out of reach, so its entry is followed by one of ours.

use super::note::Note;
use crate::Local;
use crate::entry::{self, enter};
use crate::error::Error;
use crate::version::explain::{self as version, HAS_NODE_HOOK, NodeHook};
use pgrx::pg_sys::{self, ExplainState, QueryDesc};
use std::ffi::{CStr, c_char, c_int};

#[derive(Clone, Copy)]
struct Explaining {
    state: *mut ExplainState,
    /// Tells the query that is explained from those that it runs.
    source: *const c_char,
}

static EXPLAINING: Local<Option<Explaining>> = Local::new(None);
/// Whether auto_explain has logged the query that is ending. Its hook may run before ours or inside it.
static IS_LOGGED: Local<bool> = Local::new(false);

static NEXT_QUERY: Local<pg_sys::ExplainOneQuery_hook_type> = Local::new(None);
static NEXT_NODE: Local<Option<NodeHook>> = Local::new(None);
static NEXT_LOG: Local<pg_sys::emit_log_hook_type> = Local::new(None);

pub fn install() {
    // SAFETY: hooks are set once, by the only thread.
    unsafe {
        NEXT_QUERY.set((&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(on_query)));
        NEXT_NODE.set(version::replace_node_hook(on_node));
        if !HAS_NODE_HOOK {
            NEXT_LOG.set((&raw mut pg_sys::emit_log_hook).replace(Some(on_log)));
        }
    }
}

/// Whether an EXPLAIN of anything but EXECUTE is under way.
#[inline]
pub fn is_explaining() -> bool {
    EXPLAINING.get().is_some()
}

unsafe extern "C-unwind" fn on_query(
    query: *mut pg_sys::Query,
    options: c_int,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: called as the server would have, and the closure has nothing to drop.
    let explain = || unsafe {
        match NEXT_QUERY.get() {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| {
                next(query, options, into, state, source, parameters, environment)
            }),
            None => version::explain_one_query(query, options, into, state, source, parameters, environment),
        }
    };
    enter(|| {
        EXPLAINING.during(Some(Explaining { state, source }), explain);
        Ok(())
    })
}

unsafe extern "C-unwind" fn on_node(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    name: *const c_char,
    state: *mut ExplainState,
) {
    // SAFETY: called as the server would have, among the node's properties.
    unsafe {
        if let Some(next) = NEXT_NODE.get() {
            next(node, ancestors, relationship, name, state);
        }
        if ancestors.is_null() {
            enter(|| Ok(Note::of(&*(*state).pstmt).map(|note| note.print(state))));
        }
    }
}

unsafe extern "C-unwind" fn on_log(entry: *mut pg_sys::ErrorData) {
    // SAFETY: called as the server would have. The name of the file is null or a C string.
    unsafe {
        let file = (*entry).filename;
        if !file.is_null() && CStr::from_ptr(file) == c"auto_explain.c" {
            IS_LOGGED.set(true);
        }
        if let Some(next) = NEXT_LOG.get() {
            next(entry);
        }
    }
}

/// Has `end` end a query.
///
/// # Safety
/// The query is about to end, and the caller has nothing to drop.
#[inline]
pub(crate) unsafe fn end(query: *mut QueryDesc, end: impl FnOnce()) {
    // SAFETY: as the caller promises. The plan outlasts the executor's state.
    unsafe {
        let plan = &*(*query).plannedstmt;
        if is_explaining() {
            before_end(query);
        }
        end();
        if IS_LOGGED.get() {
            log(plan);
        }
    }
}

/// # Safety
/// The query is about to end.
#[inline(never)]
unsafe fn before_end(query: *mut QueryDesc) {
    // SAFETY: as the caller promises. The state is that of an EXPLAIN that has just printed this plan.
    enter(|| unsafe {
        let plan = &*(*query).plannedstmt;
        if let Some(explaining) = EXPLAINING.get().filter(|it| !HAS_NODE_HOOK && it.source == (*query).sourceText)
            && (*explaining.state).pstmt == (*query).plannedstmt
            && let Some(note) = Note::of(plan)
        {
            note.print(explaining.state);
        }
        Ok(())
    })
}

#[cold]
fn log(plan: &pg_sys::PlannedStmt) {
    IS_LOGGED.set(false);
    enter(|| {
        if let Some(note) = Note::of(plan) {
            entry::log(&Error::note("live samples in the plan above").because(note.lines().join("\n")));
        }
        Ok(())
    })
}
