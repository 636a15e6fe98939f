//! One transaction's writes to one table (thesis 4.3), in memory that is bounded by the sample's size and that
//! savepoints can roll back.
//!
//! Only two kinds of row are remembered one by one: a reservoir of the inserted rows, and the sampled rows that were
//! updated or deleted. The rest are counted. An inserted row that is deleted again stays in the reservoir as a hole, so
//! the reservoir is always a uniform sample of everything that was inserted.

mod layer;

use crate::sample::Contents;
use crate::{Random, Tid};
use layer::Layer;
pub(crate) use layer::Pairing;
pub use layer::{RowChange, WriteCounts};

/// A transaction's depth of subtransactions; 1 outside any.
pub type Depth = u32;

pub struct Writes {
    top: Layer,
    /// What [`Writes::replace`] covered in subtransactions that may yet roll back.
    covered: Vec<Layer>,
}

impl Writes {
    pub fn new(capacity: usize) -> Writes {
        Writes { top: Layer::new(capacity), covered: Vec::new() }
    }

    /// Starts another transaction in the same memory.
    pub fn reset(&mut self, capacity: usize) {
        self.covered.clear();
        self.top.reset(capacity);
    }

    #[inline]
    pub fn insert(&mut self, tid: Tid, rng: &mut Random) {
        self.top.insert(tid, rng);
    }

    /// `own` says that this transaction wrote the old version; `sampled` probes the shared sample for it.
    #[inline]
    pub fn update(&mut self, old: Tid, new: Tid, own: bool, sampled: impl FnOnce(Tid) -> bool) {
        self.top.counts.updated += 1;
        self.top.modify(old, Some(new), own, sampled);
    }

    /// As [`Writes::update`], for a row that is gone.
    #[inline]
    pub fn delete(&mut self, old: Tid, own: bool, sampled: impl FnOnce(Tid) -> bool) {
        self.top.counts.deleted += 1;
        self.top.counts.deleted_committed += u64::from(!own);
        self.top.modify(old, None, own, sampled);
    }

    /// Records a change, already counted, to a row that joined the sample only after it was made.
    pub fn adopt(&mut self, changes: impl IntoIterator<Item = RowChange>) {
        self.top.adopt(changes);
    }

    /// Declares that the table now holds just what `contents` is a sample of: after TRUNCATE, or a fresh draw. No other
    /// transaction may write to the table until this one ends.
    pub fn replace(&mut self, depth: Depth, contents: &Contents, rng: &mut Random) {
        let old = std::mem::replace(&mut self.top, Layer::replacing(depth, contents, rng));
        if old.born != depth {
            self.covered.push(old);
        }
    }

    /// The table's whole sample, if this transaction has replaced it.
    pub fn replacement(&self) -> Option<Contents> {
        self.is_replaced().then(|| Contents {
            capacity: self.top.capacity,
            tids: self.inserted().into_iter().flatten().collect(),
            population: self.top.counts.inserted,
            rows: self.top.counts.net().max(0) as u64,
            exact: self.top.exact,
        })
    }

    pub fn is_replaced(&self) -> bool {
        self.top.born != 0
    }

    /// The rows that the table holds for this transaction, when `committed` does for the others.
    pub fn rows(&self, committed: u64) -> u64 {
        let base = if self.is_replaced() { 0 } else { committed };
        base.saturating_add_signed(self.top.counts.net())
    }

    pub fn capacity(&self) -> usize {
        self.top.capacity
    }

    #[inline]
    pub fn counts(&self) -> &WriteCounts {
        &self.top.counts
    }

    /// Notes the [epoch](crate::Sample::epoch) up to which every probe's answer is known to hold.
    pub fn set_epoch(&mut self, epoch: u64) {
        self.top.counts.epoch = Some(epoch);
    }

    /// A uniform sample of the inserted rows as they are now, in random order. `None` is a row deleted since.
    pub fn inserted(&self) -> Vec<Option<Tid>> {
        self.top.inserted()
    }

    /// What became of the sampled rows that this transaction touched.
    pub fn changes(&self) -> impl Iterator<Item = RowChange> {
        self.top.changes()
    }

    /// To be called before the first write, or replacement, at a depth above 1.
    pub fn savepoint(&mut self, depth: Depth) {
        self.top.savepoint(depth);
    }

    /// The subtransaction at `depth` has become part of its parent.
    pub fn release(&mut self, depth: Depth) {
        if self.top.born == depth {
            self.top.born = depth - 1;
            if self.covered.pop_if(|layer| layer.born == depth - 1).is_none()
                && let Some(covered) = self.covered.last_mut()
            {
                covered.release(depth);
            }
        }
        self.top.release(depth);
    }

    /// The subtransaction at `depth` never happened.
    pub fn rollback(&mut self, depth: Depth, rng: &mut Random) {
        if self.top.born == depth
            && let Some(covered) = self.covered.pop()
        {
            self.top = covered;
        }
        self.top.rollback(depth, rng);
    }
}
