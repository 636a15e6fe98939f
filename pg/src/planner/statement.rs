//! A statement as the planner is given it, and what can be told of it before it is planned.

use super::evaluable::Setting;
use crate::data_type::{Layout, is_builtin};
use crate::expr::Expr;
use crate::list::{self, downcast};
use crate::{Value, version};
use pgrx::pg_sys::{self, CmdType, Node, NodeTag, Oid, RTEKind, RangeTblEntry};
use rustc_hash::FxHasher;
use std::ffi::{c_char, c_int, c_void};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

/// The arguments of `planner_hook`. Planning scribbles on the query, and so consumes this.
pub struct Statement<'p> {
    pub(super) query: *mut pg_sys::Query,
    pub(super) source: *const c_char,
    pub(super) options: c_int,
    pub(super) parameters: pg_sys::ParamListInfo,
    pub(super) memory: PhantomData<&'p pg_sys::Query>,
}

/// Hashes that tell statements apart.
#[derive(Clone, Copy)]
pub struct Fingerprint {
    /// Of all but its constants and the values of its parameters.
    pub form: u64,
    /// Of those, and of the settings that it asks for by name.
    pub constants: u64,
    /// Whether it may read other settings too.
    pub hides_settings: bool,
    /// Whether it has a parameter whose value the planner is not given.
    pub is_generic: bool,
}

impl<'p> Statement<'p> {
    #[inline]
    pub(super) fn data(&self) -> &pg_sys::Query {
        // SAFETY: nothing changes the query until it is planned.
        unsafe { &*self.query }
    }

    /// Its `queryid`, or 0 if none was computed.
    pub fn id(&self) -> i64 {
        self.data().queryId as _
    }

    pub fn copy(&self) -> Statement<'p> {
        // SAFETY: copies a node into the planner's memory.
        Statement { query: unsafe { pg_sys::copyObjectImpl(self.query.cast()) }.cast(), ..*self }
    }

    /// Whether a plan for it may scan one of these tables. That goes for any table with partitions or children, and for any
    /// function in FROM that could be inlined.
    #[inline]
    pub fn may_scan(&self, is_wanted: impl Fn(Oid) -> bool) -> bool {
        let query = self.data();
        let may_scan = |entry: &RangeTblEntry| match entry.rtekind {
            RTEKind::RTE_RELATION if !is_builtin(entry.relid) => {
                let is_partitioned = entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
                // SAFETY: a catalog look-up by value, of a table that the parser has locked.
                is_partitioned || is_wanted(entry.relid) || entry.inh && unsafe { version::has_subclass(entry.relid) }
            }
            // SAFETY: this is a list of functions, whose calls are cast by their tags.
            RTEKind::RTE_FUNCTION => unsafe {
                list::pointers::<pg_sys::RangeTblFunction>(entry.functions).any(|function| {
                    downcast::<pg_sys::FuncExpr, _>((*function).funcexpr, NodeTag::T_FuncExpr)
                        .is_some_and(|call| call.funcretset && !is_builtin(call.funcid))
                })
            },
            _ => false,
        };
        let is_nested = self.entries().any(|entry| entry.rtekind == RTEKind::RTE_SUBQUERY);
        if is_nested || query.hasSubLinks || !query.cteList.is_null() {
            // SAFETY: the node is cast by its tag.
            return self.any(|node| unsafe { downcast(node, NodeTag::T_RangeTblEntry) }.is_some_and(|it| may_scan(it)));
        }
        // An INSERT has a subquery for whatever it reads.
        query.commandType != CmdType::CMD_INSERT && self.entries().any(may_scan)
    }

    pub(super) fn entries(&self) -> impl ExactSizeIterator<Item = &RangeTblEntry> {
        // SAFETY: a range table is a list of entries.
        unsafe { list::pointers::<RangeTblEntry>(self.data().rtable).map(|entry| &*entry) }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let [mut form, mut constants] = [FxHasher::default(), FxHasher::default()];
        let [mut hides_settings, mut is_generic] = [false; 2];
        self.options.hash(&mut form);
        self.any(|node| {
            // SAFETY: the node is one of the query's.
            unsafe {
                hash_form(node, &mut form);
                let value = self.value(node).inspect(|value| value.with_image(|image| image.hash(&mut constants)));
                let parameter = downcast::<pg_sys::Param, _>(node, NodeTag::T_Param).filter(|_| value.is_none());
                is_generic |= parameter.is_some_and(|it| it.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
            }
            match Expr::new(node).setting_read() {
                Some(Setting::Named(value)) => value.hash(&mut constants),
                Some(Setting::Unknown) => hides_settings = true,
                None => {}
            }
            false
        });
        Fingerprint { form: form.finish(), constants: constants.finish(), hides_settings, is_generic }
    }

    /// That of a constant, or of a parameter as the planner would get it.
    ///
    /// # Safety
    /// The node is one of the query's.
    pub(super) unsafe fn value(&self, node: *mut Node) -> Option<Value<'p>> {
        // SAFETY: the node is cast by its tag. The parameter is fetched as `eval_const_expressions` does it.
        unsafe {
            let Some(parameter) = downcast::<pg_sys::Param, _>(node, NodeTag::T_Param) else {
                return Expr::new(node).as_constant();
            };
            let is_bound = |all: &&pg_sys::ParamListInfoData| (1..=all.numParams).contains(&parameter.paramid);
            let all = self.parameters.as_ref().filter(is_bound)?;
            (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN).then_some(())?;
            let mut workspace = pg_sys::ParamExternData::default();
            let (list, number, workspace) = (self.parameters, parameter.paramid, &raw mut workspace);
            let bound = match all.paramFetch {
                Some(fetch) => *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, number, true, workspace)),
                None => *(*list).params.as_ptr().add(number as usize - 1),
            };
            (bound.ptype == parameter.paramtype).then(|| {
                let kind = Expr::new(node).kind();
                Value::new(
                    Layout { oid: kind.oid, length: kind.length, by_value: kind.by_value },
                    bound.value,
                    bound.isnull,
                )
            })
        }
    }

    /// Whether `found` holds for any node of the query and its subqueries. Like [`Expr::any`], it does not recurse.
    fn any(&self, mut found: impl FnMut(*mut Node) -> bool) -> bool {
        unsafe extern "C-unwind" fn note(child: *mut Node, waiting: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*waiting.cast::<Vec<*mut Node>>()).extend((!child.is_null()).then_some(child)) };
            false
        }
        const FLAGS: u32 =
            pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_IGNORE_JOINALIASES | pg_sys::QTW_EXAMINE_SORTGROUP;
        let mut waiting: Vec<*mut Node> = Vec::with_capacity(64);
        waiting.push(self.query.cast());
        while let Some(node) = waiting.pop() {
            if found(node) {
                return true;
            }
            let waiting = (&raw mut waiting).cast();
            // SAFETY: the server goes through the children of a valid node. Those of an entry come with its query's.
            unsafe {
                match (*node).type_ {
                    NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_RangeTblEntry => false,
                    NodeTag::T_TargetEntry => note((*node.cast::<pg_sys::TargetEntry>()).expr.cast(), waiting),
                    NodeTag::T_Query => pg_sys::query_tree_walker(node.cast(), Some(note), waiting, FLAGS as c_int),
                    _ => pg_sys::expression_tree_walker(node, Some(note), waiting),
                }
            };
        }
        false
    }
}

/// Feeds `hasher` what tells a node from others of its kind, without its children.
///
/// # Safety
/// The node is valid.
unsafe fn hash_form(node: *mut Node, hasher: &mut FxHasher) {
    macro_rules! fields {
        ($($tag:ident $kind:ident: $($field:ident),+;)+) => {
            // SAFETY: the node is cast by its tag.
            unsafe {
                ((*node).type_ as u32).hash(hasher);
                match (*node).type_ {
                    $(NodeTag::$tag => ($((*node.cast::<pg_sys::$kind>()).$field,)+).hash(hasher),)+
                    _ => {}
                }
            }
        };
    }
    fields! {
        T_Query Query: commandType;
        T_RangeTblEntry RangeTblEntry: rtekind, relid, inh;
        T_List List: length;
        T_Var Var: varno, varattno, varlevelsup;
        T_Param Param: paramid;
        T_OpExpr OpExpr: opno;
        T_ScalarArrayOpExpr ScalarArrayOpExpr: opno, useOr;
        T_FuncExpr FuncExpr: funcid;
        T_Aggref Aggref: aggfnoid;
        T_WindowFunc WindowFunc: winfnoid;
        T_BoolExpr BoolExpr: boolop;
        T_NullTest NullTest: nulltesttype;
        T_BooleanTest BooleanTest: booltesttype;
        T_MinMaxExpr MinMaxExpr: op;
        T_FieldSelect FieldSelect: fieldnum;
        T_SQLValueFunction SQLValueFunction: op;
        T_SubLink SubLink: subLinkType;
        T_JoinExpr JoinExpr: jointype;
        T_SetOperationStmt SetOperationStmt: op, all;
        T_SortGroupClause SortGroupClause: tleSortGroupRef, sortop;
    }
}
