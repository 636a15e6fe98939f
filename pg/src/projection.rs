//! Stored rows as a query on their table, or on an ancestor of it, shows them.

use super::expr::Expr;
use super::heap::RowCopy;
use super::program::Program;
use super::relation::Attno;
use super::{Relation, Value, version};
use pgrx::pg_sys;

enum ColumnSource<'a> {
    Dropped,
    Stored(Attno),
    /// A virtual generated column.
    Computed(Program<'a>),
}

/// Where each of the ancestor's columns comes from.
pub struct Projection<'a>(Vec<ColumnSource<'a>>);

impl<'r> Projection<'r> {
    pub fn new(member: &Relation, root: &'r Relation) -> Self {
        let columns = member.columns_of(root);
        let source = |(column, &own): (&pg_sys::FormData_pg_attribute, &Attno)| match own {
            0 => ColumnSource::Dropped,
            _ if version::is_stored(column) => ColumnSource::Stored(own),
            _ => {
                // SAFETY: makes a node from values.
                let var = unsafe {
                    pg_sys::makeVar(1, column.attnum, column.atttypid, column.atttypmod, column.attcollation, 0)
                };
                ColumnSource::Computed(Program::new(Expr::new(var.cast()).planned(root).for_child(&columns)))
            }
        };
        Projection(root.raw_attributes().iter().zip(&columns).map(source).collect())
    }

    /// A value for each of the ancestor's columns by position, dropped ones included.
    pub fn values<'a>(&'a mut self, member: &'a Relation, row: &'a RowCopy) -> impl Iterator<Item = Value<'a>> {
        let stored = row.values(member);
        self.0.iter_mut().map(move |source| match source {
            ColumnSource::Dropped => Value::NULL,
            ColumnSource::Stored(column) => stored[*column as usize - 1],
            ColumnSource::Computed(program) => program.run(|var| row.value(member, var.column)),
        })
    }
}
