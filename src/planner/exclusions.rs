//! This backend's copy of `sample_exclusions`, the statements that are planned without samples.

use crate::pg::{Local, Oid, configuration};

static IS_CURRENT: Local<bool> = Local::new(false);
static TABLE: Local<Option<Oid>> = Local::new(None);
/// Sorted.
static QUERIES: Local<Vec<i64>> = Local::new(Vec::new());

/// Whether any of a statement's identifiers is in the table. They are not worked out if that is empty.
///
/// While a lock keeps the table from being read, any statement may be in it, and so all count as excluded.
#[inline]
pub fn contain<I: IntoIterator<Item = i64>>(ids: impl FnOnce() -> I) -> bool {
    let is_known = IS_CURRENT.get() || read();
    let is_listed = |id: i64| QUERIES.with(|queries| queries.binary_search(&id).is_ok());
    !is_known || QUERIES.with(|queries| !queries.is_empty()) && ids().into_iter().any(is_listed)
}

/// Whether a plan that rests on [`contain`] may be kept.
pub fn are_current() -> bool {
    IS_CURRENT.get()
}

#[cold]
fn read() -> bool {
    /// Leaves the copy to be read again after an error, or if the table was locked.
    struct Unfinished;
    impl Drop for Unfinished {
        fn drop(&mut self) {
            IS_CURRENT.set(false);
        }
    }
    // It is set first, so that a change which is announced meanwhile is not lost.
    IS_CURRENT.set(true);
    let unfinished = Unfinished;
    TABLE.set(configuration::table("sample_exclusions"));
    let Some(mut queries) = TABLE.get().map_or(Some(Vec::new()), configuration::keys) else { return false };
    queries.sort_unstable();
    QUERIES.with(|known| *known = queries);
    std::mem::forget(unfinished);
    true
}

/// A change of its rows is announced for all relations, and its removal for itself.
pub fn forget(table: Option<Oid>) {
    if table.is_none() || table == TABLE.get() {
        IS_CURRENT.set(false);
    }
}
