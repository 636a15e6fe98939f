//! Scanning an index, whose interface changed in 18.

use livesample_core::Tid;
use pgrx::pg_sys::{self, IndexScanDesc, Relation};
use std::ptr::null_mut;

/// # Safety
/// The index is one of the table's, and both are open.
pub unsafe fn begin_index_scan(
    table: Relation,
    index: Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> IndexScanDesc {
    // SAFETY: as the caller promises.
    unsafe {
        cfg_select! {
            feature = "pg18" => pg_sys::index_beginscan(table, index, snapshot, null_mut(), keys, 0),
            _ => pg_sys::index_beginscan(table, index, snapshot, keys, 0),
        }
    }
}

/// All that a scan finds, unless that is more than `most`, or only known by its pages. The bitmap is left to the memory context.
///
/// # Safety
/// The scan has its keys, and its index can make a bitmap.
pub unsafe fn bitmap_tids(scan: IndexScanDesc, most: usize) -> Option<Vec<Tid>> {
    /// Room for some 60,000 pages' entries.
    const BYTES: u32 = 4 << 20;
    let mut tids = Vec::new();
    // SAFETY: as the caller promises. A page's result has as many offsets as it says, and lasts until the next is asked for.
    unsafe {
        let bitmap = pg_sys::tbm_create(BYTES as _, null_mut());
        if pg_sys::index_getbitmap(scan, bitmap) as usize > most {
            return None;
        }
        cfg_select! {
            feature = "pg18" => {{
                let pages = pg_sys::tbm_begin_private_iterate(bitmap);
                let mut page = pg_sys::TBMIterateResult::default();
                let mut offsets = [0; pg_sys::BLCKSZ as usize / 4];
                while pg_sys::tbm_private_iterate(pages, &mut page) {
                    if page.lossy {
                        return None;
                    }
                    let count = pg_sys::tbm_extract_page_tuple(&mut page, offsets.as_mut_ptr(), offsets.len() as u32);
                    tids.extend(offsets[..count as usize].iter().filter_map(|&offset| Tid::new(page.blockno, offset)));
                }
            }}
            _ => {{
                let pages = pg_sys::tbm_begin_iterate(bitmap);
                while let Some(page) = pg_sys::tbm_iterate(pages).as_ref() {
                    let offsets = page.offsets.as_slice(usize::try_from(page.ntuples).ok()?);
                    tids.extend(offsets.iter().filter_map(|&offset| Tid::new(page.blockno, offset)));
                }
            }}
        }
    }
    Some(tids)
}
