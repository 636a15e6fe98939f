//! `get_relation_stats_hook`, by which the server's estimators are given other column statistics.
//!
//! `examine_simple_variable`, `btcostestimate` and `brincostestimate` call it. The level may be a finished subquery's, or one
//! that CLUSTER has made up, with no join tree. BRIN passes its result uninitialized, so nothing is read from that.

use super::statistics::Statistics;
use super::{Rel, Root};
use crate::Local;
use crate::entry::enter;
use crate::relation::Attno;
use pgrx::pg_sys::{self, PlannerInfo};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

#[derive(Clone)]
pub struct Served {
    pub statistics: Rc<Statistics>,
    /// Whether its n_distinct is to count even if the column has a unique index.
    pub overrules_index: bool,
}

pub type Source<'a, 'p> = &'a dyn Fn(Root<'p>, Rel<'p>, Attno) -> Option<Served>;

struct Serving<'a, 'p> {
    source: Source<'a, 'p>,
    memory: pg_sys::MemoryContext,
    /// The statistics that the server may point into.
    served: RefCell<Vec<Rc<Statistics>>>,
    /// The relation whose statistics were last asked for.
    last_asked: Cell<u32>,
}

/// The innermost, or null. The lifetimes are stand-ins.
static SERVING: Local<*const Serving<'static, 'static>> = Local::new(std::ptr::null());
static NEXT: Local<pg_sys::get_relation_stats_hook_type> = Local::new(None);

pub(super) fn install() {
    // SAFETY: hooks are set once, by the only thread.
    NEXT.set(unsafe { (&raw mut pg_sys::get_relation_stats_hook).replace(Some(on_statistics)) });
}

/// Runs `body` with `source` asked first for the statistics of any column of the statement that is being planned.
pub fn serving<R>(source: Source, body: impl FnOnce() -> R) -> R {
    // SAFETY: reads the backend's own state.
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    let serving = Serving { source, memory, served: RefCell::default(), last_asked: Cell::new(0) };
    SERVING.during(std::ptr::from_ref(&serving).cast(), body)
}

#[inline]
pub(super) fn is_serving() -> bool {
    !SERVING.get().is_null()
}

/// For planning another statement.
#[inline]
pub(super) fn without<R>(body: impl FnOnce() -> R) -> R {
    SERVING.during(std::ptr::null(), body)
}

unsafe extern "C-unwind" fn on_statistics(
    root: *mut PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    /// [`Serving`] keeps the row.
    unsafe extern "C-unwind" fn keep(_: pg_sys::HeapTuple) {}
    // SAFETY: called as the server would have. Statistics that someone has set on purpose come before ours.
    if NEXT.get().is_some_and(|next| unsafe { next(root, entry, column, data) }) {
        return true;
    }
    // SAFETY: it is set only while its call of `serving` lasts. The level is null or the hook's.
    let serving = unsafe {
        let is_own = |it: &&Serving| {
            root.as_ref().is_some_and(|root| root.planner_cxt == it.memory && !(*root.parse).jointree.is_null())
        };
        let Some(serving) = SERVING.get().as_ref().filter(is_own) else { return false };
        serving
    };
    let answer = || {
        let root = Root::new(root);
        // Relations are mostly asked about in their order, so the search starts at the last.
        let last = serving.last_asked.get().clamp(1, root.data().simple_rel_array_size.max(1) as u32);
        let mut rels = (last..root.data().simple_rel_array_size as u32).chain(1..last).filter_map(|at| root.rel(at));
        let rel = rels.find(|rel| root.entry_pointer(rel.number()) == entry)?;
        serving.last_asked.set(rel.number());
        let Served { statistics, overrules_index } = (serving.source)(root, rel, column)?;
        // SAFETY: `data` is there to be filled in.
        unsafe {
            (*data).statsTuple = (&raw const statistics.0.tuple).cast_mut();
            (*data).freefunc = Some(keep);
            (*data).acl_ok = true;
            if overrules_index {
                (*data).isunique = false;
            }
        }
        serving.served.borrow_mut().push(statistics);
        Some(())
    };
    // SAFETY: GEQO may have another context, which is put back here, or after an error by whoever catches it.
    enter(|| unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(serving.memory);
        let is_served = answer().is_some();
        pg_sys::MemoryContextSwitchTo(outer);
        Ok(is_served)
    })
}
