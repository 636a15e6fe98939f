//! Plans that `sample_explain` and `sample_compare` ask for. They are made without the statement's record.

use super::note::{Kind, Line};
use crate::error::Result;
use crate::pg::Local;
use crate::pg::planner::explain::Query;
use std::cell::RefCell;
use std::rc::Rc;

/// Where the planner leaves its lines.
pub type Report = Rc<RefCell<Vec<Line>>>;

/// The report for the next statement that is planned.
static REQUEST: Local<Option<Report>> = Local::new(None);

#[inline]
pub(super) fn is_requested() -> bool {
    REQUEST.with(|request| request.is_some())
}

pub(super) fn take_request() -> Option<Report> {
    REQUEST.with(Option::take)
}

/// Runs `body`, which begins by planning a statement, and returns that one's lines too.
pub fn with_report<R>(body: impl FnOnce() -> R) -> (R, Vec<Line>) {
    /// Another extension's planner may never call ours, or may fail first.
    struct Withdraw;
    impl Drop for Withdraw {
        fn drop(&mut self) {
            take_request();
        }
    }
    let report = Report::default();
    REQUEST.with(|request| *request = Some(report.clone()));
    let _withdraw = Withdraw;
    (body(), report.take())
}

/// A line for each scan of a table, join and grouping.
pub fn explain(query: &Query) -> Result<Vec<Line>> {
    let (planned, mut lines) = with_report(|| query.plan());
    lines.retain(|line| !matches!(line.kind, Kind::Size | Kind::Subquery));
    planned.map(|_| lines)
}
