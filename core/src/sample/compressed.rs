//! Keeping the compressed copy of a sample beside it, and which slots it still speaks for.

use super::slots::SlotState;
use super::{Sample, SampledRow};
use crate::ReadWriteLock;

/// What reading a sampled row's values showed.
pub struct Annotation {
    pub row: SampledRow,
    pub hash: u64,
    /// The row of the compressed copy that has the same values.
    pub compressed_as: Option<u32>,
}

impl<L: ReadWriteLock> Sample<'_, L> {
    /// Stores a new compressed copy of these rows. False if memory is short, which leaves none.
    pub fn store_compressed(&self, bytes: &[u8], rows: &[Annotation]) -> bool {
        let stored = &self.header.compressed;
        let _guard = self.header.lock.exclusive();
        if !self.is_live() {
            return false;
        }
        let slots = self.slots();
        stored.free(self.arena);
        for slot in 0..slots.len() {
            slots.set_state(slot, slots.state(slot).with(SlotState::COMPRESSED, false).with_origin(None));
        }
        let name = self.header.slots.version.add(1);
        if !(self.arena.can_spare(bytes.len()) && stored.store(self.arena, name, bytes)) {
            return false;
        }
        self.note(rows);
        true
    }

    pub fn is_compressed(&self) -> bool {
        self.is_live() && self.header.compressed.name() != 0
    }

    pub fn compressed_bytes(&self) -> usize {
        self.header.compressed.bytes()
    }

    /// The bytes of the compressed copy that a view names, unless another has taken its place.
    pub fn load_compressed(&self, name: u64) -> Option<Vec<u8>> {
        let stored = &self.header.compressed;
        let _guard = self.header.lock.shared();
        (self.is_live() && name != 0 && stored.name() == name).then(|| stored.load(self.arena))
    }

    /// Records the hashes of rows that have changed, and which have changed back to what the copy `name` holds.
    pub fn annotate(&self, name: u64, rows: &[Annotation]) {
        let _guard = self.header.lock.exclusive();
        if self.is_live() && self.header.compressed.name() == name && !rows.is_empty() {
            self.note(rows);
            self.header.slots.version.add(1);
        }
    }

    fn note(&self, rows: &[Annotation]) {
        let slots = self.slots();
        for Annotation { row, hash, compressed_as } in rows {
            if let Some(slot) = slots.find_row(row) {
                let state = slots
                    .state(slot)
                    .with(SlotState::HASHED, true)
                    .with(SlotState::COMPRESSED, compressed_as.is_some());
                slots.set_state(slot, state.with_origin(compressed_as.or(state.origin())));
                slots.set_hash(slot, *hash);
            }
        }
    }
}
