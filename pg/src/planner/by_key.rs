//! Telling, before it is planned, that a statement only looks rows up by key. No sample could lead to a better plan for it.

use super::Statement;
use super::clause::is_less;
use crate::data_type::is_builtin;
use crate::expr::{Expr, Var};
use crate::list::{self, downcast};
use crate::relation::Attno;
use crate::{Local, Lock, Relation};
use livesample_core::tuning::planner::{INDEXED_ROW, MIN_DOUBT};
use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, RTEKind};
use rustc_hash::FxHashMap;

/// A statement with more tables or equalities is not worth sparing.
const MOST: usize = 16;

/// The columns of an index that no other index of its table competes with.
struct Key {
    columns: Vec<Attno>,
    is_unique: bool,
}

static KEYS: Local<Option<FxHashMap<Oid, Vec<Key>>>> = Local::new(None);

pub(crate) fn forget(table: Option<Oid>) {
    KEYS.with(|keys| match (table, keys.as_mut()) {
        (Some(table), Some(keys)) => drop(keys.remove(&table)),
        _ => *keys = None,
    });
}

/// A column whose value is given, or is that of a column of another table.
#[derive(Clone, Copy, Default)]
struct Equality {
    table: u32,
    column: Attno,
    /// 0 if it is given.
    source: u32,
}

#[derive(Default)]
struct Equalities {
    all: [Equality; MOST],
    len: usize,
}

impl Statement<'_> {
    /// Whether its only conditions give the whole of a unique key of each table, with values or with columns of the tables
    /// that have been found so. A short range of integers counts as a list of values. For an UPDATE or DELETE of one table, whose estimate serves nothing, a key of several columns
    /// need not be unique.
    #[inline]
    pub fn is_by_key(&self) -> bool {
        let query = self.data();
        let mut equalities = Equalities::default();
        // SAFETY: every query has a join tree, which starts with a FROM list.
        let is_plain = !query.hasSubLinks
            && query.cteList.is_null()
            && self.entries().len() < MOST
            && unsafe { equalities.add_from(query.jointree.cast()) }.is_some();
        if !is_plain {
            return false;
        }
        let writes_one =
            matches!(query.commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE) && self.entries().len() == 1;
        let tables = || (1..).zip(self.entries()).filter(|(_, entry)| entry.rtekind != RTEKind::RTE_JOIN);
        let mut found = 1u32;
        tables().all(|_| {
            let next = tables().filter(|(number, _)| found & 1 << number == 0).find(|&(number, entry)| {
                let all = equalities.all[..equalities.len].iter();
                let known = all.filter(|it| it.table == number && found & 1 << it.source != 0).map(|it| it.column);
                let fits = |key: &Key| {
                    (key.is_unique || writes_one && key.columns.len() > 1)
                        && key.columns.iter().all(|&column| known.clone().any(|it| it == column))
                        && known.clone().all(|column| key.columns.contains(&column))
                };
                entry.rtekind == RTEKind::RTE_RELATION && entry.securityQuals.is_null() && has_key(entry.relid, fits)
            });
            next.map(|(number, _)| found |= 1 << number).is_some()
        })
    }
}

impl Equalities {
    /// `None` unless the item has only inner and left joins, and no conditions but equalities.
    ///
    /// # Safety
    /// The node is part of a join tree.
    unsafe fn add_from(&mut self, item: *mut Node) -> Option<()> {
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
                self.add(join.quals, only)?;
                [join.larg, join.rarg].into_iter().try_for_each(|side| self.add_from(side))
            } else {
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
                    Some(column) => self.push(column, 0, only),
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
        let [left, right] = unsafe {
            let any =
                downcast::<pg_sys::ScalarArrayOpExpr, _>(clause, NodeTag::T_ScalarArrayOpExpr).filter(|it| it.useOr);
            let one = || downcast::<pg_sys::OpExpr, _>(clause, NodeTag::T_OpExpr).map(|it| (it.opno, it.args));
            let (operator, arguments) = any.as_ref().map(|it| (it.opno, it.args)).or_else(one)?;
            let mut arguments = list::pointers::<Node>(arguments);
            let sides = [arguments.next()?, arguments.next()?].map(Expr::new);
            (is_equality(operator) && (any.is_none() || sides[1].as_var().is_none())).then_some(sides)?
        };
        let mut push = |column, source| self.push(column, source, only);
        match (left.as_var(), right.as_var()) {
            (Some(left), Some(right)) => push(left, right.relation).and(push(right, left.relation)),
            (Some(column), None) if is_given(right) => push(column, 0),
            (None, Some(column)) if is_given(left) => push(column, 0),
            _ => None,
        }
    }

    fn push(&mut self, Var { relation, column, .. }: Var, source: u32, only: Option<u32>) -> Option<()> {
        if only.is_none_or(|only| only == relation) {
            *self.all.get_mut(self.len)? = Equality { table: relation, column, source };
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
        && (integer(to.right)?.abs_diff(integer(from.right)?) as f64) < MIN_DOUBT / INDEXED_ROW;
    (is_short && is_less(from.operator)? != is_less(to.operator)?).then_some(column)
}

/// The value of an integer constant, or of the sum of two.
fn integer(expr: Expr) -> Option<i64> {
    let constant = |expr: Expr| {
        // SAFETY: the node is cast by its tag.
        let constant = unsafe { downcast::<pg_sys::Const, _>(expr.0, NodeTag::T_Const) }?;
        let is_integer = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(&constant.consttype);
        (is_integer && !constant.constisnull).then(|| constant.constvalue.value() as i64)
    };
    // SAFETY: likewise.
    let sum = unsafe { downcast::<pg_sys::OpExpr, _>(expr.0, NodeTag::T_OpExpr) };
    match sum.filter(|it| u32::from(it.opfuncid) == pg_sys::F_INT4PL).and(expr.as_binary()) {
        Some(sum) => constant(sum.left)?.checked_add(constant(sum.right)?),
        None => constant(expr),
    }
}

fn is_equality(operator: Oid) -> bool {
    /// The last built-in one that was. Most applications' keys are all of one type.
    static KNOWN: Local<Oid> = Local::new(Oid::INVALID);
    // SAFETY: a catalog look-up by value.
    let is = operator == KNOWN.get() || u32::from(unsafe { pg_sys::get_oprrest(operator) }) == pg_sys::F_EQSEL;
    if is && is_builtin(operator) {
        KNOWN.set(operator);
    }
    is
}

fn is_given(value: Expr) -> bool {
    // SAFETY: these walk a valid tree.
    matches!(value.tag(), NodeTag::T_Const | NodeTag::T_Param)
        || unsafe { !pg_sys::contain_var_clause(value.0) && !pg_sys::contain_volatile_functions(value.0) }
}

/// The parser has locked the table.
#[inline]
fn has_key(table: Oid, fits: impl Fn(&Key) -> bool) -> bool {
    KEYS.with(|keys| Some(keys.as_ref()?.get(&table)?.iter().any(&fits))).unwrap_or_else(|| {
        let found = keys_of(table);
        let has = found.iter().any(fits);
        KEYS.with(|keys| keys.get_or_insert_default().insert(table, found));
        has
    })
}

/// With statistics of an empty table, PostgreSQL may take any index that starts with one of a key's several columns.
#[cold]
fn keys_of(table: Oid) -> Vec<Key> {
    let describe = |index: Oid| {
        // SAFETY: the row is read while it is pinned, and has a column number for each key.
        unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::INDEXRELID as _, index.into());
            let form = &*pg_sys::GETSTRUCT(row.as_mut()?).cast::<pg_sys::FormData_pg_index>();
            let is_whole = pg_sys::heap_attisnull(row, pg_sys::Anum_pg_index_indpred as _, std::ptr::null_mut());
            let columns = form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec();
            let described = (Key { columns, is_unique: form.indisunique }, is_whole && form.indisvalid);
            pg_sys::ReleaseSysCache(row);
            Some(described)
        }
    };
    let indexes = Relation::open(table, Lock::Held).map_or(Vec::new(), |table| table.index_oids());
    let all: Vec<(Key, bool)> = indexes.into_iter().filter_map(describe).collect();
    let firsts: Vec<Attno> = all.iter().map(|(key, _)| key.columns[0]).collect();
    let is_alone =
        |key: &Key| key.columns.len() == 1 || firsts.iter().filter(|it| key.columns.contains(it)).count() == 1;
    all.into_iter().filter(|(key, is_usable)| *is_usable && is_alone(key)).map(|(key, _)| key).collect()
}
