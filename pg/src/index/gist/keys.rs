//! Turning clauses into the keys of a GiST scan, as the planner and the executor would.

use crate::expr::Expr;
use crate::index::conditions::Condition;
use crate::index::{Index, Sides};
use crate::program::Program;
use crate::{Relation, Value};
use pgrx::pg_sys::{self, Datum, Oid};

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
    let is_fixed = |expr: Expr| expr.vars().is_empty() && !expr.is_volatile();
    let conditions = index.conditions(table, clauses, &Sides { local: &Some, free: &is_fixed });
    conditions.into_iter().filter_map(|condition| key(index, condition)).collect()
}

/// `None` if the value is NULL.
fn key(index: &Index, condition: Condition) -> Option<Key> {
    let Condition { column, strategy, collation, operand_type, .. } = condition;
    let operand = evaluate(condition.operand)?;
    let mut consistent = pg_sys::FmgrInfo::default();
    // SAFETY: each column of a GiST index has this function. The copy keeps the operator class's options.
    unsafe {
        let function =
            pg_sys::index_getprocinfo(index.relation.raw, column as i16 + 1, pg_sys::GIST_CONSISTENT_PROC as u16);
        pg_sys::fmgr_info_copy(&mut consistent, function, pg_sys::CurrentMemoryContext);
    }
    Some(Key { column, strategy, operand, operand_type, collation, consistent })
}

/// Detoasted, in the current memory context. `None` for NULL.
fn evaluate(operand: Expr) -> Option<Datum> {
    let kind = operand.kind();
    let mut program = Program::new(operand);
    let value = program.run(|_| Value::NULL);
    // SAFETY: the value is of this type, and lasts as long as the program.
    (!value.is_null()).then(|| unsafe {
        match kind.length {
            -1 => pg_sys::pg_detoast_datum_copy(value.datum_as(kind.oid).cast_mut_ptr()).into(),
            _ => value.copy_as(kind.oid),
        }
    })
}
