//! A table's sketches in shared memory: the numbers of their columns, and then their words.
//!
//! One lock guards it all. It comes after the sample's and before the arena's.

use super::pending::Delta;
use super::{ColumnNumber, Sketch, Sketches, WORDS};
use crate::arena::{Arena, Block};
use crate::{ReadWriteLock, Word};

pub struct SketchHeader<L> {
    lock: L,
    pub block: Word,
    /// How many. A table with none is never locked.
    columns: Word,
    counted: Word,
    /// Changes whenever a count that is under way can no longer be used.
    attempt: Word,
}

impl<L: ReadWriteLock> Default for SketchHeader<L> {
    fn default() -> Self {
        SketchHeader {
            lock: L::new(),
            block: Word::default(),
            columns: Word::default(),
            counted: Word::default(),
            attempt: Word::default(),
        }
    }
}

/// A reading of the table that is under way.
pub struct Count {
    attempt: u64,
    pub columns: Vec<ColumnNumber>,
}

/// A handle, which finds no sketches once its sample's header has passed to another table.
pub struct StoredSketches<'a, L> {
    pub(crate) header: &'a SketchHeader<L>,
    pub(crate) arena: Arena<'a, L>,
    /// Whose the header is now.
    pub(crate) owner: &'a Word,
    /// Whose it should be.
    pub(crate) id: u64,
}

impl<L: ReadWriteLock> StoredSketches<'_, L> {
    #[inline]
    fn is_open(&self) -> bool {
        self.owner.get() == self.id
    }

    #[inline]
    fn count(&self) -> usize {
        if self.is_open() { self.header.columns.get() as usize } else { 0 }
    }

    /// The column numbers, and the words of each. Needs the lock.
    fn contents(&self) -> (impl Iterator<Item = ColumnNumber>, std::slice::Chunks<'_, Word>) {
        let count = self.count();
        let (columns, words) = self.arena.slice(Block::load(&self.header.block)).split_at(count);
        (columns.iter().map(|column| column.get() as ColumnNumber), words[..count * WORDS].chunks(WORDS))
    }

    #[inline]
    pub fn columns(&self) -> Vec<ColumnNumber> {
        if self.count() == 0 {
            return Vec::new();
        }
        let _guard = self.header.lock.shared();
        self.contents().0.collect()
    }

    /// Whether there are sketches that wait for the table to be read.
    pub fn needs_count(&self) -> bool {
        self.count() > 0 && self.header.counted.get() == 0
    }

    /// Whether there is memory for so many more sketches.
    pub fn has_room(&self, more: usize) -> bool {
        more == 0 || self.arena.can_spare(more * (WORDS + 1) * size_of::<Word>())
    }

    pub fn read(&self, column: ColumnNumber) -> Option<Sketch> {
        if self.count() == 0 {
            return None;
        }
        let _guard = self.header.lock.shared();
        let (columns, sketches) = self.contents();
        let (_, words) = columns.zip(sketches).find(|&(sketched, _)| sketched == column)?;
        (!self.needs_count()).then(|| Sketch(words.iter().map(Word::get).collect()))
    }

    /// What [`StoredSketches::replace`] needs to bring them back.
    pub fn save(&self) -> Sketches {
        let columns = self.columns();
        Sketches { counted: columns.iter().map(|&column| self.read(column)).collect(), columns }
    }

    /// Counted sketches must be of a table that no one is writing to. Without the memory, none are left.
    pub fn replace(&self, Sketches { columns, counted }: Sketches) {
        let deltas: Option<Vec<Delta>> = counted.map(|sketches| sketches.into_iter().map(Delta::Many).collect());
        self.fill(&columns, deltas.as_deref());
    }

    pub(super) fn fill(&self, columns: &[ColumnNumber], counted: Option<&[Delta]>) {
        let header = self.header;
        let _guard = self.header.lock.exclusive();
        if !self.is_open() {
            return;
        }
        let has_room = self.has_room(columns.len().saturating_sub(self.count()));
        self.arena.free(Block::load(&header.block));
        let block = has_room.then(|| self.arena.allocate(columns.len() * (WORDS + 1))).flatten();
        block.unwrap_or_default().store(&header.block);
        header.columns.set(block.map_or(0, |_| columns.len() as u64));
        let words = self.arena.slice(block.unwrap_or_default());
        words.iter().zip(columns).for_each(|(word, &column)| word.set(column as u64));
        self.restart();
        self.apply(counted.unwrap_or_default());
        header.counted.set(counted.is_some().into());
    }

    /// A writer that did not know of these very columns has missed values, and spoils the sketches.
    #[inline]
    pub(super) fn add(&self, columns: &[ColumnNumber], deltas: &[Delta]) {
        if self.count() > 0 {
            let _guard = self.header.lock.exclusive();
            if self.contents().0.eq(columns.iter().copied()) { self.apply(deltas) } else { self.invalidate() }
        }
    }

    /// Has the table read again, as it has changed in unknown ways.
    pub fn spoil(&self) {
        if self.count() > 0 {
            let _guard = self.header.lock.exclusive();
            self.invalidate();
        }
    }

    /// Empties the sketches, for the rows that the snapshot sees to be added. No commit can publish while `snapshot`
    /// runs, and it must see just those that have.
    pub fn begin_count<S>(&self, snapshot: impl FnOnce() -> Option<S>) -> Option<(Count, S)> {
        let _guard = self.header.lock.exclusive();
        if !self.needs_count() {
            return None;
        }
        let snapshot = snapshot()?;
        self.restart();
        Some((Count { attempt: self.header.attempt.get(), columns: self.contents().0.collect() }, snapshot))
    }

    pub fn finish_count(&self, count: &Count, sketches: Vec<Sketch>) {
        let _guard = self.header.lock.exclusive();
        if self.is_open() && self.header.attempt.get() == count.attempt {
            self.apply(&sketches.into_iter().map(Delta::Many).collect::<Vec<_>>());
            self.header.counted.set(1);
        }
    }

    /// Needs the lock, as do the next two.
    fn invalidate(&self) {
        if self.is_open() {
            self.header.counted.set(0);
            self.header.attempt.add(1);
        }
    }

    fn restart(&self) {
        self.invalidate();
        self.contents().1.flatten().for_each(|word| word.set(0));
    }

    fn apply(&self, deltas: &[Delta]) {
        for (words, delta) in self.contents().1.zip(deltas) {
            delta.for_each(|word, amount| _ = words[word].add(amount));
        }
    }
}
