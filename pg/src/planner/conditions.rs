//! The simple conditions of a query that has not been planned yet.

use super::clause::{is_less, restriction};
use super::keys::Keys;
use crate::expr::{Expr, Var};
use crate::list::{self, downcast};
use crate::relation::Attno;
use livesample_core::tuning::planner::{INDEXED_ROW, MIN_DOUBT};
use pgrx::pg_sys::{self, Node, NodeTag};

/// A statement with more tables or conditions is not worth sparing.
pub const MOST: usize = 16;

/// What a condition says of a column.
#[derive(Clone, Copy, Default)]
pub enum Test {
    /// It equals a given expression, or without one any of a list.
    Given(Option<*mut Node>),
    Equals(Var),
    Range,
    #[default]
    Other,
}

#[derive(Clone, Copy, Default)]
pub struct Condition {
    pub table: u32,
    pub column: Attno,
    pub test: Test,
    /// Whether it is a left join's.
    pub is_outer: bool,
}

#[derive(Default)]
pub struct Conditions {
    all: [Condition; MOST],
    len: usize,
    /// The sets of the tables in FROM, and of those on the nullable side of a left join.
    pub tables: u32,
    pub nullable: u32,
}

impl Test {
    pub fn value(self) -> Option<*mut Node> {
        if let Test::Given(value) = self { value } else { None }
    }
}

impl Condition {
    /// Whether it gives the column's value, once this set of tables has been found.
    pub fn is_known(&self, found: u32) -> bool {
        match self.test {
            Test::Given(_) => true,
            Test::Equals(source) => found & 1 << source.relation != 0,
            Test::Range | Test::Other => false,
        }
    }
}

impl Conditions {
    pub fn all(&self) -> impl Iterator<Item = Condition> {
        self.all[..self.len].iter().copied()
    }

    pub fn of(&self, table: u32) -> impl Iterator<Item = Condition> {
        self.all().filter(move |it| it.table == table)
    }

    /// Whether no index of the table but one on these columns is of use, once this set of tables has been found.
    pub fn lead_only_to(&self, table: u32, columns: &[Attno], keys: &Keys, found: u32) -> bool {
        let mut usable = self.of(table).filter(|it| it.is_known(found) || matches!(it.test, Test::Range | Test::Other));
        usable.all(|it| columns.contains(&it.column) || !keys.may_lead_index(it.column))
    }

    /// `None` unless the item has only inner and left joins, and each condition compares a column with a value, or
    /// equates two.
    ///
    /// # Safety
    /// The node is part of a join tree.
    pub unsafe fn add_from(&mut self, item: *mut Node) -> Option<()> {
        // SAFETY: nodes are cast by their tags. Their conditions are null or expressions.
        unsafe {
            if let Some(from) = downcast::<pg_sys::FromExpr, _>(item, NodeTag::T_FromExpr) {
                self.add(from.quals, None)?;
                list::pointers(from.fromlist).try_for_each(|item| self.add_from(item))
            } else if let Some(join) = downcast::<pg_sys::JoinExpr, _>(item, NodeTag::T_JoinExpr) {
                // A left join's condition takes no rows from its outer side.
                let only = match join.jointype {
                    pg_sys::JoinType::JOIN_INNER => None,
                    pg_sys::JoinType::JOIN_LEFT => {
                        Some(downcast::<pg_sys::RangeTblRef, _>(join.rarg, NodeTag::T_RangeTblRef)?.rtindex as u32)
                    }
                    _ => return None,
                };
                self.nullable |= only.map_or(0, |number| 1 << number);
                self.add(join.quals, only)?;
                [join.larg, join.rarg].into_iter().try_for_each(|side| self.add_from(side))
            } else {
                self.tables |= 1 << downcast::<pg_sys::RangeTblRef, _>(item, NodeTag::T_RangeTblRef)?.rtindex;
                Some(())
            }
        }
    }

    /// Adds what a condition says of the columns of any table, or `only` of one.
    ///
    /// # Safety
    /// The node is null or an expression.
    unsafe fn add(&mut self, condition: *mut Node, only: Option<u32>) -> Option<()> {
        // SAFETY: the node is cast by its tag, and an AND has a list of expressions.
        unsafe {
            match downcast::<pg_sys::BoolExpr, _>(condition, NodeTag::T_BoolExpr) {
                _ if condition.is_null() => Some(()),
                None => self.add_clause(condition, only),
                Some(and) if and.boolop == pg_sys::BoolExprType::AND_EXPR => match short_range(and) {
                    Some(column) => self.push(column, Test::Given(None), only),
                    None => list::pointers(and.args).try_for_each(|clause| self.add_clause(clause, only)),
                },
                Some(_) => None,
            }
        }
    }

    /// # Safety
    /// The node is an expression.
    unsafe fn add_clause(&mut self, clause: *mut Node, only: Option<u32>) -> Option<()> {
        // SAFETY: nodes are cast by their tags, and an operator has a list of expressions.
        let (operator, is_list, [left, right]) = unsafe {
            if let Some(test) = downcast::<pg_sys::NullTest, _>(clause, NodeTag::T_NullTest) {
                return self.push(Expr::new(test.arg.cast()).as_var()?, Test::Other, only);
            }
            let any =
                downcast::<pg_sys::ScalarArrayOpExpr, _>(clause, NodeTag::T_ScalarArrayOpExpr).filter(|it| it.useOr);
            let one = || downcast::<pg_sys::OpExpr, _>(clause, NodeTag::T_OpExpr).map(|it| (it.opno, it.args));
            let (operator, arguments) = any.as_ref().map(|it| (it.opno, it.args)).or_else(one)?;
            let mut arguments = list::pointers::<Node>(arguments);
            (operator, any.is_some(), [arguments.next()?, arguments.next()?].map(Expr::new))
        };
        let (column, value) = match (left.as_var(), right.as_var()) {
            (Some(left), Some(right)) if !is_list && restriction(operator) == pg_sys::F_EQSEL => {
                return self.push(left, Test::Equals(right), only).and(self.push(right, Test::Equals(left), only));
            }
            (Some(column), None) if is_given(right) => (column, right),
            (None, Some(column)) if !is_list && is_given(left) => (column, left),
            _ => return None,
        };
        let test = match restriction(operator) {
            pg_sys::F_EQSEL => Test::Given((!is_list).then_some(value.0)),
            _ if !is_list && is_less(operator).is_some() => Test::Range,
            _ => Test::Other,
        };
        self.push(column, test, only)
    }

    fn push(&mut self, Var { relation, column, .. }: Var, test: Test, only: Option<u32>) -> Option<()> {
        if only.is_none_or(|only| only == relation) {
            *self.all.get_mut(self.len)? = Condition { table: relation, column, test, is_outer: only.is_some() };
            self.len += 1;
        }
        Some(())
    }
}

/// The column, if all that an AND says is that it lies between two integers that are close together.
fn short_range(and: &pg_sys::BoolExpr) -> Option<Var> {
    // SAFETY: an AND has a list of expressions.
    let mut clauses = unsafe { list::pointers::<Node>(and.args) }.map(|clause| Expr::new(clause).as_binary());
    let (Some(Some(from)), Some(Some(to)), None) = (clauses.next(), clauses.next(), clauses.next()) else {
        return None;
    };
    let [column, same] = [from.left.as_var()?, to.left.as_var()?];
    let is_short = (column.relation, column.column) == (same.relation, same.column)
        && is_few_rows(integer(to.right)?.checked_sub(integer(from.right)?)?);
    (is_short && is_less(from.operator)? != is_less(to.operator)?).then_some(column)
}

pub fn is_few_rows(rows: i64) -> bool {
    (rows.unsigned_abs() as f64) < MIN_DOUBT / INDEXED_ROW
}

/// The value of an integer constant, which may have been widened, or of the sum of two.
pub fn integer(expr: Expr) -> Option<i64> {
    let constant = |expr: Expr| {
        // SAFETY: the node is cast by its tag.
        let constant = unsafe { downcast::<pg_sys::Const, _>(expr.0, NodeTag::T_Const) }?;
        let is_integer = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(&constant.consttype);
        (is_integer && !constant.constisnull).then(|| constant.constvalue.value() as i64)
    };
    // SAFETY: likewise, and a cast has its argument.
    let widened = unsafe {
        let cast = downcast::<pg_sys::FuncExpr, _>(expr.0, NodeTag::T_FuncExpr);
        cast.filter(|it| u32::from(it.funcid) == pg_sys::F_INT8_INT4).and_then(|it| list::pointers(it.args).next())
    };
    let expr = widened.map_or(expr, Expr::new);
    // SAFETY: likewise.
    let sum = unsafe { downcast::<pg_sys::OpExpr, _>(expr.0, NodeTag::T_OpExpr) };
    match sum.filter(|it| u32::from(it.opfuncid) == pg_sys::F_INT4PL).and(expr.as_binary()) {
        Some(sum) => constant(sum.left)?.checked_add(constant(sum.right)?),
        None => constant(expr),
    }
}

fn is_given(value: Expr) -> bool {
    // SAFETY: these walk a valid tree.
    matches!(value.tag(), NodeTag::T_Const | NodeTag::T_Param)
        || unsafe { !pg_sys::contain_var_clause(value.0) && !pg_sys::contain_volatile_functions(value.0) }
}
