//! What a plan says about the samples' part in it.

use super::{Plan, plan};
use crate::text;
use pgrx::pg_sys::{self, ExplainState, PlannedStmt};
use std::ffi::{CStr, c_int};
use std::fmt::{self, Display, Formatter};
use std::ptr::null;

/// Its items hold four bytes each of the note's fields, which end in NULs.
const NOTE_CACHE: c_int = -0x6c69;

const LABEL: &CStr = c"Live Sample";

#[derive(Clone)]
pub struct Note {
    /// With the reason.
    pub remark: Option<(Remark, String)>,
    pub changes: Vec<Change>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Remark {
    NotUsed,
    NotChecked,
    PlannedAgain,
}

impl Remark {
    const ALL: [Remark; 3] = [Remark::NotUsed, Remark::NotChecked, Remark::PlannedAgain];

    /// In EXPLAIN's text format, and in the others.
    fn names(self) -> (&'static str, &'static CStr) {
        match self {
            Remark::NotUsed => ("not used", c"Live Sample Not Used"),
            Remark::NotChecked => ("not checked", c"Live Sample Not Checked"),
            Remark::PlannedAgain => ("planned again", c"Live Sample Planned Again"),
        }
    }
}

/// An estimate that is not PostgreSQL's.
#[derive(Clone)]
pub struct Change {
    pub kind: String,
    pub relations: String,
    pub stock_rows: f64,
    pub rows: f64,
    pub evidence: String,
}

impl Display for Change {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Change { kind, relations, stock_rows, rows, evidence } = self;
        write!(out, "{kind} of {relations}: {rows:.0} rows, not {stock_rows:.0} ({evidence})")
    }
}

impl Plan<'_> {
    pub fn attach(&mut self, note: &Note) {
        let (name, reason) = note.remark.as_ref().map_or(("", ""), |(remark, reason)| (remark.names().0, reason));
        let mut fields = format!("{name}\0{reason}\0");
        fields.extend(note.changes.iter().map(|Change { kind, relations, stock_rows, rows, evidence }| {
            format!("{kind}\0{relations}\0{stock_rows:.0}\0{rows:.0}\0{evidence}\0")
        }));
        let mut bytes = text::to_bytes(&fields);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        for &word in bytes.as_chunks().0 {
            self.add_dependency(NOTE_CACHE, u32::from_ne_bytes(word));
        }
    }
}

impl Note {
    pub(super) fn of(plan: &PlannedStmt) -> Option<Note> {
        let bytes: Vec<u8> = plan::dependencies(plan, NOTE_CACHE).flat_map(u32::to_ne_bytes).collect();
        let text = text::from_bytes(&bytes);
        let fields: Vec<&str> = text.trim_end_matches('\0').split_terminator('\0').collect();
        let change = |[kind, relations, stock_rows, rows, evidence]: &[&str; 5]| {
            Some(Change {
                kind: kind.to_string(),
                relations: relations.to_string(),
                stock_rows: stock_rows.parse().ok()?,
                rows: rows.parse().ok()?,
                evidence: evidence.to_string(),
            })
        };
        let ([name, reason], changes) = fields.split_first_chunk()?;
        let remark = Remark::ALL.into_iter().find(|it| it.names().0 == *name).map(|it| (it, reason.to_string()));
        Some(Note { remark, changes: changes.as_chunks().0.iter().map(change).collect::<Option<_>>()? })
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let remark = self.remark.iter().map(|(remark, reason)| format!("{}, as {reason}", remark.names().0));
        remark.chain(self.changes.iter().map(Change::to_string)).collect()
    }

    /// Adds it to EXPLAIN's output, unless that is to have no estimates.
    ///
    /// # Safety
    /// `state` is in a group of labelled properties.
    pub(super) unsafe fn print(&self, state: *mut ExplainState) {
        // SAFETY: as the caller promises. Each group that is opened is closed.
        unsafe {
            let property = |name: &CStr, value: &str| {
                pg_sys::ExplainPropertyText(name.as_ptr(), text::to_server(value), state);
            };
            let figure = |name: &CStr, value| pg_sys::ExplainPropertyFloat(name.as_ptr(), null(), value, 0, state);
            let group = |name: &CStr, is_labelled: bool, body: &dyn Fn()| {
                pg_sys::ExplainOpenGroup(
                    name.as_ptr(),
                    if is_labelled { null() } else { name.as_ptr() },
                    is_labelled,
                    state,
                );
                body();
                pg_sys::ExplainCloseGroup(name.as_ptr(), null(), is_labelled, state);
            };
            if !(*state).costs {
                return;
            } else if (*state).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
                return self.lines().iter().for_each(|line| property(LABEL, line));
            }
            self.remark.iter().for_each(|(remark, reason)| property(remark.names().1, reason));
            if !self.changes.is_empty() {
                group(LABEL, false, &|| {
                    for change in &self.changes {
                        group(c"Estimate", true, &|| {
                            property(c"Kind", &change.kind);
                            property(c"Relations", &change.relations);
                            figure(c"Stock Rows", change.stock_rows);
                            figure(c"Rows", change.rows);
                            property(c"Evidence", &change.evidence);
                        });
                    }
                });
            }
        }
    }
}
