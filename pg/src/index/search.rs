//! Asking a GiST, SP-GiST, GIN or hash index by its own scan. Unlike a B-tree it cannot be sampled, so all matches are read.

use super::Index;
use crate::expr::Expr;
use crate::function::is_compiled;
use crate::heap::to_tid;
use crate::relation::Relation;
use crate::{Lock, Snapshot, Value, entry, list, memory, version};
use livesample_core::Tid;
use livesample_core::tuning::planner::{BITMAP_ENTRY, SEARCHED_PAGE};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::marker::PhantomData;
use std::rc::Rc;

const METHODS: [Oid; 4] = [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID, pg_sys::GIN_AM_OID, pg_sys::HASH_AM_OID];

/// One of those indexes, which the planner has locked. It must be dropped where it was opened.
pub struct Searchable<'a> {
    index: Index,
    root: *mut pg_sys::PlannerInfo,
    info: *mut pg_sys::IndexOptInfo,
    run: PhantomData<&'a pg_sys::IndexOptInfo>,
}

/// An index, and the conditions that it can serve.
pub struct Search<'a> {
    of: Rc<Searchable<'a>>,
    keys: Vec<Key<'a>>,
}

/// A condition on one of the index's columns.
struct Key<'a> {
    column: usize,
    operator: Oid,
    collation: Oid,
    operand: Expr<'a>,
}

/// The entries that match, some of which may be for dead rows or fail the conditions after all.
#[derive(Default)]
pub struct Searched {
    pub tids: Vec<Tid>,
    pub work: f64,
}

/// Tells the sides of a clause apart, as for [`Index::lookup`].
pub struct Sides<'f, 'a> {
    pub local: &'f dyn Fn(Expr<'a>) -> Option<Expr<'a>>,
    pub free: &'f dyn Fn(Expr<'a>) -> bool,
}

impl<'a> Searchable<'a> {
    pub(crate) fn open(root: *mut pg_sys::PlannerInfo, info: &'a mut pg_sys::IndexOptInfo) -> Option<Self> {
        if info.hypothetical || !METHODS.contains(&info.relam) {
            return None;
        }
        let index = Index { relation: Relation::open(info.indexoid, Lock::Held)?, root: Default::default() };
        Some(Searchable { index, root, info, run: PhantomData })
    }

    pub fn oid(&self) -> Oid {
        self.index.relation.oid()
    }

    /// What a search takes that prunes nothing. It cannot be stopped before it has found an entry, and in GIN not at all.
    pub fn work_at_worst(&self) -> f64 {
        // SAFETY: the planner's record of the index lasts for `'a`.
        let info = unsafe { &*self.info };
        match info.relam {
            pg_sys::HASH_AM_OID => SEARCHED_PAGE,
            pg_sys::GIN_AM_OID => info.tuples * BITMAP_ENTRY,
            _ => f64::from(info.pages) * SEARCHED_PAGE,
        }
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
    pub fn new(of: &Rc<Searchable<'a>>, table: &Relation, clauses: &[Expr<'a>], sides: &Sides<'_, 'a>) -> Option<Self> {
        let index = &of.index;
        let own: Vec<Expr> = clauses.iter().copied().filter_map(sides.local).collect();
        if index.is_partial() && !index.covers(&own) || !index.support_functions().iter().all(is_compiled_if_any) {
            return None;
        }
        let mut keys = Vec::new();
        for (column, indexed) in index.keys(table).into_iter().enumerate() {
            let is_key = |expr: Expr<'a>| (sides.local)(expr).is_some_and(|expr| expr.is_same(indexed));
            let key = |clause: Expr<'a>| index.key(column, clause, &is_key, sides.free);
            for &clause in clauses {
                match key(clause) {
                    Some(direct) => keys.push(direct),
                    None => keys.extend(derived(of, column, clause, &is_key).into_iter().filter_map(key)),
                }
            }
        }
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
        let tids = memory::scratch(|| unsafe {
            let mut keys: Vec<_> =
                self.keys.iter().zip(values).map(|(key, &value)| self.scan_key(key, value)).collect();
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
        })?;
        Some(Searched { work: work(tids.len()), tids }).filter(|searched| searched.work <= most)
    }

    /// As `ExecIndexBuildScanKeys` makes it.
    fn scan_key(&self, key: &Key, value: Value) -> pg_sys::ScanKeyData {
        let mut scan_key = pg_sys::ScanKeyData::default();
        let mut strategy = 0;
        let [mut left, mut right] = [Oid::INVALID; 2];
        let family = self.of.index.column(key.column).family;
        // SAFETY: the operator is in the family, and the value is of the operand's type and not NULL.
        unsafe {
            pg_sys::get_op_opfamily_properties(key.operator, family, false, &mut strategy, &mut left, &mut right);
            let datum = match key.operand.kind().has_variable_length() {
                true => pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr()).into(),
                false => value.datum,
            };
            let function = pg_sys::get_opcode(key.operator);
            let column = key.column as i16 + 1;
            pg_sys::ScanKeyEntryInitialize(
                &mut scan_key,
                0,
                column,
                strategy as u16,
                right,
                key.collation,
                function,
                datum,
            );
        }
        scan_key
    }
}

impl Index {
    fn support_functions(&self) -> &[Oid] {
        let data = self.relation.data();
        // SAFETY: the array has so many for each key column, and each of our methods has some.
        unsafe { std::slice::from_raw_parts(data.rd_support, self.width() * usize::from((*data.rd_indam).amsupport)) }
    }

    /// The clause as a condition on this column, if its operator is one of the index's.
    fn key<'a>(
        &self,
        column: usize,
        clause: Expr<'a>,
        is_key: &dyn Fn(Expr<'a>) -> bool,
        free: &dyn Fn(Expr<'a>) -> bool,
    ) -> Option<Key<'a>> {
        let call = clause.as_binary()?;
        let indexed = self.column(column);
        // SAFETY: catalog look-ups by value.
        unsafe {
            let (operator, operand) = match is_key(call.left) {
                true => (call.operator, call.right),
                false => (pg_sys::get_commutator(call.operator), Some(call.left).filter(|_| is_key(call.right))?),
            };
            let is_collated = indexed.collation == Oid::INVALID || indexed.collation == call.collation;
            let is_served = is_collated && free(operand) && pg_sys::op_in_opfamily(operator, indexed.family);
            is_served.then_some(Key { column, operator, collation: call.collation, operand })
        }
    }
}

fn is_compiled_if_any(function: &Oid) -> bool {
    *function == Oid::INVALID || is_compiled(*function)
}

/// The conditions that a function's planner support derives for this column, as PostGIS does `&&` from `ST_Intersects`.
fn derived<'a>(
    of: &Searchable<'a>,
    column: usize,
    clause: Expr<'a>,
    is_key: &dyn Fn(Expr<'a>) -> bool,
) -> Vec<Expr<'a>> {
    // SAFETY: the node is cast by its tag. The request is filled in as by `get_index_clause_from_support`, and only a
    // superuser can have named the function that answers it.
    unsafe {
        let Some(call) = list::downcast::<pg_sys::FuncExpr, _>(clause.0, NodeTag::T_FuncExpr) else {
            return Vec::new();
        };
        let support = pg_sys::get_func_support(call.funcid);
        let argument = list::pointers(call.args).position(|argument| is_key(Expr::new(argument)));
        let Some(argument) = argument.filter(|_| support != Oid::INVALID) else { return Vec::new() };
        let request = memory::palloc(pg_sys::SupportRequestIndexCondition {
            type_: NodeTag::T_SupportRequestIndexCondition,
            root: of.root,
            funcid: call.funcid,
            node: clause.0,
            indexarg: argument as i32,
            indexcol: column as i32,
            opfamily: of.index.column(column).family,
            indexcollation: of.index.column(column).collation,
            index: of.info,
            lossy: true,
        });
        let conditions = pg_sys::OidFunctionCall1Coll(support, Oid::INVALID, request.into());
        list::pointers(conditions.cast_mut_ptr()).map(Expr::new).collect()
    }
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
