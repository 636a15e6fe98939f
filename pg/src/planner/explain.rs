//! Planning a user's query without running it.

use crate::error::{Code, Error, Result};
use crate::{list, parse, text};
use pgrx::pg_sys::{self, NodeTag, RawParseMode};
use std::ffi::c_char;
use std::ptr::null_mut;

/// A statement that has been analyzed and rewritten.
pub struct Query {
    source: *const c_char,
    tree: *mut pg_sys::Query,
}

impl Query {
    pub fn parse(query: &str) -> Result<Query> {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        let source = text::to_server(query);
        // SAFETY: the server's own steps from text to query, on lists of what each step returns.
        let trees: Vec<*mut pg_sys::Query> = parse::pointing_into(source, || unsafe {
            let statements: Vec<*mut pg_sys::RawStmt> =
                list::pointers(pg_sys::raw_parser(source, RawParseMode::RAW_PARSE_DEFAULT)).collect();
            match statements[..] {
                [only]
                    if matches!(
                        (*(*only).stmt).type_,
                        T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
                    ) =>
                {
                    list::pointers(pg_sys::pg_analyze_and_rewrite_fixedparams(only, source, null_mut(), 0, null_mut()))
                        .collect()
                }
                _ => Vec::new(),
            }
        });
        // SAFETY: as above. The one that sets the tag is the user's, and any other comes from a rule.
        let own = trees.into_iter().find(|&tree| unsafe { (*tree).canSetTag && (*tree).utilityStmt.is_null() });
        own.map(|tree| Query { source, tree }).ok_or_else(not_one_query)
    }

    /// Plans it, and then checks the user's privileges as EXPLAIN does.
    pub fn plan(&self) {
        // SAFETY: the planner gets a copy to scribble on, and the executor is started only as for EXPLAIN.
        unsafe {
            let options = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
            let plan = pg_sys::pg_plan_query(
                pg_sys::copyObjectImpl(self.tree.cast()).cast(),
                self.source,
                options,
                null_mut(),
            );
            let (snapshot, receiver) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let run =
                pg_sys::CreateQueryDesc(plan, self.source, snapshot, null_mut(), receiver, null_mut(), null_mut(), 0);
            pg_sys::ExecutorStart(run, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            pg_sys::ExecutorEnd(run);
            pg_sys::FreeQueryDesc(run);
        }
    }
}

fn not_one_query() -> Error {
    let hint = "Give one SELECT, INSERT, UPDATE, DELETE or MERGE statement, without EXPLAIN.";
    Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "the text is not one statement that can be planned", hint)
}
