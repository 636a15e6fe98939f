//! A relation of a query level: the server's `RelOptInfo`.

use super::{Clause, Path, Root};
use crate::expr::Var;
use crate::index::{Index, Searchable};
use crate::list::{self, downcast};
use crate::relation::Attno;
use crate::{Lock, acl};
use pgrx::pg_sys::{self, NodeTag, Oid, RelOptKind};
use std::marker::PhantomData;

/// A table or other FROM item, a partition, or a join of those.
#[derive(Clone, Copy, PartialEq)]
pub struct Rel<'p>(pub(super) *mut pg_sys::RelOptInfo, PhantomData<&'p pg_sys::RelOptInfo>);

impl<'p> Rel<'p> {
    pub(super) fn new(rel: *mut pg_sys::RelOptInfo) -> Self {
        Rel(rel, PhantomData)
    }

    pub(super) fn of(rel: *mut pg_sys::RelOptInfo) -> Option<Self> {
        (!rel.is_null()).then(|| Rel::new(rel))
    }

    pub(super) fn data(self) -> &'p mut pg_sys::RelOptInfo {
        // SAFETY: it lasts for `'p`, and no caller keeps the reference over a call into the server.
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

    /// Whether it is a join of FROM items, as opposed to one of their partitions.
    pub fn is_join(self) -> bool {
        self.data().reloptkind == RelOptKind::RELOPT_JOINREL
    }

    /// Whether the planner has proved that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: looks at the relation's paths.
        unsafe { pg_sys::is_dummy_rel(self.0) }
    }

    pub fn is_lateral(self) -> bool {
        !self.data().lateral_relids.is_null()
    }

    pub fn is_foreign(self) -> bool {
        !self.data().fdwroutine.is_null()
    }

    /// Its cardinality after its filter.
    pub fn rows(self) -> f64 {
        self.data().rows
    }

    /// And before.
    pub fn tuples(self) -> f64 {
        self.data().tuples
    }

    /// Sets a table's size, and its indexes' in proportion.
    pub fn set_tuples(self, tuples: f64) {
        let before = std::mem::replace(&mut self.data().tuples, tuples);
        for index in self.indexes() {
            index.tuples =
                if index.indpred.is_null() { tuples } else { (index.tuples * tuples / before.max(1.0)).min(tuples) };
        }
    }

    /// The clauses on it alone.
    pub fn filter(self) -> impl Iterator<Item = Clause<'p>> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.data().baserestrictinfo) }
    }

    /// What its filter costs for each row, in calls of a simple operator.
    pub fn filter_calls(self) -> f64 {
        super::clause::calls(self.data().baserestrictcost.per_tuple)
    }

    /// And once, as for hashing what a sub-select returns.
    pub fn filter_startup_calls(self) -> f64 {
        super::clause::calls(self.data().baserestrictcost.startup)
    }

    pub(super) fn indexes(self) -> impl Iterator<Item = &'p mut pg_sys::IndexOptInfo> {
        // SAFETY: this is a list of indexes.
        unsafe { list::pointers::<pg_sys::IndexOptInfo>(self.data().indexlist).map(|index| &mut *index) }
    }

    /// Its B-trees that really exist. The planner holds their locks.
    pub fn btrees(self) -> Vec<Index> {
        let real = self.indexes().filter(|index| !index.hypothetical && index.relam == pg_sys::BTREE_AM_OID);
        real.filter_map(|index| Index::open(index.indexoid, Lock::Held)).collect()
    }

    /// And those of its other indexes that can be searched.
    pub fn searchable(self) -> Vec<Searchable> {
        self.indexes().filter_map(|index| Searchable::open(index)).collect()
    }

    pub fn has_unique_index(self) -> bool {
        self.indexes().any(|index| index.unique)
    }

    /// Whether a unique index has all its columns among these.
    pub fn has_unique_key(self, columns: &[Var]) -> bool {
        self.indexes().filter(|index| index.unique).any(|index| {
            // SAFETY: an index has a number for each of its key columns.
            let keys = unsafe { std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize) };
            keys.iter().all(|&key| columns.contains(&Var { relation: self.number(), column: key as Attno }))
        })
    }

    /// Whether some index starts with this column.
    pub fn has_index_on(self, column: Attno) -> bool {
        // SAFETY: an index has at least one key.
        self.indexes().any(|index| unsafe { *index.indexkeys } == i32::from(column))
    }

    /// Those of a partitioned table or of a partitionwise join that have paths.
    pub(super) fn partitions(self) -> Vec<Rel<'p>> {
        let data = self.data();
        if data.part_rels.is_null() || data.nparts <= 0 {
            return Vec::new();
        }
        // SAFETY: the array has an element for each partition, which is null if that was pruned.
        let all = unsafe { std::slice::from_raw_parts(data.part_rels, data.nparts as usize) };
        all.iter().filter_map(|&it| Rel::of(it)).filter(|it| it.paths().next().is_some() && !it.is_empty()).collect()
    }

    /// Its partitions at all depths, and then itself.
    pub fn with_partitions(self) -> Vec<Rel<'p>> {
        self.partitions().into_iter().flat_map(Rel::with_partitions).chain([self]).collect()
    }

    pub fn paths(self) -> impl Iterator<Item = Path<'p>> {
        // SAFETY: this is a list of paths.
        unsafe { list::pointers(self.data().pathlist) }.map(Path::new)
    }

    /// Those that each parallel worker runs a share of.
    pub fn partial_paths(self) -> impl Iterator<Item = Path<'p>> {
        // SAFETY: this is a list of paths.
        unsafe { list::pointers(self.data().partial_pathlist) }.map(Path::new)
    }
}

/// A table whose size and indexes the planner has just read from the catalogs. It has no filter yet, and from 16 on it is
/// freed if it turns out not to be needed.
pub struct NewTable<'t> {
    pub(super) root: Root<'t>,
    pub(super) rel: Rel<'t>,
    pub oid: Oid,
}

impl NewTable<'_> {
    pub fn level(&self) -> super::RootId {
        self.root.id()
    }

    pub fn number(&self) -> u32 {
        self.rel.number()
    }

    pub fn is_foreign(&self) -> bool {
        self.rel.is_foreign()
    }

    /// Whose user mapping it is read through: the owner's of the view that names it, or else the current user's.
    pub fn user(&self) -> Oid {
        Some(self.rel.data().userid).filter(|&user| user != Oid::INVALID).unwrap_or_else(acl::user)
    }

    pub fn visibility(&self) -> super::Visibility {
        self.root.visibility(self.rel)
    }

    /// Whether it is all that the statement's outermost level reads.
    pub fn is_alone(&self) -> bool {
        self.root.parent().is_none() && !self.is_joined()
    }

    /// Whether its query level has another FROM item.
    fn is_joined(&self) -> bool {
        let mut node = self.root.query().jointree.cast::<pg_sys::Node>();
        // SAFETY: the nodes of a join tree are cast by their tags.
        unsafe {
            while let Some(from) = downcast::<pg_sys::FromExpr, _>(node, NodeTag::T_FromExpr) {
                let mut items = list::pointers(from.fromlist);
                match (items.next(), items.next()) {
                    (Some(only), None) => node = only,
                    (first, _) => return first.is_some(),
                }
            }
            downcast::<pg_sys::JoinExpr, _>(node, NodeTag::T_JoinExpr).is_some()
        }
    }

    /// PostgreSQL's estimate of its size.
    pub fn tuples(&self) -> f64 {
        self.rel.tuples()
    }

    pub fn set_tuples(&self, tuples: f64) {
        self.rel.set_tuples(tuples);
    }

    pub fn set_pages(&self, pages: u32) {
        self.rel.data().pages = pages;
    }
}
