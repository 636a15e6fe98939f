//! A finished plan, and what the server does with it later: compiling it, and keeping it for the next execution.

use crate::{Local, memory};
use pgrx::pg_sys;
use std::ffi::c_int;

pub struct Plan<'p>(pub(super) &'p mut pg_sys::PlannedStmt);

/// A plan that is not to be run twice claims to depend on the function with this hash. Should a real one have it, the
/// plans that use that are made again too, which does no harm.
const SINGLE_USE: u32 = 0x6c69_7665;
const FUNCTIONS: c_int = pg_sys::SysCacheIdentifier::PROCOID as c_int;

static HAS_SINGLE_USE_PLANS: Local<bool> = Local::new(false);

impl Plan<'_> {
    fn top(&mut self) -> Option<&mut pg_sys::Plan> {
        // SAFETY: it is null or the plan's own.
        unsafe { self.0.planTree.as_mut() }
    }

    /// Takes back what JIT the plan would not have got if it cost so many times less.
    pub fn limit_jit(&mut self, inflation: f64) {
        let cost = self.top().map_or(0.0, |top| top.total_cost) / inflation;
        // SAFETY: reads settings.
        let stages = unsafe {
            [
                (pg_sys::jit_above_cost, u32::MAX),
                (pg_sys::jit_optimize_above_cost, pg_sys::PGJIT_OPT3),
                (pg_sys::jit_inline_above_cost, pg_sys::PGJIT_INLINE),
            ]
        };
        for (_, flags) in stages.into_iter().filter(|&(threshold, _)| cost <= threshold) {
            self.0.jitFlags &= !flags as c_int;
        }
    }

    /// Has the plan cache prefer custom plans to this generic one, by the only thing that it compares: the cost.
    pub fn discourage_as_generic(&mut self) {
        // SAFETY: reads a setting and a constant.
        let (mode, penalty) = unsafe { (pg_sys::plan_cache_mode, pg_sys::disable_cost) };
        if mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int
            && let Some(top) = self.top()
        {
            top.total_cost += penalty;
        }
    }

    /// Has the plan cache drop it as soon as it runs.
    pub fn forbid_reuse(&mut self) {
        self.add_dependency(FUNCTIONS, SINGLE_USE);
        HAS_SINGLE_USE_PLANS.set(true);
    }

    pub(super) fn add_dependency(&mut self, cache: c_int, hash: u32) {
        let item = pg_sys::PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: hash };
        // SAFETY: appends a node to the plan's own list, in the plan's memory.
        self.0.invalItems = unsafe { pg_sys::lappend(self.0.invalItems, memory::palloc(item).cast()) };
    }
}

/// Whether [`drop_single_use_plans`] may have something to do.
#[inline]
pub(super) fn has_single_use_plans() -> bool {
    HAS_SINGLE_USE_PLANS.get()
}

/// For when a plan starts to run, by which time the cache has handed it out.
pub(super) fn drop_single_use_plans(starting: &pg_sys::PlannedStmt) {
    // SAFETY: this is a list of such items. The callbacks only mark what this backend has cached as invalid.
    unsafe {
        let mut items = crate::list::pointers::<pg_sys::PlanInvalItem>(starting.invalItems);
        if items.any(|item| (*item).cacheId == FUNCTIONS && (*item).hashValue == SINGLE_USE) {
            pg_sys::CallSyscacheCallbacks(FUNCTIONS, SINGLE_USE);
        }
    }
}
