//! Turning clauses into a range of a B-tree.

use super::{Column, Index};
use crate::data_type::{Order, is_builtin};
use crate::expr::Expr;
use crate::function::is_compiled;
use crate::{Value, list, memory, version};
use pgrx::pg_sys::{self, NodeTag, Oid};

const EQUAL: i32 = pg_sys::BTEqualStrategyNumber as i32;

/// What a column is compared with.
#[derive(Clone)]
pub enum Operand<'a> {
    /// Anything that does not depend on the indexed table.
    Scalar(Expr<'a>),
    AnyOf(Vec<Value<'a>>),
    Null,
}

#[derive(Clone)]
pub(super) struct Condition<'a> {
    pub column: usize,
    strategy: i32,
    pub operand: Operand<'a>,
    /// The family's comparison of the column's type with the operand's.
    pub compare: pg_sys::FmgrInfo,
    pub operand_type: Oid,
}

impl Condition<'_> {
    pub fn is_inclusive(&self) -> bool {
        (2..=4).contains(&self.strategy)
    }
}

/// Equalities on an index's first columns, and bounds on the next.
#[derive(Default)]
pub struct Lookup<'a> {
    pub(super) equal: Vec<Condition<'a>>,
    pub(super) lower: Option<Condition<'a>>,
    pub(super) upper: Option<Condition<'a>>,
}

impl<'a> Lookup<'a> {
    /// In the order in which [`Index::find`] takes their values.
    pub fn operands(&self) -> impl Iterator<Item = &Operand<'a>> {
        self.conditions().map(|condition| &condition.operand)
    }

    fn conditions(&self) -> impl Iterator<Item = &Condition<'a>> {
        self.equal.iter().chain(&self.lower).chain(&self.upper)
    }

    /// Whether its comparisons raise no error, whatever the values.
    pub(crate) fn is_leakproof(&self) -> bool {
        // SAFETY: a catalog look-up by value.
        let is_leakproof = |function| function == Oid::INVALID || unsafe { pg_sys::get_func_leakproof(function) };
        self.conditions().all(|condition| is_leakproof(condition.compare.fn_oid))
    }

    /// How many of the [operands](Lookup::operands), from the first, are those of equalities.
    pub fn equalities(&self) -> usize {
        self.equal.len()
    }

    /// Greater for one that is likely to select less.
    pub fn narrowness(&self) -> usize {
        3 * self.equal.len() + usize::from(self.lower.is_some()) + usize::from(self.upper.is_some())
    }

    /// Takes the conditions on the next column. False if they end the range, so that later columns cannot narrow it.
    fn narrow(&mut self, conditions: Vec<Condition<'a>>) -> bool {
        let is_list = |operand: &Operand| matches!(operand, Operand::AnyOf(_));
        let has_list = self.operands().any(is_list);
        let (mut equal, mut lower, mut upper) = Default::default();
        for condition in conditions.into_iter().rev() {
            match condition.strategy {
                EQUAL if has_list && is_list(&condition.operand) => {}
                EQUAL => equal = Some(condition),
                strategy if strategy > EQUAL => lower = Some(condition),
                _ => upper = Some(condition),
            }
        }
        let Some(equal) = equal else {
            self.lower = lower;
            self.upper = upper;
            return false;
        };
        self.equal.push(equal);
        true
    }
}

impl Index {
    /// The range that holds all rows for which the clauses are true: without any condition, the whole index. `local`
    /// gives an expression on the indexed table alone as one on relation 1, and `None` for any other; `free` says that one
    /// does not use the table at all.
    pub fn lookup<'a>(
        &self,
        table: &crate::Relation,
        clauses: &[Expr<'a>],
        local: &dyn Fn(Expr<'a>) -> Option<Expr<'a>>,
        free: &dyn Fn(Expr<'a>) -> bool,
    ) -> Lookup<'a> {
        let mut lookup = Lookup::default();
        for (number, key) in self.keys(table).into_iter().enumerate() {
            let column = self.column(number);
            let is_key = |expr: Expr<'a>| local(expr).is_some_and(|expr| expr.is_same(key));
            if !lookup.narrow(clauses.iter().flat_map(|&clause| column.conditions(clause, &is_key, free)).collect()) {
                break;
            }
        }
        lookup
    }

    /// The same from the planner's index conditions, which are in the order of the columns.
    pub(crate) fn lookup_of<'a>(&self, quals: &[Qual<'a>]) -> Lookup<'a> {
        let mut lookup = Lookup::default();
        for (number, own) in quals.chunk_by(|left, right| left.position == right.position).enumerate() {
            if own[0].position != number {
                break;
            } else if let Some(equal) = self.plain_equality(&own[0]) {
                lookup.equal.push(equal);
                continue;
            }
            let column = self.column(number);
            if !lookup.narrow(own.iter().flat_map(|qual| column.conditions(qual.expr, &|_| true, &|_| true)).collect())
            {
                break;
            }
        }
        lookup
    }

    /// An equality with a constant of the column's own type, which most look-ups are, needs no catalog.
    fn plain_equality<'a>(&self, qual: &Qual<'a>) -> Option<Condition<'a>> {
        let value = qual.expr.as_binary().filter(|_| qual.is_equality)?.right;
        let mut compare = pg_sys::FmgrInfo::default();
        // SAFETY: the node is cast by its tag. A B-tree has a comparison for each key column. What the copy caches goes into
        // the current memory context, and not into the index's, which is never reset.
        unsafe {
            let constant = list::downcast::<pg_sys::Const, _>(value.0, NodeTag::T_Const)?;
            if constant.consttype != self.column(qual.position).input_type {
                return None;
            }
            let own =
                pg_sys::index_getprocinfo(self.relation.raw, qual.position as i16 + 1, version::BTORDER_PROC as u16);
            pg_sys::fmgr_info_copy(&mut compare, own, pg_sys::CurrentMemoryContext);
        }
        is_builtin(compare.fn_oid).then_some(Condition {
            column: qual.position,
            strategy: EQUAL,
            operand: Operand::Scalar(value),
            compare,
            operand_type: self.column(qual.position).input_type,
        })
    }
}

/// One of the planner's index conditions, with the key on its left.
pub(crate) struct Qual<'a> {
    pub position: usize,
    pub expr: Expr<'a>,
    /// Whether the planner knows it for one.
    pub is_equality: bool,
}

impl Column {
    fn conditions<'a>(
        &self,
        clause: Expr<'a>,
        is_key: &dyn Fn(Expr<'a>) -> bool,
        free: &dyn Fn(Expr<'a>) -> bool,
    ) -> Vec<Condition<'a>> {
        if let Some(tested) = clause.as_is_null() {
            let null = Condition {
                column: self.number,
                strategy: EQUAL,
                operand: Operand::Null,
                compare: Default::default(),
                operand_type: Oid::INVALID,
            };
            return if is_key(tested) { vec![null] } else { Vec::new() };
        }
        if let Some(call) = clause.as_binary() {
            if is_key(call.left) && free(call.right) {
                return match self.condition(call.operator, call.collation, Operand::Scalar(call.right)) {
                    Some(direct) => vec![direct],
                    None => self.derived(clause).into_iter().flat_map(|it| self.conditions(it, is_key, free)).collect(),
                };
            } else if is_key(call.right) && free(call.left) {
                // SAFETY: a catalog look-up by value.
                let operator = unsafe { pg_sys::get_commutator(call.operator) };
                return self.condition(operator, call.collation, Operand::Scalar(call.left)).into_iter().collect();
            }
            return Vec::new();
        }
        let any_of = clause.as_any_of().filter(|(left, _)| is_key(*left));
        let condition =
            any_of.and_then(|(_, any)| self.condition(any.operator, any.collation, Operand::AnyOf(any.constants)));
        condition.filter(|condition| condition.strategy == EQUAL).into_iter().collect()
    }

    /// `None` unless the operator is one of the index's, whose comparison runs no user's code.
    fn condition<'a>(&self, operator: Oid, collation: Oid, mut operand: Operand<'a>) -> Option<Condition<'a>> {
        let mut strategy = 0;
        let [mut left, mut right] = [Oid::INVALID; 2];
        let mut compare = pg_sys::FmgrInfo::default();
        // SAFETY: catalog look-ups by value, of an operator that was first found to be in the family.
        unsafe {
            let collated = self.collation == Oid::INVALID || self.collation == collation;
            if !collated || !pg_sys::op_in_opfamily(operator, self.family) {
                return None;
            }
            pg_sys::get_op_opfamily_properties(operator, self.family, false, &mut strategy, &mut left, &mut right);
            let function = pg_sys::get_opfamily_proc(self.family, self.input_type, right, version::BTORDER_PROC);
            if function == Oid::INVALID || !is_compiled(function) {
                return None;
            }
            pg_sys::fmgr_info(function, &mut compare);
            // A value that is listed twice must not have its entries counted twice.
            if let Operand::AnyOf(values) = &mut operand {
                let less = pg_sys::get_opfamily_member(self.family, right, right, pg_sys::BTLessStrategyNumber as i16);
                if less == Oid::INVALID {
                    return None;
                }
                let order = Order::by(less, right, self.collation);
                values.sort_by(|&left, &right| order.compare(left, right));
                values.dedup_by(|left, right| order.compare(*left, *right).is_eq());
            }
        }
        Some(Condition { column: self.number, strategy, operand, compare, operand_type: right })
    }

    /// The comparisons that the server derives from a built-in operator such as LIKE, whose left side is this column.
    fn derived<'a>(&self, clause: Expr<'a>) -> Vec<Expr<'a>> {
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
            list::pointers(derived.cast_mut_ptr()).map(Expr::new).collect()
        }
    }
}
