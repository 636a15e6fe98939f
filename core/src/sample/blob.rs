//! Serialized values that are kept beside a sample, under its lock.

use super::Sample;
use crate::arena::{Arena, Block};
use crate::{ReadWriteLock, Word};

#[derive(Default)]
pub struct Blob {
    pub block: Word,
    bytes: Word,
    /// The sample's version when this was stored, or 0 if there is none.
    name: Word,
}

impl Blob {
    pub fn free<L: ReadWriteLock>(&self, arena: Arena<L>) {
        arena.free(Block::load(&self.block));
        Block::default().store(&self.block);
        self.name.set(0);
    }

    pub fn bytes(&self) -> usize {
        if self.name() == 0 { 0 } else { self.bytes.get() as usize }
    }

    pub fn name(&self) -> u64 {
        self.name.get()
    }

    /// It has been freed. False if memory is short.
    pub fn store<L: ReadWriteLock>(&self, arena: Arena<L>, name: u64, bytes: &[u8]) -> bool {
        let Some(block) = arena.allocate(bytes.len().div_ceil(8)) else { return false };
        for (word, chunk) in arena.slice(block).iter().zip(bytes.chunks(8)) {
            let mut padded = [0; 8];
            padded[..chunk.len()].copy_from_slice(chunk);
            word.set(u64::from_ne_bytes(padded));
        }
        block.store(&self.block);
        self.bytes.set(bytes.len() as u64);
        self.name.set(name);
        true
    }

    pub fn load<L: ReadWriteLock>(&self, arena: Arena<L>) -> Vec<u8> {
        let words: Vec<u64> = arena.slice(Block::load(&self.block)).iter().map(Word::get).collect();
        bytemuck::cast_slice(&words)[..self.bytes.get() as usize].to_vec()
    }
}

/// What stands in for the slots of a table on another server.
#[derive(Clone, Copy, PartialEq)]
pub enum Remote {
    Report,
    Rows,
    Sketches,
}

impl<L: ReadWriteLock> Sample<'_, L> {
    /// No bytes remove what was there. False if memory is short, which does the same.
    pub fn store_remote(&self, which: Remote, bytes: &[u8]) -> bool {
        let blob = &self.header.remote[which as usize];
        let _guard = self.header.lock.exclusive();
        if !self.is_open() {
            return false;
        }
        blob.free(self.arena);
        // A report is small, and is what tells that the rest had no room.
        let fits = which == Remote::Report || self.arena.can_spare(bytes.len());
        if bytes.is_empty() {
            return true;
        }
        fits && blob.store(self.arena, self.header.slots.version.add(1), bytes)
    }

    /// Differs for each that is stored, and is 0 if there is none.
    pub fn remote_name(&self, which: Remote) -> u64 {
        self.header.remote[which as usize].name()
    }

    pub fn load_remote(&self, which: Remote) -> Option<Vec<u8>> {
        let blob = &self.header.remote[which as usize];
        let _guard = self.header.lock.shared();
        (self.is_open() && blob.name() != 0).then(|| blob.load(self.arena))
    }

    pub fn remote_bytes(&self) -> usize {
        self.header.remote.iter().map(|blob| Block::load(&blob.block).bytes()).sum()
    }
}
