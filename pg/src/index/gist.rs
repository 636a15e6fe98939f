//! Reading the pages of a GiST index in any order, by the protocol of the server's own scans (`gistget.c`).
//!
//! A page that is split keeps some of its entries, and links to the pages that got the others. It then has a node
//! sequence number (NSN) above the LSN that its parent had before, or until the parent has the new links, a flag. A page
//! that VACUUM deletes is not used again while a snapshot from before is held.

mod keys;

use super::{Index, is_killed};
use crate::expr::Expr;
use crate::heap::{Heap, Page, to_block, to_tid};
use crate::unguarded::{FunctionCall5Coll, nocache_index_getattr};
use crate::{Readable, Snapshot, memory, page};
use keys::Key;
use livesample_core::Tid;
use livesample_core::descent::{Contents, Tree};
use pgrx::pg_sys::{self, Datum, GISTPageOpaqueData};
use std::ffi::c_void;

// From `gist_private.h`, which pgrx does not bind. The state is a `GISTSTATE`.
unsafe extern "C-unwind" {
    fn initGISTstate(index: pg_sys::Relation) -> *mut c_void;
    fn freeGISTstate(state: *mut c_void);
    fn gistcheckpage(index: pg_sys::Relation, buffer: pg_sys::Buffer);
    fn gistdentryinit(
        state: *mut c_void,
        column: i32,
        entry: *mut pg_sys::GISTENTRY,
        key: Datum,
        index: pg_sys::Relation,
        page: pg_sys::Page,
        offset: u16,
        is_leaf_key: bool,
        is_null: bool,
    );
}

/// A page, as its parent named it.
#[derive(Clone, Copy)]
pub struct Link {
    block: u32,
    /// The LSN that the parent had then. The root has none, and is split by moving its entries down.
    parent_lsn: Option<u64>,
    /// The levels below the page.
    height: u32,
}

impl Link {
    pub const ROOT: Link = Link { block: 0, parent_lsn: None, height: 0 };
}

/// A page's contents at one moment, so that the operator class's functions run under no lock.
struct PageCopy {
    words: Vec<u64>,
    lsn: u64,
}

impl PageCopy {
    fn raw(&self) -> pg_sys::Page {
        self.words.as_ptr().cast_mut().cast()
    }

    fn opaque(&self) -> &GISTPageOpaqueData {
        // SAFETY: the server has checked that it is a page of a GiST index.
        unsafe { page::special(self.raw()) }.expect("a checked page is not new")
    }

    fn has(&self, flag: u32) -> bool {
        u32::from(self.opaque().flags) & flag != 0
    }

    /// The page that got some of its entries, if the parent did not yet name that one at this LSN.
    fn split_off(&self, parent_lsn: u64) -> Option<u32> {
        let GISTPageOpaqueData { nsn, rightlink, .. } = *self.opaque();
        let nsn = u64::from(nsn.xlogid) << 32 | u64::from(nsn.xrecoff);
        let is_split = self.has(pg_sys::F_FOLLOW_RIGHT) || parent_lsn < nsn;
        (is_split && rightlink != pg_sys::InvalidBlockNumber).then_some(rightlink)
    }

    /// A deleted page has other data where these were.
    fn items(&self) -> &[pg_sys::ItemIdData] {
        // SAFETY: the copy is a whole page.
        if self.has(pg_sys::F_DELETED) { &[] } else { unsafe { page::line_pointers(self.raw()) } }
    }

    fn tuple(&self, offset: u16) -> &pg_sys::IndexTupleData {
        // SAFETY: each line pointer of a GiST page leads to an index tuple in it.
        unsafe { &*page::item(self.raw(), &self.items()[usize::from(offset) - 1]) }
    }
}

/// The entries of one index that may meet some clauses, for the running statement's snapshot. It must not outlive the
/// memory context that it was made in.
pub struct Search {
    index: Index,
    table: Readable,
    snapshot: Snapshot,
    state: *mut c_void,
    keys: Vec<Key>,
    /// No page has more entries that meet the keys.
    max_entries: u64,
}

impl Search {
    /// One for each usable GiST index of the table that the clauses narrow down. They are on relation 1, and are only asked
    /// for if there is such an index.
    pub fn all<'a>(table: &Readable, clauses: impl FnOnce() -> Vec<Expr<'a>>) -> Vec<Search> {
        let clauses = std::cell::LazyCell::new(clauses);
        let open = |oid| {
            let index = Index::open(table.permit(), pg_sys::GIST_AM_OID, oid)?;
            if !index.covers(&clauses) {
                return None;
            }
            let keys = Some(keys::of(&index, table, &clauses)).filter(|keys| !keys.is_empty())?;
            let table = table.permit().open()?;
            let max_entries = max_entries(&index, &keys);
            // SAFETY: it is an open GiST index.
            let state = unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| initGISTstate(index.relation.raw)) };
            Some(Search { index, table, snapshot: Snapshot::active(), state, keys, max_entries })
        };
        table.index_oids().into_iter().filter_map(open).collect()
    }

    fn copy(&self, block: u32) -> PageCopy {
        let index = self.index.relation.raw;
        // SAFETY: the block is the root or was named by another page, and an index never shrinks. It is copied while locked.
        unsafe {
            let page = Page::read(index, block, std::ptr::null_mut());
            page.locked(|contents| {
                pg_sys::ffi::pg_guard_ffi_boundary(|| gistcheckpage(index, page.0));
                let words = std::slice::from_raw_parts(contents.cast(), pg_sys::BLCKSZ as usize / size_of::<u64>());
                PageCopy { words: words.to_vec(), lsn: pg_sys::BufferGetLSNAtomic(page.0) }
            })
        }
    }

    /// Pages do not record it. All leaves are equally far down, and no page but the root ever changes its level.
    fn height(&self, page: &PageCopy) -> u32 {
        if page.has(pg_sys::F_LEAF) || page.items().is_empty() {
            return 0;
        }
        1 + self.height(&self.copy(to_block(&page.tuple(1).t_tid)))
    }

    /// The offsets of the page's entries that meet all keys.
    fn matching(&mut self, page: &PageCopy) -> Vec<u16> {
        let live = (1..).zip(page.items()).filter(|(_, item)| !is_killed(item));
        let mut offsets: Vec<u16> = live.map(|(offset, _)| offset).collect();
        let mut kept = 0;
        // SAFETY: the guarded closure has nothing to drop, and the functions cache in their own memory.
        unsafe {
            memory::scratch(|| {
                pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    for at in 0..offsets.len() {
                        if self.is_consistent(page, offsets[at]) {
                            offsets[kept] = offsets[at];
                            kept += 1;
                        }
                    }
                })
            })
        };
        offsets.truncate(kept);
        offsets
    }

    /// # Safety
    /// The page is one of this index, and errors are guarded against.
    unsafe fn is_consistent(&mut self, page: &PageCopy, offset: u16) -> bool {
        /// Marks a link that a crash left without keys, before PostgreSQL 9.1.
        const INVALID_TUPLE: u16 = 0xfffe;
        let tuple: pg_sys::IndexTuple = std::ptr::from_ref(page.tuple(offset)).cast_mut();
        let index = self.index.relation.raw;
        // SAFETY: a tuple's bitmap of NULLs follows its header, if it has one. Each function is the column's own.
        unsafe {
            if (*tuple).t_tid.ip_posid == INVALID_TUPLE {
                return true;
            }
            let has_nulls = u32::from((*tuple).t_info) & pg_sys::INDEX_NULL_MASK != 0;
            self.keys.iter_mut().all(|key| {
                if has_nulls && *tuple.add(1).cast::<u8>().add(key.column / 8) & 1 << (key.column % 8) == 0 {
                    return false;
                }
                let column = key.column as i32;
                let stored = nocache_index_getattr(tuple, column + 1, (*index).rd_att);
                let mut entry = pg_sys::GISTENTRY::default();
                gistdentryinit(self.state, column, &mut entry, stored, index, page.raw(), offset, false, false);
                // Every row is checked against the clauses themselves, whatever this is set to.
                let mut recheck = true;
                let answer = FunctionCall5Coll(
                    &mut key.consistent,
                    key.collation,
                    (&raw mut entry).into(),
                    key.operand,
                    key.strategy.into(),
                    key.operand_type.into(),
                    (&raw mut recheck).into(),
                );
                answer.value() != 0
            })
        }
    }
}

/// An entry that meets a key has a value in that column. Of its other columns nothing is known.
fn max_entries(index: &Index, keys: &[Key]) -> u64 {
    let columns = index.relation.raw_attributes().iter().enumerate();
    let keyed = columns.filter(|(column, _)| keys.iter().any(|key| key.column == *column));
    let width: usize = keyed.map(|(_, column)| column.attlen.max(1) as usize).sum();
    let tuple = (size_of::<pg_sys::IndexTupleData>() + width).next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize);
    let room = pg_sys::BLCKSZ as usize - size_of::<pg_sys::PageHeaderData>() - size_of::<GISTPageOpaqueData>();
    (room / (tuple + size_of::<pg_sys::ItemIdData>())) as u64
}

impl Tree for Search {
    type Link = Link;

    fn read(&mut self, link: Link) -> Contents<Link> {
        let mut entries = Vec::new();
        let mut children = Vec::new();
        let mut next = Some(link.block);
        while let Some(block) = next {
            let page = self.copy(block);
            next = link.parent_lsn.and_then(|lsn| page.split_off(lsn));
            let pointers = self.matching(&page).into_iter().map(|offset| &page.tuple(offset).t_tid);
            if page.has(pg_sys::F_LEAF) {
                entries.extend(pointers.filter_map(to_tid));
            } else {
                let height = if link.parent_lsn.is_some() { link.height } else { self.height(&page) }.saturating_sub(1);
                let parent_lsn = Some(page.lsn);
                children.extend(pointers.map(|pointer| Link { block: to_block(pointer), parent_lsn, height }));
            }
        }
        if children.is_empty() { Contents::Entries(entries) } else { Contents::Children(children) }
    }

    fn capacity(&self, link: Link) -> u64 {
        self.max_entries.saturating_pow(link.height + 1)
    }

    fn is_visible(&mut self, entry: Tid) -> bool {
        Heap::new(&self.table).fetch_indexed(entry, &self.snapshot).is_some()
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made in `all`. This only frees memory, which after an error goes with its context.
            unsafe { freeGISTstate(self.state) }
        }
    }
}
