//! Planning a user's query without running it.

use crate::error::{Code, Error, Result};
use crate::parameters::{read, require_count};
use crate::{list, parse, text};
use pgrx::pg_sys::{self, Datum, NodeTag, Oid, ParamListInfo, RawParseMode, RawStmt};
use std::ffi::c_char;
use std::ptr::null_mut;

/// A statement that has been analyzed and rewritten.
pub struct Query {
    pub(super) source: *const c_char,
    pub(super) tree: *mut pg_sys::Query,
    /// Those of its parameters.
    types: Vec<Oid>,
    /// Null if it has no parameters, or is to get a generic plan.
    pub(super) values: ParamListInfo,
}

impl Query {
    /// `query` may be an EXECUTE. Otherwise `values` are the texts of its parameters, or none for a generic plan.
    pub fn parse(query: &str, values: &[Option<String>]) -> Result<Query> {
        let source = text::to_server(query);
        // SAFETY: the parser returns a list of statements, and the node is cast by its tag.
        unsafe {
            let parsed = parse::pointing_into(source, || pg_sys::raw_parser(source, RawParseMode::RAW_PARSE_DEFAULT));
            let [statement] = list::pointers::<RawStmt>(parsed).collect::<Vec<_>>()[..] else {
                return Err(not_one_query());
            };
            if let Some(execute) = list::downcast((*statement).stmt, NodeTag::T_ExecuteStmt) {
                require_count(0, values.len())?;
                return Query::prepared(execute, source);
            }
            let mut query = Query::analyze(statement, source, &[])?;
            if !values.is_empty() {
                require_count(query.types.len(), values.len())?;
                query.values = query.bind(|at, kind| Ok(read(values[at].as_deref(), kind)))?;
            }
            Ok(query)
        }
    }

    /// Infers the types of the parameters that are not `declared`.
    ///
    /// # Safety
    /// `statement` is null, or was parsed from `source` and may be scribbled on.
    unsafe fn analyze(statement: *mut RawStmt, source: *const c_char, declared: &[Oid]) -> Result<Query> {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        // SAFETY: the server's own steps from statement to queries. It may enlarge the array of types, so that is its own.
        unsafe {
            let tag = statement.as_ref().map(|statement| (*statement.stmt).type_);
            if !matches!(tag, Some(T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt)) {
                return Err(not_one_query());
            }
            let mut types = pg_sys::palloc(size_of_val(declared)).cast::<Oid>();
            types.copy_from(declared.as_ptr(), declared.len());
            let mut count = declared.len() as i32;
            let trees = parse::pointing_into(source, || {
                pg_sys::pg_analyze_and_rewrite_varparams(statement, source, &mut types, &mut count, null_mut())
            });
            // The one that sets the tag is the user's, and any other comes from a rule.
            let mut trees = list::pointers::<pg_sys::Query>(trees);
            let tree = trees.find(|&it| (*it).canSetTag && (*it).utilityStmt.is_null()).ok_or_else(not_one_query)?;
            // This is no run of the statement, to be counted or treated as one.
            (*tree).queryId = 0;
            let types = std::slice::from_raw_parts(types, count as usize).to_vec();
            Ok(Query { source, tree, types, values: null_mut() })
        }
    }

    /// # Safety
    /// `execute` was parsed from `source`.
    unsafe fn prepared(execute: &mut pg_sys::ExecuteStmt, source: *const c_char) -> Result<Query> {
        // SAFETY: all that is needed is copied at once, as an argument's function could deallocate the statement.
        unsafe {
            let cached = &*(*pg_sys::FetchPreparedStatement(execute.name, true)).plansource;
            let types: Vec<Oid> = (0..cached.num_params as usize).map(|at| *cached.param_types.add(at)).collect();
            let statement = pg_sys::copyObjectImpl(cached.raw_parse_tree.cast()).cast();
            let mut query = Query::analyze(statement, pg_sys::pstrdup(cached.query_string), &types)?;
            let arguments: Vec<*mut pg_sys::Node> = list::pointers(execute.params).collect();
            require_count(query.types.len(), arguments.len())?;
            query.values =
                query.bind(|at, kind| parse::pointing_into(source, || evaluate(arguments[at], kind, source)))?;
            Ok(query)
        }
    }

    /// `value` gives each parameter's, from its position and type.
    fn bind(&self, value: impl Fn(usize, Oid) -> Result<Option<Datum>>) -> Result<ParamListInfo> {
        // SAFETY: the list has room for so many.
        unsafe {
            let list = pg_sys::makeParamList(self.types.len() as i32);
            for (at, &ptype) in self.types.iter().enumerate() {
                let value = value(at, ptype)?;
                (*list).params.as_mut_ptr().add(at).write(pg_sys::ParamExternData {
                    value: value.unwrap_or(Datum::null()),
                    isnull: value.is_none(),
                    pflags: pg_sys::PARAM_FLAG_CONST as u16,
                    ptype,
                });
            }
            Ok(list)
        }
    }

    pub(super) fn require_values(&self) -> Result<()> {
        if self.values.is_null() { require_count(self.types.len(), 0) } else { Ok(()) }
    }

    pub(super) fn planned(&self) -> *mut pg_sys::PlannedStmt {
        let options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
        // SAFETY: the planner gets a copy to scribble on.
        unsafe {
            pg_sys::pg_plan_query(pg_sys::copyObjectImpl(self.tree.cast()).cast(), self.source, options, self.values)
        }
    }

    /// Plans it, and then checks the user's privileges as EXPLAIN does. Returns the relations that the plan names.
    pub fn plan(&self) -> Result<Vec<Oid>> {
        // Starting a generic plan prunes partitions, which needs some value for each parameter.
        let values = if self.values.is_null() { self.bind(|_, _| Ok(None))? } else { self.values };
        let plan = self.planned();
        // SAFETY: the executor is started only as for EXPLAIN.
        unsafe {
            let snapshot = pg_sys::GetActiveSnapshot();
            let receiver = pg_sys::None_Receiver;
            let run = pg_sys::CreateQueryDesc(plan, self.source, snapshot, null_mut(), receiver, values, null_mut(), 0);
            pg_sys::ExecutorStart(run, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            pg_sys::ExecutorEnd(run);
            pg_sys::FreeQueryDesc(run);
        }
        Ok(super::Plan::new(plan).tables().collect())
    }
}

/// An argument of EXECUTE, as that reads it.
///
/// # Safety
/// `argument` was parsed from `source`.
unsafe fn evaluate(argument: *mut pg_sys::Node, kind: Oid, source: *const c_char) -> Result<Option<Datum>> {
    // SAFETY: the steps from a raw expression to a constant.
    unsafe {
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = source;
        let given = pg_sys::transformExpr(state, argument, pg_sys::ParseExprKind::EXPR_KIND_EXECUTE_PARAMETER);
        let context = pg_sys::CoercionContext::COERCION_ASSIGNMENT;
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        let cast = pg_sys::coerce_to_target_type(state, given, pg_sys::exprType(given), kind, -1, context, form, -1);
        if cast.is_null() {
            let message =
                format!("an argument of EXECUTE is not of type {}", crate::data_type::Type::by_oid(kind).name());
            return Err(Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message, "Cast it to that type."));
        }
        pg_sys::assign_expr_collations(state, cast);
        let planned = pg_sys::expression_planner(cast.cast());
        let value = &*pg_sys::evaluate_expr(planned, kind, -1, Oid::INVALID).cast::<pg_sys::Const>();
        Ok((!value.constisnull).then_some(value.constvalue))
    }
}

fn not_one_query() -> Error {
    let hint = "Give one SELECT, INSERT, UPDATE, DELETE, MERGE or EXECUTE statement, without EXPLAIN.";
    Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "the text is not one statement that can be planned", hint)
}
