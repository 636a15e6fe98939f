//! Keeping the observer's triggers out of a statement that has no need of them.
//!
//! The executor copies all of a table's triggers for each statement, with the text of their clauses. That costs more than
//! capturing a row. So for as long as a [tapped](super::tap) statement is starting, the table's entry in the relation
//! cache counts only the triggers that come before ours. Any statement that begins meanwhile first puts that right, and so does
//! an abort.

use crate::Local;
use pgrx::pg_sys;
use std::ffi::c_int;

#[derive(Clone, Copy)]
struct Hidden {
    relation: pg_sys::Relation,
    triggers: *mut pg_sys::TriggerDesc,
    shown: c_int,
    all: c_int,
}

static HIDDEN: Local<Option<Hidden>> = Local::new(None);

/// Has the table seem to have only its first so many triggers, until [`show_all`].
///
/// # Safety
/// The table has at least so many, and stays open until then. None is hidden yet.
#[inline]
pub unsafe fn show_only(relation: pg_sys::Relation, shown: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        let (triggers, shown) = ((*relation).trigdesc, shown as c_int);
        let all = (&raw mut (*triggers).numtriggers).replace(shown);
        HIDDEN.set(Some(Hidden { relation, triggers, shown, all }));
    }
}

#[inline]
pub fn show_all() {
    let Some(Hidden { relation, triggers, shown, all }) = HIDDEN.get() else { return };
    HIDDEN.set(None);
    // SAFETY: the table is open while any is hidden. If its entry has been rebuilt, it has another list, which is whole.
    unsafe {
        if (*relation).trigdesc == triggers && (*triggers).numtriggers == shown {
            (*triggers).numtriggers = all;
        }
    }
}
