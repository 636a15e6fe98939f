//! Which expressions may be evaluated while planning: those that can have no effect but a result or an error.
//!
//! This is the first of two fences. It goes by what the catalogs declare; the [sandbox](super::sandbox) stops what a C
//! function does all the same.

use super::Root;
use crate::data_type::is_builtin;
use crate::entry::{check_stack_depth, enter};
use crate::expr::Expr;
use crate::function::{self, Function, Volatility, is_compiled};
use crate::list::{self, downcast};
use crate::{text_form, version};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::{CStr, c_void};

/// Whether functions in SQL and the procedural languages may be run.
#[derive(Clone, Copy, PartialEq)]
pub enum UserFunctions {
    Refused,
    Allowed,
}

pub(super) enum Setting {
    /// With its value, if there is such a setting.
    Named(Option<String>),
    Unknown,
}

impl<'p> Root<'p> {
    /// The expression with its sub-selects of constants put in, if nothing in it can have an effect. It is yet to be
    /// [folded](Root::fold).
    pub fn harmless(self, expr: Expr<'p>, users: UserFunctions) -> Option<Expr<'p>> {
        let mut whole = expr;
        if expr.has_parameter() {
            // SAFETY: the node is cast by its tag.
            whole = expr.map(|node| self.constant_subquery(unsafe { downcast(node.0, NodeTag::T_Param) }?));
        }
        (!whole.any(|node| !is_harmless(node, users))).then_some(whole)
    }

    /// A [harmless](Root::harmless) expression with the present values of its parameters and stable functions, if it
    /// then needs nothing but its columns. That may raise an error.
    pub fn fold(self, expr: Expr<'p>) -> Option<Expr<'p>> {
        if expr.is_folded() {
            return Some(expr);
        }
        // SAFETY: the expression is of this level.
        let folded = Expr::new(unsafe { pg_sys::estimate_expression_value(self.0, expr.0) });
        (!folded.has_parameter()).then_some(folded)
    }
}

impl Expr<'_> {
    /// Whether it is a column or a constant, or a call with only those as its arguments and a column among them.
    pub fn is_folded(self) -> bool {
        let is_leaf = |node: Expr| node.as_var().is_some() || node.as_constant().is_some();
        let is_plain = |call: crate::expr::Binary| {
            is_leaf(call.left) && is_leaf(call.right) && call.left.as_var().or(call.right.as_var()).is_some()
        };
        is_leaf(self) || self.as_binary().is_some_and(is_plain) || self.as_is_null().is_some_and(is_leaf)
    }

    pub fn calls_user_function(self) -> bool {
        self.calls(|function| !is_compiled(function))
    }

    /// Whether it calls a function that is not the server's own, and so may cost far more than it declares.
    pub fn calls_extension(self) -> bool {
        self.calls(|function| !is_builtin(function))
    }

    /// Whether its value may follow a setting, as a policy's does that asks which tenant is served.
    pub fn may_read_setting(self) -> bool {
        let is_users_stable = |function| {
            !is_compiled(function) && Function::of(function).is_some_and(|it| it.volatility == Volatility::Stable)
        };
        self.calls(|function| reads_setting(function) || is_users_stable(function))
    }

    /// What the node itself may read of the settings, before any function is inlined.
    pub(super) fn setting_read(self) -> Option<Setting> {
        // SAFETY: the node is cast by its tag. Those functions take the name as their first argument, which is text.
        unsafe {
            let call =
                downcast::<pg_sys::FuncExpr, _>(self.0, NodeTag::T_FuncExpr).filter(|it| reads_setting(it.funcid));
            let Some(call) = call else {
                return node_calls(self, &|function| !is_compiled(function)).then_some(Setting::Unknown);
            };
            let name =
                downcast::<pg_sys::Const, _>(list::pointers::<pg_sys::Node>(call.args).next()?, NodeTag::T_Const);
            Some(name.filter(|name| !name.constisnull).map_or(Setting::Unknown, |name| {
                let name = CStr::from_ptr(pg_sys::text_to_cstring(name.constvalue.cast_mut_ptr()));
                Setting::Named(text_form::setting(name))
            }))
        }
    }

    /// Whether its value may change with time, as that of `now()` does.
    pub fn is_mutable(self) -> bool {
        // SAFETY: walks a valid tree.
        unsafe { pg_sys::contain_mutable_functions(self.0) }
    }

    pub fn has_sub_plan(self) -> bool {
        self.any(|node| node.tag() == NodeTag::T_SubPlan)
    }

    pub fn has_parameter(self) -> bool {
        self.any(|node| node.tag() == NodeTag::T_Param)
    }

    /// Whether it has a parameter of the statement, `$1` for example, whose value is not known.
    pub fn has_statement_parameter(self) -> bool {
        // SAFETY: the node is cast by its tag.
        let parameter = |node: Expr| unsafe { downcast::<pg_sys::Param, _>(node.0, NodeTag::T_Param) };
        self.any(|node| parameter(node).is_some_and(|it| it.paramkind == pg_sys::ParamKind::PARAM_EXTERN))
    }

    fn calls(self, wanted: impl Fn(Oid) -> bool) -> bool {
        self.any(|node| node_calls(node, &wanted))
    }
}

fn reads_setting(function: Oid) -> bool {
    [pg_sys::F_CURRENT_SETTING_TEXT, pg_sys::F_CURRENT_SETTING_TEXT_BOOL].contains(&function.into())
}

/// Whether the node itself, as opposed to its arguments, calls such a function.
fn node_calls(node: Expr, mut wanted: &dyn Fn(Oid) -> bool) -> bool {
    unsafe extern "C-unwind" fn check(function: Oid, wanted: *mut c_void) -> bool {
        // SAFETY: the context is the closure below.
        enter(|| Ok(unsafe { (*wanted.cast::<&dyn Fn(Oid) -> bool>())(function) }))
    }
    match node.tag() {
        NodeTag::T_Var | NodeTag::T_Const => false,
        // SAFETY: looks at one valid node.
        _ => unsafe { pg_sys::check_functions_in_node(node.0, Some(check), (&raw mut wanted).cast()) },
    }
}

fn is_harmless(node: Expr, users: UserFunctions) -> bool {
    use NodeTag::*;
    let makes_value = match node.tag() {
        T_List | T_CaseWhen | T_BoolExpr | T_NullTest | T_BooleanTest | T_SQLValueFunction => return true,
        T_Var if node.as_var().is_none_or(|var| var.column <= 0) => return false,
        T_Var | T_Const | T_Param | T_RelabelType | T_FieldSelect | T_CaseExpr | T_CaseTestExpr => false,
        T_CoalesceExpr | T_MinMaxExpr | T_NullIfExpr | T_ArrayExpr | T_RowExpr | T_RowCompareExpr => false,
        T_DistinctExpr | T_ScalarArrayOpExpr | T_SubscriptingRef => false,
        T_FuncExpr | T_OpExpr | T_CoerceViaIO | T_ArrayCoerceExpr => true,
        _ => return false,
    };
    // SAFETY: takes an expression.
    let kind = unsafe { pg_sys::exprType(node.0) };
    // Whoever makes a value of a domain checks its constraints, which may call anything.
    let is_unsafe = |entry: &pg_sys::TypeCacheEntry| match entry.typtype as u8 {
        pg_sys::TYPTYPE_DOMAIN => makes_value,
        _ => users == UserFunctions::Refused && is_compared_by_user(entry),
    };
    !has_part(kind, &is_unsafe) && !node_calls(node, &|function| !is_harmless_function(function, users))
}

/// Whether the type, or any that it is made of, is such a one. None of the server's own types is.
fn has_part(kind: Oid, wanted: &dyn Fn(&pg_sys::TypeCacheEntry) -> bool) -> bool {
    if is_builtin(kind) && ![pg_sys::JSONOID, pg_sys::XMLOID, pg_sys::POINTOID].contains(&kind) {
        return false;
    }
    check_stack_depth();
    let flags = pg_sys::TYPECACHE_EQ_OPR
        | pg_sys::TYPECACHE_CMP_PROC
        | pg_sys::TYPECACHE_HASH_PROC
        | pg_sys::TYPECACHE_TUPDESC
        | pg_sys::TYPECACHE_RANGE_INFO
        | pg_sys::TYPECACHE_MULTIRANGE_INFO
        | pg_sys::TYPECACHE_DOMAIN_BASE_INFO;
    // SAFETY: entries of the type cache are never freed. The row type's columns are copied before the cache is used again.
    let (entry, mut parts) = unsafe {
        let entry = &*pg_sys::lookup_type_cache(kind, flags as i32);
        let mut parts = vec![entry.typelem, entry.domainBaseType];
        parts.extend([entry.rngelemtype, entry.rngtype].iter().filter_map(|part| Some(part.as_ref()?.type_id)));
        if !entry.tupDesc.is_null() {
            parts.extend(version::attributes(entry.tupDesc).iter().map(|column| column.atttypid));
        }
        (entry, parts)
    };
    parts.retain(|&part| part != Oid::INVALID);
    wanted(entry) || parts.into_iter().any(|part| has_part(part, wanted))
}

/// The server's functions for arrays, rows and ranges call these, by way of a cache that the sandbox does not see.
fn is_compared_by_user(entry: &pg_sys::TypeCacheEntry) -> bool {
    // SAFETY: a catalog look-up by value, which gives 0 for no operator.
    let equality = unsafe { pg_sys::get_opcode(entry.eq_opr) };
    [equality, entry.cmp_proc, entry.hash_proc, entry.rng_cmp_proc_finfo.fn_oid].into_iter().any(|it| !is_compiled(it))
}

fn is_harmless_function(oid: Oid, users: UserFunctions) -> bool {
    let Some(function) = Function::of(oid).filter(|function| !function.returns_set) else { return false };
    match function.volatility {
        Volatility::Volatile => false,
        Volatility::Stable if is_builtin(oid) => only_follows_settings(oid),
        _ => function.is_compiled || users == UserFunctions::Allowed,
    }
}

/// Many of the server's stable functions lock tables, assign a transaction ID or run queries. These are stable only because
/// they follow the time zone, the locale or another setting.
fn only_follows_settings(function: Oid) -> bool {
    use pg_sys::{CSTRINGOID, DATEOID, INTERVALOID, MONEYOID, TIMESTAMPOID, TIMESTAMPTZOID, TIMETZOID, TSQUERYOID};
    const TYPES: [Oid; 9] = [
        CSTRINGOID,
        DATEOID,
        INTERVALOID,
        MONEYOID,
        TIMESTAMPOID,
        TIMESTAMPTZOID,
        TIMETZOID,
        TSQUERYOID,
        pg_sys::TSVECTOROID,
    ];
    const NAMES: &str = "current_setting current_user session_user concat concat_ws format textanycat anytextcat to_char \
        to_number array_to_string to_json to_jsonb jsonb_build_array jsonb_build_object ts_match_tt convert_from convert_to";
    let Some(name) = function::name(function) else { return false };
    let by_type = !name.starts_with("pg_") && function::signature(function).iter().any(|kind| TYPES.contains(kind));
    by_type || NAMES.split_whitespace().any(|listed| listed == name)
}
