//! A query level's select list, and the clauses that refer to it.

use super::Query;
use crate::data_type::Order;
use crate::expr::Expr;
use crate::sort::SortKey;
use crate::{Oid, list, text};
use pgrx::pg_sys::{self, List, SortGroupClause, TargetEntry};
use std::ptr::null_mut;

#[derive(Clone)]
pub struct Target<'a> {
    /// In terms of the items of FROM.
    pub expr: Expr<'a>,
    pub name: Option<String>,
    /// False for one that is only there to be sorted or grouped by.
    pub is_output: bool,
    pub is_grouped_by: bool,
    pub is_sorted_by: bool,
    /// Whether a window is partitioned or ordered by it.
    pub is_window_key: bool,
    /// The number by which clauses refer to it, or 0.
    reference: u32,
}

impl<'a> Target<'a> {
    pub fn output(expr: Expr<'a>) -> Target<'a> {
        Target {
            expr,
            name: None,
            is_output: true,
            is_grouped_by: false,
            is_sorted_by: false,
            is_window_key: false,
            reference: 0,
        }
    }
}

pub struct GroupKey<'a> {
    pub expr: Expr<'a>,
    /// `None` for a type that can only be hashed.
    pub order: Option<Order>,
}

/// # Safety
/// `clauses` is a list of `SortGroupClause`.
unsafe fn refers_to(clauses: *mut List, reference: u32) -> bool {
    // SAFETY: as the caller promises.
    unsafe { list::pointers::<SortGroupClause>(clauses).any(|clause| (*clause).tleSortGroupRef == reference) }
}

impl<'a> Query<'a> {
    pub fn targets(self) -> Vec<Target<'a>> {
        let query = self.fields();
        // SAFETY: each list holds what its field is declared to.
        let read = |entry: *mut TargetEntry| unsafe {
            let reference = (*entry).ressortgroupref;
            let mut windows = list::pointers::<pg_sys::WindowClause>(query.windowClause);
            Target {
                expr: self.without_aliases((*entry).expr.cast()),
                name: text::from_server((*entry).resname),
                is_output: !(*entry).resjunk,
                is_grouped_by: refers_to(query.groupClause, reference),
                is_sorted_by: refers_to(query.sortClause, reference),
                is_window_key: windows
                    .any(|it| refers_to((*it).partitionClause, reference) || refers_to((*it).orderClause, reference)),
                reference,
            }
        };
        // SAFETY: as above.
        unsafe { list::pointers(query.targetList) }.map(read).collect()
    }

    pub fn outputs(self) -> Vec<Target<'a>> {
        self.targets().into_iter().filter(|target| target.is_output).collect()
    }

    /// Replaces the select list. The outputs go first, in their order. Those that a clause refers to must stay.
    pub fn set_targets(self, mut targets: Vec<Target<'a>>) {
        targets.sort_by_key(|target| !target.is_output);
        // SAFETY: the entries are numbered in order, and each has an expression of its own.
        unsafe {
            let entry = |(target, number): (&Target, i16)| {
                let name = target.name.as_deref().map_or(null_mut(), text::to_server);
                let expr = pg_sys::copyObjectImpl(target.expr.0.cast());
                let entry = pg_sys::makeTargetEntry(expr.cast(), number, name, !target.is_output);
                (*entry).ressortgroupref = target.reference;
                entry
            };
            (*self.raw).targetList = list::of(targets.iter().zip(1..).map(entry));
        }
    }

    /// Adds an output after the others, and returns its number.
    pub fn add_output(self, expr: Expr<'a>) -> i16 {
        let mut targets = self.targets();
        targets.push(Target::output(expr));
        let number = targets.iter().filter(|target| target.is_output).count();
        self.set_targets(targets);
        number as i16
    }

    pub fn having(self) -> Option<Expr<'a>> {
        let having = self.fields().havingQual;
        (!having.is_null()).then(|| self.without_aliases(having))
    }

    pub fn group_keys(self) -> Vec<GroupKey<'a>> {
        let query = self.fields();
        // SAFETY: each clause refers to an entry of the select list.
        let read = |clause: *mut SortGroupClause| unsafe {
            let expr = self.without_aliases(pg_sys::get_sortgroupclause_expr(clause, query.targetList));
            let less = (*clause).sortop;
            GroupKey {
                expr,
                order: (less != Oid::INVALID).then(|| Order::by(less, expr.kind().oid, expr.kind().collation)),
            }
        };
        // SAFETY: as above.
        unsafe { list::pointers(query.groupClause) }.map(read).collect()
    }

    /// Replaces ORDER BY by the keys of GROUP BY, or by nothing if one of those cannot be sorted.
    pub fn sort_by_group_keys(self) {
        let is_sortable = self.group_keys().iter().all(|key| key.order.is_some());
        let clauses = if is_sortable { self.fields().groupClause } else { null_mut() };
        // SAFETY: both clauses are lists of the same nodes.
        unsafe { (*self.raw).sortClause = pg_sys::copyObjectImpl(clauses.cast()).cast() };
        let mut targets = self.targets();
        targets.retain(|target| target.is_output || target.is_grouped_by || target.is_window_key);
        self.set_targets(targets);
    }

    /// Removes ORDER BY, all of whose items are outputs, for the caller to apply. The query has no LIMIT or DISTINCT.
    pub fn take_sort_keys(self) -> Vec<SortKey> {
        // SAFETY: each clause refers to an entry of the select list, and nothing else refers to the clauses.
        unsafe {
            let clauses = std::mem::take(&mut (*self.raw).sortClause);
            let read = |clause: *mut SortGroupClause| {
                let entry = &*pg_sys::get_sortgroupclause_tle(clause, self.fields().targetList);
                let SortGroupClause { sortop: operator, nulls_first, .. } = *clause;
                SortKey { position: entry.resno as usize - 1, operator, nulls_first }
            };
            list::pointers(clauses).map(read).collect()
        }
    }

    /// The name of the column of FROM that an expression is.
    pub fn column_name(self, expr: Expr) -> Option<String> {
        let var = expr.as_var()?;
        // SAFETY: the entry is the query's, and the server checks the column's number.
        unsafe { text::from_server(pg_sys::get_rte_attribute_name(self.entry(var.relation), var.column)) }
    }
}
