//! Reading a sample: its committed rows, and those as one transaction's own writes change them.

use super::slots::SlotState;
use super::{Sample, SampledRow};
use crate::random::{self, Random};
use crate::writes::RowChange;
use crate::{ReadWriteLock, Tid, Writes};
use rustc_hash::FxHashMap;

/// A private copy of a sample's rows.
#[derive(Clone, Default)]
pub struct View {
    pub rows: Vec<SampledRow>,
    /// The [version](Sample::version) that was copied.
    pub version: u64,
    /// Names the compressed copy that the rows' origins refer to, or is 0.
    pub compressed: u64,
}

impl SampledRow {
    /// A row that is in no shared slot.
    pub fn private(tid: Tid, stamp: u64) -> SampledRow {
        SampledRow { tid, stamp, hash: None, origin: None, compressed: false }
    }
}

impl<L: ReadWriteLock> Sample<'_, L> {
    pub fn view(&self) -> Option<View> {
        let _guard = self.header.lock.shared();
        let version = self.version();
        let compressed = self.header.compressed.name();
        Some(View { rows: self.collect(|_| true)?, version, compressed })
    }

    /// The Jaccard distance from the sample at an earlier [version](Sample::rows_version), when it had so many rows. An updated
    /// row counts as another.
    pub fn distance_since(&self, version: u64, rows_then: u64) -> f64 {
        let _guard = self.header.lock.shared();
        let slots = self.slots();
        let stamps = (0..slots.len()).filter_map(|slot| Some(slots.row(slot)?.stamp));
        let (kept, new) =
            stamps.fold((0, 0), |(kept, new), stamp| if stamp > version { (kept, new + 1) } else { (kept + 1, new) });
        (rows_then.saturating_sub(kept) + new) as f64 / (rows_then + new).max(1) as f64
    }

    pub(super) fn rows_where(&self, wanted: impl Fn(SlotState) -> bool) -> Option<Vec<SampledRow>> {
        let _guard = self.header.lock.shared();
        self.collect(wanted)
    }

    fn collect(&self, wanted: impl Fn(SlotState) -> bool) -> Option<Vec<SampledRow>> {
        if !self.is_live() {
            return None;
        }
        let slots = self.slots();
        let mut rows = Vec::with_capacity(slots.len());
        rows.extend((0..slots.len()).filter(|&slot| wanted(slots.state(slot))).filter_map(|slot| slots.row(slot)));
        Some(rows)
    }
}

/// A place in a transaction's view of the sample.
#[derive(Clone, Copy)]
enum ViewSlot {
    /// A committed row as the transaction left it, or the hole where it was.
    Old(Option<SampledRow>),
    /// Goes to one of the inserted rows.
    New,
}

impl Writes {
    /// A uniform sample of the table as this transaction sees it, given one of its `committed` rows. The transaction's
    /// own versions get `stamp`.
    pub fn apply(&self, sampled: Vec<SampledRow>, committed: u64, stamp: u64, rng: &mut Random) -> Vec<SampledRow> {
        let own = |tid: Option<Tid>| tid.map(|tid| SampledRow::private(tid, stamp));
        let mut inserted = self.inserted().into_iter().map(own);
        if self.is_replaced() {
            return inserted.flatten().collect();
        }
        let changes: FxHashMap<Tid, RowChange> = self.changes().map(|change| (change.old, change)).collect();
        let counts = self.counts();
        let mut pairing = self.counts().pairing();
        let unpaired = counts.inserted - pairing.inserts;
        let population = (committed + pairing.inserts).saturating_sub(counts.deleted_committed);
        let place = |row: SampledRow| match changes.get(&row.tid) {
            None => Some(ViewSlot::Old(Some(row))),
            Some(change) if change.deleted_committed() => pairing.pairs(rng).then_some(ViewSlot::New),
            // Other deletes are not known to be of committed rows, so they stay in their population, as holes.
            Some(change) => Some(ViewSlot::Old(own(change.new_tid()))),
        };
        let old = sampled.into_iter().filter_map(place).collect();
        let new = vec![ViewSlot::New; unpaired.min(inserted.len() as u64) as usize];
        let row = |place| match place {
            ViewSlot::Old(row) => row,
            ViewSlot::New => inserted.next().flatten(),
        };
        random::merge(vec![(old, population), (new, unpaired)], self.capacity(), rng)
            .into_iter()
            .filter_map(row)
            .collect()
    }
}
