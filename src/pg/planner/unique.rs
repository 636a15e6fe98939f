//! Look-ups by a unique key. The server's estimate of one row needs no help, and planning time matters most for them.

use super::{Rel, Root};
use crate::pg::expr::Expr;
use crate::pg::list;
use crate::pg::relation::Attno;
use pgrx::pg_sys;

/// Whether it is an equality of this column with something that has no column.
pub(super) fn equates(expr: Expr, column: Attno) -> bool {
    // SAFETY: looks at a valid expression.
    let fixes = |one: Expr, other: Expr| unsafe {
        one.as_var().is_some_and(|var| var.column == column) && !pg_sys::contain_var_clause(other.0)
    };
    expr.as_binary().is_some_and(|(operator, _, left, right)| {
        // SAFETY: a catalog look-up by value.
        (fixes(left, right) || fixes(right, left))
            && u32::from(unsafe { pg_sys::get_oprrest(operator) }) == pg_sys::F_EQSEL
    })
}

impl Rel {
    /// Whether its filter equates each column of a unique index with something, so that at most one row passes.
    pub fn is_unique_lookup(self) -> bool {
        self.has_key_among(|column| self.filter().any(|clause| equates(clause.expr(), column)))
    }

    fn has_key_among(self, is_fixed: impl Fn(Attno) -> bool) -> bool {
        // SAFETY: an index has a key for each of its key columns.
        self.indexes().map(|index| unsafe { &*index }).any(|index| unsafe {
            let keys = || std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize);
            index.unique && index.indpred.is_null() && keys().iter().all(|&key| is_fixed(key as Attno))
        })
    }
}

impl Root {
    /// Whether the level does nothing but such a look-up of its one table. This can be told before the table has a filter.
    pub fn only_looks_up(self, rel: Rel) -> bool {
        // SAFETY: by the time that the planner reads a table's catalogs, it has made WHERE a list of expressions.
        let clauses = || unsafe { list::pointers((*self.query().jointree).quals.cast()).map(Expr) };
        // The array's first element is unused.
        self.data().simple_rel_array_size == 2
            && rel.has_key_among(|column| clauses().any(|clause| equates(clause, column)))
    }
}
