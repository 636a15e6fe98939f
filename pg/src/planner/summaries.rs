//! Aggregates and window functions, as far as their values can be told from some of a group's rows.

use super::Root;
use crate::data_type::{Order, Type, is_builtin};
use crate::expr::{Expr, Var};
use crate::list::{self, downcast};
use crate::{function, version};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

/// All but `Extreme` are worked out as a `float8`.
pub enum Summary<'p> {
    /// Of the rows, or of those where this is not NULL.
    Count(Option<Expr<'p>>),
    Sum(Expr<'p>),
    Mean(Expr<'p>),
    Extreme {
        of: Expr<'p>,
        order: Order,
        is_greatest: bool,
    },
    /// A row's place in its window's partition, from 1.
    Rank,
}

impl<'p> Summary<'p> {
    pub fn argument(&mut self) -> Option<&mut Expr<'p>> {
        match self {
            Summary::Count(argument) => argument.as_mut(),
            Summary::Sum(argument) | Summary::Mean(argument) | Summary::Extreme { of: argument, .. } => Some(argument),
            Summary::Rank => None,
        }
    }
}

impl<'p> Expr<'p> {
    /// With each aggregate or rank that is understood added to `summaries`, and replaced by the column of `relation` that
    /// has its number there, from 1.
    pub fn with_summaries(self, relation: u32, summaries: &mut Vec<Summary<'p>>) -> Self {
        self.map(|node| {
            if !matches!(node.tag(), NodeTag::T_Aggref | NodeTag::T_WindowFunc) {
                return None;
            }
            let Some(summary) = node.as_summary() else { return Some(node) };
            let is_float = !matches!(summary, Summary::Extreme { .. });
            summaries.push(summary);
            let var = Var { relation, column: summaries.len() as i16 };
            if !is_float {
                return Some(Expr::var(self.memory(), var, node.kind()));
            }
            let float = Expr::var(self.memory(), var, Type::by_oid(pg_sys::FLOAT8OID));
            // SAFETY: each of these returns a number, to which a float8 can be cast, so the missing parse state is not needed.
            Some(Expr::new(unsafe {
                pg_sys::coerce_to_specific_type(null_mut(), float.0, node.kind().oid, c"aggregate".as_ptr())
            }))
        })
    }

    fn as_summary(self) -> Option<Summary<'p>> {
        let name = |function| if is_builtin(function) { function::name(function) } else { None };
        // SAFETY: nodes are cast by their tags, and an aggregate's arguments are a list of targets.
        unsafe {
            if let Some(call) = downcast::<pg_sys::WindowFunc, _>(self.0, NodeTag::T_WindowFunc) {
                return matches!(&*name(call.winfnoid)?, "row_number" | "rank" | "dense_rank").then_some(Summary::Rank);
            }
            let call: &pg_sys::Aggref = downcast(self.0, NodeTag::T_Aggref)?;
            if !call.aggfilter.is_null() || !call.aggdistinct.is_null() || call.agglevelsup != 0 {
                return None;
            }
            let argument =
                list::pointers::<pg_sys::TargetEntry>(call.args).next().map(|it| Expr::new((*it).expr.cast()));
            match &*name(call.aggfnoid)? {
                "count" => Some(Summary::Count(argument)),
                "sum" => argument?.to_float().map(Summary::Sum),
                "avg" => argument?.to_float().map(Summary::Mean),
                extreme @ ("min" | "max") => Some(Summary::Extreme {
                    of: argument?,
                    order: argument?.kind().order()?,
                    is_greatest: extreme == "max",
                }),
                _ => None,
            }
        }
    }

    /// `self = other` by the default equality of their type.
    pub fn equated_with(self, other: Self) -> Option<Self> {
        let kind = self.kind();
        // SAFETY: entries of the type cache are never freed, and the operator takes two values of the type.
        unsafe {
            let operator = (*pg_sys::lookup_type_cache(kind.oid, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr;
            let none = pg_sys::Oid::INVALID;
            let call = || {
                pg_sys::make_opclause(
                    operator,
                    pg_sys::BOOLOID,
                    false,
                    self.0.cast(),
                    other.0.cast(),
                    none,
                    kind.collation,
                )
            };
            (operator != none).then(|| Expr::new(call().cast()))
        }
    }
}

impl<'p> Root<'p> {
    /// Whether it has aggregates or a HAVING clause, and so returns groups even without GROUP BY.
    pub fn aggregates(self) -> bool {
        self.query().hasAggs || self.data().hasHavingQual
    }

    pub fn having(self) -> Vec<Expr<'p>> {
        // SAFETY: by now the planner has made it a list of expressions.
        unsafe { list::pointers(self.query().havingQual.cast()) }.map(Expr::new).collect()
    }

    pub fn has_windows(self) -> bool {
        self.query().hasWindowFuncs
    }

    /// What its rows are partitioned by, if it has just one window.
    pub fn partitioned_by(self) -> Option<Vec<Expr<'p>>> {
        // SAFETY: this is a list of windows, whose clauses refer to the target list.
        unsafe {
            let mut windows = list::pointers::<pg_sys::WindowClause>(self.query().windowClause);
            let window = windows.next().filter(|_| windows.next().is_none())?;
            let keys = pg_sys::get_sortgrouplist_exprs((*window).partitionClause, self.query().targetList);
            Some(list::pointers(keys).map(Expr::new).collect())
        }
    }

    /// The conditions on window functions, such as `rank <= 3`, that the planner has moved here from the level above.
    pub fn run_conditions(self) -> Vec<Expr<'p>> {
        // SAFETY: the query is a planned one, and the result is a list of expressions.
        unsafe { list::pointers(version::run_conditions(&self.query())) }.map(Expr::new).collect()
    }
}
