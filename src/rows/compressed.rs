//! Building the compressed copy of a sample, and putting it in shared memory.

use super::pack::pack;
use crate::pg::{Readable, Relation, Snapshot, server, snapshot};
use crate::shared::Handle;
use livesample_core::sample::{Annotation, Contents, SampledRow};
use livesample_core::tuning::maintenance::COMPRESSION_RETRY;
use rustc_hash::FxHashMap;

/// A compressed copy that is not in shared memory yet.
pub struct Compressed {
    bytes: Vec<u8>,
    rows: Vec<Annotation>,
}

impl Compressed {
    pub fn of(relation: &Relation, capacity: usize, rows: Vec<SampledRow>, snapshot: &Snapshot) -> Option<Compressed> {
        let (packed, rows) = pack(Readable::for_upkeep(relation), capacity, rows, snapshot);
        let annotate = |(number, (row, &hash))| Annotation { row, hash, compressed_as: Some(number) };
        let rows = (0..).zip(rows.into_iter().zip(&packed.hashes)).map(annotate).collect();
        Some(Compressed { bytes: packed.into_bytes().ok()?, rows })
    }

    /// For the sample that this transaction is about to put in place.
    pub fn of_replacement(relation: &Relation, contents: &Contents) -> Option<Compressed> {
        let rows = contents.tids.iter().map(|&tid| SampledRow::private(tid, 0)).collect();
        snapshot::with_active(|| Compressed::of(relation, contents.capacity, rows, &Snapshot::newest()))
    }

    /// False if there is no memory for it.
    pub fn store(&self, handle: &Handle) -> bool {
        store(handle, &self.bytes, &self.rows)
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
    let entry = handle.entry;
    let stored = handle.sample.store_compressed(bytes, rows);
    entry.compressed_at.set(if stored { server::now() } else { 0 });
    entry.compress_after.set(if stored { 0 } else { server::now() + COMPRESSION_RETRY });
    entry.drift.set(if stored { 0.0 } else { 1.0 });
    entry.measured_version.set(handle.sample.version());
    stored
}
