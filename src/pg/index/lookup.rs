//! Turning clauses into a stretch of an index.

use super::{Column, Index};
use crate::pg::expr::Expr;
use crate::pg::value::{Order, is_builtin};
use crate::pg::{Value, list, memory, version};
use pgrx::pg_sys::{self, NodeTag, Oid};

const EQUAL: i32 = pg_sys::BTEqualStrategyNumber as i32;

/// What a column is compared with.
#[derive(Clone)]
pub enum Operand {
    /// Anything that does not depend on the indexed table.
    Expr(Expr),
    AnyOf(Vec<Value<'static>>),
    Null,
}

#[derive(Clone)]
pub(super) struct Condition {
    pub column: usize,
    strategy: i32,
    pub operand: Operand,
    /// The family's comparison of the column's type with the operand's.
    pub compare: pg_sys::FmgrInfo,
}

impl Condition {
    pub fn is_inclusive(&self) -> bool {
        (2..=4).contains(&self.strategy)
    }
}

/// Equalities on an index's first columns, and bounds on the next.
pub struct Lookup {
    pub(super) equal: Vec<Condition>,
    pub(super) lower: Option<Condition>,
    pub(super) upper: Option<Condition>,
}

impl Lookup {
    /// In the order in which [`Index::find`] takes their values.
    pub fn operands(&self) -> impl Iterator<Item = &Operand> {
        self.equal.iter().chain(&self.lower).chain(&self.upper).map(|condition| &condition.operand)
    }

    /// Greater for one that is likely to select less.
    pub fn narrowness(&self) -> usize {
        3 * self.equal.len() + usize::from(self.lower.is_some()) + usize::from(self.upper.is_some())
    }
}

impl Index {
    /// The stretch that holds all rows for which the clauses are true: without any condition, the whole index. `local`
    /// gives an expression on the indexed table alone as one on relation 1, and `None` for any other; `free` says that one
    /// does not use the table at all.
    pub fn lookup(
        &self,
        clauses: &[Expr],
        local: &dyn Fn(Expr) -> Option<Expr>,
        free: &dyn Fn(Expr) -> bool,
    ) -> Lookup {
        let mut lookup = Lookup { equal: Vec::new(), lower: None, upper: None };
        for (number, column) in self.columns.iter().enumerate() {
            let is_column = |expr: Expr| local(expr).is_some_and(|expr| expr.is_same(column.expr));
            let conditions: Vec<Condition> =
                clauses.iter().flat_map(|&clause| column.conditions(number, clause, &is_column, free)).collect();
            let with =
                |wanted: fn(i32) -> bool| conditions.iter().find(|condition| wanted(condition.strategy)).cloned();
            let has_list = lookup.operands().any(|operand| matches!(operand, Operand::AnyOf(_)));
            match with(|strategy| strategy == EQUAL)
                .filter(|equal| !has_list || !matches!(equal.operand, Operand::AnyOf(_)))
            {
                Some(equal) => lookup.equal.push(equal),
                None => {
                    (lookup.lower, lookup.upper) =
                        (with(|strategy| strategy > EQUAL), with(|strategy| strategy < EQUAL));
                    break;
                }
            }
        }
        lookup
    }
}

impl Column {
    fn conditions(
        &self,
        number: usize,
        clause: Expr,
        is_column: &dyn Fn(Expr) -> bool,
        free: &dyn Fn(Expr) -> bool,
    ) -> Vec<Condition> {
        if let Some(tested) = clause.as_is_null() {
            let null =
                Condition { column: number, strategy: EQUAL, operand: Operand::Null, compare: Default::default() };
            return is_column(tested).then_some(null).into_iter().collect();
        }
        if let Some((operator, collation, left, right)) = clause.as_binary() {
            return if is_column(left) && free(right) {
                let direct = self.condition(number, operator, collation, Operand::Expr(right));
                let derived = || {
                    self.derived(clause).into_iter().flat_map(|clause| self.conditions(number, clause, is_column, free))
                };
                direct.map_or_else(|| derived().collect(), |direct| vec![direct])
            } else if is_column(right) && free(left) {
                // SAFETY: a catalog look-up by value.
                let operator = unsafe { pg_sys::get_commutator(operator) };
                self.condition(number, operator, collation, Operand::Expr(left)).into_iter().collect()
            } else {
                Vec::new()
            };
        }
        let any_of = clause.as_any_of().filter(|(left, _)| is_column(*left));
        let condition = any_of
            .and_then(|(_, any)| self.condition(number, any.operator, any.collation, Operand::AnyOf(any.constants)));
        condition.filter(|condition| condition.strategy == EQUAL).into_iter().collect()
    }

    fn condition(&self, column: usize, operator: Oid, collation: Oid, mut operand: Operand) -> Option<Condition> {
        let (mut strategy, mut left, mut right, mut compare) =
            (0, Oid::INVALID, Oid::INVALID, pg_sys::FmgrInfo::default());
        // SAFETY: catalog look-ups by value, of an operator that was first found to be in the family.
        unsafe {
            let collated = self.collation == Oid::INVALID || self.collation == collation;
            (collated && pg_sys::op_in_opfamily(operator, self.family)).then_some(())?;
            pg_sys::get_op_opfamily_properties(operator, self.family, false, &mut strategy, &mut left, &mut right);
            let function = pg_sys::get_opfamily_proc(self.family, self.input_type, right, version::BTORDER_PROC);
            (function != Oid::INVALID).then_some(())?;
            pg_sys::fmgr_info(function, &mut compare);
            // A value that is listed twice must not have its entries counted twice.
            if let Operand::AnyOf(values) = &mut operand {
                let less = pg_sys::get_opfamily_member(self.family, right, right, pg_sys::BTLessStrategyNumber as i16);
                let order = (less != Oid::INVALID).then(|| Order::by(less, self.collation))?;
                values.sort_by(|&left, &right| order.compare(left, right));
                values.dedup_by(|left, right| order.compare(*left, *right).is_eq());
            }
        }
        Some(Condition { column, strategy, operand, compare })
    }

    /// The comparisons that the server derives from a built-in operator such as LIKE, whose left side is this column.
    fn derived(&self, clause: Expr) -> Vec<Expr> {
        // SAFETY: the clause is an operator's call. The built-in support functions read only the fields given here.
        unsafe {
            let function = pg_sys::get_opcode((*clause.0.cast::<pg_sys::OpExpr>()).opno);
            let support = pg_sys::get_func_support(function);
            if support == Oid::INVALID || !is_builtin(support) {
                return Vec::new();
            }
            let request = memory::palloc(pg_sys::SupportRequestIndexCondition {
                type_: NodeTag::T_SupportRequestIndexCondition,
                funcid: function,
                node: clause.0,
                opfamily: self.family,
                indexcollation: self.collation,
                ..Default::default()
            });
            let derived = pg_sys::OidFunctionCall1Coll(support, Oid::INVALID, request.into());
            list::pointers(derived.cast_mut_ptr()).map(Expr).collect()
        }
    }
}
