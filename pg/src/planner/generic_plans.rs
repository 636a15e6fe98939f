//! Having the plan cache do without a generic plan, and later think again.
//!
//! The cache compares nothing but costs, and keeps a generic plan's for the statement's life, whatever is invalidated.

use super::Plan;
use crate::Local;
use crate::server::{self, Timestamp};
use pgrx::pg_sys::{self, CachedPlanSource, dlist_node};
use std::ffi::c_int;
use std::ptr::null_mut;

/// The head of the server's list of cached statements, and since when one of those has a discouraged plan.
static DISCOURAGED: Local<Option<(*mut dlist_node, Timestamp)>> = Local::new(None);

impl Plan<'_> {
    /// Has the plan cache prefer custom plans to this generic one, until [`reconsider`].
    pub fn discourage_as_generic(&mut self) {
        // SAFETY: reads a setting and a constant. The tree is null or the plan's own.
        unsafe {
            if pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int
                && let Some(top) = (*self.0).planTree.as_mut()
            {
                top.total_cost += pg_sys::disable_cost;
                DISCOURAGED.set(DISCOURAGED.get().or_else(|| Some((list_head(), server::now()))));
            }
        }
    }
}

/// The server does not export it, but the list is a ring, and a new statement comes last.
fn list_head() -> *mut dlist_node {
    // SAFETY: the server's own steps for an empty statement.
    unsafe {
        let empty = pg_sys::CreateCachedPlan(null_mut(), c"".as_ptr(), pg_sys::CommandTag::CMDTAG_UNKNOWN);
        pg_sys::CompleteCachedPlan(empty, null_mut(), null_mut(), null_mut(), 0, None, null_mut(), 0, false);
        pg_sys::SaveCachedPlan(empty);
        let head = (*empty).node.next;
        pg_sys::DropCachedPlan(empty);
        head
    }
}

/// Has the discouraged plans made and judged again, if the first of them is so old. May be called at any time.
#[inline]
pub fn reconsider(age: Timestamp) {
    let Some((head, _)) = DISCOURAGED.get().filter(|&(_, since)| age == 0 || server::now() >= since + age) else {
        return;
    };
    DISCOURAGED.set(None);
    // SAFETY: every other node of the ring is in a statement. This only marks plans, as the server's own invalidations do.
    unsafe {
        let mut node = (*head).next;
        while node != head {
            let statement = node.byte_sub(std::mem::offset_of!(CachedPlanSource, node)).cast::<CachedPlanSource>();
            if (*statement).generic_cost >= pg_sys::disable_cost {
                (*statement).generic_cost = -1.0;
                (*statement).gplan.as_mut().into_iter().for_each(|plan| plan.is_valid = false);
            }
            node = (*node).next;
        }
    }
}
