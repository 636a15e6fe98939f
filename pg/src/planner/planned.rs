//! A finished plan, with the query levels and paths that it was made from.
//!
//! The planner's later steps damage those in two ways, which are undone here. `set_plan_references` renumbers each level's
//! list of partitions and drops their columns. And a stage above the joins may free a path that a level's whole FROM clause
//! still lists. The paths that the plan was made from are never freed.

use super::fields::set;
use super::{Path, Plan, Rel, Root};
use crate::{list, memory};
use pgrx::pg_sys;
use std::ptr::null_mut;

pub struct Planned<'p> {
    pub plan: Plan<'p>,
    /// Each comes after the levels that it reads. One that has neither a FROM clause nor a set operation is left out.
    pub levels: Vec<Level<'p>>,
    /// Whether pg_hint_plan had hints for it.
    pub is_hinted: bool,
}

pub struct Level<'p> {
    pub root: Root<'p>,
    /// Its whole FROM clause, unless that is proved empty. It has no paths any more.
    whole: Option<Rel<'p>>,
    /// The pairs of relations that its search for a join order made paths for.
    pub pairs: usize,
    memberships: Vec<pg_sys::AppendRelInfo>,
}

impl<'p> Level<'p> {
    pub(super) fn new(root: Root<'p>) -> Self {
        // SAFETY: this is a list of memberships.
        let memberships = unsafe { list::pointers(root.data().append_rel_list).map(|it| *it) }.collect();
        Level { root, whole: None, pairs: 0, memberships }
    }

    pub(super) fn finish(&mut self, whole: Rel<'p>, pairs: usize) {
        self.whole = Some(whole).filter(|whole| !whole.is_empty());
        self.pairs = pairs;
    }

    fn mend(&mut self) {
        if let Some(whole) = self.whole {
            set!(whole, pathlist = null_mut(), partial_pathlist = null_mut());
        }
        let array = self.root.data().append_rel_array;
        let restore = |membership: pg_sys::AppendRelInfo| {
            let copy = memory::palloc(membership);
            // SAFETY: a level with members has an element for each of its relations.
            unsafe { *array.add(membership.child_relid as usize) = copy };
            copy
        };
        if !array.is_null() {
            set!(self.root, append_rel_list = list::of(self.memberships.drain(..).map(restore)));
        }
    }
}

impl<'p> Planned<'p> {
    pub(super) fn new(plan: Plan<'p>, mut levels: Vec<Level<'p>>, is_hinted: bool) -> Self {
        levels.iter_mut().for_each(Level::mend);
        Planned { plan, levels, is_hinted }
    }

    /// The outermost level, and the path that became the plan.
    pub fn top(&self) -> Option<(Root<'p>, Path<'p>)> {
        let root = self.levels.last()?.root.ancestry().last()?;
        // SAFETY: the plan has its tree.
        Some((root, root.path_of(unsafe { (*self.plan.0).planTree })?))
    }

    /// The same for each CTE and sub-select, by its number less 1. One that the plan does not use is `None`, and so is one
    /// that is part of a `min` or `max`.
    pub fn sub_plans(&self) -> impl Iterator<Item = Option<(Root<'p>, Path<'p>)>> {
        // SAFETY: every level has the run's state, which has a level for each of the plan's sub-plans.
        unsafe {
            let roots = self.levels.last().map_or(null_mut(), |level| (*level.root.data().glob).subroots);
            let both = list::pointers(roots).map(Root::new).zip(list::pointers((*self.plan.0).subplans));
            both.map(|(root, plan)| Some((root, root.path_of(plan)?)))
        }
    }

    /// Whether a cached plan must be made again for another role.
    pub fn depends_on_role(&self) -> bool {
        // SAFETY: every level has the run's state.
        self.levels.last().is_some_and(|level| unsafe { (*level.root.data().glob).dependsOnRole })
    }
}

impl<'p> Root<'p> {
    /// The final path that a plan was made from. The plan has its costs, or has a step on top that adds little to them.
    fn path_of(self, plan: *mut pg_sys::Plan) -> Option<Path<'p>> {
        // SAFETY: it is null or a plan.
        let plan = unsafe { plan.as_ref() }.filter(|_| !self.0.is_null())?;
        let distance =
            |path: &Path| (path.cost() - plan.total_cost).abs() + (path.startup_cost() - plan.startup_cost).abs();
        self.final_rel()?.paths().min_by(|left, right| distance(left).total_cmp(&distance(right)))
    }
}
