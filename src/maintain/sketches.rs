//! Filling sketches from the heap.

use super::Reason;
use super::reading::{Yielding, cut};
use crate::pg::hash::Fingerprinter;
use crate::pg::heap::{Heap, Ring};
use crate::pg::relation::Attno;
use crate::pg::{Lock, Readable, Relation, Snapshot, server};
use crate::registration::sketched_columns;
use crate::shared::Handle;
use livesample_core::olken::PageSource as _;
use livesample_core::sketch::{Count, Sketch, Sketches};
use livesample_core::tuning::maintenance::{MAX_SCANNED_PAGES, PAUSE_AFTER_ERROR, REST};
use std::rc::Rc;

fn add_page(
    relation: &Relation,
    ring: &Ring,
    page: u32,
    snapshot: &Snapshot,
    columns: &[Attno],
    sketches: &mut [Sketch],
) {
    let fingerprinter = |&column: &Attno| Some(Fingerprinter::new(relation.attribute(column)?.kind));

    let fingerprinters: Vec<_> = columns.iter().map(fingerprinter).collect();
    Heap::new(Readable::for_upkeep(relation)).through(ring.clone()).for_each_visible(page, snapshot, |row| {
        for ((&column, fingerprinter), sketch) in columns.iter().zip(&fingerprinters).zip(&mut *sketches) {
            if let Some(value) = fingerprinter.and_then(|fingerprinter| fingerprinter.of(row.value(column))) {
                sketch.add(value, 1);
            }
        }
    });
}

/// The sketches of the table as it will be when this transaction, which has locked other writers out, commits. A large
/// table is left to the worker unless `however_large`.
pub fn sketch_exclusively(relation: &Relation, however_large: bool) -> Sketches {
    let columns = sketched_columns(relation);
    let counted = (!columns.is_empty() && (however_large || relation.blocks() <= MAX_SCANNED_PAGES)).then(|| {
        let snapshot = Snapshot::newest();
        let mut sketches = vec![Sketch::default(); columns.len()];
        let ring = Ring::default();
        (0..relation.blocks()).for_each(|page| add_page(relation, &ring, page, &snapshot, &columns, &mut sketches));
        sketches
    });
    Sketches { columns, counted }
}

/// Has the entry sketch the columns that the catalogs name: after a crash, a restore or DROP COLUMN.
pub(super) fn follow_catalog(relation: &Relation, handle: &Handle) {
    let stored = handle.sample.sketches();
    if server::is_standby() || sketched_columns(relation) == stored.columns() {
        return;
    }
    // The lock shows that no open transaction is changing them.
    match Relation::visit(relation.oid(), Lock::ShareUpdateExclusive)
        .open()
        .map(|locked| (sketched_columns(&locked), locked))
    {
        Some((columns, _locked)) if columns != stored.columns() => stored.replace(Sketches { columns, counted: None }),
        Some(_) => {}
        None => handle.entry.poked.set(1),
    }
}

/// Whether they need a scan of their own.
pub fn sketches_due(handle: &Handle) -> bool {
    handle.sample.sketches().needs_count()
        && handle.sample.is_live()
        && server::now() >= handle.entry.sketch_after.get()
        && !(joins_row_count(handle) && super::redraw_reason(handle) == Some(Reason::Count))
}

/// Whether a scan that counts the rows should fill the sketches too. One that fails must not fail that count again.
pub(super) fn joins_row_count(handle: &Handle) -> bool {
    handle.sample.sketches().needs_count() && handle.entry.sketching.get() == 0
}

/// Reads the whole table into its sketches, without holding anyone up.
pub fn count_sketches(handle: &Handle) {
    let started = server::now();
    // An error leaves this pause in force.
    handle.entry.sketch_after.set(started + PAUSE_AFTER_ERROR);
    try_count(handle);
    handle.entry.sketch_after.set(server::now() + REST * (server::now() - started));
}

fn try_count(handle: &Handle) -> Option<()> {
    let relation = Relation::visit(handle.key.relation.into(), Lock::AccessShare).open()?;
    if !handle.is_live_for(&relation) {
        return None;
    }
    let mut count = SketchCount::begin(handle)?;
    let snapshot = count.snapshot.clone();
    let mut pages = Yielding::new(handle, relation, &snapshot);
    for turn in 0..pages.count() {
        let page = pages.page_at(turn)?;
        pages.advance(page)?;
        count.add_page(&pages, page)?;
    }
    count.finish();
    Some(())
}

/// A reading of the table into its sketches, which later commits add to by themselves.
pub(super) struct SketchCount<'h> {
    handle: &'h Handle,
    count: Count,
    snapshot: Rc<Snapshot>,
    sketches: Vec<Sketch>,
}

impl<'h> SketchCount<'h> {
    /// The table's pages must be counted after this.
    pub fn begin(handle: &'h Handle) -> Option<Self> {
        let (count, snapshot) = cut(|snapshot| handle.sample.sketches().begin_count(snapshot))?;
        handle.entry.sketching.set(1);
        let sketches = vec![Sketch::default(); count.columns.len()];
        Some(SketchCount { handle, count, snapshot: Rc::new(snapshot), sketches })
    }

    pub fn add_page(&mut self, pages: &Yielding, page: u32) -> Option<()> {
        add_page(pages.relation.as_ref()?, &pages.ring, page, &self.snapshot, &self.count.columns, &mut self.sketches);
        Some(())
    }

    pub fn finish(self) {
        self.handle.sample.sketches().finish_count(&self.count, self.sketches);
        self.handle.entry.sketching.set(0);
    }
}
