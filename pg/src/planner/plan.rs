//! A finished plan, and what the server does with it later: showing it, compiling it, and keeping it for the next run.

use super::Path;
use crate::{Local, Oid, list, memory, server};
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::c_int;
use std::marker::PhantomData;

pub struct Plan<'p>(pub(super) *mut pg_sys::PlannedStmt, PhantomData<&'p mut pg_sys::PlannedStmt>);

/// The costs and rows that a path has handed on to its node, by which the two can be matched.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Imprint([u64; 3]);

#[derive(Clone, Copy)]
pub struct NodeId(pub(super) c_int);

#[derive(Clone, Copy)]
pub struct PlanNode {
    pub id: NodeId,
    pub imprint: Imprint,
    /// Whether it only works out a projection, or tests a clause that needs no row.
    pub is_result: bool,
}

impl Path<'_> {
    pub fn imprint(self) -> Imprint {
        Imprint([self.startup_cost(), self.cost(), self.data().rows].map(f64::to_bits))
    }
}

/// A plan that may have to be dropped from the cache claims to depend on the function with one of these hashes. Should a real
/// function have it, the plans that use that are made again too, which does no harm.
const SINGLE_USE: u32 = 0x6c69_7665;
const TIMED: u32 = 0x6c69_7666;
const SAMPLED: u32 = 0x5a6d_706c;
const FUNCTIONS: c_int = pg_sys::SysCacheIdentifier::PROCOID as c_int;

static HAS_SINGLE_USE_PLANS: Local<bool> = Local::new(false);

impl Plan<'_> {
    pub(crate) fn new(plan: *mut pg_sys::PlannedStmt) -> Self {
        Plan(plan, PhantomData)
    }

    fn data(&mut self) -> &mut pg_sys::PlannedStmt {
        // SAFETY: this is the only handle to it.
        unsafe { &mut *self.0 }
    }

    /// The sub-plans' come first, and each after its inputs.
    pub fn nodes(&self) -> Vec<PlanNode> {
        let describe = |node: *mut pg_sys::Plan| {
            // SAFETY: it is one of the plan's nodes.
            let node = unsafe { &*node };
            let is_result = node.type_ == NodeTag::T_Result;
            PlanNode { id: NodeId(node.plan_node_id), imprint: imprint(node), is_result }
        };
        self.node_pointers().into_iter().map(describe).collect()
    }

    pub(crate) fn has_custom_scan(&self) -> bool {
        // SAFETY: each is one of the plan's nodes.
        self.node_pointers().into_iter().any(|node| unsafe { (*node).type_ } == NodeTag::T_CustomScan)
    }

    fn node_pointers(&self) -> Vec<*mut pg_sys::Plan> {
        // SAFETY: these are null or plans. A node is cast by its tag, and has lists of plans.
        unsafe {
            let mut pending: Vec<_> = list::pointers((*self.0).subplans).chain([(*self.0).planTree]).collect();
            let mut nodes = Vec::new();
            while let Some(node) = pending.pop() {
                let Some(&mut pg_sys::Plan { type_, lefttree, righttree, .. }) = node.as_mut() else { continue };
                pending.extend([lefttree, righttree]);
                match type_ {
                    NodeTag::T_Append => pending.extend(list::pointers((*node.cast::<pg_sys::Append>()).appendplans)),
                    NodeTag::T_MergeAppend => {
                        pending.extend(list::pointers((*node.cast::<pg_sys::MergeAppend>()).mergeplans))
                    }
                    NodeTag::T_CustomScan => {
                        pending.extend(list::pointers((*node.cast::<pg_sys::CustomScan>()).custom_plans))
                    }
                    NodeTag::T_SubqueryScan => pending.push((*node.cast::<pg_sys::SubqueryScan>()).subplan),
                    _ => {}
                }
                nodes.push(node);
            }
            nodes.reverse();
            nodes
        }
    }

    /// Multiplies the rows of its nodes by what `factor` gives for their paths, in the order of [`Plan::nodes`]. The costs stay.
    /// A node that has no path, such as a Hash, follows its input.
    pub fn scale_rows(&mut self, factor: &mut dyn FnMut(Imprint) -> Option<f64>) {
        let mut last = None;
        for node in self.node_pointers() {
            // SAFETY: it is one of the plan's nodes, and a bitmap scan has an input.
            unsafe {
                let pg_sys::Plan { type_, lefttree, plan_rows, .. } = *node;
                let inherited = last.filter(|&(input, rows, _)| input == lefttree && rows == plan_rows).map(|it| it.2);
                let Some(factor) = factor(imprint(&*node)).or(inherited) else { continue };
                (*node).plan_rows = (plan_rows * factor).round().clamp(plan_rows.min(1.0), 1e100);
                if type_ == NodeTag::T_BitmapHeapScan {
                    (*lefttree).plan_rows = (*lefttree).plan_rows.max((*node).plan_rows);
                }
                last = Some((node, plan_rows, factor));
            }
        }
    }

    /// The relations that it names, with their partitions.
    pub fn tables(&self) -> impl Iterator<Item = Oid> {
        // SAFETY: a range table is a list of entries.
        unsafe { list::pointers::<pg_sys::RangeTblEntry>((*self.0).rtable).map(|entry| (*entry).relid) }
    }

    /// Takes back what JIT the other plan has not got. Returns whether that one has any that this has not.
    pub fn limit_jit(&mut self, other: &Plan) -> bool {
        // SAFETY: it is a plan.
        let allowed = unsafe { (*other.0).jitFlags };
        self.data().jitFlags &= allowed;
        self.data().jitFlags != allowed
    }

    /// Gives it the other plan's cost if it has a step that was switched off, as the plan cache compares costs.
    pub fn hide_disable_cost(&mut self, other: &Plan) {
        // SAFETY: both have their trees, and the constant is only read.
        unsafe {
            let (top, other) = (&mut *self.data().planTree, &*(*other.0).planTree);
            if top.total_cost >= pg_sys::disable_cost {
                (top.startup_cost, top.total_cost) = (other.startup_cost, other.total_cost);
            }
        }
    }

    /// Has the plan cache make it again for another role.
    pub fn depend_on_role(&mut self) {
        self.data().dependsOnRole = true;
    }

    /// Has the plan cache drop it as soon as it runs.
    pub fn forbid_reuse(&mut self) {
        self.add_dependency(FUNCTIONS, SINGLE_USE);
        HAS_SINGLE_USE_PLANS.set(true);
    }

    /// Has it dropped by [`drop_plans_resting_on`].
    pub fn rest_on(&mut self, table: Oid) {
        self.add_dependency(FUNCTIONS, SAMPLED ^ u32::from(table));
    }

    /// Has it dropped by [`drop_timed_plans`].
    pub(super) fn count_as_timed(&mut self, statement: u32) {
        self.add_dependency(FUNCTIONS, TIMED ^ statement);
    }

    /// A plan has no field for extensions, and is copied into caches. So what is to travel with it goes into its list of
    /// dependencies, as items of caches that do not exist, which nothing ever invalidates.
    pub(super) fn add_dependency(&mut self, cache: c_int, hash: u32) {
        let item = pg_sys::PlanInvalItem { type_: NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: hash };
        // SAFETY: appends a node to the plan's own list, in the plan's memory.
        self.data().invalItems = unsafe { pg_sys::lappend(self.data().invalItems, memory::palloc(item).cast()) };
    }
}

/// The hashes of a plan's dependencies on one cache.
pub(super) fn dependencies(plan: &pg_sys::PlannedStmt, cache: c_int) -> impl Iterator<Item = u32> {
    // SAFETY: this is a list of such items, which last as long as the plan.
    let items = unsafe { list::pointers::<pg_sys::PlanInvalItem>(plan.invalItems).map(|item| *item) };
    items.filter(move |item| item.cacheId == cache).map(|item| item.hashValue)
}

fn imprint(node: &pg_sys::Plan) -> Imprint {
    Imprint([node.startup_cost, node.total_cost, node.plan_rows].map(f64::to_bits))
}

/// Whether [`drop_single_use_plans`] may have something to do.
#[inline]
pub(super) fn has_single_use_plans() -> bool {
    HAS_SINGLE_USE_PLANS.get()
}

/// For when a plan starts to run, by which time the cache has handed it out.
pub(super) fn drop_single_use_plans(starting: &pg_sys::PlannedStmt) {
    if dependencies(starting, FUNCTIONS).any(|hash| hash == SINGLE_USE) {
        drop_plans(SINGLE_USE);
    }
}

/// Has this backend make the cached plans of a statement again whose runs are [timed](Plan::time_runs).
pub fn drop_timed_plans(statement: u32) {
    drop_plans(TIMED ^ statement);
}

/// Has all backends make the cached plans again that [rest on](Plan::rest_on) a table's sample. Unlike an invalidation of the
/// table, this leaves its other plans and all that is cached of it alone.
pub fn drop_plans_resting_on(table: Oid) {
    let cc = pg_sys::SharedInvalCatcacheMsg {
        id: FUNCTIONS as i8,
        dbId: server::database(),
        hashValue: SAMPLED ^ u32::from(table),
    };
    // SAFETY: the message is complete, and is copied. One that no change of a catalog is behind does no harm.
    unsafe { pg_sys::SendSharedInvalidMessages(&pg_sys::SharedInvalidationMessage { cc }, 1) }
}

fn drop_plans(hash: u32) {
    // SAFETY: the callbacks only mark what this backend has cached as invalid.
    unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, hash) };
}
