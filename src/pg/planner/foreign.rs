//! Making a foreign table's wrapper agree with estimates that came after its own.

use super::{Rel, Root};
use crate::pg::{Oid, acl};
use pgrx::pg_sys;

type Step = unsafe extern "C-unwind" fn(*mut pg_sys::PlannerInfo, *mut pg_sys::RelOptInfo, Oid);

impl Rel {
    pub fn is_foreign(self) -> bool {
        !self.data().fdwroutine.is_null()
    }

    /// Whose user mapping it is read through: the owner's of the view that names it, or else the current user's.
    pub fn user(self) -> Oid {
        Some(self.data().userid).filter(|&user| user != Oid::INVALID).unwrap_or_else(acl::user)
    }

    pub fn set_pages(self, pages: u32) {
        self.data().pages = pages;
    }

    /// postgres_fdw keeps the rows and costs that it first worked out. This has it do that again, from the seeded clauses.
    pub fn size_foreign_again(self, root: Root) {
        let rows = self.rows();
        self.ask_wrapper(root, |wrapper| wrapper.GetForeignRelSize);
        self.set_rows(rows);
    }

    pub(super) fn add_foreign_paths(self, root: Root) {
        self.ask_wrapper(root, |wrapper| wrapper.GetForeignPaths);
    }

    fn ask_wrapper(self, root: Root, step: impl FnOnce(&pg_sys::FdwRoutine) -> Option<Step>) {
        // SAFETY: the server's own call for a foreign table of this level, and the closure has nothing to drop.
        unsafe {
            if let Some((step, table)) = self.data().fdwroutine.as_ref().and_then(step).zip(root.table(self)) {
                pg_sys::ffi::pg_guard_ffi_boundary(|| step(root.0, self.0, table));
            }
        }
    }
}
