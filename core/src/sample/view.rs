//! Reading a sample: its committed rows, and those as one transaction's own writes change them.

use super::slots::State;
use super::{Row, Sample};
use crate::random::{self, Random};
use crate::writes::Change;
use crate::{Latch, Tid, Writes};
use rustc_hash::FxHashMap;

/// A private copy of a sample's rows.
#[derive(Clone, Default)]
pub struct View {
    pub rows: Vec<Row>,
    /// The [version](Sample::version) that was copied.
    pub version: u64,
    /// Names the compressed copy that the rows' origins refer to, or is 0.
    pub compressed: u64,
}

impl Row {
    /// A row that is in no shared slot.
    pub fn private(tid: Tid, stamp: u64) -> Row {
        Row { tid, stamp, hash: None, origin: None, compressed: false }
    }
}

impl<L: Latch> Sample<'_, L> {
    pub fn view(&self) -> Option<View> {
        let _latch = self.header.latch.shared();
        let (version, compressed) = (self.version(), self.header.compressed.name());
        Some(View { rows: self.collect(|_| true)?, version, compressed })
    }

    pub(super) fn rows_where(&self, wanted: impl Fn(State) -> bool) -> Option<Vec<Row>> {
        let _latch = self.header.latch.shared();
        self.collect(wanted)
    }

    fn collect(&self, wanted: impl Fn(State) -> bool) -> Option<Vec<Row>> {
        let slots = self.is_live().then(|| self.slots())?;
        let mut rows = Vec::with_capacity(slots.len());
        rows.extend((0..slots.len()).filter(|&slot| wanted(slots.state(slot))).filter_map(|slot| slots.row(slot)));
        Some(rows)
    }
}

/// A place in a transaction's view of the sample.
#[derive(Clone, Copy)]
enum Place {
    /// A committed row as the transaction left it, or the hole where it was.
    Old(Option<Row>),
    /// Goes to one of the inserted rows.
    New,
}

impl Writes {
    /// A uniform sample of the table as this transaction sees it, given one of its `committed` rows. The transaction's
    /// own versions get `stamp`.
    pub fn apply(&self, sampled: Vec<Row>, committed: u64, stamp: u64, rng: &mut Random) -> Vec<Row> {
        let own = |tid: Option<Tid>| tid.map(|tid| Row::private(tid, stamp));
        let mut inserted = self.inserted().into_iter().map(own);
        if self.is_replaced() {
            return inserted.flatten().collect();
        }
        let changes: FxHashMap<Tid, Change> = self.changes().map(|change| (change.old, change)).collect();
        let (counts, mut pairing) = (self.counts(), self.counts().pairing());
        let unpaired = counts.inserted - pairing.inserts;
        let population = (committed + pairing.inserts).saturating_sub(counts.deleted_committed);
        let place = |row: Row| match changes.get(&row.tid) {
            None => Some(Place::Old(Some(row))),
            Some(change) if change.deleted_committed() => pairing.pairs(rng).then_some(Place::New),
            // Other deletes are not known to be of committed rows, so they stay in their population, as holes.
            Some(change) => Some(Place::Old(own(change.new_tid()))),
        };
        let old = sampled.into_iter().filter_map(place).collect();
        let new = vec![Place::New; unpaired.min(inserted.len() as u64) as usize];
        let row = |place| match place {
            Place::Old(row) => row,
            Place::New => inserted.next().flatten(),
        };
        random::merge(vec![(old, population), (new, unpaired)], self.capacity(), rng)
            .into_iter()
            .filter_map(row)
            .collect()
    }
}
