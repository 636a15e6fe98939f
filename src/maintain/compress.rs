//! Measuring how far a sample has drifted from its compressed copy, and building that again.

use crate::pg::{Readable, Relation, Snapshot, server};
use crate::rows::{Compressed, pack};
use crate::settings;
use crate::shared::{self, Handle};
use livesample_core::odd_sketch::OddSketch;
use livesample_core::packed::Packed;
use livesample_core::policy::maintenance::max_drift;
use livesample_core::sample::{Annotation, SampledRow};
use livesample_core::tuning::maintenance::REST;

/// False if there is no sample, or no memory for the copy.
pub fn recompress(relation: &Relation, handle: &Handle) -> bool {
    let Some(view) = handle.sample.view() else { return false };
    let compressed = Compressed::of(relation, handle.entry.size.get() as usize, view.rows, &Snapshot::committed());
    let stored = compressed.is_some_and(|compressed| compressed.store(handle));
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
    if packed.layout != relation.layout() {
        return None;
    }
    let changed = view.rows.iter().filter(|row| row.hash.is_none()).copied().collect();
    let annotate = |(row, hash): (SampledRow, u64)| {
        let compressed_as = row.origin.filter(|&origin| packed.hashes.get(origin as usize) == Some(&hash));
        Annotation { row, hash, compressed_as }
    };
    let notes: Vec<Annotation> = pack::hashes(Readable::for_upkeep(relation), changed, &Snapshot::committed())
        .into_iter()
        .map(annotate)
        .collect();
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

/// Has a worker look at the compressed copy, if enough slots have changed since the last measure for the drift to have passed
/// the threshold. A copy that nobody reads is left as it is.
pub fn note_reader(handle: &Handle) {
    let entry = handle.entry;
    let Some(summary) = handle.sample.summary().filter(|_| handle.is_served() && entry.wants_copy.get() == 0) else {
        return;
    };
    let changes = handle.sample.version().saturating_sub(entry.measured_version.get());
    if max_drift(entry.drift.get(), changes, summary.sampled) > settings::RECOMPRESS_THRESHOLD.get() {
        entry.wants_copy.set(1);
        shared::get().signals.wake_launcher();
    }
}

pub(super) fn is_due(handle: &Handle) -> bool {
    let is_wanted = handle.entry.wants_copy.get() != 0 || !handle.sample.is_compressed();
    is_wanted && handle.sample.is_live() && server::now() >= handle.entry.compress_after.get()
}

pub(super) fn keep_current(relation: &Relation, handle: &Handle) {
    let entry = handle.entry;
    let threshold = settings::RECOMPRESS_THRESHOLD.get();
    let started = server::now();
    if started < entry.compress_after.get() {
        return;
    }
    let is_off = measure(relation, handle).is_none_or(|measure| measure.drift.max(measure.uncompressed) > threshold);
    if is_off && recompress(relation, handle) && !super::is_own_duty(relation) {
        entry.compress_after.set(server::now() + REST * (server::now() - started));
    }
    entry.wants_copy.set(0);
}
