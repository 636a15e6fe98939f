//! Look-ups by a key. Their plans need no help, and planning time matters most for them.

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

    /// Whether its filter does nothing but equate all columns of an index, and no other index has one of those.
    fn has_one_way_in(self) -> bool {
        // SAFETY: an index has a key for each of its key columns.
        let keys = |index: &pg_sys::IndexOptInfo| unsafe {
            std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize)
        };
        let is_fixed = |&key: &i32| self.filter().any(|clause| equates(clause.expr(), key as Attno));
        // SAFETY: the planner keeps its indexes.
        let mut rivals = self
            .indexes()
            .map(|index| unsafe { &*index })
            .filter(|index| !index.indpred.is_null() || !index.indexprs.is_null() || keys(index).iter().any(is_fixed));
        let (Some(index), None) = (rivals.next(), rivals.next()) else { return false };
        index.indpred.is_null() && keys(index).len() == self.filter().count() && keys(index).iter().all(is_fixed)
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
    /// Whether the level only updates or deletes the rows of one key. However many those are, finding them through the index
    /// takes little beside writing them.
    pub fn only_writes_by_key(self, rel: Rel) -> bool {
        matches!(self.query().commandType, pg_sys::CmdType::CMD_UPDATE | pg_sys::CmdType::CMD_DELETE)
            && self.width() == 1
            && rel.has_one_way_in()
    }

    /// Whether the level does nothing but such a look-up of its one table. This can be told before the table has a filter.
    pub fn only_looks_up(self, rel: Rel) -> bool {
        // SAFETY: by the time that the planner reads a table's catalogs, it has made WHERE a list of expressions.
        let clauses = || unsafe { list::pointers((*self.query().jointree).quals.cast()).map(Expr) };
        // The array's first element is unused.
        self.data().simple_rel_array_size == 2
            && rel.has_key_among(|column| clauses().any(|clause| equates(clause, column)))
    }
}
