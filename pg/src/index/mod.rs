//! Looking into indexes: which clauses an index can serve, and how many entries they select.

mod btree;
mod conditions;
pub mod gist;
mod lookup;
mod search;

use super::expr::Expr;
use super::{Lock, Permit, Readable, Relation, list};
use crate::Memory;
use crate::expr::Var;
pub use btree::Matches;
pub use conditions::Sides;
pub(crate) use lookup::Qual;
pub use lookup::{Lookup, Operand};
use pgrx::pg_sys::{self, Oid};
pub use search::{Search, Searchable, Searched};
use std::cell::Cell;
use std::marker::PhantomData;

/// An open B-tree that queries may use. It keeps no expression, so it may outlive the memory context that it was opened in.
pub struct Index {
    relation: Relation,
    root: Cell<Option<btree::Root>>,
}

/// One of an index's key columns.
#[derive(Clone, Copy)]
struct Column {
    number: usize,
    family: Oid,
    input_type: Oid,
    collation: Oid,
    /// DESC and NULLS FIRST.
    options: i32,
}

impl Column {
    fn is_descending(&self) -> bool {
        self.options & pg_sys::INDOPTION_DESC as i32 != 0
    }

    fn has_nulls_first(&self) -> bool {
        self.options & pg_sys::INDOPTION_NULLS_FIRST as i32 != 0
    }
}

impl Readable {
    /// Its usable B-trees. The lock that this takes on them holds up no writer.
    pub fn btrees(&self) -> Vec<Index> {
        self.index_oids().into_iter().filter_map(|oid| Index::open(self.permit(), pg_sys::BTREE_AM_OID, oid)).collect()
    }
}

/// Whether an entry is marked as leading to no row that anyone sees. A standby's snapshots may be older than the marks.
fn is_killed(item: &pg_sys::ItemIdData) -> bool {
    // SAFETY: reads the transaction's own state.
    item.lp_flags() == pg_sys::LP_DEAD && unsafe { !pg_sys::TransactionStartedDuringRecovery() }
}

impl Index {
    /// `None` unless it is a valid index of this access method, on the permit's table. One that is no B-tree must stay in this
    /// module, as the public methods read a B-tree's pages.
    fn open(permit: Permit, method: Oid, oid: Oid) -> Option<Index> {
        Index::if_usable(permit, method, Relation::open(oid, Lock::AccessShare)?)
    }

    /// The same for one that the planner has locked.
    pub(super) fn held(permit: Permit, method: Oid, oid: Oid) -> Option<Index> {
        Index::if_usable(permit, method, Relation::hold(oid)?)
    }

    fn if_usable(permit: Permit, method: Oid, relation: Relation) -> Option<Index> {
        // SAFETY: every relation has its pg_class row, and an index its pg_index row.
        let is_usable = unsafe {
            let data = relation.data();
            let class = &*data.rd_rel;
            let built_by = || pg_sys::HeapTupleHeaderGetXmin((*data.rd_indextuple).t_data);
            class.relam == method
                && class.relkind as u8 == pg_sys::RELKIND_INDEX
                && (*data.rd_index).indrelid == permit.table()
                && (*data.rd_index).indisvalid
                // One that was built over HOT chains lacks the keys of versions that older snapshots see.
                && (!(*data.rd_index).indcheckxmin || pg_sys::TransactionIdPrecedes(built_by(), pg_sys::TransactionXmin))
                // One that is being rebuilt is empty for the moment.
                && !pg_sys::ReindexIsProcessingIndex(relation.oid())
        };
        is_usable.then(|| Index { relation, root: Cell::new(None) })
    }

    fn form(&self) -> &pg_sys::FormData_pg_index {
        // SAFETY: the relation is an open index.
        unsafe { &*self.relation.data().rd_index }
    }

    fn width(&self) -> usize {
        self.form().indnkeyatts as usize
    }

    fn column(&self, number: usize) -> Column {
        assert!(number < self.width(), "a key column");
        let data = self.relation.data();
        // SAFETY: these arrays have an element for each key column.
        unsafe {
            Column {
                number,
                family: *data.rd_opfamily.add(number),
                input_type: *data.rd_opcintype.add(number),
                collation: *data.rd_indcollation.add(number),
                options: (*data.rd_indoption.add(number)).into(),
            }
        }
    }

    /// What is indexed, on relation 1, in the current memory context.
    fn keys<'a>(&self, table: &Relation) -> Vec<Expr<'a>> {
        // SAFETY: the index has a column number for each key, and an expression for each that is 0.
        unsafe {
            let mut exprs = list::pointers(pg_sys::RelationGetIndexExpressions(self.relation.raw)).map(Expr::new);
            let key = |&number: &i16| match number {
                0 => exprs.next(),
                _ => Some(Expr::var(
                    Memory(PhantomData),
                    Var { relation: 1, column: number },
                    table.attribute(number)?.kind,
                )),
            };
            self.form().indkey.values.as_slice(self.width()).iter().map_while(key).collect()
        }
    }

    fn predicate(&self) -> *mut pg_sys::List {
        // SAFETY: the relation is an open index.
        unsafe { pg_sys::RelationGetIndexPredicate(self.relation.raw) }
    }

    pub fn name(&self) -> String {
        self.relation.name()
    }

    /// Whether it has an entry for every row that passes these clauses, which are on relation 1.
    pub fn covers(&self, clauses: &[Expr]) -> bool {
        // SAFETY: takes two lists of expressions.
        unsafe { pg_sys::predicate_implied_by(self.predicate(), list::of(clauses.iter().map(|it| it.0)), false) }
    }

    /// Whether the range is that of one key of a unique index.
    pub fn finds_one(&self, lookup: &Lookup) -> bool {
        let is_one_value = |operand: &Operand| matches!(operand, Operand::Scalar(_));
        self.form().indisunique && lookup.equal.len() == self.width() && lookup.operands().all(is_one_value)
    }

    pub fn is_partial(&self) -> bool {
        !self.predicate().is_null()
    }
}
