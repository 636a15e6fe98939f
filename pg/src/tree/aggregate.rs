//! Calls of aggregates and window functions, and the few expressions that are built around them.

use crate::Memory;
use crate::data_type::{Type, is_builtin};
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::{Oid, memory, text};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

pub struct AggregateCall<'a> {
    pub name: String,
    pub is_builtin: bool,
    pub is_distinct: bool,
    /// The first of those that are aggregated. `count(*)` has none.
    pub argument: Option<Expr<'a>>,
    /// What an ordered-set aggregate takes before WITHIN GROUP, with constants folded.
    pub direct_argument: Option<Expr<'a>>,
    pub is_descending: bool,
    pub filter: Option<Expr<'a>>,
}

impl<'a> Expr<'a> {
    pub fn as_aggregate(self) -> Option<AggregateCall<'a>> {
        // SAFETY: the node is cast by its tag. Its arguments are target entries, and its direct ones expressions.
        unsafe {
            let call = downcast::<pg_sys::Aggref, _>(self.0, NodeTag::T_Aggref)?;
            Some(AggregateCall {
                name: text::from_server(pg_sys::get_func_name(call.aggfnoid)).unwrap_or_default(),
                is_builtin: is_builtin(call.aggfnoid),
                is_distinct: !call.aggdistinct.is_null(),
                argument: list::pointers::<pg_sys::TargetEntry>(call.args)
                    .next()
                    .map(|it| Expr::new((*it).expr.cast())),
                direct_argument: list::pointers(call.aggdirectargs).next().map(|node| Expr::new(node).folded()),
                is_descending: list::pointers(call.aggorder).any(|clause| super::calls::is_descending(clause)),
                filter: (!call.aggfilter.is_null()).then(|| Expr::new(call.aggfilter.cast())),
            })
        }
    }

    /// The calls of aggregates in it.
    pub fn aggregates(self) -> Vec<AggregateCall<'a>> {
        let mut calls = Vec::new();
        self.any(|node| {
            calls.extend(node.as_aggregate());
            false
        });
        calls
    }

    pub fn has_window_function(self) -> bool {
        self.any(|node| node.tag() == NodeTag::T_WindowFunc)
    }

    pub fn has_grouping_function(self) -> bool {
        self.any(|node| node.tag() == NodeTag::T_GroupingFunc)
    }

    /// Whether it is a column as it stands, and not even relabeled.
    pub fn is_column(self) -> bool {
        self.tag() == NodeTag::T_Var
    }

    pub fn equals(self, other: Expr) -> bool {
        // SAFETY: compares two nodes.
        unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) }
    }

    /// A copy in which `replace` has had its say on each part, from the top. It is not shown the inside of a subquery.
    /// What it returns must have the part's type.
    pub fn with_replaced(self, replace: impl FnMut(Self) -> Option<Self>) -> Self {
        self.map(replace)
    }

    /// `count(*)`.
    pub fn count_rows() -> Self {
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
        Expr::new(memory::palloc(count).cast())
    }

    /// `CASE WHEN condition THEN self END`.
    pub fn only_if(self, condition: Self) -> Self {
        let kind = self.kind();
        let node = |type_| pg_sys::Expr { type_ };
        let when = pg_sys::CaseWhen {
            xpr: node(NodeTag::T_CaseWhen),
            expr: condition.0.cast(),
            result: self.0.cast(),
            location: -1,
        };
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

    /// `jsonb_build_object` of these names and values.
    pub fn jsonb_object(_: Memory<'a>, fields: &[(&str, Self)]) -> Self {
        let function = if fields.is_empty() { pg_sys::F_JSONB_BUILD_OBJECT_ } else { pg_sys::F_JSONB_BUILD_OBJECT_ANY };
        // SAFETY: the function takes any values, with a text before each.
        unsafe {
            let text = |name: &str| {
                pg_sys::makeConst(
                    pg_sys::TEXTOID,
                    -1,
                    pg_sys::DEFAULT_COLLATION_OID,
                    -1,
                    text::to_text(name).into(),
                    false,
                    false,
                )
            };
            let arguments = list::of(fields.iter().flat_map(|(name, value)| [text(name).cast(), value.0]));
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            Expr::new(
                pg_sys::makeFuncExpr(function.into(), pg_sys::JSONBOID, arguments, Oid::INVALID, Oid::INVALID, form)
                    .cast(),
            )
        }
    }

    /// Cast as for storing in a column of this type, and fit for a program. `None` if there is no such cast.
    pub fn assigned_to(self, kind: Type) -> Option<Self> {
        let context = pg_sys::CoercionContext::COERCION_ASSIGNMENT;
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        // SAFETY: the parse state is only needed for parameters and literals of unknown type.
        let cast = unsafe {
            pg_sys::coerce_to_target_type(
                null_mut(),
                self.0,
                self.kind().oid,
                kind.oid,
                kind.modifier,
                context,
                form,
                -1,
            )
        };
        (!cast.is_null()).then(|| Expr::new(cast).folded())
    }
}
