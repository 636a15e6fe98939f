//! The hooks of one pass of the planner. Each calls the next extension's, and raises that one's errors untouched.
//!
//! A first pass only notes the query levels. A second one also calls a [`Corrector`]. Who calls the hooks in 15 to 18:
//!
//! | hook | callers | beware |
//! |---|---|---|
//! | `planner_hook` | `planner` | Folding a function can plan another query inside this one. |
//! | `set_rel_pathlist_hook` | `set_rel_pathlist` | Also for partitions, for empty relations, and in the levels that `min` and `max` get. |
//! | `join_search_hook` | `make_rel_from_joinlist` | Several times a level, or never. |
//! | `set_join_pathlist_hook` | `add_paths_to_joinrel` | Under GEQO in memory that is freed after each tour. 15 and 16 skip it for some joins. |
//! | `create_upper_paths_hook` | `grouping_planner` and its steps, set operations | A set operation has no input. Also for single partitions. Unless the stage is a grouping, it may have freed some of its input's paths. |

use super::planned::Level;
use super::statistics_hook::{self, Served};
use super::{Grouping, NewJoin, Plan, Planned, Rel, Root, Statement, hints, sandbox, switches};
use crate::Local;
use crate::entry::enter;
use crate::relation::Attno;
use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo, UpperRelationKind};
use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_void};
use std::marker::PhantomData;

/// Whoever plans statements in the server's place. What it allocates from the server lasts for `'p` too.
pub trait Planner {
    /// `None` unless the server is to plan it by itself. Most statements pay for no more than this.
    fn lets_go(statement: &Statement) -> Option<LetGo>;
    fn plan<'p>(statement: Statement<'p>) -> Plan<'p>;
}

#[derive(Clone, Copy, Default)]
pub struct LetGo {
    /// The table whose sample the plan is to [rest on](Plan::rest_on).
    pub resting_on: Option<pg_sys::Oid>,
}

/// Whoever puts other estimates in the place of the planner's.
pub trait Corrector<'p> {
    /// The level's FROM items have their paths, and none is joined yet. `turn` is its place in [`Planned::levels`], which
    /// depends on the query alone.
    fn items_planned(&self, turn: usize, root: Root<'p>);
    fn join_planned(&self, root: Root<'p>, join: &NewJoin);
    fn grouping_planned(&self, root: Root<'p>, grouping: Grouping, input: Rel<'p>, output: Rel<'p>);
    fn set_operation_planned(&self, turn: usize, output: Rel<'p>);
    fn statistics(&self, root: Root<'p>, rel: Rel<'p>, column: Attno) -> Option<Served>;
}

/// One call of the server's planner.
struct Pass<'p> {
    corrector: Option<&'p dyn Corrector<'p>>,
    memory: pg_sys::MemoryContext,
    levels: RefCell<Vec<Level<'p>>>,
    /// The pairs of relations that have got paths since the last level began.
    pairs: Cell<usize>,
    hints: hints::Watch,
}

/// The innermost pass, or null. The lifetime is a stand-in: planners work for any, and so cannot keep a handle.
static PASS: Local<*const Pass<'static>> = Local::new(std::ptr::null());

static NEXT_PLANNER: Local<pg_sys::planner_hook_type> = Local::new(None);
static NEXT_SCAN: Local<pg_sys::set_rel_pathlist_hook_type> = Local::new(None);
static NEXT_SEARCH: Local<pg_sys::join_search_hook_type> = Local::new(None);
static NEXT_JOIN: Local<pg_sys::set_join_pathlist_hook_type> = Local::new(None);
static NEXT_UPPER: Local<pg_sys::create_upper_paths_hook_type> = Local::new(None);

/// Our own two, once they are installed.
static OWN: Local<[usize; 2]> = Local::new([0; 2]);

/// An option for the planner that the server does not use. It has a query of ours planned without samples.
pub(crate) const LET_GO: c_int = 1 << 30;

/// The addresses of the outermost hooks that can give a table other scans, or 0.
fn outermost() -> [usize; 2] {
    // SAFETY: reads globals.
    unsafe {
        [pg_sys::planner_hook.map_or(0, |it| it as usize), pg_sys::set_rel_pathlist_hook.map_or(0, |it| it as usize)]
    }
}

/// Whether another extension has one of those.
pub(crate) fn has_others() -> bool {
    outermost() != OWN.get() || NEXT_PLANNER.get().is_some() || NEXT_SCAN.get().is_some()
}

pub fn install<P: Planner>() {
    // SAFETY: hooks are set once, by the only thread.
    unsafe {
        NEXT_PLANNER.set((&raw mut pg_sys::planner_hook).replace(Some(on_plan::<P>)));
        NEXT_SCAN.set((&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_scan)));
        NEXT_SEARCH.set((&raw mut pg_sys::join_search_hook).replace(Some(on_search)));
        NEXT_JOIN.set((&raw mut pg_sys::set_join_pathlist_hook).replace(Some(on_join)));
        NEXT_UPPER.set((&raw mut pg_sys::create_upper_paths_hook).replace(Some(on_upper)));
    }
    OWN.set(outermost());
    statistics_hook::install();
}

unsafe extern "C-unwind" fn on_plan<P: Planner>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    let statement = Statement { query, source, options, parameters, memory: PhantomData };
    let is_nested = !PASS.get().is_null() || statistics_hook::is_serving() || sandbox::is_open();
    let lets_go = enter(|| Ok(if options & LET_GO == 0 { P::lets_go(&statement) } else { Some(LetGo::default()) }));
    let plan = if lets_go.is_some() && !is_nested {
        // SAFETY: called as the server would have, and there is nothing to drop.
        unsafe { next_planner()(query, source, options, parameters) }
    } else {
        enter_planner::<P>(statement, lets_go.is_some())
    };
    if let Some(LetGo { resting_on: Some(table) }) = lets_go {
        enter(|| {
            Plan::new(plan).rest_on(table);
            Ok(())
        });
    }
    plan
}

#[inline(never)]
fn enter_planner<P: Planner>(statement: Statement, lets_go: bool) -> *mut pg_sys::PlannedStmt {
    enter(|| {
        sandbox::admit_user_code()?;
        let plan = || if lets_go { statement.plan_alone().0 } else { P::plan(statement).0 };
        Ok(PASS.during(std::ptr::null(), || statistics_hook::without(|| switches::with_own(plan))))
    })
}

#[inline]
fn next_planner() -> unsafe extern "C-unwind" fn(
    *mut pg_sys::Query,
    *const c_char,
    c_int,
    pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    NEXT_PLANNER.get().unwrap_or(crate::unguarded::standard_planner)
}

impl<'p> Statement<'p> {
    /// Plans it as if this extension were not there.
    #[inline]
    pub fn plan_alone(self) -> Plan<'p> {
        let Statement { query, source, options, parameters, .. } = self;
        let next = next_planner();
        // SAFETY: the planner is called as the server would have, and returns a plan. The closure has nothing to drop.
        Plan::new(unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| next(query, source, options, parameters)) })
    }

    /// The same, and keeps what the planner knew.
    pub fn plan(self) -> Planned<'p> {
        self.pass(None)
    }

    /// Plans a copy of it with other estimates.
    pub fn plan_with(&self, corrector: &dyn Corrector<'p>) -> Planned<'p> {
        let copy = self.copy();
        // SAFETY: the copy is ours. Without an identifier, pg_stat_statements does not count this as another plan.
        let id = unsafe { std::mem::take(&mut (*copy.query).queryId) };
        let statistics = |root, rel, column| corrector.statistics(root, rel, column);
        let planned = statistics_hook::serving(&statistics, || copy.pass(Some(corrector)));
        // SAFETY: the plan is ours too.
        unsafe { (*planned.plan.0).queryId = id };
        planned
    }

    fn pass(self, corrector: Option<&dyn Corrector<'p>>) -> Planned<'p> {
        // SAFETY: reads the backend's own state. A hook that was set before or after ours may be one that follows hints.
        let (memory, hints) = unsafe {
            let is_outermost =
                pg_sys::join_search_hook.is_some_and(|hook| hook as usize == on_search as *const () as usize);
            (pg_sys::CurrentMemoryContext, hints::Watch::begin(self.source, NEXT_SEARCH.get().is_some(), !is_outermost))
        };
        // SAFETY: only lengthens the borrow, which is not used once this call has returned.
        let corrector =
            unsafe { std::mem::transmute::<Option<&dyn Corrector<'p>>, Option<&'p dyn Corrector<'p>>>(corrector) };
        let pass = Pass { corrector, memory, levels: RefCell::default(), pairs: Cell::new(0), hints };
        let plan = PASS.during(std::ptr::from_ref(&pass).cast(), || self.plan_alone());
        Planned::new(plan, pass.levels.take(), pass.hints.has_seen_any())
    }
}

/// The pass that a level belongs to.
///
/// # Safety
/// `root` is what a hook was called with.
#[inline]
unsafe fn pass_of(root: *mut PlannerInfo) -> Option<&'static Pass<'static>> {
    // SAFETY: it is set only while its call lasts, and every hook returns before that does.
    unsafe { PASS.get().as_ref().filter(|pass| (*root).planner_cxt == pass.memory) }
}

impl<'p> Pass<'p> {
    /// Runs the corrector's code in the memory of the whole pass.
    fn correct(&self, body: impl FnOnce(&dyn Corrector<'p>)) {
        let Some(corrector) = self.corrector else { return };
        // SAFETY: the context is switched back here, or after an error by whoever catches it.
        enter(|| unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.memory);
            body(corrector);
            pg_sys::MemoryContextSwitchTo(outer);
            Ok(())
        })
    }

    /// Returns its turn.
    fn add_level(&self, root: Root<'p>) -> usize {
        enter(|| {
            self.hints.look();
            self.pairs.set(0);
            let mut levels = self.levels.borrow_mut();
            levels.push(Level::new(root));
            Ok(levels.len() - 1)
        })
    }

    /// No other level is planned between a level's FROM items and the last of its joins.
    fn items_planned(&self, root: Root<'p>) {
        if self.levels.borrow().last().is_none_or(|last| last.root != root) {
            let turn = self.add_level(root);
            self.correct(|corrector| corrector.items_planned(turn, root));
        }
    }

    /// The level's whole FROM clause has its paths.
    fn joins_planned(&self, whole: Rel<'p>) {
        enter(|| Ok(self.levels.borrow_mut().last_mut().map(|level| level.finish(whole, self.pairs.get()))));
    }
}

unsafe extern "C-unwind" fn on_scan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: called as the server would have.
    let pass = unsafe {
        if let Some(next) = NEXT_SCAN.get() {
            next(root, rel, number, entry);
        }
        pass_of(root)
    };
    let (root, rel) = (Root::new(root), Rel::new(rel));
    if let Some(pass) = pass.filter(|_| rel.is_base() && root.is_whole(rel)) {
        pass.items_planned(root);
        pass.joins_planned(rel);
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

unsafe extern "C-unwind" fn on_search(root: *mut PlannerInfo, levels: c_int, inputs: *mut List) -> *mut RelOptInfo {
    // SAFETY: called with the server's own arguments, and the search is chosen as in `make_rel_from_joinlist`.
    unsafe {
        let pass = pass_of(root);
        pass.inspect(|pass| pass.items_planned(Root::new(root)));
        let result = match NEXT_SEARCH.get() {
            Some(next) => next(root, levels, inputs),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => {
                crate::unguarded::geqo(root, levels, inputs)
            }
            None => crate::unguarded::standard_join_search(root, levels, inputs),
        };
        if let Some(pass) = pass.filter(|_| Root::new(root).is_whole(Rel::new(result))) {
            pass.joins_planned(Rel::new(result));
        }
        result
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
    // SAFETY: called with the server's own arguments, and the next hook as the server would have.
    unsafe {
        if let Some(pass) = pass_of(root) {
            pass.pairs.set(pass.pairs.get() + 1);
            pass.correct(|corrector| {
                let (root, inputs) = (Root::new(root), [outer, inner].map(Rel::new));
                corrector.join_planned(
                    root,
                    &NewJoin { root, rel: Rel::new(rel), inputs, kind, clauses: (*extra).restrictlist },
                );
            });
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
        if let Some(pass) = pass_of(root).filter(|_| Rel::new(output).is_upper()) {
            let (root, output) = (Root::new(root), Rel::new(output));
            if let Some((grouping, input)) = Grouping::of_stage(stage).zip(Rel::of(input)) {
                pass.correct(|corrector| corrector.grouping_planned(root, grouping, input, output));
            } else if stage == UpperRelationKind::UPPERREL_FINAL && root.is_set_operation() {
                let turn = pass.add_level(root);
                pass.correct(|corrector| corrector.set_operation_planned(turn, output));
            }
        }
        if let Some(next) = NEXT_UPPER.get() {
            next(root, stage, input, output, extra);
        }
    }
}
