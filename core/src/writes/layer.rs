//! The writes since the transaction began, or since it last replaced the table's contents.
//!
//! Each inserted row gets a random priority and the lowest `capacity` form the reservoir (thesis 3.4); rows above the
//! threshold are skipped without drawing one. Rows are only appended, so a rollback cuts the list back and undoes the
//! few changes that were made to older entries.

use super::Depth;
use crate::Tid;
use crate::random::{self, Random};
use crate::sample::Contents;
use crate::tuning::sampling::MAX_KEPT_ROWS;
use rand::Rng;
use rustc_hash::{FxHashMap, FxHashSet};

#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub struct WriteCounts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// The deletes of versions that others wrote. These rows are certainly not among the inserted ones.
    pub deleted_committed: u64,
    pub epoch: Option<u64>,
}

impl WriteCounts {
    pub fn net(&self) -> i64 {
        self.inserted as i64 - self.deleted as i64
    }

    #[inline]
    pub fn written(&self) -> u64 {
        self.inserted + self.updated + self.deleted
    }

    pub(crate) fn pairing(&self) -> Pairing {
        Pairing { inserts: self.inserted.min(self.deleted_committed), deletes: self.deleted_committed }
    }
}

/// Deals a transaction's inserts out to the places of the committed rows that it deleted.
pub(crate) struct Pairing {
    pub inserts: u64,
    pub deletes: u64,
}

impl Pairing {
    /// Whether the next of those places gets one.
    pub fn pairs(&mut self, rng: &mut Random) -> bool {
        let pairs = self.inserts > 0 && rng.random_range(0..self.deletes) < self.inserts;
        self.inserts -= u64::from(pairs);
        self.deletes = self.deletes.saturating_sub(1);
        pairs
    }
}

/// What a transaction did to a committed row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowChange {
    pub old: Tid,
    /// The last version that the transaction wrote, or `old` if it wrote none.
    pub last: Tid,
    pub deleted: bool,
}

impl RowChange {
    pub fn new_tid(&self) -> Option<Tid> {
        (!self.deleted).then_some(self.last)
    }

    /// Whether this is one of [`WriteCounts::deleted_committed`].
    pub fn deleted_committed(&self) -> bool {
        self.deleted && self.old == self.last
    }
}

#[derive(Clone, Copy)]
enum RowOrigin {
    Inserted { priority: f64 },
    Sampled(Tid),
}

#[derive(Clone, Copy)]
struct WrittenRow {
    origin: RowOrigin,
    last: Tid,
    deleted: bool,
    /// The depth whose undo record holds this row's earlier state, if any.
    saved: Depth,
}

impl WrittenRow {
    fn priority(&self) -> Option<f64> {
        match self.origin {
            RowOrigin::Inserted { priority } => Some(priority),
            RowOrigin::Sampled(_) => None,
        }
    }
}

/// The state to return to when the subtransaction at `depth` rolls back.
struct Savepoint {
    depth: Depth,
    counts: WriteCounts,
    threshold: f64,
    rows: usize,
    undo: usize,
}

pub(super) struct Layer {
    pub counts: WriteCounts,
    /// The value of `counts.inserted` at which the next row enters the reservoir.
    next_admission: u64,
    threshold: f64,
    pub capacity: usize,
    rows: Vec<WrittenRow>,
    /// The length of `rows` at which the threshold is lowered again.
    prune_at: usize,
    /// The first `indexed` rows by their last version. Built on demand, so that plain loads never pay for it.
    by_tid: FxHashMap<Tid, usize>,
    indexed: usize,
    savepoints: Vec<Savepoint>,
    undo: Vec<(usize, WrittenRow)>,
    /// The depth at which this layer replaced the table's contents, or 0 if it lies on the shared sample.
    pub born: Depth,
    /// For a replacement, whether it knows the row count exactly.
    pub exact: bool,
}

impl Layer {
    pub fn new(capacity: usize) -> Layer {
        Layer {
            counts: WriteCounts::default(),
            next_admission: 1,
            threshold: 1.0,
            capacity,
            rows: Vec::new(),
            prune_at: 2 * capacity,
            by_tid: FxHashMap::default(),
            indexed: 0,
            savepoints: Vec::new(),
            undo: Vec::new(),
            born: 0,
            exact: true,
        }
    }

    pub fn reset(&mut self, capacity: usize) {
        let mut rows = std::mem::take(&mut self.rows);
        *self = Layer::new(capacity);
        if rows.capacity() <= MAX_KEPT_ROWS {
            rows.clear();
            self.rows = rows;
        }
    }

    /// A layer that has "inserted" the whole table.
    pub fn replacing(depth: Depth, contents: &Contents, rng: &mut Random) -> Layer {
        let mut layer = Layer { born: depth, exact: contents.exact, ..Layer::new(contents.capacity) };
        let sampled = contents.tids.len() as u64;
        layer.counts.inserted = contents.rows.max(sampled);
        if sampled < layer.counts.inserted {
            // The lowest priority of a row that was not drawn.
            layer.threshold = random::threshold(sampled + 1, layer.counts.inserted, rng);
        }
        for &tid in &contents.tids {
            layer.push_inserted(tid, rng);
        }
        layer.draw_next_admission(rng);
        layer
    }

    #[inline]
    pub fn insert(&mut self, tid: Tid, rng: &mut Random) {
        self.counts.inserted += 1;
        if self.counts.inserted >= self.next_admission {
            self.admit(tid, rng);
        }
    }

    #[inline(never)]
    fn admit(&mut self, tid: Tid, rng: &mut Random) {
        self.push_inserted(tid, rng);
        if self.rows.len() >= self.prune_at {
            self.prune();
        }
        self.draw_next_admission(rng);
    }

    fn push_inserted(&mut self, tid: Tid, rng: &mut Random) {
        let origin = RowOrigin::Inserted { priority: self.threshold * rng.random::<f64>() };
        self.rows.push(WrittenRow { origin, last: tid, deleted: false, saved: 0 });
    }

    fn draw_next_admission(&mut self, rng: &mut Random) {
        self.next_admission = (self.counts.inserted + 1).saturating_add(random::skip(self.threshold, rng));
    }

    /// Lowers the threshold and drops the rows above it, but for those that a rollback could need again.
    #[cold]
    fn prune(&mut self) {
        let mut priorities: Vec<f64> = self.rows.iter().filter_map(WrittenRow::priority).collect();
        if priorities.len() > self.capacity {
            self.threshold = *priorities.select_nth_unstable_by(self.capacity, f64::total_cmp).1;
            let newer = self.rows.split_off(self.savepoints.last().map_or(0, |savepoint| savepoint.rows));
            self.rows.extend(newer.into_iter().filter(|row| row.priority().is_none_or(|p| p < self.threshold)));
            self.by_tid.clear();
            self.indexed = 0;
        }
        self.prune_at = self.rows.len() + self.capacity.max(self.rows.len() / 4);
    }

    #[inline]
    pub fn modify(&mut self, old: Tid, new: Option<Tid>, own: bool, sampled: impl FnOnce(Tid) -> bool) {
        if own || self.born != 0 {
            self.modify_remembered(old, new);
        } else if sampled(old) {
            self.push_sampled(RowChange { old, last: new.unwrap_or(old), deleted: new.is_none() });
        }
    }

    #[inline(never)]
    fn push_sampled(&mut self, RowChange { old, last, deleted }: RowChange) {
        self.rows.push(WrittenRow { origin: RowOrigin::Sampled(old), last, deleted, saved: 0 });
    }

    pub fn adopt(&mut self, changes: impl IntoIterator<Item = RowChange>) {
        let known: FxHashSet<Tid> = self.changes().map(|change| change.old).collect();
        for change in changes.into_iter().filter(|change| !known.contains(&change.old)) {
            self.push_sampled(change);
        }
    }

    #[inline(never)]
    fn modify_remembered(&mut self, old: Tid, new: Option<Tid>) {
        self.by_tid.extend(self.rows.iter().enumerate().skip(self.indexed).map(|(at, row)| (row.last, at)));
        self.indexed = self.rows.len();
        let Some(&at) = self.by_tid.get(&old) else { return };
        let row = &mut self.rows[at];
        if let Some(savepoint) = self.savepoints.last()
            && at < savepoint.rows
            && row.saved != savepoint.depth
        {
            self.undo.push((at, *row));
            row.saved = savepoint.depth;
        }
        match new {
            None => row.deleted = true,
            Some(new) => {
                row.last = new;
                self.by_tid.remove(&old);
                self.by_tid.insert(new, at);
            }
        }
    }

    pub fn inserted(&self) -> Vec<Option<Tid>> {
        let entry = |row: &WrittenRow| Some((row.priority()?, (!row.deleted).then_some(row.last)));
        let mut rows: Vec<(f64, Option<Tid>)> = self.rows.iter().filter_map(entry).collect();
        rows.sort_unstable_by_key(|&(priority, _)| priority.to_bits());
        rows.into_iter().take(self.capacity).map(|(_, tid)| tid).collect()
    }

    pub fn changes(&self) -> impl Iterator<Item = RowChange> {
        self.rows.iter().filter_map(|row| match row.origin {
            RowOrigin::Sampled(old) => Some(RowChange { old, last: row.last, deleted: row.deleted }),
            RowOrigin::Inserted { .. } => None,
        })
    }

    pub fn savepoint(&mut self, depth: Depth) {
        if depth > self.savepoints.last().map_or(self.born.max(1), |savepoint| savepoint.depth) {
            self.savepoints.push(Savepoint {
                depth,
                counts: self.counts,
                threshold: self.threshold,
                rows: self.rows.len(),
                undo: self.undo.len(),
            });
        }
    }

    pub fn release(&mut self, depth: Depth) {
        let Some(mut released) = self.savepoints.pop_if(|savepoint| savepoint.depth == depth) else { return };
        let undo = self.undo.split_off(released.undo);
        if depth - 1 > self.savepoints.last().map_or(self.born.max(1), |savepoint| savepoint.depth) {
            released.depth = depth - 1;
            self.savepoints.push(released);
        }
        // The parent needs one record for each row that is older than itself.
        let parent = self.savepoints.last().filter(|savepoint| savepoint.depth == depth - 1);
        for (at, earlier) in undo {
            let needed = parent.is_some_and(|parent| at < parent.rows && earlier.saved != parent.depth);
            self.rows[at].saved = if needed { depth - 1 } else { earlier.saved };
            if needed {
                self.undo.push((at, earlier));
            }
        }
    }

    pub fn rollback(&mut self, depth: Depth, rng: &mut Random) {
        let Some(savepoint) = self.savepoints.pop_if(|savepoint| savepoint.depth == depth) else { return };
        for row in self.rows.drain(savepoint.rows..) {
            self.by_tid.remove(&row.last);
        }
        self.indexed = self.indexed.min(savepoint.rows);
        for (at, earlier) in self.undo.drain(savepoint.undo..) {
            self.by_tid.remove(&self.rows[at].last);
            self.by_tid.insert(earlier.last, at);
            self.rows[at] = earlier;
        }
        self.counts = savepoint.counts;
        self.threshold = savepoint.threshold;
        self.prune_at = self.prune_at.min(self.rows.len() + self.capacity.max(self.rows.len()));
        self.draw_next_admission(rng);
    }
}
