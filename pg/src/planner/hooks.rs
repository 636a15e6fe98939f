//! The planner's hooks. Each calls the next extension's, and raises that one's errors untouched.
//!
//! Who calls them in 15 to 18, and with what:
//!
//! | hook | callers | beware |
//! |---|---|---|
//! | `planner_hook` | `planner` | Folding a function can plan another query inside this one. |
//! | `get_relation_info_hook` | `build_simple_rel` | CLUSTER and CREATE INDEX call it for a level of their own making, with no join tree, no `planner_hook` and their own memory. From 16 on, join removal frees the relation. |
//! | `set_rel_pathlist_hook` | `set_rel_pathlist` | Also for partitions, for empty relations, and in the levels that `min` and `max` get. |
//! | `join_search_hook` | `make_rel_from_joinlist` | Several times a level, or never. |
//! | `set_join_pathlist_hook` | `add_paths_to_joinrel` | Under GEQO in memory that is freed after each tour. 15 and 16 skip it for some joins. |
//! | `create_upper_paths_hook` | `grouping_planner` and its steps, set operations | A set operation has no input. Also for single partitions. Unless the stage is a grouping, it may have freed some of its input's paths. |
//! | `get_relation_stats_hook` | `examine_simple_variable`, `btcostestimate`, `brincostestimate` | The level may be a finished subquery's. BRIN passes its result uninitialized, so nothing is read from that. |
//! | `get_attavgwidth_hook` | `get_attavgwidth` | Has no level, and is called outside the planner too. |
//! | `amcostestimate` | `cost_index` | Null for a partitioned index. A hypothetical index cannot be opened. |

use super::join_search::Problem;
use super::rel::IndexInfo;
use super::statistics::Statistics;
use super::{Grouping, IndexScan, JoinSearch, NewJoin, NewTable, Plan, Rel, Root, execution, plan, sandbox};
use crate::entry::enter;
use crate::relation::Attno;
use crate::{Local, version};
use pgrx::pg_sys::{self, List, Oid, PlannerInfo, RelOptInfo, UpperRelationKind};
use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_void};
use std::rc::Rc;

/// Whoever takes part in planning.
pub trait Listener {
    type Run<'p>: Run<'p> + 'p;

    /// `None` to stay out of this run. `query` is the statement's `queryid`, or 0 if none was computed.
    fn begin<'p>(query: i64) -> Option<Self::Run<'p>>;
}

/// The listener's part in one run of the planner. What it allocates from the server lasts for `'p` too.
pub trait Run<'p> {
    /// Is asked for every table of every query, and raises no error.
    fn may_want(&self, table: Oid) -> bool;
    fn table_found(&self, table: &NewTable);
    /// Until this is true, none of the methods below is called.
    fn is_engaged(&self) -> bool;
    /// One of several FROM items has its paths. All have their cardinalities.
    fn item_planned(&self, root: Root<'p>, rel: Rel<'p>);
    /// The level's whole FROM clause has its paths. Returns the relation for it, which a new search replaces.
    fn relations_planned(&self, root: Root<'p>, rel: Rel<'p>, search: Option<&JoinSearch<'p>>) -> Rel<'p>;
    fn wants_joins(&self) -> bool;
    fn join_planned(&self, root: Root<'p>, join: &NewJoin);
    /// For the indexes that are [watched](Rel::watch_index_costing). It is to call `estimate` once.
    fn cost_index(&self, root: Root<'p>, scan: IndexScan<'p>, estimate: &dyn Fn());
    fn stage_planned(&self, root: Root<'p>, grouping: Option<Grouping>, input: Option<Rel<'p>>, output: Rel<'p>);
    fn statistics(&self, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Served>;
    fn width(&self, table: Oid, column: Attno) -> Option<i32>;
    /// Whether to call `finish`, engaged or not.
    fn wants_plan(&self) -> bool;
    fn finish(&self, plan: &mut Plan);
}

pub struct Served {
    pub statistics: Rc<Statistics>,
    /// Whether its n_distinct is to count even if the column has a unique index.
    pub overrules_index: bool,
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

/// One call of `planner_hook`.
struct Frame<'p> {
    run: &'p dyn Run<'p>,
    memory: pg_sys::MemoryContext,
    problems: RefCell<Vec<Problem<'p>>>,
    pairs: Cell<usize>,
    /// Indexes whose cost estimators we stand in front of, with those.
    watched: RefCell<Vec<(*mut pg_sys::IndexOptInfo, Estimator)>>,
    /// The statistics that the server may point into.
    served: RefCell<Vec<Rc<Statistics>>>,
    /// The relation whose statistics were last asked for.
    last_asked: Cell<u32>,
}

/// The innermost run's, or null. The lifetime is a stand-in: listeners work for any, and so cannot keep a handle.
static FRAME: Local<*const Frame<'static>> = Local::new(std::ptr::null());

static NEXT_PLANNER: Local<pg_sys::planner_hook_type> = Local::new(None);
static NEXT_TABLE: Local<pg_sys::get_relation_info_hook_type> = Local::new(None);
static NEXT_SCAN: Local<pg_sys::set_rel_pathlist_hook_type> = Local::new(None);
static NEXT_SEARCH: Local<pg_sys::join_search_hook_type> = Local::new(None);
static NEXT_JOIN: Local<pg_sys::set_join_pathlist_hook_type> = Local::new(None);
static NEXT_UPPER: Local<pg_sys::create_upper_paths_hook_type> = Local::new(None);
static NEXT_STATISTICS: Local<pg_sys::get_relation_stats_hook_type> = Local::new(None);
static NEXT_WIDTH: Local<pg_sys::get_attavgwidth_hook_type> = Local::new(None);
static NEXT_START: Local<pg_sys::ExecutorStart_hook_type> = Local::new(None);

pub fn install<L: Listener + 'static>() {
    // SAFETY: hooks are set while the library is preloaded, by the only thread.
    unsafe {
        NEXT_PLANNER.set((&raw mut pg_sys::planner_hook).replace(Some(on_plan::<L>)));
        NEXT_TABLE.set((&raw mut pg_sys::get_relation_info_hook).replace(Some(on_table)));
        NEXT_SCAN.set((&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_scan)));
        NEXT_SEARCH.set((&raw mut pg_sys::join_search_hook).replace(Some(on_search)));
        NEXT_JOIN.set((&raw mut pg_sys::set_join_pathlist_hook).replace(Some(on_join)));
        NEXT_UPPER.set((&raw mut pg_sys::create_upper_paths_hook).replace(Some(on_upper)));
        NEXT_STATISTICS.set((&raw mut pg_sys::get_relation_stats_hook).replace(Some(on_statistics)));
        NEXT_WIDTH.set((&raw mut pg_sys::get_attavgwidth_hook).replace(Some(on_width)));
        NEXT_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start)));
    }
}

#[inline]
fn frame() -> Option<&'static Frame<'static>> {
    // SAFETY: it is set only while its call of `on_plan` lasts, and every hook returns before that does.
    unsafe { FRAME.get().as_ref() }
}

/// The run that a level belongs to. One that was made up for CLUSTER, say, belongs to none.
///
/// # Safety
/// `root` is what a hook was called with.
#[inline]
unsafe fn frame_of(root: *mut PlannerInfo) -> Option<&'static Frame<'static>> {
    // SAFETY: as the caller promises.
    frame().filter(|frame| unsafe {
        root.as_ref().is_some_and(|root| root.planner_cxt == frame.memory && !(*root.parse).jointree.is_null())
    })
}

/// # Safety
/// As for [`frame_of`].
#[inline]
unsafe fn engaged(root: *mut PlannerInfo) -> Option<&'static Frame<'static>> {
    // SAFETY: as the caller promises.
    unsafe { frame_of(root) }.filter(|frame| frame.run.is_engaged())
}

impl Frame<'_> {
    /// Runs the listener's code in the memory of the whole run.
    #[inline]
    fn call<R>(&self, body: impl FnOnce() -> R) -> R {
        // SAFETY: the context is switched back here, or after an error by whoever catches it.
        enter(|| unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.memory);
            let result = body();
            pg_sys::MemoryContextSwitchTo(outer);
            Ok(result)
        })
    }
}

unsafe extern "C-unwind" fn on_plan<L: Listener + 'static>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    /// Puts the outer run's frame back, also after an error.
    struct Nested(*const Frame<'static>);
    impl Drop for Nested {
        fn drop(&mut self) {
            FRAME.set(self.0);
        }
    }
    // SAFETY: the planner is called as the server would have, and returns a plan. The run outlives its frame's use.
    enter(|| unsafe {
        sandbox::admit_user_code()?;
        let run: Option<L::Run<'static>> = L::begin((*query).queryId as _);
        let frame = run.as_ref().map(|run| Frame {
            run: &*std::ptr::from_ref(run),
            memory: pg_sys::CurrentMemoryContext,
            problems: RefCell::default(),
            pairs: Cell::new(0),
            watched: RefCell::default(),
            served: RefCell::default(),
            last_asked: Cell::new(0),
        });
        let _nested = Nested(FRAME.get());
        FRAME.set(frame.as_ref().map_or(std::ptr::null(), std::ptr::from_ref));
        let planned = match NEXT_PLANNER.get() {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, source, options, parameters)),
            None => pg_sys::standard_planner(query, source, options, parameters),
        };
        if let Some((run, planned)) = run.as_ref().filter(|run| run.wants_plan()).zip(planned.as_mut()) {
            run.finish(&mut Plan(planned));
        }
        Ok(planned)
    })
}

unsafe extern "C-unwind" fn on_table(root: *mut PlannerInfo, oid: Oid, has_members: bool, rel: *mut RelOptInfo) {
    // SAFETY: called as the server would have. The next hook comes first, as it may add indexes.
    let frame = unsafe {
        if let Some(next) = NEXT_TABLE.get() {
            next(root, oid, has_members, rel);
        }
        frame_of(root)
    };
    if let Some(frame) = frame.filter(|frame| !has_members && frame.run.may_want(oid)) {
        frame.call(|| frame.run.table_found(&NewTable { root: Root::new(root), rel: Rel::new(rel), oid }));
    }
}

unsafe extern "C-unwind" fn on_scan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: called as the server would have.
    let frame = unsafe {
        if let Some(next) = NEXT_SCAN.get() {
            next(root, rel, number, entry);
        }
        engaged(root)
    };
    if let Some(frame) = frame.filter(|_| Rel::new(rel).is_base()) {
        frame.call(|| {
            if Root::new(root).is_whole(Rel::new(rel)) {
                frame.run.relations_planned(Root::new(root), Rel::new(rel), None);
            } else {
                frame.run.item_planned(Root::new(root), Rel::new(rel));
            }
        });
    }
}

/// Lets the next extension add to, or take from, paths that have been made again.
pub(super) fn offer_scan_paths(root: Root, rel: Rel) {
    if let Some(next) = NEXT_SCAN.get() {
        let entry = root.entry_pointer(rel.number());
        // SAFETY: called as the server would have, and the closure has nothing to drop.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| next(root.0, rel.0, rel.number(), entry)) }
    }
}

/// # Safety
/// `inputs` is a list of two or more relations of the level, which is its `initial_rels`.
pub(super) unsafe fn search_joins(root: *mut PlannerInfo, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: the choice of `make_rel_from_joinlist`, and the closure has nothing to drop.
    unsafe {
        let levels = (*inputs).length;
        match NEXT_SEARCH.get() {
            Some(next) => pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, levels, inputs)),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => version::geqo(root, levels, inputs),
            None => pg_sys::standard_join_search(root, levels, inputs),
        }
    }
}

unsafe extern "C-unwind" fn on_search(root: *mut PlannerInfo, _: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: called with the server's own arguments.
    let Some(frame) = (unsafe { engaged(root) }) else { return enter(|| Ok(unsafe { search_joins(root, inputs) })) };
    frame.call(|| {
        let before = frame.pairs.get();
        // SAFETY: as above.
        let result = Rel::new(unsafe { search_joins(root, inputs) });
        let root = Root::new(root);
        frame.problems.borrow_mut().push(Problem { root, inputs, result, pairs: frame.pairs.get() - before });
        if !root.is_whole(result) {
            return result.0;
        }
        let search =
            JoinSearch::new(root, frame.problems.borrow_mut().extract_if(.., |problem| problem.root == root).collect());
        frame.run.relations_planned(root, result, Some(&search)).0
    })
}

unsafe extern "C-unwind" fn on_join(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: called with the server's own arguments, and the next hook as the server would have.
    unsafe {
        if let Some(frame) = engaged(root) {
            frame.pairs.set(frame.pairs.get() + 1);
            if frame.run.wants_joins() {
                let root = Root::new(root);
                let inputs = [outer, inner].map(Rel::new);
                let join = NewJoin { root, rel: Rel::new(rel), inputs, kind, clauses: (*extra).restrictlist };
                frame.call(|| frame.run.join_planned(root, &join));
            }
        }
        if let Some(next) = NEXT_JOIN.get() {
            next(root, rel, outer, inner, kind, extra);
        }
    }
}

unsafe extern "C-unwind" fn on_upper(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: called with the server's own arguments, and the next hook as the server would have.
    unsafe {
        // A stage for a single partition is of another kind.
        if let Some(frame) = engaged(root).filter(|_| (*output).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL) {
            let grouping = match stage {
                UpperRelationKind::UPPERREL_GROUP_AGG => Some(Grouping::GroupBy),
                UpperRelationKind::UPPERREL_DISTINCT => Some(Grouping::Distinct),
                _ => None,
            };
            frame.call(|| frame.run.stage_planned(Root::new(root), grouping, Rel::of(input), Rel::new(output)));
        }
        if let Some(next) = NEXT_UPPER.get() {
            next(root, stage, input, output, extra);
        }
    }
}

unsafe extern "C-unwind" fn on_statistics(
    root: *mut PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    /// The frame keeps the row.
    unsafe extern "C-unwind" fn keep(_: pg_sys::HeapTuple) {}
    // SAFETY: called as the server would have. Statistics that someone has set on purpose come before ours.
    if NEXT_STATISTICS.get().is_some_and(|next| unsafe { next(root, entry, column, data) }) {
        return true;
    }
    // SAFETY: the level is the hook's.
    let Some(frame) = (unsafe { engaged(root) }) else { return false };
    let answer = || {
        let root = Root::new(root);
        // Relations are mostly asked about in their order, so the search starts at the last.
        let last = frame.last_asked.get().clamp(1, root.data().simple_rel_array_size.max(1) as u32);
        let mut rels = (last..root.data().simple_rel_array_size as u32).chain(1..last).filter_map(|at| root.rel(at));
        let rel = rels.find(|rel| root.entry_pointer(rel.number()) == entry)?;
        frame.last_asked.set(rel.number());
        let Served { statistics, overrules_index } = frame.run.statistics(root, rel, column)?;
        // SAFETY: `data` is there to be filled in.
        unsafe {
            (*data).statsTuple = (&raw const statistics.0.tuple).cast_mut();
            (*data).freefunc = Some(keep);
            (*data).acl_ok = true;
            if overrules_index {
                (*data).isunique = false;
            }
        }
        frame.served.borrow_mut().push(statistics);
        Some(())
    };
    frame.call(answer).is_some()
}

unsafe extern "C-unwind" fn on_width(table: Oid, column: pg_sys::AttrNumber) -> i32 {
    // SAFETY: called as the server would have.
    let set = NEXT_WIDTH.get().map(|next| unsafe { next(table, column) }).filter(|&width| width > 0);
    let ours = || frame().filter(|it| it.run.is_engaged()).and_then(|it| it.call(|| it.run.width(table, column)));
    set.or_else(ours).unwrap_or(0)
}

impl Rel<'_> {
    /// Has [`Run::cost_index`] called around the costing of each path through one of its indexes.
    pub fn watch_index_costing(self) {
        let Some(frame) = frame() else { return };
        for IndexInfo(index, _) in self.indexes() {
            // SAFETY: the field is a function of that type, which some versions' headers leave unspecified.
            if let Some(own) = unsafe { &mut *(&raw mut (*index).amcostestimate).cast::<Option<Estimator>>() } {
                frame.watched.borrow_mut().push((index, std::mem::replace(own, on_index_cost)));
            }
        }
    }
}

/// Gives all watched indexes their own estimators back.
pub fn stop_watching_indexes() {
    for (index, own) in frame().into_iter().flat_map(|frame| frame.watched.take()).rev() {
        // SAFETY: as when it was replaced.
        unsafe { *(&raw mut (*index).amcostestimate).cast::<Option<Estimator>>() = Some(own) };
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
    // SAFETY: the path is being built on a watched index, and its own estimator gets the server's arguments.
    enter(|| unsafe {
        let own = |frame: &Frame| frame.watched.borrow().iter().find(|it| it.0 == (*path).indexinfo).map(|it| it.1);
        let lost = || crate::error::Error::internal("has lost an index's cost estimator");
        let (frame, own) = frame().and_then(|frame| Some((frame, own(frame)?))).ok_or_else(lost)?;
        let estimate = || {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                own(root, path, loops, startup, total, selectivity, correlation, pages)
            })
        };
        frame.run.cost_index(Root::new(root), IndexScan::new(path), &estimate);
        Ok(())
    })
}

unsafe extern "C-unwind" fn on_start(query: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: called as the server would have. A query that is started has its plan.
    unsafe {
        let start = || match NEXT_START.get() {
            Some(next) => next(query, flags),
            None => crate::unguarded::standard_ExecutorStart(query, flags),
        };
        if !plan::has_single_use_plans() && !sandbox::is_open() {
            return start();
        }
        enter(|| {
            sandbox::admit_user_code()?;
            plan::drop_single_use_plans(&*(*query).plannedstmt);
            Ok(())
        });
        start();
        execution::time_if_asked(query);
    }
}
