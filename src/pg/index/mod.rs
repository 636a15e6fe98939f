//! Looking into B-trees: which clauses an index can serve, and how many entries they select.

mod btree;
mod lookup;

use super::expr::Expr;
use super::{Lock, Relation, list};
pub use btree::Matches;
pub use lookup::{Lookup, Operand};
use pgrx::pg_sys::{self, Oid};

/// An open B-tree that queries may use.
pub struct Index {
    relation: Relation,
    columns: Vec<Column>,
    /// The conditions of a partial index, on relation 1.
    predicate: Vec<Expr>,
    root: std::cell::OnceCell<btree::Root>,
}

struct Column {
    /// What is indexed, on relation 1.
    expr: Expr,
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

impl Relation {
    /// Its usable B-trees. The lock that this takes on them holds up no writer.
    pub fn btrees(&self) -> Vec<Index> {
        // SAFETY: the relation is open, and the server returns a copy of its list of OIDs.
        let indexes: Vec<Oid> = unsafe { list::oids(pg_sys::RelationGetIndexList(self.raw)).collect() };
        indexes.into_iter().filter_map(|oid| Index::new(self, Relation::open(oid, Lock::Read)?)).collect()
    }
}

impl Index {
    fn new(table: &Relation, relation: Relation) -> Option<Index> {
        // SAFETY: the relation is an open index, whose arrays have an element for each key column.
        unsafe {
            let (data, form) = (relation.data(), &*relation.data().rd_index);
            let btree =
                (*data.rd_rel).relam == pg_sys::BTREE_AM_OID && (*data.rd_rel).relkind as u8 == pg_sys::RELKIND_INDEX;
            // One that is being rebuilt is empty for the moment.
            (btree && form.indisvalid && !pg_sys::ReindexIsProcessingIndex(relation.oid())).then_some(())?;
            let mut exprs = list::pointers(pg_sys::RelationGetIndexExpressions(relation.raw)).map(Expr);
            let column = |(at, &number): (usize, &i16)| {
                let expr = if number == 0 { exprs.next()? } else { Expr::column(1, &table.attribute(number)?) };
                let (family, input_type) = (*data.rd_opfamily.add(at), *data.rd_opcintype.add(at));
                let (collation, options) = (*data.rd_indcollation.add(at), (*data.rd_indoption.add(at)).into());
                Some(Column { expr, family, input_type, collation, options })
            };
            let columns =
                form.indkey.values.as_slice(form.indnkeyatts as usize).iter().enumerate().map_while(column).collect();
            let predicate = list::pointers(pg_sys::RelationGetIndexPredicate(relation.raw)).map(Expr).collect();
            Some(Index { relation, columns, predicate, root: Default::default() })
        }
    }

    pub fn name(&self) -> String {
        self.relation.name()
    }

    /// Whether it has an entry for every row that passes these clauses, which are on relation 1.
    pub fn covers(&self, clauses: &[Expr]) -> bool {
        let as_list = |exprs: &[Expr]| list::of(exprs.iter().map(|expr| expr.0));
        // SAFETY: takes two lists of expressions.
        self.predicate.is_empty()
            || unsafe { pg_sys::predicate_implied_by(as_list(&self.predicate), as_list(clauses), false) }
    }

    /// Whether the stretch is that of one key of a unique index.
    pub fn finds_one(&self, lookup: &Lookup) -> bool {
        // SAFETY: the relation is an open index.
        let form = unsafe { &*self.relation.data().rd_index };
        form.indisunique && lookup.equal.len() == form.indnkeyatts as usize
    }

    pub fn is_partial(&self) -> bool {
        !self.predicate.is_empty()
    }
}
