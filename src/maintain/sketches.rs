//! Filling sketches from the heap.

use super::redraw::{self, Yielding};
use crate::pg::hash::Fingerprinter;
use crate::pg::heap::{Heap, Pages};
use crate::pg::relation::Attno;
use crate::pg::{Lock, Relation, Snapshot, memory, server};
use crate::registration::sketched_columns;
use crate::shared::Handle;
use livesample_core::Tid;
use livesample_core::olken::PageSource as _;
use livesample_core::sketch::{Sketch, Sketches};
use livesample_core::tuning::maintenance::{MAX_SCANNED_PAGES, PAUSE_AFTER_ERROR, REST};

fn add_page(relation: &Relation, page: u32, offsets: &[u16], columns: &[Attno], sketches: &mut [Sketch]) {
    let heap = Heap::new(relation);
    let fingerprinter = |&column: &Attno| Some(Fingerprinter::new(relation.attribute(column)?.kind));
    memory::scratch(|| {
        let fingerprinters: Vec<_> = columns.iter().map(fingerprinter).collect();
        for row in offsets.iter().filter_map(|&offset| heap.fetch_known(Tid::new(page, offset)?)) {
            for ((&column, fingerprinter), sketch) in columns.iter().zip(&fingerprinters).zip(&mut *sketches) {
                if let Some(value) = fingerprinter.and_then(|fingerprinter| fingerprinter.of(row.value(column))) {
                    sketch.add(value, 1);
                }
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
        let mut pages = Pages::new(relation, &snapshot);
        for page in 0..pages.count() {
            add_page(relation, page, pages.visible(page).unwrap_or_default(), &columns, &mut sketches);
        }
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

pub fn sketches_due(handle: &Handle) -> bool {
    handle.sample.sketches().needs_count()
        && handle.sample.is_live()
        && server::now() >= handle.entry.sketch_after.get()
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
    let stored = handle.sample.sketches();
    let (count, snapshot) = redraw::cut(|snapshot| stored.begin_count(snapshot))?;
    let mut pages = Yielding::new(handle, relation, &snapshot);
    let mut sketches = vec![Sketch::default(); count.columns.len()];
    for page in 0..pages.count() {
        let offsets = pages.visible(page)?.to_vec();
        add_page(pages.relation.as_ref()?, page, &offsets, &count.columns, &mut sketches);
    }
    stored.finish_count(&count, sketches);
    Some(())
}
