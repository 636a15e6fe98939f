//! Samples of what is not a table: subqueries, views, CTEs, unions, VALUES and functions.
//!
//! Each level's walks are a weighted sample of its FROM clause. [`select`] takes those through its groups, windows and target
//! list, and [`union`] puts several together. The level above then has a sample in columns, as it has of a table, and filters,
//! joins and groups it in the same way.

mod grouped;
mod rows;
mod select;
mod union;

use super::level::QueryLevel;
use super::user_functions;
use crate::pg::data_type::Type;
use crate::pg::expr::Expr;
use crate::pg::planner::{Origin, Rel, Root};
use crate::pg::relation::Attno;
use crate::pg::value::OwnedValue;
use livesample_core::cardinality::Cardinality;
use livesample_core::packed::Packed;
use livesample_core::tuning::planner::{MAX_KNOWN_ROWS, MAX_SUBSELECT_VALUES};
pub use rows::Rows;
use std::cell::Cell;
use std::rc::Rc;

/// A uniform sample of a FROM item. A column that could not be worked out is not in it.
pub struct Derived {
    pub sample: Rc<Packed>,
    pub cardinality: Cardinality,
}

impl<'p> QueryLevel<'p> {
    /// If its rows cannot be had, the sample is empty and the cardinality PostgreSQL's.
    pub fn derive(&self, rel: Rel<'p>, origin: Origin<'p>) -> Derived {
        let columns = rel.used_columns();
        let rows = match origin {
            Origin::Query(root) => self.rows_of(root, &columns),
            Origin::WorkTable(union) => self.work_table(union),
            Origin::Values(lists) => self.values(&lists),
            Origin::Functions(calls, is_numbered) => self.functions(&calls, is_numbered),
        };
        let packed = rows.and_then(|rows| self.sandbox(|| rows.pack()).ok());
        packed.unwrap_or_else(|| Rows::new(Vec::new(), Cardinality::exact(rel.tuples()).blurred(1.0)).pack())
    }

    /// A sample of these columns of what another level returns. It is paid for from this one's budget.
    pub fn rows_of(&self, root: Root<'p>, columns: &[Attno]) -> Option<Rows> {
        if root.is_limited() || self.budget.left_at_most() == 0.0 && self.work_table.is_none() {
            return None;
        } else if root.is_set_operation() {
            return self.union(root);
        }
        self.spending_on(&self.other(root), |level| level.select(columns))
    }

    /// All values that a sub-select returns, if they are few. For the first row in some order, a sampled one near it stands in.
    pub fn subselect(&self, root: Root<'p>) -> Option<Vec<OwnedValue>> {
        if let Some((key, sort, offset)) = root.one_in_order().filter(|_| self.budget.left_at_most() > 0.0) {
            let rows =
                self.spending_on(&self.other(root), |level| level.select_exprs(vec![root.target(1), Some(key)]))?;
            return Some(vec![self.sandbox(|| rows.into_value_at(&sort, offset)).ok()??]);
        }
        root.final_rows().filter(|&rows| rows <= MAX_SUBSELECT_VALUES)?;
        self.rows_of(root, &[1])?.into_first_column()
    }

    /// A condition of row-level security with its sub-selects' values, unless one of those is not certain. A guess could let
    /// hidden rows through.
    pub fn with_certain_subselects(&self, condition: Expr<'p>) -> Option<Expr<'p>> {
        let are_certain = Cell::new(true);
        let values = |root| {
            let values = self.certain_subselect(root);
            are_certain.set(are_certain.get() && values.is_some());
            values
        };
        Some(self.root.with_subselects(condition, &values)).filter(|_| are_certain.get())
    }

    /// Only for a sub-select that filters one table, if all of its clauses have been evaluated on all rows.
    fn certain_subselect(&self, root: Root<'p>) -> Option<Vec<OwnedValue>> {
        let [rel] = root.base_rels().collect::<Vec<_>>()[..] else { return None };
        let is_summarized = root.aggregates() || root.has_windows() || root.is_grouped();
        let is_self_contained = |expr| root.harmless(expr, user_functions()).is_some_and(|it| !it.has_parameter());
        let mut exprs = rel.filter().map(|clause| clause.expr()).chain(root.target(1));
        let is_one_table = root.is_table(rel) && !root.has_members(rel);
        if !is_one_table || is_summarized || root.has_constant_clauses() || !exprs.all(is_self_contained) {
            return None;
        }
        let rows = self.rows_of(root, &[1]).filter(Rows::is_whole)?;
        let is_filtered = self.other(root).examined_base_rel(rel)?.scans.iter().all(|scan| !scan.has_rest());
        rows.into_first_column().filter(|_| is_filtered)
    }

    fn values(&self, lists: &[Vec<Expr<'p>>]) -> Option<Rows> {
        let kinds = lists.first()?.iter().map(|expr| Some(expr.kind())).collect();
        let stride = lists.len().div_ceil(MAX_KNOWN_ROWS);
        let mut rows = Rows::new(kinds, Cardinality::exact(lists.len() as f64));
        for list in lists.iter().step_by(stride) {
            let value = |&expr| Some(self.evaluable(expr).ok()?.as_constant()?.copy());
            rows.push(stride as f64, list.iter().map(value).collect::<Option<_>>()?);
        }
        Some(rows)
    }

    fn functions(&self, calls: &[Expr<'p>], is_numbered: bool) -> Option<Rows> {
        let most = (self.budget.left() as usize / 4).min(MAX_KNOWN_ROWS);
        let call = |call: &Expr<'p>| {
            // A sub-select among the arguments opens tables that stay open, which it must not do in the sandbox.
            let call = call.as_set_call(&|argument| self.evaluable(argument).ok())?;
            self.sandbox(|| call.rows(most)).ok()?.map(Vec::into_iter)
        };
        let mut columns: Vec<_> = calls.iter().map(call).collect::<Option<_>>()?;
        let count = columns.iter().map(ExactSizeIterator::len).max()?;
        self.budget.spend(2.0 * count as f64);
        let mut kinds: Vec<Option<Type>> = calls.iter().map(|call| Some(call.kind())).collect();
        kinds.extend(is_numbered.then_some(None));
        let mut rows = Rows::new(kinds, Cardinality::exact(count as f64));
        for _ in 0..count {
            rows.push(1.0, columns.iter_mut().map(|column| column.next().unwrap_or(OwnedValue::NULL)).collect());
        }
        Some(rows)
    }
}
