//! Standing in front of `amcostestimate`, which `cost_index` calls for each path through an index.
//!
//! It is null for a partitioned index. A hypothetical index has one, but cannot be opened.

use super::rel::IndexInfo;
use super::{IndexScan, Rel};
use crate::Local;
use crate::entry::enter;
use crate::error::Error;
use pgrx::pg_sys::{self, IndexOptInfo, IndexPath, PlannerInfo};

type Estimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut IndexPath,
    f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
    *mut f64,
);

/// It is to call its second argument once, which is the index's own estimator.
pub type Around<'a, 'p> = &'a dyn Fn(IndexScan<'p>, &dyn Fn());

struct Watched<'a, 'p> {
    around: Around<'a, 'p>,
    /// With their own estimators, which they get back when this is dropped.
    indexes: Vec<(*mut IndexOptInfo, Estimator)>,
}

/// The innermost, or null. The lifetimes are stand-ins.
static WATCHED: Local<*const Watched<'static, 'static>> = Local::new(std::ptr::null());

/// # Safety
/// The index is valid.
unsafe fn estimator(index: *mut IndexOptInfo) -> *mut Option<Estimator> {
    // SAFETY: the field is a function of that type, which some versions' headers leave unspecified.
    unsafe { (&raw mut (*index).amcostestimate).cast() }
}

impl Drop for Watched<'_, '_> {
    fn drop(&mut self) {
        for &(index, own) in &self.indexes {
            // SAFETY: it lasts as long as its relation.
            unsafe { *estimator(index) = Some(own) };
        }
    }
}

impl<'p> Rel<'p> {
    /// Runs `body` with `around` called for the costing of each path through one of its indexes.
    pub(super) fn costing_indexes(self, around: Around<'_, 'p>, body: impl FnOnce()) {
        // SAFETY: these are its indexes.
        let replace =
            |IndexInfo(index, _)| unsafe { Some((index, std::mem::replace((*estimator(index)).as_mut()?, on_cost))) };
        let watched = Watched { around, indexes: self.indexes().filter_map(replace).collect() };
        WATCHED.during(std::ptr::from_ref(&watched).cast(), body);
    }
}

unsafe extern "C-unwind" fn on_cost(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the path is being built on a watched index, and its own estimator gets the server's arguments.
    enter(|| unsafe {
        let own = |watched: &Watched| watched.indexes.iter().find(|it| it.0 == (*path).indexinfo).map(|it| it.1);
        let watched = WATCHED.get().as_ref().and_then(|watched| Some((watched, own(watched)?)));
        let (watched, own) = watched.ok_or_else(|| Error::internal("has lost an index's cost estimator"))?;
        let estimate = || {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                own(root, path, loops, startup, total, selectivity, correlation, pages)
            })
        };
        (watched.around)(IndexScan::new(path), &estimate);
        Ok(())
    })
}
