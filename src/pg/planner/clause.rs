//! The planner's clauses: which can be evaluated while planning, and making the planner believe a selectivity.

use super::{Rel, Root};
use crate::pg::expr::Expr;
use crate::pg::list::{self, downcast};
use crate::pg::value::is_builtin;
use pgrx::pg_sys::{self, JoinType::JOIN_INNER, NodeTag, Oid};
use std::ffi::c_void;
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq)]
pub struct Clause(pub(super) *mut pg_sys::RestrictInfo);

impl Clause {
    /// Those of a list that depend on a row.
    ///
    /// # Safety
    /// The list is one of clauses.
    pub(super) unsafe fn all(clauses: *mut pg_sys::List) -> impl Iterator<Item = Clause> {
        // SAFETY: as the caller promises.
        unsafe { list::pointers(clauses) }.map(Clause).filter(|clause| !clause.data().pseudoconstant)
    }

    pub(super) fn data<'a>(self) -> &'a mut pg_sys::RestrictInfo {
        // SAFETY: it lasts for the planner's run, and no caller keeps the reference over a call into the server.
        unsafe { &mut *self.0 }
    }

    pub fn expr(self) -> Expr {
        Expr(self.data().clause.cast())
    }

    /// What it bounds and whether from above, if the planner would pair it with a bound from the other side.
    fn as_bound(self) -> Option<(Expr, bool)> {
        let (operator, _, left, right) = self.expr().as_binary()?;
        // SAFETY: a catalog look-up by value.
        let less = match u32::from(unsafe { pg_sys::get_oprrest(operator) }) {
            pg_sys::F_SCALARLTSEL | pg_sys::F_SCALARLESEL => true,
            pg_sys::F_SCALARGTSEL | pg_sys::F_SCALARGESEL => false,
            _ => return None,
        };
        match (left.vars().is_empty(), right.vars().is_empty()) {
            (false, true) => Some((left, less)),
            (true, false) => Some((right, !less)),
            _ => None,
        }
    }
}

/// Selectivities that have been put in clauses' caches, with what they replaced.
#[derive(Default)]
pub struct Seeded {
    clauses: Vec<(Clause, f64)>,
    /// Extended statistics would take precedence.
    hidden: Vec<(Rel, *mut pg_sys::List)>,
}

impl Seeded {
    pub fn hide_extended_statistics(&mut self, rel: Rel) {
        self.hidden.push((rel, std::mem::replace(&mut rel.data().statlist, null_mut())));
    }

    /// Makes the planner arrive at `selectivity` for these clauses together. It multiplies theirs, except that of bounds on
    /// one expression it takes the tightest from each side, and adds those up with the NULLs, less 1.
    pub fn seed(&mut self, root: Root, clauses: &[Clause], selectivity: f64) {
        let bounds: Vec<Option<(Expr, bool)>> = clauses.iter().map(|clause| clause.as_bound()).collect();
        for (at, (&clause, bound)) in clauses.iter().zip(&bounds).enumerate() {
            let mut value = if at == 0 { selectivity.clamp(1e-10, 1.0) } else { 1.0 };
            if let Some((bounded, upper)) = *bound
                && let Some((_, first_upper)) = bounds[..at].iter().flatten().find(|(other, _)| other.is_same(bounded))
                && upper != *first_upper
            {
                // SAFETY: the expression is of this level.
                value -= unsafe {
                    pg_sys::nulltestsel(root.0, pg_sys::NullTestType::IS_NULL, bounded.0, 0, JOIN_INNER, null_mut())
                };
            }
            // The planner takes exactly a third for its own guess, and disregards it.
            let value = if value == 1.0 / 3.0 { value.next_up() } else { value };
            self.clauses.push((clause, std::mem::replace(&mut clause.data().norm_selec, value)));
        }
    }

    pub fn restore(self) {
        self.clauses.into_iter().rev().for_each(|(clause, before)| clause.data().norm_selec = before);
        self.hidden.into_iter().for_each(|(rel, statistics)| rel.data().statlist = statistics);
    }
}

impl Root {
    /// The server's own estimate for these expressions on one relation, worked out anew.
    pub fn selectivity(self, exprs: impl IntoIterator<Item = Expr>) -> f64 {
        // SAFETY: the expressions are of this level.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.0,
                list::of(exprs.into_iter().map(|expr| expr.0)),
                0,
                JOIN_INNER,
                null_mut(),
            )
        }
    }

    /// About how many simple operators' time it takes for each row.
    pub fn cost(self, expr: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is of this level.
        unsafe {
            pg_sys::cost_qual_eval_node(&mut cost, expr.0, self.0);
            cost.per_tuple / pg_sys::cpu_operator_cost.max(1e-9)
        }
    }

    /// The expression with what is known now put in for its parameters and stable functions, if it is safe to evaluate on
    /// sampled rows. That may raise an error.
    pub fn evaluable(self, expr: Expr) -> Option<Expr> {
        let is_plain = |node: Expr| matches!(node.tag(), NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_RelabelType);
        let plain = expr
            .as_binary()
            .is_some_and(|(.., left, right)| !left.any(|node| !is_plain(node)) && !right.any(|node| !is_plain(node)));
        let folded = if plain && !expr.vars().is_empty() {
            expr
        } else {
            // SAFETY: the node is cast by its tag, and the expression is of this level.
            unsafe {
                let with_subqueries = expr.map(|node| self.constant_subquery(downcast(node.0, NodeTag::T_Param)?));
                // Folding would call a stable function of the user's, which the query itself might never have.
                (!with_subqueries.any(calls_unsafe_function)).then_some(())?;
                Expr(pg_sys::estimate_expression_value(self.0, with_subqueries.0))
            }
        };
        (!folded.any(|node| !is_self_contained(node) || calls_unsafe_function(node))).then_some(folded)
    }
}

/// Whether a node of this kind needs nothing from the executor but the values of its columns.
fn is_self_contained(node: Expr) -> bool {
    use NodeTag::*;
    match node.tag() {
        T_Var => node.as_var().is_some_and(|var| var.column > 0),
        T_List | T_Const | T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_BoolExpr => {
            true
        }
        T_RelabelType | T_CoerceViaIO | T_ArrayCoerceExpr | T_CaseExpr | T_CaseWhen | T_CaseTestExpr | T_ArrayExpr => {
            true
        }
        T_RowExpr | T_RowCompareExpr | T_CoalesceExpr | T_MinMaxExpr | T_NullTest | T_BooleanTest | T_FieldSelect => {
            true
        }
        T_SubscriptingRef | T_SQLValueFunction => true,
        _ => false,
    }
}

/// Whether the node itself calls a function that is volatile, returns a set, or is written in neither C nor the server.
fn calls_unsafe_function(node: Expr) -> bool {
    unsafe extern "C-unwind" fn is_unsafe(function: Oid, _: *mut c_void) -> bool {
        // SAFETY: catalog look-ups by value.
        crate::pg::entry::enter(|| unsafe {
            let compiled = is_builtin(function) || {
                let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
                !row.is_null() && {
                    let language = u32::from((*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).prolang);
                    pg_sys::ReleaseSysCache(row);
                    // The OIDs of the languages "internal" and "c".
                    matches!(language, 12 | 13)
                }
            };
            Ok(!compiled || pg_sys::func_volatile(function) as u8 == b'v' || pg_sys::get_func_retset(function))
        })
    }
    // SAFETY: looks at one valid node.
    unsafe { pg_sys::check_functions_in_node(node.0, Some(is_unsafe), null_mut()) }
}
