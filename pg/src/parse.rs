//! Turning users' text into parse trees. The text is never spliced into other SQL.

use super::expr::Expr;
use super::query::Plan;
use super::{Lock, Relation, list, text, version};
use crate::error::{Code, Error, Result};
use pgrx::pg_sys::{self, RawParseMode};
use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

/// The one statement in a text of ours.
///
/// # Safety
/// `source` is the text of one statement.
pub(super) unsafe fn own_statement(source: *const c_char) -> *mut pg_sys::RawStmt {
    // SAFETY: the caller passes a C string, and the parser returns a list of statements.
    let first = unsafe { list::pointers(pg_sys::raw_parser(source, RawParseMode::RAW_PARSE_DEFAULT)).next() };
    first.expect("the extension's own SQL is not empty")
}

/// Runs `body` so that an error's position points into `source`, not into the client's query.
pub(super) fn pointing_into<R>(source: *const c_char, body: impl FnOnce() -> R) -> R {
    unsafe extern "C-unwind" fn transpose(source: *mut c_void) {
        // SAFETY: the server calls this while it reports an error, with the argument given below.
        unsafe {
            let position = pg_sys::geterrposition();
            if position > 0 {
                pg_sys::errposition(0);
                pg_sys::internalerrposition(position);
                pg_sys::internalerrquery(source.cast());
            }
        }
    }
    // SAFETY: the callback is taken off the server's stack here, or after an error by `entry::catch`.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let callback =
            pg_sys::ErrorContextCallback { previous, callback: Some(transpose), arg: source.cast_mut().cast() };
        pg_sys::error_context_stack = super::memory::palloc(callback);
        let result = body();
        pg_sys::error_context_stack = previous;
        result
    }
}

/// One expression, parsed but with its names not yet looked up.
pub struct Predicate {
    source: *const c_char,
    raw: *mut pg_sys::Node,
}

impl Predicate {
    pub fn parse(predicate: &str) -> Result<Predicate> {
        let source = text::to_server(predicate);
        // SAFETY: in this mode the parser returns one SELECT, made of what would follow that keyword.
        unsafe {
            let parsed = pointing_into(source, || pg_sys::raw_parser(source, RawParseMode::RAW_PARSE_PLPGSQL_EXPR));
            let select =
                list::pointers::<pg_sys::RawStmt>(parsed).next().map(|raw| &*(*raw).stmt.cast::<pg_sys::SelectStmt>());
            let bare = select.filter(|select| {
                let lists = [select.distinctClause, select.fromClause, select.groupClause, select.windowClause];
                let nodes = [select.whereClause, select.havingClause, select.limitCount, select.limitOffset];
                lists.iter().chain(&[select.sortClause, select.lockingClause]).all(|list| list.is_null())
                    && nodes.iter().all(|node| node.is_null())
            });
            let targets: Vec<*mut pg_sys::ResTarget> =
                bare.map_or(Vec::new(), |select| list::pointers(select.targetList).collect());
            match targets[..] {
                [only] if (*only).name.is_null() && !is_star((*only).val) => Ok(Predicate { source, raw: (*only).val }),
                _ => Err(not_one_predicate()),
            }
        }
    }

    fn copy(&self) -> *mut pg_sys::Node {
        // SAFETY: copies a parse tree, which analysis may scribble on.
        unsafe { pg_sys::copyObjectImpl(self.raw.cast()).cast() }
    }

    /// Reads it as the WHERE clause of a query on `relation` alone. Privileges are not checked.
    pub fn on(&self, relation: &Relation) -> Expr<'_> {
        // SAFETY: the steps of parse analysis for such a query, on an open and locked relation.
        pointing_into(self.source, || unsafe {
            let state = pg_sys::make_parsestate(null_mut());
            (*state).p_sourcetext = self.source;
            let item = pg_sys::addRangeTableEntryForRelation(
                state,
                relation.raw,
                Lock::AccessShare as i32,
                null_mut(),
                false,
                true,
            );
            pg_sys::addNSItemToQuery(state, item, true, true, true);
            let clause = version::transformWhereClause(
                state,
                self.copy(),
                pg_sys::ParseExprKind::EXPR_KIND_WHERE,
                c"WHERE".as_ptr(),
            );
            pg_sys::assign_expr_collations(state, clause);
            pg_sys::free_parsestate(state);
            Expr::new(clause)
        })
    }

    /// The share of the rows of a FROM item of ours that it is true for, as a query by the caller. `None` if there are none.
    pub fn share_of(&self, from: &str) -> Option<f64> {
        let count = "pg_catalog.count(*)";
        let select =
            format!("SELECT {count} FILTER (WHERE true)::pg_catalog.float8, {count}::pg_catalog.float8 FROM {from}");
        // SAFETY: the first target is the cast of a call.
        let plan = self.plan(&select, |select| unsafe {
            for target in list::pointers::<pg_sys::ResTarget>(select.targetList).take(1) {
                (*(*(*target).val.cast::<pg_sys::TypeCast>()).arg.cast::<pg_sys::FuncCall>()).agg_filter = self.copy();
            }
        });
        let mut share = None;
        plan.run(|row| share = row[0].as_float().zip(row[1].as_float()).filter(|&(_, rows)| rows > 0.0));
        share.map(|(hits, rows)| hits / rows)
    }

    /// The query for all columns of the relation's rows that it is true for.
    pub fn select_from(&self, relation: &Relation) -> Plan {
        self.plan(&format!("SELECT * FROM {}", relation.qualified_name()), |select| select.whereClause = self.copy())
    }

    /// Plans a SELECT of ours, once `place` has put the predicate in.
    fn plan(&self, select: &str, place: impl FnOnce(&mut pg_sys::SelectStmt)) -> Plan {
        // SAFETY: the text is one SELECT.
        unsafe {
            let statement = own_statement(text::to_server(select));
            place(&mut *(*statement).stmt.cast());
            let analyze = || pg_sys::parse_analyze_fixedparams(statement, self.source, null_mut(), 0, null_mut());
            Plan::new(pointing_into(self.source, analyze), self.source)
        }
    }
}

/// A lone `*` is the one target that is no expression. The server's analysis would read a column's name out of it.
///
/// # Safety
/// `target` is a raw parse tree.
unsafe fn is_star(target: *mut pg_sys::Node) -> bool {
    // SAFETY: the node is cast by its tag, and its fields are a list of nodes.
    unsafe {
        let column = list::downcast::<pg_sys::ColumnRef, _>(target, pg_sys::NodeTag::T_ColumnRef);
        let first = column.and_then(|column| list::pointers::<pg_sys::Node>(column.fields).next());
        first.is_some_and(|first| (*first).type_ == pg_sys::NodeTag::T_A_Star)
    }
}

fn not_one_predicate() -> Error {
    let hint = "Give only what would follow WHERE, such as status = 'new' AND total > 100.";
    Error::new(Code::ERRCODE_SYNTAX_ERROR, "the predicate is not one boolean expression", hint)
}
