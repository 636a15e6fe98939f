//! A query level and its relations.

use super::Clause;
use crate::pg::expr::Expr;
use crate::pg::list::{self, downcast};
use crate::pg::relation::Attno;
use crate::pg::{text, version};
use pgrx::pg_sys::{self, NodeTag, Oid, RelOptKind, UpperRelationKind};
use std::ptr::null_mut;

/// One SELECT, or other statement, that is planned by itself.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(pub(super) *mut pg_sys::PlannerInfo);

/// A table or other FROM item, a partition, or a join of those.
#[derive(Clone, Copy, PartialEq)]
pub struct Rel(pub(super) *mut pg_sys::RelOptInfo);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Grouping {
    GroupBy,
    Distinct,
}

impl Root {
    pub(super) fn data<'a>(self) -> &'a mut pg_sys::PlannerInfo {
        // SAFETY: it lasts for the planner's run, and no caller keeps the reference over a call into the server.
        unsafe { &mut *self.0 }
    }

    pub(super) fn query<'a>(self) -> &'a pg_sys::Query {
        // SAFETY: every level has its query.
        unsafe { &*self.data().parse }
    }

    /// Itself and the levels that it is nested in.
    pub(super) fn ancestry(self) -> impl Iterator<Item = Root> {
        std::iter::successors(Some(self), |root| {
            Some(Root(root.data().parent_root)).filter(|parent| !parent.0.is_null())
        })
    }

    pub fn rel(self, number: u32) -> Option<Rel> {
        // SAFETY: the array has that many elements, of which some are null.
        let rel = (number < self.data().simple_rel_array_size as u32)
            .then(|| unsafe { *self.data().simple_rel_array.add(number as usize) });
        rel.filter(|rel| !rel.is_null()).map(Rel)
    }

    /// Its FROM items and their partitions, parents before their children.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel> {
        (1..self.data().simple_rel_array_size as u32).filter_map(move |number| self.rel(number))
    }

    /// The numbers of the relations in `rel`. From 16 on its set has its outer joins' too, which are left out.
    pub fn numbers(self, rel: Rel) -> Vec<u32> {
        // SAFETY: goes through a valid set.
        let next =
            |&after: &u32| u32::try_from(unsafe { pg_sys::bms_next_member(rel.data().relids, after as i32) }).ok();
        std::iter::successors(next(&0), next).filter(|&number| self.rel(number).is_some()).collect()
    }

    pub(super) fn entry<'a>(self, number: u32) -> &'a pg_sys::RangeTblEntry {
        assert!(number > 0 && number < self.data().simple_rel_array_size as u32, "a relation of this level");
        // SAFETY: the array has an entry for each of these numbers.
        unsafe { &**self.data().simple_rte_array.add(number as usize) }
    }

    /// The name that the query uses for it.
    pub fn alias(self, rel: Rel) -> String {
        let entry = self.entry(rel.number());
        // SAFETY: every entry has a name. A partition's is its parent's, so its own is looked up.
        unsafe {
            let own = (rel.is_member() && entry.relid != Oid::INVALID)
                .then(|| pg_sys::get_rel_name(entry.relid).cast_const());
            text::from_server(own.unwrap_or((*entry.eref).aliasname)).unwrap_or_default()
        }
    }

    /// The table, if it is one that is read whole, without TABLESAMPLE.
    pub fn table(self, rel: Rel) -> Option<Oid> {
        let entry = self.entry(rel.number());
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.tablesample.is_null()).then_some(entry.relid)
    }

    /// Whether it stands for its partitions or children, or the arms of a UNION ALL.
    pub fn has_members(self, rel: Rel) -> bool {
        self.entry(rel.number()).inh
    }

    fn membership<'a>(self, rel: Rel) -> Option<&'a pg_sys::AppendRelInfo> {
        let array = self.data().append_rel_array;
        // SAFETY: where there is an array, it is as long as that of the relations.
        (!array.is_null()).then(|| unsafe { (*array.add(rel.number() as usize)).as_ref() })?
    }

    pub fn parent(self, rel: Rel) -> Option<Rel> {
        self.rel(self.membership(rel)?.parent_relid)
    }

    /// For each column of a table by position, the same column of its member at any depth, or 0 if it was dropped.
    pub fn columns_of(self, member: Rel, table: Rel) -> Option<Vec<Attno>> {
        // SAFETY: the list holds expressions, and null for dropped columns.
        let translated = unsafe { list::pointers::<pg_sys::Node>(self.membership(member)?.translated_vars) };
        let own: Vec<Attno> = translated
            .map(|var| if var.is_null() { 0 } else { Expr(var).as_var().map_or(0, |var| var.column) })
            .collect();
        match self.parent(member)? {
            parent if parent == table => Some(own),
            parent => {
                let in_member = |column: Attno| usize::try_from(column - 1).map_or(0, |at| own[at]);
                Some(self.columns_of(parent, table)?.into_iter().map(in_member).collect())
            }
        }
    }

    /// Whether the user could SELECT these columns of every row, by the rule that the server has for its own statistics.
    pub fn may_read(self, rel: Rel, columns: impl IntoIterator<Item = Attno>) -> bool {
        // SAFETY: the relation is a table of this level, and the set is offset as the server expects.
        unsafe {
            let offset = |column: Attno| i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber;
            let columns =
                columns.into_iter().fold(null_mut(), |set, column| pg_sys::bms_add_member(set, offset(column)));
            self.table(rel).is_some() && version::all_rows_selectable(self.0, rel.number(), columns)
        }
    }

    /// Whether a policy or a security-barrier view applies to it or to a parent of it.
    pub fn hides_rows(self, rel: Rel) -> bool {
        let mut lineage = std::iter::successors(Some(rel), |&rel| self.parent(rel));
        self.is_behind_barrier() || lineage.any(|rel| !self.entry(rel.number()).securityQuals.is_null())
    }

    /// Whether it may be inside a security-barrier view, whose owner's privileges are not the user's.
    pub fn is_behind_barrier(self) -> bool {
        // SAFETY: a range table is a list of entries.
        let has_barrier = |root: Root| unsafe {
            list::pointers::<pg_sys::RangeTblEntry>(root.query().rtable).any(|entry| (*entry).security_barrier)
        };
        self.ancestry().skip(1).any(has_barrier)
    }

    /// Whether only the first rows may be fetched, as with LIMIT or EXISTS.
    pub fn wants_first_rows(self) -> bool {
        self.data().tuple_fraction > 0.0
    }

    /// How many FROM items it joins.
    pub fn width(self) -> usize {
        self.rels().filter(|rel| rel.is_base()).count()
    }

    pub fn reads_table(self, rel: Rel) -> bool {
        self.entry(rel.number()).rtekind == pg_sys::RTEKind::RTE_RELATION
    }

    /// Whether the query asks for it, as opposed to aggregating all rows into one.
    pub fn has_grouping(self, grouping: Grouping) -> bool {
        grouping == Grouping::Distinct || !self.query().groupClause.is_null()
    }

    /// Runs `body` in memory that lasts for the planner's whole run, which GEQO's does not.
    pub fn in_lasting_memory<R>(self, body: impl FnOnce() -> R) -> R {
        // SAFETY: the context is switched back here, or after an error by whoever catches it.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.data().planner_cxt);
            let result = body();
            pg_sys::MemoryContextSwitchTo(outer);
            result
        }
    }

    /// The last grouping that the planner has begun on. It makes the relation for one just before it counts the groups.
    pub fn grouping_begun(self) -> Option<Grouping> {
        let begun = |kind: UpperRelationKind::Type| !self.data().upper_rels[kind as usize].is_null();
        let distinct = begun(UpperRelationKind::UPPERREL_DISTINCT).then_some(Grouping::Distinct);
        distinct.or(begun(UpperRelationKind::UPPERREL_GROUP_AGG).then_some(Grouping::GroupBy))
    }

    /// What the rows of the FROM clause are grouped by. `None` for grouping sets, and for DISTINCT on other rows than those.
    pub fn grouped_by(self, grouping: Grouping) -> Option<Vec<Expr>> {
        let query = self.query();
        let aggregated =
            query.hasAggs || query.hasWindowFuncs || !query.groupClause.is_null() || self.data().hasHavingQual;
        let (group_by, distinct) = version::grouping_clauses(self.data());
        let clause = match grouping {
            Grouping::GroupBy => group_by,
            Grouping::Distinct if aggregated => null_mut(),
            Grouping::Distinct => distinct,
        };
        // SAFETY: the clause refers to this target list, and the result is a list of expressions.
        let exprs =
            || unsafe { list::pointers(pg_sys::get_sortgrouplist_exprs(clause, query.targetList)).map(Expr).collect() };
        (!clause.is_null() && query.groupingSets.is_null() && !query.hasTargetSRFs).then(exprs)
    }

    /// The server's own estimate.
    pub fn count_groups(self, exprs: &[Expr], rows: f64) -> f64 {
        // SAFETY: the expressions are of this level.
        unsafe {
            pg_sys::estimate_num_groups(self.0, list::of(exprs.iter().map(|expr| expr.0)), rows, null_mut(), null_mut())
        }
    }

    /// The value of a sub-select without FROM, such as `(SELECT now())`, which the planner has made a parameter of.
    pub(super) fn constant_subquery(self, parameter: &pg_sys::Param) -> Option<Expr> {
        // SAFETY: nodes are cast by their tags. A subplan's number is its place in the run's list of plans, from 1.
        unsafe {
            let sets_it = |&plan: &*mut pg_sys::SubPlan| {
                (*plan).subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK
                    && pg_sys::list_member_int((*plan).setParam, parameter.paramid)
            };
            let subplan = self.ancestry().flat_map(|root| list::pointers(root.data().init_plans)).find(sets_it)?;
            let plan =
                list::pointers::<pg_sys::Node>((*self.data().glob).subplans).nth((*subplan).plan_id as usize - 1)?;
            let result: &pg_sys::Result = downcast(plan, NodeTag::T_Result)?;
            let bare = result.plan.lefttree.is_null() && result.plan.qual.is_null() && result.resconstantqual.is_null();
            let target = list::pointers::<pg_sys::TargetEntry>(result.plan.targetlist).next()?;
            (bare && parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(Expr((*target).expr.cast()))
        }
    }
}

impl Rel {
    pub(super) fn data<'a>(self) -> &'a mut pg_sys::RelOptInfo {
        // SAFETY: as for a level's.
        unsafe { &mut *self.0 }
    }

    /// Its place in the range table, or 0 for a join.
    pub fn number(self) -> u32 {
        self.data().relid
    }

    /// Whether it is one of the FROM items.
    pub fn is_base(self) -> bool {
        self.data().reloptkind == RelOptKind::RELOPT_BASEREL
    }

    pub fn is_member(self) -> bool {
        self.data().reloptkind == RelOptKind::RELOPT_OTHER_MEMBER_REL
    }

    /// Whether the planner has proved that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: looks at the relation's paths.
        unsafe { pg_sys::is_dummy_rel(self.0) }
    }

    pub fn is_lateral(self) -> bool {
        !self.data().lateral_relids.is_null()
    }

    /// The estimate after its filter.
    pub fn rows(self) -> f64 {
        self.data().rows
    }

    /// And before.
    pub fn tuples(self) -> f64 {
        self.data().tuples
    }

    pub fn pages(self) -> u32 {
        self.data().pages
    }

    pub fn has_indexes(self) -> bool {
        !self.data().indexlist.is_null()
    }

    pub fn has_other_than_btrees(self) -> bool {
        // SAFETY: the indexes are the relation's own.
        self.indexes().any(|index| unsafe { (*index).relam } != pg_sys::BTREE_AM_OID)
    }

    pub(super) fn indexes(self) -> impl Iterator<Item = *mut pg_sys::IndexOptInfo> {
        // SAFETY: this is a list of indexes.
        unsafe { list::pointers(self.data().indexlist) }
    }

    /// Sets a table's size, and its indexes' in proportion.
    pub fn set_tuples(self, tuples: f64) {
        let before = std::mem::replace(&mut self.data().tuples, tuples);
        // SAFETY: the indexes are the relation's own.
        for index in self.indexes().map(|index| unsafe { &mut *index }) {
            index.tuples =
                if index.indpred.is_null() { tuples } else { (index.tuples * tuples / before.max(1.0)).min(tuples) };
        }
    }

    /// Sets the estimate of a relation that has no paths yet.
    pub fn set_rows(self, rows: f64) {
        self.data().rows = rows.round().max(1.0);
    }

    /// Sets the estimate of a relation with members, from the sum of theirs.
    pub fn set_rows_of_members(self, rows: f64) {
        self.set_rows(rows);
        if version::PARENT_TUPLES_ARE_FILTERED {
            self.data().tuples = self.rows();
        }
    }

    /// The clauses on it alone.
    pub fn filter(self) -> impl Iterator<Item = Clause> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.data().baserestrictinfo) }
    }
}
