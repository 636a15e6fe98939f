//! Calls of functions, operators and window functions, by the names under which they are built in.

use super::Query;
use crate::data_type::is_builtin;
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::{Oid, text};
use pgrx::pg_sys::{self, CoercionForm, List, NodeTag};

pub struct Call<'a> {
    /// Empty unless it is built in. Any cast by a function is named `cast`.
    pub name: String,
    pub arguments: Vec<Expr<'a>>,
}

pub struct WindowCall<'a> {
    pub call: Call<'a>,
    /// Whether its frame reaches over some number of rows or groups.
    pub counts_neighbours: bool,
    /// What its window is first ordered by, if that descends.
    pub descending_key: Option<Expr<'a>>,
}

fn builtin_name(oid: Oid, name_of: unsafe fn(Oid) -> *mut std::ffi::c_char) -> String {
    // SAFETY: the callers pass a catalog look-up by value.
    is_builtin(oid).then(|| unsafe { text::from_server(name_of(oid)) }).flatten().unwrap_or_default()
}

/// # Safety
/// `clause` is one of a query's.
pub(super) unsafe fn is_descending(clause: *mut pg_sys::SortGroupClause) -> bool {
    // SAFETY: as the caller promises.
    builtin_name(unsafe { (*clause).sortop }, pg_sys::get_opname) == ">"
}

impl<'a> Expr<'a> {
    /// Also for `coalesce`, and for a cast by way of text, which has no name.
    pub fn as_call(self) -> Option<Call<'a>> {
        // SAFETY: the node is cast by its tag, and its arguments are a list of expressions.
        unsafe {
            let (name, arguments) = if let Some(call) = downcast::<pg_sys::FuncExpr, _>(self.0, NodeTag::T_FuncExpr) {
                let casts = [CoercionForm::COERCE_EXPLICIT_CAST, CoercionForm::COERCE_IMPLICIT_CAST];
                let is_cast = casts.contains(&call.funcformat) && is_builtin(call.funcid);
                (if is_cast { "cast".into() } else { builtin_name(call.funcid, pg_sys::get_func_name) }, call.args)
            } else if let Some(call) = downcast::<pg_sys::OpExpr, _>(self.0, NodeTag::T_OpExpr) {
                (builtin_name(call.opno, pg_sys::get_opname), call.args)
            } else if let Some(call) = downcast::<pg_sys::CoalesceExpr, _>(self.0, NodeTag::T_CoalesceExpr) {
                ("coalesce".into(), call.args)
            } else {
                (String::new(), list::of([downcast::<pg_sys::CoerceViaIO, _>(self.0, NodeTag::T_CoerceViaIO)?.arg]))
            };
            Some(Call { name, arguments: list::pointers(arguments).map(Expr::new).collect() })
        }
    }

    /// Whether it has a call, outside any subquery, for which `found` holds. That is also given the call as an expression.
    pub fn has_call(self, found: impl Fn(Self, Call<'a>) -> bool) -> bool {
        self.any(|node| node.as_call().is_some_and(|call| found(node, call)))
    }

    /// The constant that it is, if that is a `text`.
    pub fn as_text(self) -> Option<String> {
        let value = self.as_constant().filter(|value| !value.is_null() && self.kind().oid == pg_sys::TEXTOID)?;
        // SAFETY: the value is a `text`.
        unsafe { text::from_server(pg_sys::text_to_cstring(value.datum_as(pg_sys::TEXTOID).cast_mut_ptr())) }
    }
}

impl<'a> Query<'a> {
    /// What its ORDER BY begins with, if that descends.
    pub fn descending_key(self) -> Option<Expr<'a>> {
        self.descending_key_of(self.fields().sortClause)
    }

    fn descending_key_of(self, clauses: *mut List) -> Option<Expr<'a>> {
        // SAFETY: the callers pass a list of this query's clauses, each of which refers to an entry of the select list.
        unsafe {
            let first = list::pointers(clauses).next().filter(|&clause| is_descending(clause))?;
            Some(self.without_aliases(pg_sys::get_sortgroupclause_expr(first, self.fields().targetList)))
        }
    }

    pub fn window_calls(self) -> Vec<WindowCall<'a>> {
        use pg_sys::{FRAMEOPTION_END_OFFSET, FRAMEOPTION_RANGE, FRAMEOPTION_START_OFFSET};
        // SAFETY: the node is cast by its tag, and each list holds what its field is declared to.
        let read = |node: Expr<'a>| unsafe {
            let call = downcast::<pg_sys::WindowFunc, _>(node.0, NodeTag::T_WindowFunc)?;
            let mut windows = list::pointers::<pg_sys::WindowClause>(self.fields().windowClause);
            let window = &*windows.find(|&window| (*window).winref == call.winref)?;
            let has = |options: u32| window.frameOptions as u32 & options != 0;
            Some(WindowCall {
                call: Call {
                    name: builtin_name(call.winfnoid, pg_sys::get_func_name),
                    arguments: list::pointers(call.args).map(Expr::new).collect(),
                },
                counts_neighbours: has(FRAMEOPTION_START_OFFSET | FRAMEOPTION_END_OFFSET) && !has(FRAMEOPTION_RANGE),
                descending_key: self.descending_key_of(window.orderClause),
            })
        };
        let mut calls = Vec::new();
        for target in self.targets() {
            target.expr.any(|node| {
                calls.extend(read(node));
                false
            });
        }
        calls
    }
}
