//! Turning clauses into the keys of a GiST scan, as the planner and the executor would.

use crate::expr::Expr;
use crate::index::{Column, Index};
use crate::program::Program;
use crate::value::is_builtin;
use crate::{Relation, Value, function, list, memory, version};
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

/// A column, one of its family's operators, and a value that is not NULL.
pub(super) struct Key {
    pub column: usize,
    pub strategy: i32,
    pub operand: Datum,
    pub operand_type: Oid,
    pub collation: Oid,
    /// Each key has its own, in which the function may cache what it has learned of the operand.
    pub consistent: pg_sys::FmgrInfo,
}

/// Keys that the entry of each row meets for which all clauses are true. Those are on relation 1.
pub(super) fn of(index: &Index, table: &Relation, clauses: &[Expr]) -> Vec<Key> {
    let mut keys = Vec::new();
    for (number, indexed) in index.keys(table).into_iter().enumerate() {
        let column = index.column(number);
        for &clause in clauses {
            match key(index, column, indexed, clause) {
                Some(key) => keys.push(key),
                None => {
                    let implied = implied(column, indexed, clause);
                    keys.extend(implied.into_iter().filter_map(|clause| key(index, column, indexed, clause)));
                }
            }
        }
    }
    keys
}

fn is_fixed(expr: Expr) -> bool {
    expr.vars().is_empty() && !expr.is_volatile()
}

/// `None` unless the clause compares what is indexed with a fixed value, by one of the column's operators.
fn key(index: &Index, column: Column, indexed: Expr, clause: Expr) -> Option<Key> {
    let call = clause.as_binary()?;
    let (operator, operand) = if call.left.is_same(indexed) {
        (call.operator, call.right)
    } else if call.right.is_same(indexed) {
        // SAFETY: a catalog look-up by value.
        (unsafe { pg_sys::get_commutator(call.operator) }, call.left)
    } else {
        return None;
    };
    let collated = column.collation == Oid::INVALID || column.collation == call.collation;
    // SAFETY: a catalog look-up by value.
    if !collated || !is_fixed(operand) || unsafe { !pg_sys::op_in_opfamily(operator, column.family) } {
        return None;
    }
    let operand = evaluate(operand)?;
    let mut strategy = 0;
    let [mut indexed_type, mut operand_type] = [Oid::INVALID; 2];
    let mut consistent = pg_sys::FmgrInfo::default();
    // SAFETY: the operator is in the family, and each column of a GiST index has this function. The copy keeps the
    // operator class's options.
    unsafe {
        let family = column.family;
        pg_sys::get_op_opfamily_properties(
            operator,
            family,
            false,
            &mut strategy,
            &mut indexed_type,
            &mut operand_type,
        );
        let number = column.number as i16 + 1;
        let function = pg_sys::index_getprocinfo(index.relation.raw, number, pg_sys::GIST_CONSISTENT_PROC as u16);
        pg_sys::fmgr_info_copy(&mut consistent, function, pg_sys::CurrentMemoryContext);
    }
    Some(Key { column: column.number, strategy, operand, operand_type, collation: call.collation, consistent })
}

/// Detoasted, in the current memory context. `None` for NULL.
fn evaluate(operand: Expr) -> Option<Datum> {
    let kind = operand.kind();
    let mut program = Program::new(operand);
    let value = program.run(|_| Value::NULL);
    // SAFETY: the value is of this type, and lasts as long as the program.
    (!value.null).then(|| unsafe {
        match kind.length {
            -1 => pg_sys::pg_detoast_datum_copy(value.datum.cast_mut_ptr()).into(),
            length => version::datumCopy(value.datum, kind.by_value, length.into()),
        }
    })
}

/// What the planner support function of a call on the indexed value says that it implies, as `ST_DWithin` does `&&`.
fn implied<'a>(column: Column, indexed: Expr, clause: Expr<'a>) -> Vec<Expr<'a>> {
    // SAFETY: nodes are cast by their tags. The support functions that are called use the planner's state only to ask
    // whether an expression has columns of the index's table.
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
        let Some(position) = arguments.iter().position(|argument| argument.is_same(indexed)) else { return Vec::new() };
        let others_are_fixed = arguments.iter().enumerate().all(|(at, &argument)| at == position || is_fixed(argument));
        let support = pg_sys::get_func_support(function);
        if !others_are_fixed || support == Oid::INVALID || !needs_no_planner(support) {
            return Vec::new();
        }
        let rel = memory::palloc(pg_sys::RelOptInfo { type_: NodeTag::T_RelOptInfo, relid: 1, ..Default::default() });
        let request = memory::palloc(pg_sys::SupportRequestIndexCondition {
            type_: NodeTag::T_SupportRequestIndexCondition,
            root: memory::palloc(pg_sys::PlannerInfo { type_: NodeTag::T_PlannerInfo, ..Default::default() }),
            funcid: function,
            node: clause.0,
            indexarg: position as i32,
            index: memory::palloc(pg_sys::IndexOptInfo { type_: NodeTag::T_IndexOptInfo, rel, ..Default::default() }),
            indexcol: column.number as i32,
            opfamily: column.family,
            indexcollation: column.collation,
            lossy: true,
        });
        let implied = pg_sys::OidFunctionCall1Coll(support, Oid::INVALID, request.into());
        list::pointers(implied.cast_mut_ptr()).map(Expr::new).collect()
    }
}

/// Any other support function might read what only a running planner has.
fn needs_no_planner(support: Oid) -> bool {
    is_builtin(support) || function::name(support).is_some_and(|name| name == "postgis_index_supportfn")
}
