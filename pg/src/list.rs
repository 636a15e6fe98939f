//! The server's lists and nodes.

use pgrx::pg_sys::{self, List, NodeTag, Oid};

/// # Safety
/// `list` is null or a list that lasts, unchanged, for `'a`.
pub unsafe fn cells<'a>(list: *const List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the empty list is null, and any other has `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// `list` holds pointers to `T`, and does not change while it is iterated.
pub unsafe fn pointers<T>(list: *const List) -> impl ExactSizeIterator<Item = *mut T> + Clone {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` holds OIDs, and does not change while it is iterated.
pub unsafe fn oids(list: *const List) -> impl Iterator<Item = Oid> {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

pub fn of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appends to a list of our own.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// The node as a `T`, if it has this tag.
///
/// # Safety
/// `node` is null or a node that outlives `'a`, and `T` is the struct for `tag`.
pub unsafe fn downcast<'a, T, N>(node: *mut N, tag: NodeTag) -> Option<&'a mut T> {
    // SAFETY: every node starts with its tag.
    unsafe { (!node.is_null() && (*node.cast::<pg_sys::Node>()).type_ == tag).then(|| &mut *node.cast()) }
}
