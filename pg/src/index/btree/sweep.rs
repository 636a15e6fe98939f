//! Listing every entry of a stretch, whatever others do to the index meanwhile.
//!
//! A split only moves entries to the right. So a descent may end too far left but never too far right, and following each
//! page's link, as read under the same lock as its entries, meets every entry once.

use super::{Edge, Matches, list_entries, nbtree, to_block, tuple};
use crate::heap::Page;
use crate::index::Index;
use crate::page;
use pgrx::pg_sys;

impl Index {
    /// The caller holds a snapshot, which keeps deleted pages from being used again.
    pub(super) fn sweep(&self, mut block: u32, [start, end]: [Option<&Edge>; 2], matches: &mut Matches) {
        let index = self.relation.raw;
        while block != 0 {
            matches.pages += 1;
            // SAFETY: the block was named by another page of the index, and is locked while it is read.
            block = unsafe { Page::read(index, block, std::ptr::null_mut()) }.locked(|page| unsafe {
                let Some(opaque) = page::special::<nbtree::Opaque>(page) else { return 0 };
                if opaque.flags & nbtree::IGNORED != 0 {
                    return opaque.next;
                }
                let items = 1 + u16::from(opaque.next != 0)..page::line_pointers(page).len() as u16 + 1;
                let search = |edge: &Edge, from: u16| {
                    pg_sys::ffi::pg_guard_ffi_boundary(|| edge.search(index, page, from..items.end, false))
                };
                let from = start.map_or(items.start, |edge| search(edge, items.start));
                if opaque.flags & nbtree::LEAF == 0 {
                    return to_block(&(*tuple(page, from.saturating_sub(1).max(items.start))).t_tid);
                }
                let to = end.map_or(items.end, |edge| search(edge, from));
                (from..to).for_each(|item| list_entries(page, item, &mut matches.tids));
                if to < items.end { 0 } else { opaque.next }
            });
        }
    }
}
