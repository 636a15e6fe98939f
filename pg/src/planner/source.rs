//! The text that a statement came from, and the statement that it is a part of.

use super::Statement;
use crate::list;
use livesample_core::statement_text::StatementText;
use pgrx::pg_sys::{self, CommandTag};
use std::ffi::CStr;

impl Statement<'_> {
    /// The client's statement, if this one is planned from its very text.
    fn portal(&self) -> Option<&pg_sys::PortalData> {
        // SAFETY: it is null, or a portal that runs for as long as this statement is planned.
        unsafe { pg_sys::ActivePortal.as_ref() }.filter(|portal| portal.sourceText == self.source)
    }

    /// The `queryid` that pg_stat_statements counts it under: that of the client's CREATE TABLE AS or the like, or else its own.
    pub fn counted_id(&self) -> Option<i64> {
        const FILLING: [CommandTag::Type; 4] = [
            CommandTag::CMDTAG_CREATE_TABLE_AS,
            CommandTag::CMDTAG_SELECT_INTO,
            CommandTag::CMDTAG_CREATE_MATERIALIZED_VIEW,
            CommandTag::CMDTAG_REFRESH_MATERIALIZED_VIEW,
        ];
        let is_part = self.portal().is_some_and(|portal| FILLING.contains(&portal.commandTag));
        // SAFETY: reads the backend's own state.
        let whole = if is_part { unsafe { pg_sys::pgstat_get_my_query_id() as _ } } else { 0 };
        [whole, self.id()].into_iter().find(|&id| id != 0)
    }

    pub fn text(&self) -> StatementText<'_> {
        // SAFETY: the source is null or a C string. A portal has a list of plans, and the setting is a plain flag.
        unsafe {
            let all = if self.source.is_null() { &[] } else { CStr::from_ptr(self.source).to_bytes() };
            // A query inside a utility statement may not know its place in a text of several statements.
            let around = self.portal().and_then(|portal| list::pointers::<pg_sys::PlannedStmt>(portal.stmts).next());
            let around = around.filter(|&plan| !(*plan).utilityStmt.is_null());
            let own = (self.data().stmt_location, self.data().stmt_len);
            let (start, length) = around.map_or(own, |plan| ((*plan).stmt_location, (*plan).stmt_len));
            let rest = all.get(start.max(0) as usize..).unwrap_or_default();
            let text = rest.get(..length.max(0) as usize).filter(|text| !text.is_empty()).unwrap_or(rest);
            StatementText::new(text, !pg_sys::standard_conforming_strings)
        }
    }
}
