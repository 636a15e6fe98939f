//! Asking a GiST, SP-GiST, GIN or hash index by its own scan. Unlike a B-tree it cannot be sampled, so all matches are read.

use super::conditions::Condition;
use super::{Index, Sides};
use crate::expr::Expr;
use crate::function::is_compiled;
use crate::heap::to_tid;
use crate::relation::Relation;
use crate::{Permit, Snapshot, Value, entry, memory, version};
use livesample_core::Tid;
use livesample_core::tuning::planner::{BITMAP_ENTRY, SEARCHED_PAGE};
use pgrx::pg_sys::{self, Oid};
use std::rc::Rc;

/// One of those indexes, which the planner has locked.
pub struct Searchable {
    index: Index,
    work_at_worst: f64,
}

/// An index, and the conditions that it can serve.
pub struct Search<'a> {
    of: Rc<Searchable>,
    keys: Vec<Condition<'a>>,
}

/// The entries that match, some of which may be for dead rows or fail the conditions after all.
#[derive(Default)]
pub struct Searched {
    pub tids: Vec<Tid>,
    pub work: f64,
}

impl Searchable {
    pub(crate) fn open(permit: Permit, info: &pg_sys::IndexOptInfo) -> Option<Self> {
        let work_at_worst = match info.relam {
            _ if info.hypothetical => return None,
            pg_sys::HASH_AM_OID => SEARCHED_PAGE,
            pg_sys::GIN_AM_OID => info.tuples * BITMAP_ENTRY,
            pg_sys::GIST_AM_OID | pg_sys::SPGIST_AM_OID => f64::from(info.pages) * SEARCHED_PAGE,
            _ => return None,
        };
        Some(Searchable { index: Index::held(permit, info.relam, info.indexoid)?, work_at_worst })
    }

    pub fn oid(&self) -> Oid {
        self.index.relation.oid()
    }

    /// What a search takes that prunes nothing. It cannot be stopped before it has found an entry, and in GIN not at all.
    pub fn work_at_worst(&self) -> f64 {
        self.work_at_worst
    }

    /// Whether it gives its matches one by one.
    fn can_stop(&self) -> bool {
        // SAFETY: an open index has its access method's routines.
        unsafe { (*self.index.relation.data().rd_indam).amgettuple.is_some() }
    }
}

impl<'a> Search<'a> {
    /// `None` unless the index serves one of the clauses, has all rows that pass them, and runs no user's code. May raise an
    /// error.
    pub fn new(of: &Rc<Searchable>, table: &Relation, clauses: &[Expr<'a>], sides: &Sides<'_, 'a>) -> Option<Self> {
        let index = &of.index;
        let own: Vec<Expr> = clauses.iter().copied().filter_map(sides.local).collect();
        if index.is_partial() && !index.covers(&own) || !index.support_functions().iter().all(is_compiled_if_any) {
            return None;
        }
        let keys = index.conditions(table, clauses, sides);
        (!keys.is_empty()).then_some(Search { of: of.clone(), keys })
    }

    /// In the order in which [`Search::find`] takes their values.
    pub fn operands(&self) -> impl Iterator<Item = Expr<'a>> {
        self.keys.iter().map(|key| key.operand)
    }

    /// `None` if that takes more than `most` work. May raise an error.
    pub fn find(&self, table: &Relation, values: &[Value], most: f64) -> Option<Searched> {
        // All indexable operators are strict.
        if values.iter().any(|value| value.is_null()) {
            return Some(Searched::default());
        }
        let _uncounted = Uncounted::begin(&self.of.index.relation);
        let before = pages_read();
        let work = |entries: usize| (pages_read() - before) as f64 * SEARCHED_PAGE + entries as f64 * BITMAP_ENTRY;
        // SAFETY: the scan is begun with as many keys as it is given, and is ended here or by the abort after an error. With
        // a snapshot that is not an MVCC one it takes no predicate lock, and it marks no entry dead, as it fetches no row.
        let scan = || unsafe {
            let mut keys: Vec<_> = self.keys.iter().zip(values).map(|(key, &value)| scan_key(key, value)).collect();
            let count = keys.len() as i32;
            let scan = version::begin_index_scan(table.raw, self.of.index.relation.raw, Snapshot::newest().raw, count);
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, std::ptr::null_mut(), 0);
            let mut tids = Some(Vec::new());
            if !self.of.can_stop() {
                tids = version::bitmap_tids(scan, (most / BITMAP_ENTRY) as usize);
            }
            while let Some(found) = tids.as_mut().filter(|found| self.of.can_stop() && work(found.len()) <= most) {
                entry::check_for_interrupts();
                let forward = pg_sys::ScanDirection::ForwardScanDirection;
                let Some(next) = pg_sys::index_getnext_tid(scan, forward).as_ref() else { break };
                found.extend(to_tid(next));
            }
            pg_sys::index_endscan(scan);
            tids
        };
        // SAFETY: only the TIDs are kept.
        let tids = unsafe { memory::scratch(scan) }?;
        Some(Searched { work: work(tids.len()), tids }).filter(|searched| searched.work <= most)
    }
}

/// As `ExecIndexBuildScanKeys` makes it.
fn scan_key(condition: &Condition, value: Value) -> pg_sys::ScanKeyData {
    let &Condition { column, strategy, operand_type, collation, .. } = condition;
    let mut key = pg_sys::ScanKeyData::default();
    // SAFETY: the value is of the operand's type, and not NULL.
    unsafe {
        let kind = condition.operand.kind();
        let datum = value.datum_as(kind.oid);
        let datum =
            if kind.has_variable_length() { pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).into() } else { datum };
        let function = pg_sys::get_opcode(condition.operator);
        let number = column as i16 + 1;
        pg_sys::ScanKeyEntryInitialize(&mut key, 0, number, strategy as u16, operand_type, collation, function, datum);
    }
    key
}

impl Index {
    fn support_functions(&self) -> &[Oid] {
        let data = self.relation.data();
        // SAFETY: the array has so many for each key column, and each of our methods has some.
        unsafe { std::slice::from_raw_parts(data.rd_support, self.width() * usize::from((*data.rd_indam).amsupport)) }
    }
}

fn is_compiled_if_any(function: &Oid) -> bool {
    *function == Oid::INVALID || is_compiled(*function)
}

fn pages_read() -> i64 {
    // SAFETY: reads this process's counters.
    let usage = unsafe { pg_sys::pgBufferUsage };
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}

/// Keeps a scan out of `idx_scan`, by which a DBA finds the indexes that no query uses.
struct Uncounted<'r> {
    index: &'r Relation,
    counts: *mut pg_sys::PgStat_TableStatus,
    is_enabled: bool,
}

impl<'r> Uncounted<'r> {
    fn begin(index: &'r Relation) -> Self {
        // SAFETY: the relation is open. The server takes these values for one whose use is not counted.
        let data = unsafe { &mut *index.raw };
        let counts = std::mem::replace(&mut data.pgstat_info, std::ptr::null_mut());
        Uncounted { index, counts, is_enabled: std::mem::take(&mut data.pgstat_enabled) }
    }
}

impl Drop for Uncounted<'_> {
    fn drop(&mut self) {
        // SAFETY: it is still open, and its counts are only given up between transactions.
        let data = unsafe { &mut *self.index.raw };
        data.pgstat_info = self.counts;
        data.pgstat_enabled = self.is_enabled;
    }
}
