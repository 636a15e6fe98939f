//! Reading a heap by page and by TID.
//!
//! The server's own scans and fetches take predicate locks and count in pg_stat_user_tables. Looking at a sample must do
//! neither, so these read the pages themselves.

use super::data_type::Layout;
use super::relation::Attno;
use super::transaction::{self, Xid};
use super::{Readable, Relation, Snapshot, Value, entry, page, version};
use crate::unguarded::HeapTupleSatisfiesVisibility;
use livesample_core::sample::Fate;
use livesample_core::writes::RowChange;
use livesample_core::{Tid, olken};
use pgrx::pg_sys::{self, Datum};
use std::ptr::null_mut;
use std::rc::Rc;

#[inline]
pub(super) fn to_block(pointer: &pg_sys::ItemPointerData) -> u32 {
    u32::from(pointer.ip_blkid.bi_hi) << 16 | u32::from(pointer.ip_blkid.bi_lo)
}

#[inline]
pub(super) fn to_tid(pointer: &pg_sys::ItemPointerData) -> Option<Tid> {
    Tid::new(to_block(pointer), pointer.ip_posid)
}

pub(super) fn to_pointer(tid: Tid) -> pg_sys::ItemPointerData {
    let ip_blkid = pg_sys::BlockIdData { bi_hi: (tid.block() >> 16) as u16, bi_lo: tid.block() as u16 };
    pg_sys::ItemPointerData { ip_blkid, ip_posid: tid.offset() }
}

/// A pinned buffer.
pub(super) struct Page(pub pg_sys::Buffer);

impl Page {
    /// # Safety
    /// `relation` is open and has this block.
    pub unsafe fn read(relation: pg_sys::Relation, block: u32, strategy: pg_sys::BufferAccessStrategy) -> Page {
        entry::check_for_interrupts();
        // SAFETY: as the caller promises.
        Page(unsafe { pg_sys::ReadBufferExtended(relation, 0, block, pg_sys::ReadBufferMode::RBM_NORMAL, strategy) })
    }

    /// Shows `body` the contents, under a share lock.
    pub fn locked<R>(&self, body: impl FnOnce(pg_sys::Page) -> R) -> R {
        // SAFETY: the buffer is pinned. After an error the abort unlocks it.
        unsafe {
            pg_sys::LockBuffer(self.0, pg_sys::BUFFER_LOCK_SHARE as i32);
            let result = body(pg_sys::BufferGetPage(self.0));
            pg_sys::LockBuffer(self.0, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            result
        }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: pinned in `read`. After an error the resource owner does this.
            unsafe { pg_sys::ReleaseBuffer(self.0) }
        }
    }
}

/// A row in a page that stays pinned.
pub struct Row<'r> {
    pub(super) tuple: pg_sys::HeapTupleData,
    pub(super) relation: &'r Relation,
    pub(super) _page: Page,
}

/// The value of a column of the table, of a system column, or for 0 of the whole row.
///
/// # Safety
/// The tuple is one of this relation.
unsafe fn column_value<'t>(tuple: &'t pg_sys::HeapTupleData, relation: &Relation, column: Attno) -> Value<'t> {
    let tuple = std::ptr::from_ref(tuple).cast_mut();
    let descriptor = relation.data().rd_att;
    let mut null = false;
    assert!(column <= relation.raw_attributes().len() as Attno, "the table has the column");
    // SAFETY: the tuple is only read. A column past its end reads as its default.
    unsafe {
        let layout = match column {
            0 => Layout { oid: (*descriptor).tdtypeid, length: -1, by_value: false },
            1.. => Layout::of_column(&relation.raw_attributes()[column as usize - 1]),
            _ => Layout::of_column(&*pg_sys::SystemAttributeDefinition(column)),
        };
        let datum = match column {
            0 => pg_sys::heap_copy_tuple_as_datum(tuple, descriptor),
            _ => pg_sys::heap_getattr(tuple, column.into(), descriptor, &mut null),
        };
        Value::new(layout, datum, null)
    }
}

/// # Safety
/// The tuple is one of this relation.
unsafe fn all_values<'t>(tuple: &'t pg_sys::HeapTupleData, relation: &Relation) -> Vec<Value<'t>> {
    let count = relation.raw_attributes().len();
    let mut datums = vec![Datum::null(); count];
    let mut nulls = vec![true; count];
    // SAFETY: the tuple is only read, and there is a place for each column.
    unsafe {
        let tuple = std::ptr::from_ref(tuple).cast_mut();
        let descriptor = relation.data().rd_att;
        pg_sys::heap_deform_tuple(tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        let layouts = relation.raw_attributes().iter().map(Layout::of_column);
        layouts.zip(datums).zip(nulls).map(|((layout, datum), null)| Value::new(layout, datum, null)).collect()
    }
}

/// A row in memory of its own.
pub struct RowCopy {
    pub(super) tuple: pg_sys::HeapTupleData,
    _bytes: Box<[u64]>,
}

impl RowCopy {
    /// # Safety
    /// The tuple is valid.
    pub(super) unsafe fn of(tuple: &pg_sys::HeapTupleData) -> RowCopy {
        let mut bytes: Box<[u64]> = vec![0; (tuple.t_len as usize).div_ceil(8)].into();
        // SAFETY: the tuple has that many bytes, and so has the copy.
        unsafe { bytes.as_mut_ptr().cast::<u8>().copy_from(tuple.t_data.cast(), tuple.t_len as usize) };
        RowCopy { tuple: pg_sys::HeapTupleData { t_data: bytes.as_mut_ptr().cast(), ..*tuple }, _bytes: bytes }
    }

    /// A row that is in no heap. `value` gives each column's value.
    pub fn form<'v>(relation: &Relation, tid: Tid, value: impl Fn(Attno) -> Value<'v>) -> RowCopy {
        let values = (1..).zip(relation.raw_attributes()).map(|(number, column)| (value(number), column.atttypid));
        let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
            values.map(|(value, oid)| (value.datum_as(oid), value.is_null())).unzip();
        // SAFETY: there is a value for each column, and the tuple is copied before it is freed.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(relation.data().rd_att, datums.as_mut_ptr(), nulls.as_mut_ptr());
            let copy =
                RowCopy::of(&pg_sys::HeapTupleData { t_self: to_pointer(tid), t_tableOid: relation.oid(), ..*tuple });
            pg_sys::heap_freetuple(tuple);
            copy
        }
    }

    /// The values of all columns by position, dropped ones included.
    pub fn values(&self, relation: &Relation) -> Vec<Value<'_>> {
        assert!(self.tuple.t_tableOid == relation.oid(), "a row is read as one of its own table");
        // SAFETY: as just checked.
        unsafe { all_values(&self.tuple, relation) }
    }

    pub fn value(&self, relation: &Relation, column: Attno) -> Value<'_> {
        assert!(self.tuple.t_tableOid == relation.oid(), "a row is read as one of its own table");
        // SAFETY: as just checked.
        unsafe { column_value(&self.tuple, relation, column) }
    }

    pub fn tid(&self) -> Option<Tid> {
        to_tid(&self.tuple.t_self)
    }
}

impl Row<'_> {
    pub fn value(&self, column: Attno) -> Value<'_> {
        // SAFETY: the tuple is of this relation, and pinned.
        unsafe { column_value(&self.tuple, self.relation, column) }
    }

    pub fn copy(&self) -> RowCopy {
        // SAFETY: the tuple is pinned.
        unsafe { RowCopy::of(&self.tuple) }
    }

    /// The values of all columns by position, dropped ones included.
    pub fn values(&self) -> Vec<Value<'_>> {
        // SAFETY: the tuple is of this relation, and pinned.
        unsafe { all_values(&self.tuple, self.relation) }
    }

    pub fn tid(&self) -> Option<Tid> {
        to_tid(&self.tuple.t_self)
    }
}

/// What a version's header says, copied out of its page.
struct TupleVersion {
    writer: Xid,
    /// Whether `writer` is known to have committed.
    settled: bool,
    /// Who updated or deleted it, as opposed to only locking it.
    changer: Option<Xid>,
    successor: Option<Tid>,
}

pub struct Heap<'r> {
    pub(super) relation: &'r Relation,
    ring: Option<Ring>,
}

impl<'r> Heap<'r> {
    pub fn new(relation: &'r Readable) -> Self {
        assert!(relation.is_heap() && relation.is_readable(), "only a heap of our own can be read");
        Heap { relation, ring: None }
    }

    pub fn through(self, ring: Ring) -> Self {
        Heap { ring: Some(ring), ..self }
    }

    fn strategy(&self) -> pg_sys::BufferAccessStrategy {
        self.ring.as_ref().map_or(null_mut(), |ring| ring.0.0)
    }

    pub(super) fn page(&self, block: u32) -> Option<Page> {
        // SAFETY: the relation is open, and has the block.
        self.relation.has_block(block).then(|| unsafe { Page::read(self.relation.raw, block, self.strategy()) })
    }

    /// # Safety
    /// `contents` is the locked page that `tid` is in.
    unsafe fn tuple(&self, contents: pg_sys::Page, tid: Tid) -> Option<pg_sys::HeapTupleData> {
        // SAFETY: the offset is checked against the page, and the line pointer for having a tuple.
        unsafe {
            let item = page::line_pointers(contents).get(usize::from(tid.offset()).checked_sub(1)?)?;
            (item.lp_flags() == pg_sys::LP_NORMAL).then(|| pg_sys::HeapTupleData {
                t_len: item.lp_len(),
                t_self: to_pointer(tid),
                t_tableOid: self.relation.oid(),
                t_data: page::item(contents, item),
            })
        }
    }

    /// This very version, if the snapshot sees it.
    pub fn fetch(&self, tid: Tid, snapshot: &Snapshot) -> Option<Row<'r>> {
        let page = self.page(tid.block())?;
        // SAFETY: the page is the TID's, and locked.
        let tuple = page.locked(|contents| unsafe {
            let mut tuple = self.tuple(contents, tid)?;
            pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.raw, page.0).then_some(tuple)
        })?;
        Some(Row { tuple, relation: self.relation, _page: page })
    }

    /// The version that the snapshot sees of the row that an index entry points to. With an MVCC snapshot this counts as
    /// a read for serializability.
    pub fn fetch_indexed(&self, tid: Tid, snapshot: &Snapshot) -> Option<Row<'r>> {
        let page = self.page(tid.block())?;
        let mut tuple = pg_sys::HeapTupleData::default();
        // SAFETY: the page is the TID's, and locked.
        let found = page.locked(|_| unsafe {
            pg_sys::heap_hot_search_buffer(
                &mut to_pointer(tid),
                self.relation.raw,
                page.0,
                snapshot.raw,
                &mut tuple,
                null_mut(),
                true,
            )
        });
        found.then_some(Row { tuple, relation: self.relation, _page: page })
    }

    /// A version that cannot have been removed: this transaction has just written or ended it, or a snapshot sees it.
    pub fn fetch_known(&self, tid: Tid) -> Option<Row<'r>> {
        assert!(tid.block() != pg_sys::InvalidBlockNumber, "reading that block would extend the table");
        // SAFETY: the table has the block, as the version is in it. The server refuses to read past the end.
        let page = unsafe { Page::read(self.relation.raw, tid.block(), self.strategy()) };
        // SAFETY: the page is the TID's, and locked.
        let tuple = page.locked(|contents| unsafe { self.tuple(contents, tid) })?;
        Some(Row { tuple, relation: self.relation, _page: page })
    }

    fn version(&self, tid: Tid) -> Option<TupleVersion> {
        // SAFETY: the page is the TID's, and locked.
        self.page(tid.block())?.locked(|contents| unsafe {
            let header = self.tuple(contents, tid)?.t_data;
            let flags = u32::from((*header).t_infomask);
            let fields = (*header).t_choice.t_heap;
            let changed = flags & pg_sys::HEAP_XMAX_INVALID == 0 && !pg_sys::HeapTupleHeaderIsOnlyLocked(header);
            let multi = flags & pg_sys::HEAP_XMAX_IS_MULTI != 0;
            let changer = changed.then(|| if multi { pg_sys::HeapTupleGetUpdateXid(header) } else { fields.t_xmax });
            // A deleted row points to itself, and one that left for another partition to no block.
            let successor = to_tid(&(*header).t_ctid).filter(|&next| next != tid && next.block() != u32::MAX);
            let settled = flags & pg_sys::HEAP_XMIN_COMMITTED != 0;
            Some(TupleVersion { writer: fields.t_xmin.into(), settled, changer: changer.map(Into::into), successor })
        })
    }

    /// The version that an update of `version` made, unless its place has been reused.
    fn successor(&self, version: &TupleVersion) -> Option<(Tid, TupleVersion)> {
        let tid = version.successor?;
        Some((tid, self.version(tid).filter(|next| Some(next.writer) == version.changer)?))
    }

    /// Follows a committed version through the committed updates since, and then through this transaction's own.
    pub fn fate(&self, tid: Tid) -> (Fate, Option<RowChange>) {
        let committed = |version: &TupleVersion| version.settled || transaction::outcome(version.writer) == Some(true);
        let Some(mut latest) = self.version(tid).filter(committed).map(|version| (tid, version)) else {
            return (Fate::Gone, None);
        };
        let open_changer = loop {
            let Some(changer) = latest.1.changer else { break None };
            match transaction::outcome(changer) {
                None => break Some(changer),
                Some(false) => break None,
                // Read the header again: the update may have been made, or made anew, since we copied it.
                Some(true) => match self.version(latest.0).and_then(|version| self.successor(&version)) {
                    Some(next) => latest = next,
                    None => return (Fate::Gone, None),
                },
            }
        };
        let fate = match open_changer {
            _ if latest.0 != tid => Fate::Moved(latest.0),
            Some(_) => Fate::Contested,
            None => Fate::Live,
        };
        (fate, open_changer.filter(|&xid| transaction::is_own(xid)).map(|_| self.own_change(latest)))
    }

    fn own_change(&self, mut last: (Tid, TupleVersion)) -> RowChange {
        let old = last.0;
        while last.1.changer.is_some_and(transaction::is_own) {
            match self.successor(&last.1) {
                Some(next) => last = next,
                None => return RowChange { old, last: last.0, deleted: true },
            }
        }
        RowChange { old, last: last.0, deleted: false }
    }
}

/// A few buffers that are used over and over, so that reading many pages does not flush the server's cache.
#[derive(Clone)]
pub struct Ring(Rc<Strategy>);

/// Null if the server has too few buffers for a ring.
struct Strategy(pg_sys::BufferAccessStrategy);

impl Default for Ring {
    fn default() -> Self {
        // SAFETY: it is allocated where only its own `drop` frees it.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
            let strategy = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
            pg_sys::MemoryContextSwitchTo(outer);
            Ring(Rc::new(Strategy(strategy)))
        }
    }
}

impl Drop for Strategy {
    fn drop(&mut self) {
        // SAFETY: made above. This only frees memory, and so raises no error while unwinding.
        unsafe { pg_sys::FreeAccessStrategy(self.0) }
    }
}

impl Heap<'_> {
    /// Lists the offsets of the page's rows that the snapshot sees.
    pub fn visible(&self, block: u32, snapshot: &Snapshot, offsets: &mut Vec<u16>) {
        offsets.clear();
        if let Some(page) = self.page(block) {
            self.scan_page(&page, block, snapshot, |tuple| offsets.push(tuple.t_self.ip_posid));
        }
    }

    /// Shows `visit` the page's rows that the snapshot sees.
    pub fn for_each_visible(&self, block: u32, snapshot: &Snapshot, visit: impl FnMut(&Row)) {
        self.for_some_visible(block, snapshot, |rows| 0..rows, visit);
    }

    /// The same for those at the positions that `choose` gives, from their number.
    pub fn for_some_visible<I: IntoIterator<Item = usize>>(
        &self,
        block: u32,
        snapshot: &Snapshot,
        choose: impl FnOnce(usize) -> I,
        mut visit: impl FnMut(&Row),
    ) {
        let Some(page) = self.page(block) else { return };
        let mut tuples = Vec::new();
        self.scan_page(&page, block, snapshot, |tuple| tuples.push(tuple));
        let mut row = Row { tuple: Default::default(), relation: self.relation, _page: page };
        for at in choose(tuples.len()) {
            row.tuple = tuples[at];
            visit(&row);
        }
    }

    fn scan_page(&self, page: &Page, block: u32, snapshot: &Snapshot, mut found: impl FnMut(pg_sys::HeapTupleData)) {
        // SAFETY: the page is locked, and the guarded closure has nothing to drop.
        page.locked(|contents| unsafe {
            let flags = u32::from(page::header(contents).pd_flags);
            let all_visible = flags & pg_sys::PD_ALL_VISIBLE != 0 && !(*snapshot.raw).takenDuringRecovery;
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                for offset in 1..=page::line_pointers(contents).len() as u16 {
                    if let Some(mut tuple) = Tid::new(block, offset).and_then(|tid| self.tuple(contents, tid))
                        && (all_visible || HeapTupleSatisfiesVisibility(&mut tuple, snapshot.raw, page.0))
                    {
                        found(tuple);
                    }
                }
            })
        });
    }
}

/// No page of this table has more live rows. Only columns that every row stores in full can be counted on.
pub fn max_rows(relation: &Relation) -> usize {
    const PAGE_HEADER: usize = 24;
    const ROW_HEADER: usize = 24;
    const LINE_POINTER: usize = 4;
    let stored = |column: &&pg_sys::FormData_pg_attribute| {
        // SAFETY: the column is this relation's.
        let never_null = unsafe { version::is_never_null(relation.data().rd_att, column.attnum as usize - 1) };
        never_null && !column.atthasmissing && !column.attisdropped && version::is_stored(column)
    };
    let width: usize =
        relation.raw_attributes().iter().filter(stored).map(|column| column.attlen.max(1) as usize).sum();
    ((pg_sys::BLCKSZ as usize - PAGE_HEADER) / ((ROW_HEADER + width).next_multiple_of(8) + LINE_POINTER)).max(1)
}

/// A table that stays open, as one snapshot sees it.
pub struct Pages<'r> {
    heap: Heap<'r>,
    snapshot: &'r Snapshot,
    count: u32,
    max_rows: usize,
    offsets: Vec<u16>,
}

impl<'r> Pages<'r> {
    pub fn new(relation: &'r Readable, snapshot: &'r Snapshot) -> Self {
        let count = relation.blocks();
        let max_rows = max_rows(relation);
        Pages { heap: Heap::new(relation).through(Ring::default()), snapshot, count, max_rows, offsets: Vec::new() }
    }
}

impl olken::PageSource for Pages<'_> {
    fn count(&self) -> u32 {
        self.count
    }

    fn max_rows(&self) -> usize {
        self.max_rows
    }

    fn visible(&mut self, page: u32) -> Option<&[u16]> {
        self.heap.visible(page, self.snapshot, &mut self.offsets);
        Some(&self.offsets)
    }
}
