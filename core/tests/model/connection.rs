//! One connection's side of the protocol.

use super::{Fault, Id, Table};
use livesample_core::random::{self, Random};
use livesample_core::sample::{Cut, Fate, Owner, Staged};
use livesample_core::writes::{Depth, RowChange};
use livesample_core::{Tid, Writes};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Insert(Id),
    Update(Id),
    Delete(Id),
    Savepoint,
    Release,
    Rollback,
    /// Finds out which of its writes were to rows that a redraw has sampled since.
    CatchUp,
    Stage,
    /// The commit becomes visible, and row locks count no more.
    Commit,
    Abort,
    /// Confirms or cancels.
    Finish,
    /// The same for a prepared transaction.
    Resolve,
    Cut,
    Install,
    /// Waits for the transactions that are committing now.
    Await,
    LookUp,
    Settled,
}

/// What a transaction has done to the table.
#[derive(Clone, Default)]
struct Private {
    /// For a row that it inserted, `old` is the first version.
    rows: BTreeMap<Id, RowChange>,
    versions: Vec<Tid>,
}

pub struct Connection<'a> {
    table: &'a Table,
    stripe: usize,
    rng: Random,
    owner: Owner,
    private: Private,
    savepoints: Vec<Private>,
    writes: Writes,
    staged: Staged,
    committed: bool,
    redraw: Option<(Cut, Vec<Tid>)>,
    awaited: Option<BTreeSet<Owner>>,
}

impl<'a> Connection<'a> {
    pub fn new(table: &'a Table, stripe: usize, seed: u64) -> Self {
        Connection {
            table,
            stripe,
            rng: random::seeded(seed),
            owner: table.heap().begin(),
            private: Private::default(),
            savepoints: Vec::new(),
            writes: Writes::new(table.capacity),
            staged: Staged::default(),
            committed: false,
            redraw: None,
            awaited: None,
        }
    }

    /// Follows a script, calling `wait` whenever it is another connection's turn.
    pub fn run(&mut self, script: &[Step], wait: fn()) {
        for &step in script {
            while !self.step(step) {
                wait();
            }
        }
    }

    /// False if the step has to wait for another connection.
    pub fn step(&mut self, step: Step) -> bool {
        let table = self.table;
        let sample = self.table.sample();
        let depth = self.depth();
        let has_committed = |owner| table.heap().unconfirmed.contains(&owner);
        match step {
            Step::Insert(id) => self.insert(id),
            Step::Update(id) => return self.modify(id, false),
            Step::Delete(id) => return self.modify(id, true),
            Step::Savepoint => self.savepoints.push(self.private.clone()),
            Step::Release => {
                self.savepoints.pop();
                self.writes.release(depth);
            }
            Step::Rollback => {
                let earlier = self.savepoints.pop().unwrap();
                self.return_to(earlier);
                if table.fault != Some(Fault::KeepsRolledBack) {
                    self.writes.rollback(depth, &mut self.rng);
                }
            }
            Step::CatchUp => {
                table.heap().committing.insert(self.owner);
                if self.writes.counts().epoch.is_some_and(|epoch| sample.has_drawn_since(epoch)) {
                    self.look_up();
                }
            }
            Step::Stage => {
                self.staged.describe(&self.writes, self.owner);
                if table.fault != Some(Fault::StagesLate) {
                    sample.stage(&self.writes, &mut self.staged, self.stripe, has_committed, &mut self.rng);
                }
            }
            Step::Commit => self.commit(),
            Step::Abort => self.return_to(Private::default()),
            Step::Finish => {
                if self.committed {
                    sample.confirm(&self.writes, &mut self.staged, self.stripe, has_committed, &mut self.rng);
                } else {
                    sample.cancel(&self.staged, self.stripe);
                }
                self.begin_next();
            }
            Step::Resolve => {
                sample.resolve(&self.staged.park(&self.writes), self.committed, &mut self.rng);
                self.begin_next();
            }
            Step::Cut => return self.cut(),
            Step::Install => self.install(),
            Step::Await => {
                let heap = table.heap();
                self.awaited.get_or_insert_with(|| heap.committing.clone());
                return self.awaited.take_if(|awaited| awaited.is_disjoint(&heap.committing)).is_some();
            }
            Step::LookUp => self.look_up(),
            Step::Settled => {
                sample.settled();
                table.heap().pinned = false;
            }
        }
        true
    }

    pub fn depth(&self) -> Depth {
        self.savepoints.len() as Depth + 1
    }

    fn insert(&mut self, id: Id) {
        let tid = self.table.heap().add_version(id);
        self.private.versions.push(tid);
        self.private.rows.insert(id, RowChange { old: tid, last: tid, deleted: false });
        self.writes.savepoint(self.depth());
        self.writes.insert(tid, &mut self.rng);
    }

    fn modify(&mut self, id: Id, delete: bool) -> bool {
        let mut heap = self.table.heap();
        let sample = self.table.sample();
        let own = self.private.rows.get(&id).copied();
        let Some(old) = own.map_or(heap.live.get(&id).copied(), |own| own.new_tid()) else { return false };
        if *heap.locks.entry(id).or_insert(self.owner) != self.owner {
            return false;
        }
        let new = (!delete).then(|| heap.add_version(id));
        drop(heap);
        self.private.versions.extend(new);
        let first = own.map_or(old, |own| own.old);
        self.private.rows.insert(id, RowChange { old: first, last: new.unwrap_or(old), deleted: delete });
        self.writes.savepoint(self.depth());
        if self.writes.counts().epoch.is_none() {
            self.writes.set_epoch(sample.epoch());
        }
        match new {
            Some(new) => self.writes.update(old, new, own.is_some(), |tid| sample.contains(tid)),
            None => self.writes.delete(old, own.is_some(), |tid| sample.contains(tid)),
        }
        true
    }

    fn return_to(&mut self, earlier: Private) {
        let mut heap = self.table.heap();
        heap.dead.extend(&self.private.versions[earlier.versions.len()..]);
        heap.locks.retain(|id, owner| *owner != self.owner || earlier.rows.contains_key(id));
        self.private = earlier;
    }

    fn commit(&mut self) {
        let mut heap = self.table.heap();
        let Private { rows, versions } = std::mem::take(&mut self.private);
        for (id, change) in rows {
            let replaced = match change.new_tid() {
                Some(tid) => heap.live.insert(id, tid),
                None => heap.live.remove(&id),
            };
            heap.dead.extend(replaced);
            heap.locks.remove(&id);
        }
        for tid in versions {
            if heap.fate(tid) != Fate::Live {
                heap.dead.push(tid);
            }
        }
        heap.unconfirmed.insert(self.owner);
        self.committed = true;
    }

    fn begin_next(&mut self) {
        let mut heap = self.table.heap();
        heap.committing.remove(&self.owner);
        heap.unconfirmed.remove(&self.owner);
        self.owner = heap.begin();
        self.committed = false;
        self.writes.reset(self.table.capacity);
    }

    fn cut(&mut self) -> bool {
        self.redraw = self.table.sample().cut(self.table.capacity, || {
            let mut heap = self.table.heap();
            heap.pinned = heap.unconfirmed.is_empty();
            heap.pinned.then(|| heap.live.values().copied().collect())
        });
        self.redraw.is_some()
    }

    fn install(&mut self) {
        let (cut, mut tids) = self.redraw.take().unwrap();
        let rows = tids.len() as u64;
        assert!(self.table.fault.is_some() || cut.rows == Some(rows), "{:?} rows at a cut of {rows}", cut.rows);
        random::thin(&mut tids, self.table.capacity, &mut self.rng);
        assert!(self.table.sample().install(cut, tids.into_iter().map(Some).collect(), rows, true, &mut self.rng));
    }

    /// Reports on the unsettled rows, and adopts this transaction's changes to them.
    fn look_up(&mut self) {
        let sample = self.table.sample();
        let mut done = self.table.fault == Some(Fault::NeverSettles);
        while !done {
            self.writes.set_epoch(sample.epoch());
            done = true;
            for row in sample.unsettled() {
                let fate = self.table.heap().fate(row.tid);
                let own = self.table.id(row.tid).and_then(|id| self.private.rows.get(&id));
                self.writes.adopt(own.copied());
                done &= sample.report(&row, fate);
            }
        }
    }

    /// The rows that this transaction sees, in order.
    pub fn ids(&self) -> Vec<Id> {
        let mut ids: BTreeSet<Id> = self.table.ids().into_iter().chain(self.private.rows.keys().copied()).collect();
        ids.retain(|id| self.private.rows.get(id).is_none_or(|change| !change.deleted));
        ids.into_iter().collect()
    }

    /// As [`Table::audit`], for the sample with this transaction's writes applied.
    pub fn audit(&mut self) -> Result<Vec<Id>, String> {
        let sample = self.table.sample();
        if self.writes.counts().epoch.is_some_and(|epoch| sample.has_drawn_since(epoch)) {
            self.writes.savepoint(self.depth());
            self.look_up();
        }
        let committed = sample.rows().ok_or("there is no sample")?;
        if self.writes.rows(committed) != self.ids().len() as u64 {
            return Err(format!("a transaction counts {} of {} rows", self.writes.rows(committed), self.ids().len()));
        }
        let rows = self.writes.apply(sample.view().ok_or("there is no view")?.rows, committed, 0, &mut self.rng);
        let tids: Vec<Tid> = rows.iter().map(|row| row.tid).collect();
        self.table.identify(&tids, |heap, id| {
            self.private.rows.get(&id).map_or(heap.live.get(&id).copied(), RowChange::new_tid)
        })
    }
}
