//! Having a plan's `TABLESAMPLE` scans read pages of the caller's choice.
//!
//! The plan is made for `SYSTEM`, which gives the planner the right sizes. Its scans get another method once the executor
//! has set them up, so that method needs no entry in the catalog, and no query can name it.

use super::entry::enter;
use super::heap::to_block;
use super::query::Plan;
use super::{Oid, Value, list, memory};
use pgrx::pg_sys::{self, BlockNumber, Datum, NodeTag, OffsetNumber, SampleScanState};
use std::collections::HashMap;
use std::ffi::c_void;
use std::ptr::null_mut;

/// The position in the text that the argument of our `TABLESAMPLE` claims. A function that is inlined may bring one of its own.
pub(super) const MARK: i32 = -2;

/// The pages to read of each table. A table that is not listed has none.
pub type ChosenPages = HashMap<Oid, Vec<BlockNumber>>;

/// Where one scan stands.
struct Cursor<'p> {
    pages: &'p [BlockNumber],
    next_page: usize,
    offset: OffsetNumber,
}

impl Plan {
    /// As [`Plan::run`], for a plan without parallel workers.
    pub fn run_on_pages(&self, pages: &ChosenPages, mut row: impl FnMut(&[Value])) {
        let context = std::ptr::from_ref(pages).cast_mut().cast();
        // SAFETY: the pages outlive the run, and the state is that of a started plan.
        unsafe { self.execute(0, null_mut(), |state| _ = take_over(state, context), &mut row) };
    }
}

unsafe extern "C-unwind" fn take_over(state: *mut pg_sys::PlanState, pages: *mut c_void) -> bool {
    // SAFETY: the context is the chosen pages, and the node is cast by its tag. It has not begun to scan.
    enter(|| unsafe {
        if (*state).type_ == NodeTag::T_SampleScanState && is_marked((*state).plan.cast()) {
            let scan = &mut *state.cast::<SampleScanState>();
            let chosen = (*pages.cast::<ChosenPages>()).get(&(*scan.ss.ss_currentRelation).rd_id);
            let cursor = Cursor { pages: chosen.map_or(&[], Vec::as_slice), next_page: 0, offset: 0 };
            scan.tsm_state = memory::palloc(cursor).cast();
            scan.tsmroutine = memory::palloc(pg_sys::TsmRoutine {
                BeginSampleScan: Some(begin),
                NextSampleBlock: Some(next_page),
                NextSampleTuple: Some(next_row),
                EndSampleScan: None,
                ..*scan.tsmroutine
            });
        }
        Ok(pg_sys::planstate_tree_walker(state, Some(take_over), pages))
    })
}

/// # Safety
/// The scan is a plan's.
unsafe fn is_marked(scan: *mut pg_sys::SampleScan) -> bool {
    // SAFETY: it has a clause, whose arguments are nodes that are cast by their tags.
    unsafe {
        let mut arguments = list::pointers::<pg_sys::Node>((*(*scan).tablesample).args);
        arguments
            .any(|it| list::downcast::<pg_sys::Const, _>(it, NodeTag::T_Const).is_some_and(|it| it.location == MARK))
    }
}

/// # Safety
/// The scan has been taken over.
unsafe fn cursor<'a>(scan: *mut SampleScanState) -> &'a mut Cursor<'a> {
    // SAFETY: as the caller promises.
    unsafe { &mut *(*scan).tsm_state.cast() }
}

unsafe extern "C-unwind" fn begin(scan: *mut SampleScanState, _arguments: *mut Datum, _count: i32, _seed: u32) {
    // SAFETY: only a scan that has been taken over has this method.
    unsafe { cursor(scan) }.next_page = 0;
}

unsafe extern "C-unwind" fn next_page(scan: *mut SampleScanState, table_size: BlockNumber) -> BlockNumber {
    // SAFETY: as above.
    let cursor = unsafe { cursor(scan) };
    cursor.offset = 0;
    while let Some(&page) = cursor.pages.get(cursor.next_page) {
        cursor.next_page += 1;
        if page < table_size {
            return page;
        }
    }
    pg_sys::InvalidBlockNumber
}

unsafe extern "C-unwind" fn next_row(
    scan: *mut SampleScanState,
    _page: BlockNumber,
    last: OffsetNumber,
) -> OffsetNumber {
    // SAFETY: as above.
    let cursor = unsafe { cursor(scan) };
    cursor.offset += 1;
    if cursor.offset <= last { cursor.offset } else { pg_sys::InvalidOffsetNumber }
}

/// A page of a table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageAddress {
    pub table: Oid,
    pub page: BlockNumber,
}

impl PageAddress {
    /// From a row's `tableoid` and `ctid`.
    #[inline]
    pub fn of(table: Value, tid: Value) -> Option<PageAddress> {
        if tid.is_null() {
            return None;
        }
        // SAFETY: the value is a `tid`.
        let page = to_block(unsafe { &*tid.datum_as(pg_sys::TIDOID).cast_mut_ptr() });
        Some(PageAddress { table: Oid::from(table.word()? as u32), page })
    }
}
