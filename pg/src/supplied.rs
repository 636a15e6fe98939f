//! Finding out whether a table's rows are all in its own pages and those of its members.
//!
//! Another extension may keep them elsewhere, as TimescaleDB does with compressed chunks and Citus with distributed tables. No
//! catalog tells that, but the plan for reading the table does.

use super::planner::{self, hooks};
use super::query::Plan;
use super::{Lock, Oid, Relation, list, memory, text};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

impl Relation {
    /// Whether the plan for all of its rows has a step that is not the server's own, or reads a table outside its family.
    pub fn has_supplied_rows(&self) -> bool {
        if !hooks::has_others() {
            return false;
        }
        // SAFETY: the table is open and locked, and is the query's one item of FROM. The plan is never run.
        unsafe {
            let source = text::to_server(&format!("SELECT FROM {}", self.qualified_name()));
            let from = memory::palloc(pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 });
            let query = Plan::query_with(self, &[], true);
            (*query).jointree = pg_sys::makeFromExpr(list::of([from]), null_mut());
            let plan = pg_sys::pg_plan_query(query, source, hooks::LET_GO, null_mut());
            let family = self.family(Lock::Held).into_iter().collect::<rustc_hash::FxHashSet<_>>();
            let plan = planner::Plan::new(plan);
            plan.has_custom_scan() || plan.tables().any(|table| table != Oid::INVALID && !family.contains(&table))
        }
    }
}
