//! Taking apart a SELECT of aggregates over inner joins, and refusing any other statement.

mod from;
mod targets;

use super::expr::Expr;
use super::query::Plan;
use super::value::Order;
use super::{Oid, list, parse, text};
use crate::error::{Code, Error, Result};
use livesample_core::estimate::Statistic;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::c_char;
use std::ptr::null_mut;

/// Its expressions are fit for a [`Program`](super::program::Program).
pub struct Select<'q> {
    pub tables: Vec<Table>,
    /// The conditions of its joins and of WHERE, all of which a row must meet.
    pub clauses: Vec<Expr<'q>>,
    /// What it groups by. A type that cannot be sorted has no order.
    pub keys: Vec<(Expr<'q>, Option<Order>)>,
    /// A `jsonb` object that names a row's group.
    pub label: Expr<'q>,
    pub aggregates: Vec<Aggregate<'q>>,
    /// Gives a row for each group: its label, its number of rows, and each aggregate as a `float8`.
    pub exact: Plan,
}

#[derive(Clone, Copy)]
pub struct Table {
    pub number: u32,
    pub oid: Oid,
    /// False after ONLY.
    pub inherits: bool,
}

pub struct Aggregate<'q> {
    pub name: String,
    pub statistic: Statistic,
    /// A `float8`, or anything for a count. It is NULL for a row that does not take part.
    pub input: Expr<'q>,
}

impl<'q> Select<'q> {
    /// Raises the server's error if the caller may not run it.
    pub fn parse(sql: &'q str) -> Result<Self> {
        let source = text::to_server(sql);
        // SAFETY: the parser returns a list of statements, and analysis a query whose nodes are cast by their tags.
        parse::pointing_into(source, || unsafe {
            let query = analyze(source)?;
            check(&*query)?;
            let (tables, conditions) = from::read(&*query)?;
            let exact: *mut pg_sys::Query = pg_sys::copyObjectImpl(query.cast()).cast();
            let targets = targets::read(query)?;
            targets::read(exact)?.select_in(&mut *exact);
            let exact = Plan::new(exact, source);
            exact.check_privileges();
            let planned = |expr: Expr<'q>| from::resolve(query, &tables, expr).folded();
            Ok(Select {
                clauses: planned(Expr::and(&conditions)).conjuncts(),
                label: planned(targets.label),
                keys: targets.keys.into_iter().map(|(key, order)| (planned(key), order)).collect(),
                aggregates: targets
                    .aggregates
                    .into_iter()
                    .map(|(_, it)| Aggregate { input: planned(it.input), ..it })
                    .collect(),
                tables,
                exact,
            })
        })
    }
}

/// # Safety
/// `source` is a C string.
unsafe fn analyze(source: *const c_char) -> Result<*mut pg_sys::Query> {
    // SAFETY: as for `Select::parse`.
    unsafe {
        let statements = pg_sys::raw_parser(source, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let [statement] = list::pointers::<pg_sys::RawStmt>(statements).collect::<Vec<_>>()[..] else {
            return Err(Error::cannot_estimate("anything but one statement"));
        };
        match list::downcast::<pg_sys::SelectStmt, _>((*statement).stmt, NodeTag::T_SelectStmt) {
            None => Err(Error::cannot_estimate("a statement other than SELECT")),
            Some(select) if select.op != pg_sys::SetOperation::SETOP_NONE => {
                Err(Error::cannot_estimate("UNION, INTERSECT or EXCEPT"))
            }
            Some(select) if !select.intoClause.is_null() => Err(Error::cannot_estimate("SELECT INTO")),
            Some(select) if !select.withClause.is_null() => Err(Error::cannot_estimate("WITH")),
            Some(select) if !select.lockingClause.is_null() => Err(Error::cannot_estimate("FOR UPDATE or FOR SHARE")),
            Some(_) => Ok(pg_sys::parse_analyze_fixedparams(statement, source, null_mut(), 0, null_mut())),
        }
    }
}

fn check(query: &pg_sys::Query) -> Result<()> {
    // SAFETY: only walks the query.
    let volatile = unsafe { pg_sys::contain_volatile_functions(std::ptr::from_ref(query).cast_mut().cast()) };
    let refused = [
        (query.hasSubLinks, "a subquery"),
        (query.hasWindowFuncs, "a window function"),
        (query.hasTargetSRFs, "a set-returning function"),
        (!query.distinctClause.is_null(), "SELECT DISTINCT"),
        (!query.groupingSets.is_null(), "GROUPING SETS, ROLLUP or CUBE"),
        (!query.havingQual.is_null(), "HAVING"),
        (!query.limitCount.is_null() || !query.limitOffset.is_null(), "LIMIT or OFFSET"),
        (volatile, "a volatile function"),
    ];
    refused.into_iter().find(|&(found, _)| found).map_or(Ok(()), |(_, what)| Err(Error::cannot_estimate(what)))
}

impl Error {
    pub fn cannot_estimate(construct: &str) -> Error {
        let hint =
            "Give one SELECT of count, sum, avg or percentile_cont over tables, with inner joins, WHERE and GROUP BY.";
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot estimate {construct}"), hint)
    }
}
