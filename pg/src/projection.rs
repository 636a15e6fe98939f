//! Stored rows as a query on their table, or on an ancestor of it, shows them.
//!
//! Whatever reads rows without the executor has its expressions made here. They then use only stored columns, which a partition
//! or child has too, under numbers of its own.

use super::expr::{Expr, Var};
use super::heap::RowCopy;
use super::program::Program;
use super::relation::Attno;
use super::{Oid, Relation, Value, list, memory, version};
use pgrx::pg_sys::{self, NodeTag};

impl<'a> Expr<'a> {
    /// Makes a freshly parsed expression on `relation` alone fit to run on its stored rows.
    pub fn planned(self, relation: &Relation) -> Self {
        self.on_stored_columns(relation, 1).folded()
    }

    /// Spells out the whole row and the virtual generated columns of the relation with this number.
    pub(super) fn on_stored_columns(self, relation: &Relation, number: u32) -> Self {
        let whole = Var { relation: number, column: 0 };
        let spelled =
            self.map(|node| (node.is_column() && node.as_var() == Some(whole)).then(|| self.row(relation, number)));
        // SAFETY: the relation is open.
        Expr::new(unsafe { version::expand_virtual_columns(spelled.0, relation.raw, number) })
    }

    /// `ROW(...)` of all of the relation's columns, in its own type.
    fn row(self, relation: &Relation, number: u32) -> Self {
        let field = |column: Attno| match relation.attribute(column) {
            Some(attribute) => Expr::var(self.memory(), Var { relation: number, column }, attribute.kind).0,
            // SAFETY: takes values. Any NULL will do for a dropped column.
            None => unsafe { pg_sys::makeNullConst(pg_sys::INT4OID, -1, Oid::INVALID) }.cast(),
        };
        let row = pg_sys::RowExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_RowExpr },
            args: list::of((1..=relation.raw_attributes().len() as Attno).map(field)),
            row_typeid: relation.row_type(),
            row_format: pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
            location: -1,
            ..Default::default()
        };
        Expr::new(memory::palloc(row).cast())
    }
}

enum ColumnSource<'a> {
    Dropped,
    Stored(Attno),
    /// A virtual generated column.
    Computed(Program<'a>),
}

/// Where some of the ancestor's columns come from.
pub struct Projection<'a>(Vec<ColumnSource<'a>>);

impl<'r> Projection<'r> {
    /// For all of them by position, dropped ones included.
    pub fn by_position(member: &Relation, root: &'r Relation) -> Self {
        Projection::new(member, root, 1..=root.raw_attributes().len() as Attno)
    }

    pub fn new(member: &Relation, root: &'r Relation, wanted: impl Iterator<Item = Attno>) -> Self {
        let columns = member.columns_of(root);
        let source = |column: Attno| match Expr::column(root, column) {
            None => ColumnSource::Dropped,
            Some(_) if root.stores(column) => ColumnSource::Stored(columns[column as usize - 1]),
            Some(expr) => ColumnSource::Computed(Program::new(expr.planned(root).for_child(&columns))),
        };
        Projection(wanted.map(source).collect())
    }

    pub fn values<'a>(&'a mut self, member: &'a Relation, row: &'a RowCopy) -> impl Iterator<Item = Value<'a>> {
        let stored = row.values(member);
        self.0.iter_mut().map(move |source| match source {
            ColumnSource::Dropped => Value::NULL,
            ColumnSource::Stored(column) => stored[*column as usize - 1],
            ColumnSource::Computed(program) => program.run(|var| row.value(member, var.column)),
        })
    }
}
