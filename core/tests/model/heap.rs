//! The table itself: which version of each row is current, who is changing it, and which TIDs are free again.

use livesample_core::Tid;
use livesample_core::sample::{Fate, Owner};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// Names a row through all its versions.
pub type Id = u64;

const ROWS_PER_PAGE: u64 = 50;

#[derive(Default)]
pub struct Heap {
    /// The committed version of each row.
    pub live: BTreeMap<Id, Tid>,
    pub locks: FxHashMap<Id, Owner>,
    /// The transactions between their last look at the sample and their confirmation.
    pub committing: BTreeSet<Owner>,
    /// Those of them whose commit is visible.
    pub unconfirmed: BTreeSet<Owner>,
    /// Whether a redraw's snapshot keeps dead versions from being reused.
    pub pinned: bool,
    /// Dead versions. The latest is reused first, as that is the hardest on the sample.
    pub dead: Vec<Tid>,
    ids: FxHashMap<Tid, Id>,
    owners: Owner,
}

impl Heap {
    pub fn begin(&mut self) -> Owner {
        self.owners += 1;
        self.owners
    }

    pub fn add_version(&mut self, id: Id) -> Tid {
        let used = self.ids.len() as u64;
        let fresh = Tid::new((used / ROWS_PER_PAGE) as u32, (used % ROWS_PER_PAGE) as u16 + 1).unwrap();
        let tid = self.dead.pop_if(|_| !self.pinned).unwrap_or(fresh);
        self.ids.insert(tid, id);
        tid
    }

    pub fn id(&self, tid: Tid) -> Option<Id> {
        self.ids.get(&tid).copied()
    }

    pub fn fate(&self, tid: Tid) -> Fate {
        let id = self.ids[&tid];
        match self.live.get(&id) {
            None => Fate::Gone,
            Some(&current) if current != tid => Fate::Moved(current),
            Some(_) if self.locks.contains_key(&id) => Fate::Contested,
            Some(_) => Fate::Live,
        }
    }
}
