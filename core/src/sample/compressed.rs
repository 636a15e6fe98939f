//! Keeping the compressed copy of a sample beside it, and which slots it still speaks for.

use super::slots::State;
use super::{Row, Sample};
use crate::arena::{Arena, Block};
use crate::{Latch, Word};

#[derive(Default)]
pub struct Stored {
    pub block: Word,
    bytes: Word,
    /// The sample's version when this copy was stored, or 0 if there is none.
    name: Word,
}

impl Stored {
    pub fn free<L: Latch>(&self, arena: Arena<L>) {
        arena.free(Block::load(&self.block));
        Block::default().store(&self.block);
        self.name.set(0);
    }

    pub fn name(&self) -> u64 {
        self.name.get()
    }
}

/// What reading a sampled row's values showed.
pub struct Annotation {
    pub row: Row,
    pub hash: u64,
    /// The row of the compressed copy that has the same values.
    pub compressed_as: Option<u32>,
}

impl<L: Latch> Sample<'_, L> {
    /// Stores a new compressed copy of these rows. False if memory is short, which leaves none.
    pub fn store_compressed(&self, bytes: &[u8], rows: &[Annotation]) -> bool {
        let stored = &self.header.compressed;
        let _latch = self.header.latch.exclusive();
        if !self.is_live() {
            return false;
        }
        let slots = self.slots();
        stored.free(self.arena);
        for slot in 0..slots.len() {
            slots.set_state(slot, slots.state(slot).with(State::COMPRESSED, false).with_origin(None));
        }
        let name = self.header.slots.version.add(1);
        let fits = self.arena.can_spare(bytes.len());
        let Some(block) = fits.then(|| self.arena.allocate(bytes.len().div_ceil(8))).flatten() else { return false };
        for (word, chunk) in self.arena.slice(block).iter().zip(bytes.chunks(8)) {
            let mut padded = [0; 8];
            padded[..chunk.len()].copy_from_slice(chunk);
            word.set(u64::from_ne_bytes(padded));
        }
        block.store(&stored.block);
        stored.bytes.set(bytes.len() as u64);
        stored.name.set(name);
        self.note(rows);
        true
    }

    pub fn is_compressed(&self) -> bool {
        self.is_live() && self.header.compressed.name() != 0
    }

    /// The bytes of the compressed copy that a view names, unless another has taken its place.
    pub fn load_compressed(&self, name: u64) -> Option<Vec<u8>> {
        let stored = &self.header.compressed;
        let _latch = self.header.latch.shared();
        (self.is_live() && name != 0 && stored.name() == name).then(|| {
            let words: Vec<u64> = self.arena.slice(Block::load(&stored.block)).iter().map(Word::get).collect();
            bytemuck::cast_slice(&words)[..stored.bytes.get() as usize].to_vec()
        })
    }

    /// Records the hashes of rows that have changed, and which have changed back to what the copy `name` holds.
    pub fn annotate(&self, name: u64, rows: &[Annotation]) {
        let _latch = self.header.latch.exclusive();
        if self.is_live() && self.header.compressed.name() == name && !rows.is_empty() {
            self.note(rows);
            self.header.slots.version.add(1);
        }
    }

    fn note(&self, rows: &[Annotation]) {
        let slots = self.slots();
        for Annotation { row, hash, compressed_as } in rows {
            if let Some(slot) = slots.find_row(row) {
                let state =
                    slots.state(slot).with(State::HASHED, true).with(State::COMPRESSED, compressed_as.is_some());
                slots.set_state(slot, state.with_origin(compressed_as.or(state.origin())));
                slots.set_hash(slot, *hash);
            }
        }
    }
}
