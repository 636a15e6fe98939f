//! Noticing that pg_hint_plan has hints for a statement.

use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};

pub(super) struct Watch {
    /// The depth of nested settings before the next extension was called, if that may follow hints.
    depth: Option<c_int>,
    has_seen_any: Cell<bool>,
}

impl Watch {
    /// An extension that is called after ours shows its hints, from a comment or its table, by the level of settings that it
    /// opens for them. One that was called before has done so already, and then the statement's comment has to tell.
    ///
    /// # Safety
    /// `source` is null or a C string.
    #[inline]
    pub unsafe fn begin(source: *const c_char, has_inner_hook: bool, has_outer_hook: bool) -> Watch {
        // SAFETY: as the caller promises, and a setting is null or a C string too.
        let has_comment = || unsafe {
            let setting = pg_sys::GetConfigOption(c"pg_hint_plan.enable_hint".as_ptr(), true, false);
            !setting.is_null()
                && CStr::from_ptr(setting) == c"on"
                && !source.is_null()
                && !libc::strstr(source, c"/*+".as_ptr()).is_null()
        };
        Watch { depth: has_inner_hook.then(depth), has_seen_any: Cell::new(has_outer_hook && has_comment()) }
    }

    /// To be called from inside the server's planner.
    #[inline]
    pub fn look(&self) {
        if self.depth.is_some_and(|before| depth() > before) {
            self.has_seen_any.set(true);
        }
    }

    pub fn has_seen_any(&self) -> bool {
        self.has_seen_any.get()
    }
}

#[cold]
fn depth() -> c_int {
    // SAFETY: a level is opened, and closed again with nothing in it.
    unsafe {
        let depth = pg_sys::NewGUCNestLevel();
        pg_sys::AtEOXact_GUC(true, depth);
        depth
    }
}
