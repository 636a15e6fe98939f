//! A relation of a query level: the server's `RelOptInfo`.

use super::fields::{Fields, set};
use super::{Clause, Path};
use crate::Readable;
use crate::expr::Var;
use crate::index::{Index, Searchable};
use crate::list;
use crate::relation::Attno;
use pgrx::pg_sys::{self, RelOptKind};
use std::marker::PhantomData;

/// A table or other FROM item, a partition, or a join of those.
#[derive(Clone, Copy, PartialEq)]
pub struct Rel<'p>(pub(super) *mut pg_sys::RelOptInfo, PhantomData<&'p pg_sys::RelOptInfo>);

/// One of a table's indexes: the server's `IndexOptInfo`.
#[derive(Clone, Copy)]
pub(super) struct IndexInfo<'p>(pub *mut pg_sys::IndexOptInfo, pub PhantomData<&'p pg_sys::IndexOptInfo>);

impl IndexInfo<'_> {
    #[inline(always)]
    pub fn data(self) -> Fields<pg_sys::IndexOptInfo> {
        // SAFETY: it lasts for `'p`.
        unsafe { Fields::of(self.0) }
    }
}

impl<'p> Rel<'p> {
    pub(super) fn new(rel: *mut pg_sys::RelOptInfo) -> Self {
        Rel(rel, PhantomData)
    }

    pub(super) fn of(rel: *mut pg_sys::RelOptInfo) -> Option<Self> {
        (!rel.is_null()).then(|| Rel::new(rel))
    }

    #[inline(always)]
    pub(super) fn data(self) -> Fields<pg_sys::RelOptInfo> {
        // SAFETY: it lasts for `'p`.
        unsafe { Fields::of(self.0) }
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

    /// Whether it is a stage above a level's joins.
    pub fn is_upper(self) -> bool {
        self.data().reloptkind == RelOptKind::RELOPT_UPPER_REL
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
        let before = self.tuples();
        set!(self, tuples = tuples);
        for index in self.indexes() {
            let scaled = (index.data().tuples * tuples / before.max(1.0)).min(tuples);
            set!(index, tuples = if index.data().indpred.is_null() { tuples } else { scaled });
        }
    }

    pub fn pages(self) -> u32 {
        self.data().pages
    }

    pub fn set_pages(self, pages: u32) {
        set!(self, pages = pages);
    }

    /// The clauses on it alone.
    pub fn filter(self) -> impl Iterator<Item = Clause<'p>> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.data().baserestrictinfo) }
    }

    pub fn filter_length(self) -> usize {
        // SAFETY: this is a list.
        unsafe { list::pointers::<pg_sys::RestrictInfo>(self.data().baserestrictinfo) }.len()
    }

    pub fn index_count(self) -> usize {
        self.indexes().len()
    }

    pub(super) fn indexes(self) -> impl ExactSizeIterator<Item = IndexInfo<'p>> {
        // SAFETY: this is a list of indexes.
        unsafe { list::pointers(self.data().indexlist) }.map(|index| IndexInfo(index, PhantomData))
    }

    /// Its B-trees that really exist. The planner holds their locks.
    pub fn btrees(self, table: &Readable) -> Vec<Index> {
        let all = self.indexes().map(IndexInfo::data);
        let real = all.filter(|index| !index.hypothetical && index.relam == pg_sys::BTREE_AM_OID);
        real.filter_map(|index| Index::held(table.permit(), pg_sys::BTREE_AM_OID, index.indexoid)).collect()
    }

    /// And those of its other indexes that can be searched.
    pub fn searchable(self, table: &Readable) -> Vec<Searchable> {
        self.indexes().filter_map(|index| Searchable::open(table.permit(), &index.data())).collect()
    }

    pub fn has_unique_index(self) -> bool {
        self.indexes().any(|index| index.data().unique)
    }

    /// Whether a unique index has all its columns among these.
    pub fn has_unique_key(self, columns: &[Var]) -> bool {
        self.indexes().map(IndexInfo::data).filter(|index| index.unique).any(|index| {
            // SAFETY: an index has a number for each of its key columns.
            let keys = unsafe { std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize) };
            keys.iter().all(|&key| columns.contains(&Var { relation: self.number(), column: key as Attno }))
        })
    }

    /// Whether some index starts with this column.
    pub fn has_index_on(self, column: Attno) -> bool {
        // SAFETY: an index has at least one key.
        self.indexes().any(|index| unsafe { *index.data().indexkeys } == i32::from(column))
    }

    pub fn paths(self) -> impl Iterator<Item = Path<'p>> {
        // SAFETY: this is a list of paths.
        unsafe { list::pointers(self.data().pathlist) }.map(Path::new)
    }

    /// Those that each parallel worker runs a share of.
    pub(super) fn partial_paths(self) -> impl Iterator<Item = Path<'p>> {
        // SAFETY: this is a list of paths.
        unsafe { list::pointers(self.data().partial_pathlist) }.map(Path::new)
    }
}
