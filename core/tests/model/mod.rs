//! A model of a multi-version table, and of the connections that write to it and keep its sample.
//!
//! A connection follows a script of [`Step`]s. Every point at which a server lets another process in is a step of its
//! own, so that threads, a seeded scheduler and the model checker can all run the same scripts.

mod connection;
mod heap;

pub use connection::{Connection, Step};
pub use heap::Id;

use heap::Heap;
use livesample_core::threads::{Owned, ThreadLock};
use livesample_core::{Sample, Tid, random};
use std::collections::BTreeSet;

#[cfg(feature = "shuttle")]
use shuttle::sync::{Mutex, MutexGuard};
#[cfg(not(feature = "shuttle"))]
use std::sync::{Mutex, MutexGuard};

/// A deliberate breach of the protocol, which the tests must notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Rows are staged only after their commit is visible.
    StagesLate,
    /// Nobody looks up the rows of a redraw.
    NeverSettles,
    /// The sample is not told of rollbacks to a savepoint.
    KeepsRolledBack,
}

pub struct Table {
    pub owned: Owned,
    capacity: usize,
    fault: Option<Fault>,
    /// Taken after the sample's locks, never before.
    heap: Mutex<Heap>,
}

impl Table {
    pub fn new(capacity: usize, fault: Option<Fault>, seed: u64) -> Table {
        Table { owned: Owned::new(capacity, &mut random::seeded(!seed)), capacity, fault, heap: Mutex::default() }
    }

    pub fn sample(&self) -> Sample<'_, ThreadLock> {
        self.owned.sample()
    }

    fn heap(&self) -> MutexGuard<'_, Heap> {
        self.heap.lock().unwrap()
    }

    /// The committed rows, in order.
    pub fn ids(&self) -> Vec<Id> {
        self.heap().live.keys().copied().collect()
    }

    /// The row that this is, or was last, a version of.
    pub fn id(&self, tid: Tid) -> Option<Id> {
        self.heap().id(tid)
    }

    /// The sampled rows of a table that nobody is committing to, or what is wrong with them.
    pub fn audit(&self) -> Result<Vec<Id>, String> {
        let summary = self.sample().summary().ok_or("there is no sample")?;
        let tids: Vec<Tid> = self.sample().view().ok_or("there is no view")?.rows.iter().map(|row| row.tid).collect();
        let ids = self.identify(&tids, |heap, id| heap.live.get(&id).copied())?;
        let rows = self.heap().live.len() as u64;
        if summary.rows != rows {
            Err(format!("the count is {} for {rows} rows", summary.rows))
        } else if summary.sampled != ids.len() || ids.len() + summary.deleted_sampled as usize != self.capacity {
            Err(format!("{} rows and their holes do not fill {summary:?}", ids.len()))
        } else if !tids.iter().all(|&tid| self.sample().contains(tid)) {
            Err("a probe misses a sampled row".into())
        } else {
            Ok(ids)
        }
    }

    /// The distinct rows that `tids` are the `current` versions of.
    fn identify(&self, tids: &[Tid], current: impl Fn(&Heap, Id) -> Option<Tid>) -> Result<Vec<Id>, String> {
        let heap = self.heap();
        let mut ids = BTreeSet::new();
        for &tid in tids {
            let id = heap.id(tid).filter(|&id| current(&heap, id) == Some(tid)).ok_or(format!("{tid:?} is a ghost"))?;
            if !ids.insert(id) {
                return Err(format!("row {id} is sampled twice"));
            }
        }
        Ok(ids.into_iter().collect())
    }
}

/// The steps that end a transaction well.
pub const COMMIT: [Step; 4] = [Step::CatchUp, Step::Stage, Step::Commit, Step::Finish];
/// Those of one that fails after staging.
pub const FAIL: [Step; 4] = [Step::CatchUp, Step::Stage, Step::Abort, Step::Finish];
/// The steps of a redraw. Writers who missed the rows of late commits are only waited for the second time.
pub const REDRAW: [Step; 7] =
    [Step::Cut, Step::Install, Step::Await, Step::LookUp, Step::Await, Step::LookUp, Step::Settled];
