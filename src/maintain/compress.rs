//! The compressed copy of a sample: building it, and measuring how far the sample has drifted from it.

use crate::pg::{Relation, Snapshot, server, snapshot};
use crate::read::pack::{self, pack};
use crate::settings;
use crate::shared::Handle;
use livesample_core::odd_sketch::OddSketch;
use livesample_core::packed::Packed;
use livesample_core::sample::{Annotation, Contents, SampledRow};
use rustc_hash::FxHashMap;

/// A compressed copy that is not in shared memory yet.
pub struct Compressed {
    bytes: Vec<u8>,
    rows: Vec<Annotation>,
}

impl Compressed {
    fn of(relation: &Relation, capacity: usize, rows: Vec<SampledRow>, snapshot: &Snapshot) -> Option<Compressed> {
        let (packed, rows) = pack(relation, capacity, rows, snapshot);
        let annotate = |(number, (row, &hash))| Annotation { row, hash, compressed_as: Some(number) };
        let rows = (0..).zip(rows.into_iter().zip(&packed.hashes)).map(annotate).collect();
        Some(Compressed { bytes: packed.into_bytes().ok()?, rows })
    }

    /// For the sample that this transaction is about to put in place.
    pub fn of_replacement(relation: &Relation, contents: &Contents) -> Option<Compressed> {
        let rows = contents.tids.iter().map(|&tid| SampledRow::private(tid, 0)).collect();
        snapshot::with_active(|| Compressed::of(relation, contents.capacity, rows, &Snapshot::newest()))
    }

    /// Writers are still locked out, so a row's TID is enough to find its slot.
    pub fn store_for_replacement(&self, handle: &Handle) {
        let slots: FxHashMap<_, _> =
            handle.sample.view().unwrap_or_default().rows.into_iter().map(|row| (row.tid, row)).collect();
        let in_slot = |note: &Annotation| Some(Annotation { row: *slots.get(&note.row.tid)?, ..*note });
        store(handle, &self.bytes, &self.rows.iter().filter_map(in_slot).collect::<Vec<_>>());
    }
}

fn store(handle: &Handle, bytes: &[u8], rows: &[Annotation]) -> bool {
    /// How long to wait for memory to come free.
    const RETRY: server::Timestamp = 30 * server::SECOND;
    let (entry, stored) = (handle.entry, handle.sample.store_compressed(bytes, rows));
    entry.compressed_at.set(if stored { server::now() } else { 0 });
    entry.compress_after.set(if stored { 0 } else { server::now() + RETRY });
    entry.drift.set(if stored { 0.0 } else { 1.0 });
    entry.measured_version.set(handle.sample.version());
    stored
}

/// False if there is no sample, or no memory for the copy.
pub fn recompress(relation: &Relation, handle: &Handle) -> bool {
    let Some(view) = handle.sample.view() else { return false };
    let compressed = Compressed::of(relation, handle.entry.size.get() as usize, view.rows, &Snapshot::committed());
    let stored = compressed.is_some_and(|compressed| store(handle, &compressed.bytes, &compressed.rows));
    handle.entry.recompressions.add(stored.into());
    if handle.sample.view().is_some_and(|now| now.rows.iter().any(|row| !row.compressed)) {
        // Rows have changed meanwhile.
        handle.entry.measured_version.set(view.version);
    }
    stored
}

struct Measure {
    drift: f64,
    /// The share of the rows that readers have to fetch from the table.
    uncompressed: f64,
}

/// Hashes the rows that have changed. `None` if there is no copy that fits the table's columns.
fn measure(relation: &Relation, handle: &Handle) -> Option<Measure> {
    let view = handle.sample.view()?;
    let packed = Packed::from_bytes(&handle.sample.load_compressed(view.compressed)?).ok()?;
    (packed.layout == relation.layout()).then_some(())?;
    let changed = view.rows.iter().filter(|row| row.hash.is_none()).copied().collect();
    let annotate = |(row, hash): (SampledRow, u64)| {
        let compressed_as = row.origin.filter(|&origin| packed.hashes.get(origin as usize) == Some(&hash));
        Annotation { row, hash, compressed_as }
    };
    let notes: Vec<Annotation> =
        pack::hashes(relation, changed, &Snapshot::committed()).into_iter().map(annotate).collect();
    handle.sample.annotate(view.compressed, &notes);

    let hashes = view.rows.iter().filter_map(|row| row.hash).chain(notes.iter().map(|note| note.hash));
    let drift = OddSketch::new(handle.entry.size.get() as usize, hashes).distance(&packed.sketch);
    handle.entry.drift.set(drift);
    handle.entry.measured_version.set(view.version + u64::from(!notes.is_empty()));
    let compressed = view.rows.iter().filter(|row| row.compressed).count()
        + notes.iter().filter_map(|note| note.compressed_as).count();
    Some(Measure { drift, uncompressed: (view.rows.len() - compressed) as f64 / view.rows.len().max(1) as f64 })
}

/// The estimated Jaccard distance between the committed sample and its compressed copy.
pub fn drift(relation: &Relation, handle: &Handle) -> f64 {
    if super::is_own_duty(relation) {
        keep_current(relation, handle);
    }
    measure(relation, handle).map_or(1.0, |measure| measure.drift)
}

/// Whether enough slots have changed since the last measure for the drift to have passed the threshold.
pub(super) fn may_be_due(handle: &Handle) -> bool {
    let (entry, threshold) = (handle.entry, settings::RECOMPRESS_THRESHOLD.get());
    let Some(summary) = handle.sample.summary().filter(|_| server::now() >= entry.compress_after.get()) else {
        return false;
    };
    let changes = handle.sample.version().saturating_sub(entry.measured_version.get());
    let most = entry.drift.get() + 2.0 * changes as f64 / summary.sampled.max(1) as f64;
    !handle.sample.is_compressed() || most.min(1.0) > threshold
}

pub(super) fn keep_current(relation: &Relation, handle: &Handle) {
    let (entry, threshold, started) = (handle.entry, settings::RECOMPRESS_THRESHOLD.get(), server::now());
    if started < entry.compress_after.get() {
        return;
    }
    let measure = measure(relation, handle);
    if measure.as_ref().is_none_or(|measure| measure.drift.max(measure.uncompressed) > threshold)
        && recompress(relation, handle)
    {
        entry.unplanned_drift.set(entry.unplanned_drift.get() + measure.map_or(1.0, |measure| measure.drift));
        if !super::is_own_duty(relation) {
            entry.compress_after.set(server::now() + super::REST * (server::now() - started));
        }
    }
}
