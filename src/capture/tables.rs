//! This transaction's writes, table by table.

use crate::pg::{Local, Oid, transaction};
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::sample::Staged;
use livesample_core::sketch::Pending;
use livesample_core::{Random, Writes};
use rustc_hash::FxHashMap;

pub struct WrittenTable {
    pub relation: Oid,
    pub handle: Option<Handle>,
    pub writes: Writes,
    pub staged: Staged,
    pub sketches: Pending,
    /// The file that the last replacement was drawn from.
    pub filenode: u32,
    /// Its rows when this session last made its plans again, if it has.
    planned_rows: Option<u64>,
    /// The deepest open subtransaction that has written to it, or 0 if this transaction has not.
    depth: u32,
}

impl WrittenTable {
    /// Whether its probes may have missed rows that are sampled now.
    pub fn is_behind(&self, handle: &Handle) -> bool {
        let counts = self.writes.counts();
        let epoch = counts.epoch.filter(|_| self.handle.is_some_and(|probed| probed.id == handle.id));
        counts.updated + counts.deleted > 0
            && !self.writes.is_replaced()
            && epoch.is_none_or(|epoch| handle.sample.has_drawn_since(epoch))
    }

    /// Its entry, which may have come or gone since the first write.
    #[inline]
    pub fn current_handle(&self) -> Option<Handle> {
        self.handle.filter(|handle| handle.sample.is_open()).or_else(|| shared::directory::find(self.relation))
    }

    /// Makes that its handle.
    #[inline]
    pub fn refresh_handle(&mut self) {
        if !self.handle.as_ref().is_some_and(|handle| handle.sample.is_open()) {
            self.handle = shared::directory::find(self.relation);
        }
    }

    fn begin(&mut self) {
        self.refresh_handle();
        self.writes.reset(self.handle.map_or_else(settings::default_size, |handle| handle.entry.size.get() as usize));
        if let Some(handle) = &self.handle {
            self.planned_rows.take_if(|_| handle.entry.temporary.get() == 0);
            self.writes.set_epoch(handle.sample.epoch());
            self.sketches = Pending::new(handle.sample.sketches().columns());
        }
    }
}

/// The first write to a table at one depth of subtransactions.
#[derive(Clone, Copy)]
struct FirstWrite {
    depth: u32,
    /// The table's place among all.
    number: usize,
    /// Its depth until then.
    before: u32,
}

pub struct WrittenTables {
    /// Kept from one transaction to the next, so that a short one allocates nothing and takes no lock to find its entry.
    all: Vec<WrittenTable>,
    by_oid: FxHashMap<Oid, usize>,
    /// Deeper ones come later.
    written: Vec<FirstWrite>,
    last: usize,
    rng: Random,
}

/// `None` until the first write. Without shared memory it stays so, and writes are not captured.
static TABLES: Local<Option<WrittenTables>> = Local::new(None);
static REVISION: Local<u64> = Local::new(0);

/// Changes whenever a TID that this backend wrote may have stopped meaning the same row.
pub fn revision() -> u64 {
    REVISION.get()
}

pub fn revise() {
    REVISION.set(REVISION.get() + 1);
}

/// Gives `write` the table, ready for a write at the current depth.
#[inline(always)]
pub fn with_table(relation: Oid, write: impl FnOnce(&mut WrittenTable, &mut Random)) {
    let depth = transaction::depth();
    TABLES.with(
        #[inline(always)]
        |tables| loop {
            if let Some(WrittenTables { all, last, rng, .. }) = tables
                && let Some(table) = all.get_mut(*last).filter(|last| last.relation == relation && last.depth == depth)
            {
                return write(table, rng);
            } else if shared::attached().is_none() {
                return;
            }
            turn_to(tables, relation, depth);
        },
    );
}

#[inline(never)]
fn turn_to(tables: &mut Option<WrittenTables>, relation: Oid, depth: u32) {
    let tables = tables.get_or_insert_with(|| WrittenTables {
        all: Vec::new(),
        by_oid: FxHashMap::default(),
        written: Vec::new(),
        last: 0,
        rng: settings::sampling_rng(),
    });
    tables.last = *tables.by_oid.entry(relation).or_insert_with(|| {
        let writes = Writes::new(0);
        let staged = Staged::default();
        tables.all.push(WrittenTable {
            relation,
            handle: None,
            writes,
            staged,
            sketches: Pending::default(),
            filenode: 0,
            planned_rows: None,
            depth: 0,
        });
        tables.all.len() - 1
    });
    let table = &mut tables.all[tables.last];
    if table.depth == 0 {
        table.begin();
        transaction::take_interest();
    }
    if table.depth != depth {
        tables.written.push(FirstWrite { depth, number: tables.last, before: table.depth });
        table.writes.savepoint(depth);
        table.depth = depth;
    }
}

/// Looks at the table, if this transaction has written to it.
pub fn peek<R>(relation: Oid, read: impl FnOnce(&WrittenTable) -> R) -> Option<R> {
    TABLES.with(|tables| {
        let tables = tables.as_ref().filter(|tables| !tables.written.is_empty())?;
        Some(&tables.all[*tables.by_oid.get(&relation)?]).filter(|table| table.depth != 0).map(read)
    })
}

pub fn with_writes<R>(relation: Oid, read: impl FnOnce(&Writes) -> R) -> Option<R> {
    peek(relation, |table| read(&table.writes))
}

/// Goes through the tables written: each once if all subtransactions have ended.
pub fn for_each(mut visit: impl FnMut(&mut WrittenTable, &mut Random)) {
    TABLES.with(|tables| {
        if let Some(WrittenTables { all, written, rng, .. }) = tables {
            written.iter().for_each(|write| visit(&mut all[write.number], rng));
        }
    });
}

/// The written tables for which `has_changed` holds between the rows that they were last planned with and those they have.
pub fn note_sizes(has_changed: fn(u64, u64) -> bool) -> Vec<Oid> {
    let mut changed = Vec::new();
    for_each(|table, _| {
        let committed = table.handle.and_then(|handle| handle.sample.rows()).unwrap_or(0);
        let planned = *table.planned_rows.get_or_insert(committed);
        let rows = table.writes.rows(committed);
        if has_changed(planned, rows) {
            table.planned_rows = Some(rows);
            changed.push(table.relation);
        }
    });
    changed
}

pub fn end_subtransaction(depth: u32, committed: bool) {
    TABLES.with(|tables| {
        let Some(WrittenTables { all, written, rng, .. }) = tables else { return };
        let ended = written.split_off(written.partition_point(|write| write.depth < depth));
        for FirstWrite { number, before, .. } in ended {
            let table = &mut all[number];
            if committed {
                table.writes.release(depth);
                table.sketches.release(depth);
                table.depth = depth - 1;
                if before != depth - 1 {
                    written.push(FirstWrite { depth: depth - 1, number, before });
                }
            } else {
                table.writes.rollback(depth, rng);
                table.sketches.rollback(depth);
                table.depth = before;
                revise();
            }
        }
    });
}

pub fn end_transaction() {
    /// A backend that has written to more tables than this starts afresh.
    const MAX_KEPT: usize = 256;
    TABLES.with(|tables| {
        if let Some(WrittenTables { all, written, .. }) = tables {
            for FirstWrite { number, .. } in written.drain(..) {
                all[number].depth = 0;
                all[number].writes.reset(0);
                all[number].staged.clear();
                all[number].sketches = Pending::default();
            }
        }
        tables.take_if(|tables| tables.all.len() > MAX_KEPT);
    });
    revise();
}
