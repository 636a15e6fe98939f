//! Matching clauses to the operators of an index that is not a B-tree, as the planner would.

use super::{Column, Index};
use crate::data_type::is_builtin;
use crate::expr::Expr;
use crate::{Relation, function, list, memory};
use pgrx::pg_sys::{self, NodeTag, Oid};

/// Tells the sides of a clause apart, as for [`Index::lookup`].
pub struct Sides<'f, 'a> {
    pub local: &'f dyn Fn(Expr<'a>) -> Option<Expr<'a>>,
    pub free: &'f dyn Fn(Expr<'a>) -> bool,
}

/// A column, one of its family's operators, and what that compares it with.
pub(super) struct Condition<'a> {
    pub column: usize,
    pub operator: Oid,
    pub strategy: i32,
    pub collation: Oid,
    pub operand: Expr<'a>,
    pub operand_type: Oid,
}

impl Index {
    /// Conditions that the entry of each row meets for which all clauses are true.
    pub(super) fn conditions<'a>(
        &self,
        table: &Relation,
        clauses: &[Expr<'a>],
        sides: &Sides<'_, 'a>,
    ) -> Vec<Condition<'a>> {
        let mut conditions = Vec::new();
        for (number, indexed) in self.keys(table).into_iter().enumerate() {
            let is_key = |expr: Expr<'a>| (sides.local)(expr).is_some_and(|expr| expr.is_same(indexed));
            let matcher = Matcher { column: self.column(number), is_key: &is_key, is_free: sides.free };
            for &clause in clauses {
                match matcher.condition(clause) {
                    Some(direct) => conditions.push(direct),
                    None => {
                        conditions.extend(matcher.implied(clause).into_iter().filter_map(|it| matcher.condition(it)))
                    }
                }
            }
        }
        conditions
    }
}

struct Matcher<'f, 'a> {
    column: Column,
    is_key: &'f dyn Fn(Expr<'a>) -> bool,
    is_free: &'f dyn Fn(Expr<'a>) -> bool,
}

impl<'a> Matcher<'_, 'a> {
    fn condition(&self, clause: Expr<'a>) -> Option<Condition<'a>> {
        let call = clause.as_binary()?;
        let Column { number, family, collation, .. } = self.column;
        let mut strategy = 0;
        let [mut indexed_type, mut operand_type] = [Oid::INVALID; 2];
        // SAFETY: catalog look-ups by value, the last of an operator that was first found to be in the family.
        unsafe {
            let (operator, operand) = match (self.is_key)(call.left) {
                true => (call.operator, call.right),
                false if (self.is_key)(call.right) => (pg_sys::get_commutator(call.operator), call.left),
                false => return None,
            };
            let is_collated = collation == Oid::INVALID || collation == call.collation;
            if !is_collated || !(self.is_free)(operand) || !pg_sys::op_in_opfamily(operator, family) {
                return None;
            }
            pg_sys::get_op_opfamily_properties(
                operator,
                family,
                false,
                &mut strategy,
                &mut indexed_type,
                &mut operand_type,
            );
            Some(Condition { column: number, operator, strategy, collation: call.collation, operand, operand_type })
        }
    }

    /// What the planner support function of a call on the indexed value says that it implies, as `ST_DWithin` does `&&`.
    fn implied(&self, clause: Expr<'a>) -> Vec<Expr<'a>> {
        // SAFETY: nodes are cast by their tags. The support functions that are called use the planner's state only to ask
        // whether an expression has columns of the index's table. That is checked here, so they are told of a table that has none.
        unsafe {
            let (function, arguments) =
                if let Some(call) = list::downcast::<pg_sys::FuncExpr, _>(clause.0, NodeTag::T_FuncExpr) {
                    (call.funcid, call.args)
                } else if let Some(call) = list::downcast::<pg_sys::OpExpr, _>(clause.0, NodeTag::T_OpExpr) {
                    (pg_sys::get_opcode(call.opno), call.args)
                } else {
                    return Vec::new();
                };
            let arguments: Vec<Expr> = list::pointers(arguments).map(Expr::new).collect();
            let Some(position) = arguments.iter().position(|&argument| (self.is_key)(argument)) else {
                return Vec::new();
            };
            let others_are_free =
                arguments.iter().enumerate().all(|(at, &argument)| at == position || (self.is_free)(argument));
            let support = pg_sys::get_func_support(function);
            if !others_are_free || support == Oid::INVALID || !needs_no_planner(support) {
                return Vec::new();
            }
            let rel = memory::palloc(pg_sys::RelOptInfo { type_: NodeTag::T_RelOptInfo, ..Default::default() });
            let request = memory::palloc(pg_sys::SupportRequestIndexCondition {
                type_: NodeTag::T_SupportRequestIndexCondition,
                root: memory::palloc(pg_sys::PlannerInfo { type_: NodeTag::T_PlannerInfo, ..Default::default() }),
                funcid: function,
                node: clause.0,
                indexarg: position as i32,
                index: memory::palloc(pg_sys::IndexOptInfo {
                    type_: NodeTag::T_IndexOptInfo,
                    rel,
                    ..Default::default()
                }),
                indexcol: self.column.number as i32,
                opfamily: self.column.family,
                indexcollation: self.column.collation,
                lossy: true,
            });
            let implied = pg_sys::OidFunctionCall1Coll(support, Oid::INVALID, request.into());
            list::pointers(implied.cast_mut_ptr()).map(Expr::new).collect()
        }
    }
}

/// Any other support function might read what only a running planner has.
fn needs_no_planner(support: Oid) -> bool {
    is_builtin(support) || function::name(support).is_some_and(|name| name == "postgis_index_supportfn")
}
