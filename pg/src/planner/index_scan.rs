//! A path through an index: what it looks for, how many entries that is, and in which order they come.

use super::fields::Fields;
use super::{Clause, Path, Rel, Root, UserFunctions, sandbox};
use crate::data_type::{Order, is_builtin};
use crate::expr::Expr;
use crate::index::{Index, Matches, Operand, Qual};
use crate::relation::Attno;
use crate::{Permit, Value, catalog, list};
use livesample_core::Random;
use pgrx::pg_sys::{self, NodeTag};
use std::cmp::Ordering;
use std::marker::PhantomData;

#[derive(Clone, Copy, PartialEq)]
pub struct IndexScan<'p>(*mut pg_sys::IndexPath, PhantomData<&'p pg_sys::IndexPath>);

/// One of the query's clauses that an index serves.
pub struct IndexClause<'p>(&'p pg_sys::IndexClause);

impl<'p> IndexClause<'p> {
    /// The position of the index's column that it is on.
    pub fn position(&self) -> usize {
        self.0.indexcol as usize
    }

    pub fn clause(&self) -> Clause<'p> {
        Clause::new(self.0.rinfo)
    }

    /// What the index makes of it, with the key on the left.
    pub fn quals(&self) -> impl Iterator<Item = Clause<'p>> + use<'p> {
        // SAFETY: this is a list of clauses.
        unsafe { Clause::all(self.0.indexquals) }
    }

    /// How many values it equates the key with, if it does. An array that is not known counts as the planner has it.
    pub fn equal_values(&self) -> Option<f64> {
        const UNKNOWN_LENGTH: f64 = 10.0;
        let expr = self.clause().expr();
        let is_list = expr.tag() == NodeTag::T_ScalarArrayOpExpr;
        let values = || if is_list { expr.list_length().map_or(UNKNOWN_LENGTH, |length| length as f64) } else { 1.0 };
        self.clause().is_equality().then(values)
    }
}

/// The entries that a scan will go through.
#[derive(Clone, Copy)]
pub struct Entries {
    /// Those of dead rows count too.
    pub count: f64,
    /// Whether all its clauses went into the count, as opposed to some only sifting those entries.
    pub is_of_all_clauses: bool,
}

pub enum ScanOrder {
    Heap,
    Column(Attno, SortKey),
}

pub struct SortKey {
    pub(super) order: Order,
    pub(super) descending: bool,
    pub(super) nulls_first: bool,
}

impl SortKey {
    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        match (left.is_null(), right.is_null()) {
            (false, false) if self.descending => self.order.compare(right, left),
            (false, false) => self.order.compare(left, right),
            (left, right) if self.nulls_first => right.cmp(&left),
            (left, right) => left.cmp(&right),
        }
    }
}

impl<'p> IndexScan<'p> {
    pub(super) fn new(path: *mut pg_sys::IndexPath) -> Self {
        IndexScan(path, PhantomData)
    }

    #[inline(always)]
    fn data(self) -> Fields<pg_sys::IndexPath> {
        // SAFETY: it lasts for `'p`.
        unsafe { Fields::of(self.0) }
    }

    #[inline(always)]
    fn index(self) -> Fields<pg_sys::IndexOptInfo> {
        // SAFETY: every index path has its index.
        unsafe { Fields::of(self.data().indexinfo) }
    }

    /// The table's column for each key, or 0 for an expression.
    fn keys(self) -> &'p [i32] {
        // SAFETY: an index has a number for each of its key columns.
        unsafe { std::slice::from_raw_parts(self.index().indexkeys, self.index().nkeycolumns as usize) }
    }

    pub fn rel(self) -> Rel<'p> {
        Rel::new(self.index().rel)
    }

    pub fn is_parameterized(self) -> bool {
        Path::new(self.0.cast()).is_parameterized()
    }

    pub fn is_backward(self) -> bool {
        self.data().indexscandir == pg_sys::ScanDirection::BackwardScanDirection
    }

    pub fn oid(self) -> pg_sys::Oid {
        self.index().indexoid
    }

    pub fn name(self) -> String {
        catalog::relation_name(self.oid()).unwrap_or_default()
    }

    pub fn is_partial(self) -> bool {
        !self.index().indpred.is_null()
    }

    /// The rows that the planner expects the index to lead to.
    pub fn expected_entries(self) -> f64 {
        self.data().indexselectivity * self.rel().tuples()
    }

    /// In the order of the index's columns.
    pub fn clauses(self) -> impl Iterator<Item = IndexClause<'p>> + Clone {
        // SAFETY: this is a list of index clauses.
        unsafe { list::pointers::<pg_sys::IndexClause>(self.data().indexclauses).map(|clause| IndexClause(&*clause)) }
    }

    /// The table's clauses that the rows which the index leads to may yet fail.
    pub fn residual(self) -> impl Iterator<Item = Clause<'p>> {
        let is_served = move |clause: Clause| self.clauses().any(|it| !it.0.lossy && it.0.rinfo == clause.0);
        // SAFETY: this is a list of clauses, less those that the index's predicate implies.
        unsafe { Clause::all(self.index().indrestrictinfo) }.filter(move |&clause| !is_served(clause))
    }

    /// How many of the index's first columns it equates with something, and how many keys that makes.
    pub fn equal_prefix(self) -> (usize, f64) {
        let mut columns = 0;
        let mut keys = 1.0;
        for clause in self.clauses() {
            if clause.position() == columns
                && let Some(values) = clause.equal_values()
            {
                columns += 1;
                keys *= values;
            }
        }
        (columns, keys)
    }

    /// Whether one row at most has each key of so many columns.
    pub fn is_unique_on(self, columns: usize) -> bool {
        self.index().unique && columns == self.keys().len()
    }

    /// The table's columns among so many first keys.
    pub fn key_columns(self, columns: usize) -> Vec<Attno> {
        self.keys()[..columns].iter().filter(|&&key| key > 0).map(|&key| key as Attno).collect()
    }

    /// Asks a B-tree, by one descent to each end of the range. `None` for any other index, and unless the values are known.
    pub fn count_entries(self, root: Root<'p>, permit: Permit, rng: &mut Random) -> Option<Entries> {
        if self.index().relam != pg_sys::BTREE_AM_OID || self.index().hypothetical || self.is_parameterized() {
            return None;
        }
        let mut quals = Vec::new();
        for clause in self.clauses() {
            quals.extend(clause.quals().map(|qual| Qual {
                position: clause.position(),
                expr: qual.expr(),
                is_equality: !qual.data().mergeopfamilies.is_null(),
            }));
        }
        let index = Index::held(permit, pg_sys::BTREE_AM_OID, self.oid())?;
        let lookup = index.lookup_of(&quals);
        let value = |operand: &Operand<'p>| match operand {
            Operand::Scalar(expr) => known_value(root, *expr),
            Operand::AnyOf(_) | Operand::Null => Some(Value::NULL),
        };
        let values: Vec<Value> = lookup.operands().map(value).collect::<Option<_>>()?;
        if values.is_empty() && !quals.is_empty() {
            return None;
        }
        let mut matches = Matches::default();
        let mut find = || index.find(&lookup, &values, &mut matches, rng);
        // Most comparisons cannot fail, and a short statement is spared the sandbox.
        if lookup.is_leakproof() {
            find()
        } else {
            sandbox::run(UserFunctions::Refused, find).ok()?
        }
        Some(Entries { count: matches.count(), is_of_all_clauses: values.len() == quals.len() })
    }

    /// What chiefly decides the order of its rows, if that is known and built in.
    pub fn order(self) -> Option<ScanOrder> {
        let index = self.index();
        if index.sortopfamily.is_null() || self.is_partial() {
            return None;
        }
        let is_fixed = |at: usize| self.clauses().any(|it| it.position() == at && it.equal_values() == Some(1.0));
        let at = (0..self.keys().len()).find(|&at| !is_fixed(at)).filter(|&at| self.keys()[at] > 0)?;
        // SAFETY: a B-tree's arrays have an element for each key column.
        unsafe {
            let input = *index.opcintype.add(at);
            let strategy = pg_sys::BTLessStrategyNumber as i16;
            let less = pg_sys::get_opfamily_member(*index.sortopfamily.add(at), input, input, strategy);
            let backward = self.is_backward();
            let key = || SortKey {
                order: Order::by(less, input, *index.indexcollations.add(at)),
                descending: *index.reverse_sort.add(at) != backward,
                nulls_first: *index.nulls_first.add(at) != backward,
            };
            (less != pg_sys::Oid::INVALID && is_builtin(less))
                .then(|| ScanOrder::Column(self.keys()[at] as Attno, key()))
        }
    }
}

/// The value of a constant, or of an expression of the server's own functions such as `now() - interval '1 hour'`.
fn known_value<'p>(root: Root<'p>, expr: Expr<'p>) -> Option<Value<'p>> {
    if let Some(constant) = expr.as_constant() {
        return Some(constant);
    }
    let fold = || {
        let harmless = root.harmless(expr, UserFunctions::Refused).filter(|it| !it.calls_extension())?;
        root.fold(harmless).filter(|_| !harmless.has_parameter())?.as_constant()
    };
    if expr.has_statement_parameter() { None } else { sandbox::run(UserFunctions::Refused, fold).ok()? }
}
