//! What a plan says about the samples' part in it.
//!
//! A plan has no field for extensions, and is copied into caches. So the note travels in its list of dependencies, as items
//! of caches that do not exist, which nothing ever invalidates.

use super::Plan;
use crate::{list, text};
use pgrx::pg_sys::{self, ExplainState, PlannedStmt};
use std::ffi::{CStr, c_int};
use std::fmt::{self, Display, Formatter};
use std::ptr::null;

/// Its items hold four bytes each of the note's fields, which end in NULs.
const NOTE_CACHE: c_int = -0x6c69;
const TICKET_CACHE: c_int = -0x6c6a;

const LABEL: &CStr = c"Live Sample";

pub enum Note {
    /// With the reason.
    NotUsed(String),
    Changed(Vec<Change>),
}

/// An estimate that is not PostgreSQL's.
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
        let fields = match note {
            Note::NotUsed(reason) => format!("{reason}\0"),
            Note::Changed(changes) => {
                let fields = |Change { kind, relations, stock_rows, rows, evidence }: &Change| {
                    format!("{kind}\0{relations}\0{stock_rows:.0}\0{rows:.0}\0{evidence}\0")
                };
                changes.iter().map(fields).collect()
            }
        };
        let mut bytes = text::to_bytes(&fields);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        for &word in bytes.as_chunks().0 {
            self.add_dependency(NOTE_CACHE, u32::from_ne_bytes(word));
        }
    }

    /// Has its execution timed, and reported under this number. It is not reused.
    pub fn time_once(&mut self, ticket: u32) {
        self.add_dependency(TICKET_CACHE, ticket);
        self.forbid_reuse();
    }
}

fn items(plan: &PlannedStmt, cache: c_int) -> impl Iterator<Item = u32> {
    // SAFETY: this is a list of such items, which last as long as the plan.
    let items = unsafe { list::pointers::<pg_sys::PlanInvalItem>(plan.invalItems).map(|item| *item) };
    items.filter(move |item| item.cacheId == cache).map(|item| item.hashValue)
}

pub(super) fn ticket(plan: &PlannedStmt) -> Option<u32> {
    items(plan, TICKET_CACHE).next()
}

impl Note {
    pub(super) fn of(plan: &PlannedStmt) -> Option<Note> {
        let bytes: Vec<u8> = items(plan, NOTE_CACHE).flat_map(u32::to_ne_bytes).collect();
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
        match fields[..] {
            [] => None,
            [reason] => Some(Note::NotUsed(reason.into())),
            _ => fields.as_chunks().0.iter().map(change).collect::<Option<_>>().map(Note::Changed),
        }
    }

    pub(super) fn lines(&self) -> Vec<String> {
        match self {
            Note::NotUsed(reason) => vec![format!("not used, as {reason}")],
            Note::Changed(changes) => changes.iter().map(Change::to_string).collect(),
        }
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
            match self {
                _ if !(*state).costs => {}
                _ if (*state).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT => {
                    self.lines().iter().for_each(|line| property(LABEL, line));
                }
                Note::NotUsed(reason) => property(c"Live Sample Not Used", reason),
                Note::Changed(changes) => group(LABEL, false, &|| {
                    for change in changes {
                        group(c"Estimate", true, &|| {
                            property(c"Kind", &change.kind);
                            property(c"Relations", &change.relations);
                            figure(c"Stock Rows", change.stock_rows);
                            figure(c"Rows", change.rows);
                            property(c"Evidence", &change.evidence);
                        });
                    }
                }),
            }
        }
    }
}
