//! Prepared transactions. The server tells no one when they end, so what is left to do for them is parked here, and
//! done by whoever next finds them ended.

use super::{Handle, Key};
use crate::pg::server;
use crate::pg::shmem::{Locked, Region};
use crate::pg::transaction::{self, Xid};
use livesample_core::Word;
use livesample_core::sample::Parked;

#[derive(Clone, Copy)]
pub enum Work {
    Nothing,
    /// Confirm or cancel the writes staged in a table's sample.
    Publish(Key, Parked),
    /// On commit, the table's sample is of no more use.
    Discard(Key),
    /// On commit, no sample of this database is: the transaction's tables are too many, or unknown.
    DiscardAll(u32),
}

/// The tables of one transaction that can be parked singly.
pub const MOST_TABLES: usize = 32;

struct Place {
    /// 0 if the place is free. Written under the lock, and read without it.
    xid: Word,
    work: Locked<[Work; MOST_TABLES]>,
}

pub struct Prepared(&'static [Place]);

impl Prepared {
    /// A transaction parks before the server has found it a slot, and stays parked a moment after it has left that.
    fn places() -> usize {
        if server::max_prepared() == 0 { 0 } else { 2 * server::max_prepared() + 8 }
    }

    pub fn bytes() -> usize {
        Self::places() * size_of::<Place>()
    }

    pub fn new(region: &mut Region) -> Prepared {
        let place = || Place { xid: Word::default(), work: Locked::new([Work::Nothing; MOST_TABLES]) };
        Prepared(region.array(Self::places(), place))
    }

    pub fn xids(&self) -> impl Iterator<Item = Xid> {
        self.0.iter().map(|place| place.xid.get() as Xid).filter(|&xid| xid != 0)
    }

    /// False if there is no place.
    pub fn park(&self, xid: Xid, work: &[Work]) -> bool {
        let claim = |place: &Place| {
            place.work.with(|parked| {
                let free = place.xid.get() == 0;
                if free {
                    *parked = std::array::from_fn(|at| work.get(at).copied().unwrap_or(Work::Nothing));
                    place.xid.set(xid.into());
                }
                free
            })
        };
        let park = || self.0.iter().filter(|place| place.xid.get() == 0).any(claim);
        park() || {
            self.resolve_ended();
            park()
        }
    }

    /// Whether a prepared transaction has yet to do something to this table's sample.
    pub fn involve(&self, key: Key) -> bool {
        let involves = |work: &Work| match *work {
            Work::Nothing => false,
            Work::Publish(table, _) | Work::Discard(table) => table == key,
            Work::DiscardAll(database) => database == key.database,
        };
        self.0.iter().any(|place| place.xid.get() != 0 && place.work.with(|work| work.iter().any(involves)))
    }

    pub fn resolve_ended(&self) {
        for place in self.0 {
            let xid = place.xid.get();
            if xid != 0
                && let Some(committed) = transaction::outcome(xid as Xid)
            {
                place.work.with(|work| {
                    if place.xid.get() == xid {
                        work.iter().for_each(|work| work.resolve(committed));
                        place.xid.set(0);
                    }
                });
            }
        }
    }
}

impl Work {
    pub fn resolve(&self, committed: bool) {
        let shared = super::get();
        let discard = |handles: &[Handle]| {
            handles
                .iter()
                .filter(|handle| handle.entry.temporary.get() == 0)
                .for_each(|handle| handle.sample.discard());
            shared.signals.survey.add(1);
        };
        match *self {
            Work::Publish(key, parked) => {
                let Some(handle) = shared.directory.find(key) else { return };
                if !handle.sample.resolve(parked, committed) {
                    handle.entry.wants_redraw.add(1);
                }
                // Its changes to the sketches were too large to park.
                if committed {
                    handle.sample.sketches().spoil();
                }
            }
            Work::Discard(key) if committed => discard(shared.directory.find(key).as_slice()),
            Work::DiscardAll(database) if committed => discard(&shared.directory.in_database(database)),
            _ => {}
        }
    }
}
