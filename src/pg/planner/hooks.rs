//! The planner's hooks. Each calls the next extension's, and raises that one's errors untouched.

use super::{Grouping, IndexCosting, Join, Rel, Root};
use crate::pg::Local;
use crate::pg::entry::enter;
use crate::planner::{self, current};
use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo, UpperRelationKind};
use std::ffi::{c_char, c_int, c_void};

static NEXT_PLANNER: Local<pg_sys::planner_hook_type> = Local::new(None);
static NEXT_TABLE: Local<pg_sys::get_relation_info_hook_type> = Local::new(None);
static NEXT_SCAN: Local<pg_sys::set_rel_pathlist_hook_type> = Local::new(None);
static NEXT_JOIN: Local<pg_sys::set_join_pathlist_hook_type> = Local::new(None);
static NEXT_UPPER: Local<pg_sys::create_upper_paths_hook_type> = Local::new(None);
static NEXT_STATISTICS: Local<pg_sys::get_relation_stats_hook_type> = Local::new(None);
static NEXT_WIDTH: Local<pg_sys::get_attavgwidth_hook_type> = Local::new(None);

pub fn install() {
    // SAFETY: hooks are set while the library is preloaded, by the only thread.
    unsafe {
        NEXT_PLANNER.set((&raw mut pg_sys::planner_hook).replace(Some(on_plan)));
        NEXT_TABLE.set((&raw mut pg_sys::get_relation_info_hook).replace(Some(on_table)));
        NEXT_SCAN.set((&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_scan)));
        NEXT_JOIN.set((&raw mut pg_sys::set_join_pathlist_hook).replace(Some(on_join)));
        NEXT_UPPER.set((&raw mut pg_sys::create_upper_paths_hook).replace(Some(on_upper)));
        NEXT_STATISTICS.set((&raw mut pg_sys::get_relation_stats_hook).replace(Some(on_statistics)));
        NEXT_WIDTH.set((&raw mut pg_sys::get_attavgwidth_hook).replace(Some(on_width)));
    }
}

/// Runs `body` if the planner is at work on a sampled table, which for most queries it is not.
#[inline]
fn with_session<R>(body: impl FnOnce(&planner::Session) -> R) -> Option<R> {
    if planner::is_engaged() { enter(|| Ok(current().map(|session| body(&session)))) } else { None }
}

unsafe extern "C-unwind" fn on_plan(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: called as the server would have, but guarded, so that an error ends our part in the run too.
    let plan = || unsafe {
        match NEXT_PLANNER.get() {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, source, options, parameters)),
            None => pg_sys::standard_planner(query, source, options, parameters),
        }
    };
    enter(|| Ok(planner::run(plan)))
}

unsafe extern "C-unwind" fn on_table(root: *mut PlannerInfo, table: Oid, has_members: bool, rel: *mut RelOptInfo) {
    if let Some(next) = NEXT_TABLE.get() {
        // SAFETY: called as the server would have. It comes first, as it may add indexes.
        unsafe { next(root, table, has_members, rel) }
    }
    if !has_members && planner::may_be_sampled(table) {
        enter(|| {
            planner::add_table(Root(root), Rel(rel), table);
            Ok(())
        });
    }
}

unsafe extern "C-unwind" fn on_scan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    with_session(|session| session.scan_paths_made(Root(root), Rel(rel)));
    if let Some(next) = NEXT_SCAN.get() {
        // SAFETY: called as the server would have. It comes last, as we may have made the paths again.
        unsafe { next(root, rel, number, entry) }
    }
}

unsafe extern "C-unwind" fn on_join(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    let join = Join { rel: Rel(rel), outer: Rel(outer), inner: Rel(inner), kind, extra };
    let called_again = with_session(|session| session.join_paths_made(Root(root), &join)).unwrap_or(false);
    if let Some(next) = NEXT_JOIN.get().filter(|_| !called_again) {
        // SAFETY: called as the server would have.
        unsafe { next(root, rel, outer, inner, kind, extra) }
    }
}

unsafe extern "C-unwind" fn on_upper(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    with_session(|session| {
        // SAFETY: the relation is the hook's. One for a single partition is of another kind.
        let whole = unsafe { (*output).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL };
        let grouping = match stage {
            UpperRelationKind::UPPERREL_GROUP_AGG if whole => Some(Grouping::GroupBy),
            UpperRelationKind::UPPERREL_DISTINCT => Some(Grouping::Distinct),
            _ => None,
        };
        session.upper_paths_made(Root(root), grouping, Rel(input), Rel(output));
    });
    if let Some(next) = NEXT_UPPER.get() {
        // SAFETY: called as the server would have.
        unsafe { next(root, stage, input, output, extra) }
    }
}

unsafe extern "C-unwind" fn on_statistics(
    root: *mut PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    /// The planner's run keeps the row.
    unsafe extern "C-unwind" fn keep(_: pg_sys::HeapTuple) {}
    // SAFETY: called as the server would have. Statistics that someone has set on purpose come before ours.
    if NEXT_STATISTICS.get().is_some_and(|next| unsafe { next(root, entry, column, data) }) {
        return true;
    }
    // SAFETY: the entry is one of this level's, if it has any relations; and `data` is there to be filled in.
    let answer = |session: &planner::Session| unsafe {
        let (root, data) = (Root(root), &mut *data);
        let is_its = |rel: &Rel| std::ptr::eq(root.entry(rel.number()), entry);
        let known = (!data.rel.is_null())
            .then_some(Rel(data.rel))
            .filter(|rel| root.rel(rel.number()) == Some(*rel) && is_its(rel));
        let rel = known.or_else(|| root.rels().find(is_its))?;
        let (statistics, overrules) = session.statistics(root, rel, column)?;
        (data.statsTuple, data.acl_ok) = ((&raw const statistics.0.tuple).cast_mut(), true);
        data.freefunc = Some(keep);
        data.isunique &= !overrules;
        Some(())
    };
    with_session(answer).flatten().is_some()
}

unsafe extern "C-unwind" fn on_width(table: Oid, column: pg_sys::AttrNumber) -> i32 {
    // SAFETY: called as the server would have.
    let set = NEXT_WIDTH.get().map(|next| unsafe { next(table, column) }).filter(|&width| width > 0);
    set.or_else(|| with_session(|session| session.width(table, column)).flatten()).unwrap_or(0)
}

type Estimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut pg_sys::IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// Indexes whose cost estimators we stand in front of, with those.
static WRAPPED: Local<Vec<(*mut pg_sys::IndexOptInfo, Estimator)>> = Local::new(Vec::new());

impl Rel {
    /// Has [`planner::Session::cost_index`] called around the costing of each path through one of its indexes.
    pub fn watch_index_costing(self) {
        for index in self.indexes() {
            // SAFETY: the field is a function of that type, which some versions' headers leave unspecified.
            if let Some(own) = unsafe { &mut *(&raw mut (*index).amcostestimate).cast::<Option<Estimator>>() } {
                WRAPPED.with(|wrapped| wrapped.push((index, std::mem::replace(own, on_index_cost))));
            }
        }
    }
}

/// Runs the planner, and then forgets the indexes that were watched meanwhile.
pub struct Watching(usize);

impl Default for Watching {
    fn default() -> Self {
        Watching(WRAPPED.with(|wrapped| wrapped.len()))
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        WRAPPED.with(|wrapped| wrapped.truncate(self.0));
    }
}

unsafe extern "C-unwind" fn on_index_cost(
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the path is being built on an index that was wrapped above, and its own estimator gets the server's arguments.
    enter(|| unsafe {
        let own = WRAPPED
            .with(|wrapped| wrapped.iter().rev().find(|(index, _)| *index == (*path).indexinfo).map(|(_, own)| *own));
        let own = own.ok_or_else(|| crate::error::Error::internal("has lost an index's cost estimator"))?;
        let estimate = || {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                own(root, path, loops, startup, total, selectivity, correlation, pages)
            })
        };
        match current() {
            Some(session) => session.cost_index(Root(root), &IndexCosting(path), estimate),
            None => estimate(),
        }
        Ok(())
    })
}
