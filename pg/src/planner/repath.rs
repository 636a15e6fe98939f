//! Making a relation's paths agree with an estimate that came after them.

use super::fields::set;
use super::index_costing::Around;
use super::{Path, Rel, Root, hooks};
use crate::relation::Attno;
use crate::{Oid, list, version};
use pgrx::pg_sys;
use std::ptr::null_mut;

fn whole(rows: f64) -> f64 {
    rows.round().clamp(1.0, 1e100)
}

/// What is to differ when a table's paths are made again.
#[derive(Clone, Copy)]
pub struct Repathing<'a, 'p> {
    /// Whether a foreign table has other rows. Its wrapper may ask its server for each path.
    pub is_changed: &'a dyn Fn(Rel<'p>) -> bool,
    pub cost_index: Around<'a, 'p>,
    /// Sees each new path: a sequential scan before it can beat any other.
    pub adjust: &'a dyn Fn(Path<'p>),
}

impl<'p> Rel<'p> {
    /// Sets the cardinality of a relation whose paths are to be [made again](Rel::make_paths_again).
    pub fn set_rows(self, rows: f64) {
        set!(self, rows = whole(rows));
    }

    /// Sets that of a relation with members, from the sum of theirs.
    pub fn set_rows_of_members(self, rows: f64) {
        self.set_rows(rows);
        if version::PARENT_TUPLES_ARE_FILTERED {
            set!(self, tuples = self.rows());
        }
    }

    /// Sets its cardinality and that of the paths that it has, but not their costs.
    pub(super) fn set_rows_of_paths(self, rows: f64) {
        let before = self.rows();
        self.set_rows(rows);
        let rows = self.rows();
        // SAFETY: this is a list of what parameterized paths share.
        for shared in unsafe { list::pointers::<pg_sys::ParamPathInfo>(self.data().ppilist).map(|it| &mut *it) } {
            // An estimate of one row was rounded up from an unknown fraction, so it cannot be scaled.
            let scale = if shared.ppi_rows > 1.0 { rows / before } else { 1.0 };
            shared.ppi_rows = whole(shared.ppi_rows * scale).min(rows);
        }
        for path in self.paths() {
            // SAFETY: it is null, or one of those above.
            let own = unsafe { path.data().param_info.as_ref() }.map_or(rows, |shared| shared.ppi_rows);
            set!(path, rows = own);
        }
        for path in self.partial_paths() {
            set!(path, rows = whole(rows / path.parallel_divisor()));
        }
    }

    /// Sets the mean widths of some of a table's columns. That resets its cardinality.
    pub fn set_widths(self, root: Root<'p>, widths: &[(Attno, i32)]) {
        let data = self.data();
        // SAFETY: the array has an element for each of the table's columns, and the call is the planner's own.
        unsafe {
            for &(column, width) in widths.iter().filter(|(column, _)| (1..=data.max_attr).contains(column)) {
                *data.attr_widths.add((column - data.min_attr) as usize) = width;
            }
            pg_sys::set_baserel_size_estimates(root.0, self.0);
        }
    }

    /// Makes the paths of a FROM item or partition again, as `set_rel_pathlist` did: changing the old ones would not bring
    /// back those that lost to them.
    pub fn make_paths_again(self, root: Root<'p>, how: Repathing<'_, 'p>) {
        if self.is_empty() || self.is_foreign() && !(how.is_changed)(self) {
            return;
        }
        let table = root.table(self);
        if root.has_members(self) {
            let members = root.members(self);
            members.iter().for_each(|member| member.make_paths_again(root, how));
            self.forget_paths();
            // SAFETY: the server's own step, with the members that have paths.
            unsafe { pg_sys::add_paths_to_append_rel(root.0, self.0, list::of(members.iter().map(|it| it.0))) };
        } else if let Some(table) = table {
            self.forget_paths();
            match self.is_foreign() {
                true => self.add_foreign_paths(root, table),
                false => self.costing_indexes(how.cost_index, || self.add_scan_paths(root, how.adjust)),
            }
        } else {
            // Any other kind has one way to be read, whose cost does not depend on how many rows pass.
            return self.set_rows_of_paths(self.rows());
        }
        hooks::offer_scan_paths(root, self);

        // SAFETY: the server's own last steps. It gathers the level's last relation later.
        unsafe {
            if self.is_base() && !root.is_whole(self) {
                pg_sys::generate_useful_gather_paths(root.0, self.0, false);
            }
        }
        // SAFETY: the relation has paths.
        unsafe { pg_sys::set_cheapest(self.0) }
    }

    fn forget_paths(self) {
        set!(self, pathlist = null_mut(), partial_pathlist = null_mut(), ppilist = null_mut());
    }

    /// As `set_plain_rel_pathlist`.
    fn add_scan_paths(self, root: Root<'p>, adjust: &dyn Fn(Path<'p>)) {
        let adjusted = |path| {
            adjust(Path::new(path));
            path
        };
        // SAFETY: the server's own steps, for a plain table of this level.
        let others = || unsafe {
            let required = self.data().lateral_relids;
            pg_sys::add_path(self.0, adjusted(pg_sys::create_seqscan_path(root.0, self.0, required, 0)));
            if self.data().consider_parallel && required.is_null() {
                let most = pg_sys::max_parallel_workers_per_gather;
                let workers = pg_sys::compute_parallel_worker(self.0, self.data().pages.into(), -1.0, most);
                if workers > 0 {
                    pg_sys::add_partial_path(
                        self.0,
                        adjusted(pg_sys::create_seqscan_path(root.0, self.0, null_mut(), workers)),
                    );
                }
            }
            pg_sys::create_index_paths(root.0, self.0);
        };
        // SAFETY: as above.
        unsafe { version::make_scan_paths(root.0, self.0, others) };
        self.paths()
            .chain(self.partial_paths())
            .filter(|path| path.data().pathtype != pg_sys::NodeTag::T_SeqScan)
            .for_each(adjust);
    }

    /// postgres_fdw keeps the rows and costs that it first worked out, so it is asked for the size again too.
    fn add_foreign_paths(self, root: Root<'p>, table: Oid) {
        let rows = self.rows();
        // SAFETY: the server's own calls for a foreign table of this level, and the closure has nothing to drop.
        unsafe {
            let wrapper = &*self.data().fdwroutine;
            for step in [wrapper.GetForeignRelSize, wrapper.GetForeignPaths].into_iter().flatten() {
                pg_sys::ffi::pg_guard_ffi_boundary(|| step(root.0, self.0, table));
                self.set_rows(rows);
            }
        }
    }
}
