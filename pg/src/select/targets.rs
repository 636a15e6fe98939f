//! A query's aggregates and groups.

use super::Aggregate;
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::value::{Order, is_builtin};
use crate::{memory, text};
use livesample_core::estimate::Statistic;
use pgrx::pg_sys::{self, NodeTag, Oid, TargetEntry};
use std::ptr::null_mut;

pub struct Targets<'q> {
    pub keys: Vec<(Expr<'q>, Option<Order>)>,
    pub label: Expr<'q>,
    /// Each with its call.
    pub aggregates: Vec<(Expr<'q>, Aggregate<'q>)>,
    grouped: Vec<*mut TargetEntry>,
}

/// # Safety
/// The query has been analyzed.
pub unsafe fn read<'q>(query: *mut pg_sys::Query) -> Result<Targets<'q>> {
    // SAFETY: as the caller promises; nodes are cast by their tags.
    unsafe {
        let (mut keys, mut grouped) = (Vec::new(), Vec::new());
        for clause in list::pointers::<pg_sys::SortGroupClause>((*query).groupClause) {
            let target = pg_sys::get_sortgroupclause_tle(clause, (*query).targetList);
            let (key, less) = (Expr::new((*target).expr.cast()), (*clause).sortop);
            keys.push((key, (less != Oid::INVALID).then(|| Order::by(less, key.kind().collation))));
            grouped.push(target);
        }
        let (mut aggregates, mut label, mut names) = (Vec::new(), Vec::new(), Vec::new());
        let targets = list::pointers::<TargetEntry>((*query).targetList);
        for target in targets.filter(|&target| !(*target).resjunk || grouped.contains(&target)) {
            let expr = Expr::new((*target).expr.cast());
            let stem = name(query, &*target);
            let mut candidates = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
            let name = candidates.find(|name| !names.contains(name)).unwrap_or_default();
            names.push(name.clone());
            if let Some(call) = downcast::<pg_sys::Aggref, _>(expr.0, NodeTag::T_Aggref) {
                aggregates.push((expr, aggregate(name, call)?));
            } else if expr.any(|node| matches!(node.tag(), NodeTag::T_Aggref | NodeTag::T_GroupingFunc)) {
                return Err(Error::cannot_estimate("an expression on an aggregate"));
            } else {
                let (name, collation) = (crate::text::to_text(&name).into(), pg_sys::DEFAULT_COLLATION_OID);
                label
                    .extend([pg_sys::makeConst(pg_sys::TEXTOID, -1, collation, -1, name, false, false).cast(), expr.0]);
            }
        }
        if aggregates.is_empty() {
            return Err(Error::cannot_estimate("a query without an aggregate"));
        }
        let function = if label.is_empty() { pg_sys::F_JSONB_BUILD_OBJECT_ } else { pg_sys::F_JSONB_BUILD_OBJECT_ANY };
        let (function, none) = (function.into(), Oid::INVALID);
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        let label =
            Expr::new(pg_sys::makeFuncExpr(function, pg_sys::JSONBOID, list::of(label), none, none, form).cast());
        Ok(Targets { keys, label, aggregates, grouped })
    }
}

/// What is only grouped by, and not selected, has no name of its own.
///
/// # Safety
/// `target` is of the analyzed `query`.
unsafe fn name(query: *mut pg_sys::Query, target: &TargetEntry) -> String {
    // SAFETY: the target is the query's, and so is the range table entry of its column.
    unsafe {
        let column = || {
            let var = Expr::new(crate::version::flatten_aliases(query, target.expr.cast())).as_var()?;
            let entry = list::pointers((*query).rtable).nth(var.relation as usize - 1)?;
            text::from_server(pg_sys::get_rte_attribute_name(entry, var.column))
        };
        text::from_server(target.resname).or_else(column).unwrap_or("?column?".into())
    }
}

/// # Safety
/// `call` is part of an analyzed query.
unsafe fn aggregate(name: String, call: &pg_sys::Aggref) -> Result<Aggregate<'_>> {
    // SAFETY: an aggregate's arguments are target entries, and its direct arguments are expressions.
    unsafe {
        let function = text::from_server(pg_sys::get_func_name(call.aggfnoid)).unwrap_or_default();
        let statistic = match function.as_str() {
            "count" if is_builtin(call.aggfnoid) => Statistic::Count,
            "sum" if is_builtin(call.aggfnoid) => Statistic::Sum,
            "avg" if is_builtin(call.aggfnoid) => Statistic::Average,
            "percentile_cont" if is_builtin(call.aggfnoid) => Statistic::Percentile(fraction(call)?),
            _ => return Err(Error::cannot_estimate(&format!("the aggregate {function}"))),
        };
        if !call.aggdistinct.is_null() {
            return Err(Error::cannot_estimate(&format!("{function}(DISTINCT ...)")));
        } else if ![pg_sys::INT8OID, pg_sys::FLOAT4OID, pg_sys::FLOAT8OID, pg_sys::NUMERICOID].contains(&call.aggtype) {
            return Err(Error::cannot_estimate(&format!("{function} of anything but numbers")));
        }
        let input = match list::pointers::<TargetEntry>(call.args).next() {
            None => Expr::and(&[]),
            Some(argument) if statistic == Statistic::Count => Expr::new((*argument).expr.cast()),
            Some(argument) => as_float(Expr::new((*argument).expr.cast())),
        };
        Ok(Aggregate {
            name,
            statistic,
            input: if call.aggfilter.is_null() { input } else { only_if(call.aggfilter, input) },
        })
    }
}

/// The share of rows below a `percentile_cont`.
///
/// # Safety
/// `call` is one of `percentile_cont`, in an analyzed query.
unsafe fn fraction(call: &pg_sys::Aggref) -> Result<f64> {
    // SAFETY: this aggregate has one direct argument, and one clause that sorts.
    unsafe {
        let given = list::pointers(call.aggdirectargs).next().map(|node| Expr::new(node).folded());
        let given =
            given.filter(|expr| expr.kind().oid == pg_sys::FLOAT8OID).and_then(|expr| expr.as_constant()?.as_float());
        let fraction =
            given.ok_or_else(|| Error::cannot_estimate("percentile_cont of anything but one constant fraction"))?;
        if !(0.0..=1.0).contains(&fraction) {
            return Err(Error::out_of_range("the percentile", fraction, "Give a fraction from 0 to 1."));
        }
        let mut order = list::pointers::<pg_sys::SortGroupClause>(call.aggorder);
        let descending = order.any(|clause| u32::from(pg_sys::get_opcode((*clause).sortop)) == pg_sys::F_FLOAT8GT);
        Ok(if descending { 1.0 - fraction } else { fraction })
    }
}

fn as_float(number: Expr) -> Expr {
    // SAFETY: every type of number has this cast, so the missing parse state is not needed for an error.
    Expr::new(unsafe {
        pg_sys::coerce_to_specific_type(null_mut(), number.0, pg_sys::FLOAT8OID, c"aggregate".as_ptr())
    })
}

/// `CASE WHEN condition THEN result END`.
///
/// # Safety
/// `condition` is a boolean expression.
unsafe fn only_if(condition: *mut pg_sys::Expr, result: Expr) -> Expr {
    let (kind, node) = (result.kind(), |type_| pg_sys::Expr { type_ });
    let when =
        pg_sys::CaseWhen { xpr: node(NodeTag::T_CaseWhen), expr: condition, result: result.0.cast(), location: -1 };
    let case = pg_sys::CaseExpr {
        xpr: node(NodeTag::T_CaseExpr),
        casetype: kind.oid,
        casecollid: kind.collation,
        arg: null_mut(),
        args: list::of([memory::palloc(when)]),
        // SAFETY: takes values.
        defresult: unsafe { pg_sys::makeNullConst(kind.oid, kind.modifier, kind.collation) }.cast(),
        location: -1,
    };
    Expr::new(memory::palloc(case).cast())
}

impl Targets<'_> {
    /// Makes their query select the label, the number of rows and the aggregates, in the order of the keys.
    ///
    /// # Safety
    /// They were read from this query.
    pub unsafe fn select_in(self, query: &mut pg_sys::Query) {
        let count = pg_sys::Aggref {
            xpr: pg_sys::Expr { type_: NodeTag::T_Aggref },
            aggfnoid: pg_sys::F_COUNT_.into(),
            aggtype: pg_sys::INT8OID,
            aggstar: true,
            aggkind: b'n' as _,
            aggno: -1,
            aggtransno: -1,
            location: -1,
            ..Default::default()
        };
        let numbers =
            std::iter::once(Expr::new(memory::palloc(count).cast())).chain(self.aggregates.iter().map(|it| it.0));
        let selected: Vec<Expr> = std::iter::once(self.label).chain(numbers.map(as_float)).collect();
        // SAFETY: the entries are numbered in order, and the keys keep the references that the clauses have to them.
        unsafe {
            let entries = selected.iter().map(|expr| pg_sys::makeTargetEntry(expr.0.cast(), 0, null_mut(), false));
            let entries: Vec<*mut TargetEntry> = entries.chain(self.grouped).collect();
            for (at, &entry) in entries.iter().enumerate() {
                ((*entry).resno, (*entry).resjunk) = (at as i16 + 1, at >= selected.len());
            }
            query.targetList = pg_sys::copyObjectImpl(list::of(entries).cast()).cast();
            let sortable = self.keys.iter().all(|(_, order)| order.is_some());
            query.sortClause =
                if sortable { pg_sys::copyObjectImpl(query.groupClause.cast()).cast() } else { null_mut() };
        }
    }
}
