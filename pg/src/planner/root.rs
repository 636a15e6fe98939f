//! A query level: the server's `PlannerInfo`.

use super::Rel;
use super::fields::Fields;
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::relation::Attno;
use crate::{text, unguarded};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::marker::PhantomData;

/// One SELECT, or other statement, that is planned by itself.
#[derive(Clone, Copy, PartialEq)]
pub struct Root<'p>(pub(super) *mut pg_sys::PlannerInfo, PhantomData<&'p pg_sys::PlannerInfo>);

/// Tells the levels of one run apart, and gives no way into them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RootId(usize);

impl<'p> Root<'p> {
    pub(super) fn new(root: *mut pg_sys::PlannerInfo) -> Self {
        Root(root, PhantomData)
    }

    pub fn id(self) -> RootId {
        RootId(self.0.addr())
    }

    #[inline(always)]
    pub(super) fn data(self) -> Fields<pg_sys::PlannerInfo> {
        // SAFETY: it lasts for `'p`.
        unsafe { Fields::of(self.0) }
    }

    #[inline(always)]
    pub(super) fn query(self) -> Fields<pg_sys::Query> {
        // SAFETY: every level has its query.
        unsafe { Fields::of(self.data().parse) }
    }

    /// Itself and the levels that it is nested in.
    pub(super) fn ancestry(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |root| {
            Some(Root::new(root.data().parent_root)).filter(|parent| !parent.0.is_null())
        })
    }

    /// The level that it is nested in.
    pub fn parent(self) -> Option<Self> {
        self.ancestry().nth(1)
    }

    /// Whether it is planned without the values of the statement's parameters.
    pub fn is_generic(self) -> bool {
        // SAFETY: every level has the run's state.
        unsafe { (*self.data().glob).boundParams.is_null() }
    }

    pub fn rel(self, number: u32) -> Option<Rel<'p>> {
        if number >= self.data().simple_rel_array_size as u32 {
            return None;
        }
        // SAFETY: the array has that many elements, of which some are null.
        Rel::of(unsafe { *self.data().simple_rel_array.add(number as usize) })
    }

    /// Its FROM items and their partitions, parents before their children.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel<'p>> {
        (1..self.data().simple_rel_array_size as u32).filter_map(move |number| self.rel(number))
    }

    /// Its FROM items.
    pub fn base_rels(self) -> impl Iterator<Item = Rel<'p>> {
        self.members_of(self.data().all_baserels).filter_map(move |number| self.rel(number))
    }

    /// Whether more than one FROM item is left to plan.
    pub fn has_join(self) -> bool {
        self.base_rels().nth(1).is_some()
    }

    /// Whether a relation takes in all FROM items.
    pub(super) fn is_whole(self, rel: Rel) -> bool {
        // SAFETY: compares two valid sets.
        unsafe { unguarded::bms_is_subset(self.data().all_baserels, rel.data().relids) }
    }

    /// The numbers of the relations in a set. From 16 on it has those of outer joins too, which are left out.
    pub(super) fn members_of(self, set: pg_sys::Relids) -> impl Iterator<Item = u32> {
        // SAFETY: goes through a valid set.
        let next = move |&after: &u32| u32::try_from(unsafe { unguarded::bms_next_member(set, after as i32) }).ok();
        std::iter::successors(next(&0), next).filter(move |&number| self.rel(number).is_some())
    }

    /// The numbers of the relations that `rel` is or joins.
    pub fn numbers(self, rel: Rel) -> Vec<u32> {
        self.members_of(rel.data().relids).collect()
    }

    #[inline(always)]
    pub(super) fn entry(self, number: u32) -> Fields<pg_sys::RangeTblEntry> {
        // SAFETY: it is one of the level's entries.
        unsafe { Fields::of(self.entry_pointer(number)) }
    }

    #[inline]
    pub(super) fn entry_pointer(self, number: u32) -> *mut pg_sys::RangeTblEntry {
        assert!(number > 0 && number < self.data().simple_rel_array_size as u32, "a relation of this level");
        // SAFETY: the array has an entry for each of these numbers.
        unsafe { *self.data().simple_rte_array.add(number as usize) }
    }

    /// The names of the relations with these numbers, as a list for people to read.
    pub fn aliases(self, numbers: &[u32]) -> String {
        numbers.iter().filter_map(|&number| self.rel(number)).map(|rel| self.alias(rel)).collect::<Vec<_>>().join(", ")
    }

    /// The name that the query uses for it.
    fn alias(self, rel: Rel) -> String {
        let entry = self.entry(rel.number());
        // SAFETY: every entry has a name. A partition's is its parent's, so its own is looked up.
        unsafe {
            let is_partition = rel.is_member() && entry.rtekind == pg_sys::RTEKind::RTE_RELATION;
            let name = if is_partition { pg_sys::get_rel_name(entry.relid) } else { (*entry.eref).aliasname };
            text::from_server(name).unwrap_or_default()
        }
    }

    pub fn is_table(self, rel: Rel) -> bool {
        self.entry(rel.number()).rtekind == pg_sys::RTEKind::RTE_RELATION
    }

    pub fn is_subquery(self, rel: Rel) -> bool {
        self.entry(rel.number()).rtekind == pg_sys::RTEKind::RTE_SUBQUERY
    }

    /// The table, if it is one that is read whole, without TABLESAMPLE.
    pub fn table(self, rel: Rel) -> Option<Oid> {
        let entry = self.entry(rel.number());
        (self.is_table(rel) && entry.tablesample.is_null()).then_some(entry.relid)
    }

    /// Whether it stands for its partitions or children, or the arms of a UNION ALL.
    pub fn has_members(self, rel: Rel) -> bool {
        self.entry(rel.number()).inh
    }

    fn membership(self, number: u32) -> Option<&'p pg_sys::AppendRelInfo> {
        let array = self.data().append_rel_array;
        if array.is_null() {
            return None;
        }
        // SAFETY: the array is as long as that of the relations.
        unsafe { (*array.add(number as usize)).as_ref() }
    }

    /// The numbers of a relation, its parent, and so on up to the FROM item.
    pub(super) fn lineage(self, number: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(number), move |&number| Some(self.membership(number)?.parent_relid))
    }

    /// The FROM item that it is, or is a member of.
    pub fn base_of(self, rel: Rel<'p>) -> Rel<'p> {
        self.lineage(rel.number()).last().and_then(|number| self.rel(number)).unwrap_or(rel)
    }

    /// Its own members that have not been pruned.
    pub fn members(self, rel: Rel) -> Vec<Rel<'p>> {
        // SAFETY: this is a list of memberships.
        let all = unsafe { list::pointers::<pg_sys::AppendRelInfo>(self.data().append_rel_list).map(|it| &*it) };
        let own = all.filter(|membership| membership.parent_relid == rel.number());
        own.filter_map(|membership| self.rel(membership.child_relid)).filter(|member| !member.is_empty()).collect()
    }

    /// The relations that hold its rows: itself, or its members at any depth.
    pub fn leaves(self, rel: Rel<'p>) -> Vec<Rel<'p>> {
        if !self.has_members(rel) {
            return vec![rel];
        }
        self.members(rel).into_iter().flat_map(|member| self.leaves(member)).collect()
    }

    /// A FROM item's rows before its filter. Before 18 a parent's own figure is that after it.
    pub fn tuples(self, rel: Rel<'p>) -> f64 {
        self.leaves(rel).into_iter().map(Rel::tuples).sum()
    }

    /// For each column of `parent` by position, the same column of its member at any depth. 0 stands for a dropped column,
    /// and for one that an arm of a UNION ALL computes. `None` if the two are the same relation.
    pub fn columns_of(self, member: Rel, parent: Rel) -> Option<Vec<Attno>> {
        let steps = self.lineage(member.number()).take_while(|&number| number != parent.number());
        let translations = steps.filter_map(|number| self.membership(number)).map(|membership| {
            let own = |var: *mut pg_sys::Node| match var.is_null() {
                true => None,
                false => Expr::new(var).as_var().filter(|var| var.relation == membership.child_relid),
            };
            // SAFETY: the list holds expressions, and null for dropped columns.
            let translated = unsafe { list::pointers(membership.translated_vars) };
            translated.map(|var| own(var).map_or(0, |var| var.column.max(0))).collect::<Vec<Attno>>()
        });
        translations.reduce(|below, above| {
            above.into_iter().map(|column| usize::try_from(column - 1).map_or(0, |at| below[at])).collect()
        })
    }

    /// An expression on a FROM item, with what its member at any depth has or computes in the place of each column.
    pub fn for_member(self, expr: Expr<'p>, member: Rel) -> Expr<'p> {
        let steps: Vec<_> = self.lineage(member.number()).filter_map(|number| self.membership(number)).collect();
        let translate = |expr: Expr<'p>, step: &pg_sys::AppendRelInfo| {
            expr.map(|node| {
                let var =
                    node.as_var().filter(|var| node.tag() == NodeTag::T_Var && var.relation == step.parent_relid)?;
                // SAFETY: the list holds expressions, and null for dropped columns.
                let own = unsafe { list::pointers(step.translated_vars) }.nth(usize::try_from(var.column - 1).ok()?)?;
                Some(Expr::new(own)).filter(|own| !own.0.is_null())
            })
        };
        steps.into_iter().rev().fold(expr, translate)
    }

    /// How many of so many `rows` of its FROM clause will be fetched, if only the first are, as under LIMIT or EXISTS.
    pub fn first_rows(self, rows: f64) -> Option<f64> {
        let data = self.data();
        let query = self.query();
        let reads_all = self.aggregates() || !query.groupingSets.is_null();
        if data.limit_tuples > 0.0 {
            Some(data.limit_tuples)
        } else if data.tuple_fraction >= 1.0 && (!reads_all || !query.groupClause.is_null()) {
            Some(data.tuple_fraction)
        } else if data.tuple_fraction > 0.0 && !reads_all && !query.limitCount.is_null() {
            // The planner guesses a share for a LIMIT that it does not know.
            Some((data.tuple_fraction * rows).max(1.0))
        } else {
            None
        }
    }

    /// The sub-select whose one value the planner has made this parameter of.
    pub(super) fn init_plan(self, parameter: &pg_sys::Param) -> Option<&'p pg_sys::SubPlan> {
        if parameter.paramkind != pg_sys::ParamKind::PARAM_EXEC {
            return None;
        }
        // SAFETY: these are lists of subplans, and of the numbers of the parameters that one sets.
        unsafe {
            let plans = self.ancestry().flat_map(|root| list::pointers::<pg_sys::SubPlan>(root.data().init_plans));
            plans.map(|plan| &*plan).find(|plan| {
                plan.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK
                    && pg_sys::list_member_int(plan.setParam, parameter.paramid)
            })
        }
    }

    /// The value of a sub-select without FROM, such as `(SELECT now())`.
    pub(super) fn constant_subquery(self, parameter: &pg_sys::Param) -> Option<Expr<'p>> {
        let subplan = self.init_plan(parameter)?;
        // The plan for a `min` or `max` has the same shape.
        self.of_subplan(subplan.plan_id).is_none_or(|level| !level.aggregates()).then_some(())?;
        // SAFETY: nodes are cast by their tags. A subplan's number is its place in the run's list of plans, from 1.
        unsafe {
            let plan =
                list::pointers::<pg_sys::Node>((*self.data().glob).subplans).nth(subplan.plan_id as usize - 1)?;
            let result: &pg_sys::Result = downcast(plan, NodeTag::T_Result)?;
            let bare = result.plan.lefttree.is_null() && result.plan.qual.is_null() && result.resconstantqual.is_null();
            let target = list::pointers::<pg_sys::TargetEntry>(result.plan.targetlist).next()?;
            bare.then(|| Expr::new((*target).expr.cast()))
        }
    }
}
