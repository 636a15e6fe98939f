//! Prepared transactions. The server tells no one when they end, so what is left to do for them is parked here, and
//! done by whoever next finds them ended.

use super::{Handle, Key};
use crate::pg::background;
use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{Locked, Region};
use crate::pg::transaction::{self, Xid};
use livesample_core::arena::Block;
use livesample_core::prepared::{self, Work};
use livesample_core::sample::Resolved;
use livesample_core::{Random, Word};
use rand::SeedableRng;
use std::time::Duration;

#[derive(Clone, Copy, Default)]
struct Parked {
    database: u32,
    /// `None` if the work is unknown, or there was no memory for it. A commit then discards the database's samples.
    work: Option<Block>,
}

impl Parked {
    fn work(&self) -> Option<Vec<Work>> {
        prepared::load(self.work?, super::get().arena)
    }

    fn involves(&self, key: Key) -> bool {
        self.database == key.database
            && self.work().is_none_or(|work| work.iter().any(|work| work.relation() == key.relation))
    }

    fn finish(&self, committed: bool) {
        match self.work() {
            Some(work) => resolve(self.database, &work, committed),
            None if committed => discard(&super::get().directory.in_database(self.database)),
            None => {}
        }
        super::get().arena.free(self.work.unwrap_or_default());
    }
}

struct ParkingPlace {
    /// 0 if the place is free. Written under the lock, and read without it.
    xid: Word,
    parked: Locked<Parked>,
}

pub struct Prepared(&'static [ParkingPlace]);

impl Prepared {
    /// A transaction parks before the server has found it a slot, and stays parked a moment after it has left that.
    fn places() -> usize {
        if server::max_prepared() == 0 { 0 } else { 2 * server::max_prepared() + 8 }
    }

    pub fn bytes() -> usize {
        Self::places() * size_of::<ParkingPlace>()
    }

    pub fn new(region: &mut Region) -> Prepared {
        let place = || ParkingPlace { xid: Word::default(), parked: Locked::new(Parked::default()) };
        Prepared(region.array(Self::places(), place))
    }

    pub fn xids(&self) -> impl Iterator<Item = Xid> {
        self.0.iter().map(|place| place.xid.get() as Xid).filter(|&xid| xid != 0)
    }

    /// Keeps the work of a transaction of this database.
    pub fn park(&self, xid: Xid, work: &[Work]) {
        let database = server::database().into();
        let parked = Parked { database, work: prepared::store(work, super::get().arena) };
        if parked.work.is_none() {
            resolve(database, work, false);
        }
        // With no place here, the server has none for the transaction either, and PREPARE is about to fail.
        if !self.place(xid, parked) {
            parked.finish(false);
        }
    }

    /// For a transaction that was prepared before the server started.
    pub fn park_unknown(&self, xid: Xid) {
        self.place(xid, Parked { database: server::database().into(), work: None });
    }

    fn place(&self, xid: Xid, parked: Parked) -> bool {
        let claim = |place: &ParkingPlace| {
            place.parked.with(|content| {
                let free = place.xid.get() == 0;
                if free {
                    *content = parked;
                    place.xid.set(xid.into());
                }
                free
            })
        };
        let claim_any = || self.0.iter().filter(|place| place.xid.get() == 0).any(claim);
        claim_any() || {
            self.resolve_ended();
            claim_any()
        }
    }

    /// The transactions that have yet to do something to this table's sample.
    pub fn involving(&self, key: Key) -> Vec<Xid> {
        let involved = |place: &ParkingPlace| {
            place.parked.with(|parked| Some(place.xid.get() as Xid).filter(|&xid| xid != 0 && parked.involves(key)))
        };
        self.0.iter().filter(|place| place.xid.get() != 0).filter_map(involved).collect()
    }

    /// Waits for the transactions that have been prepared by now and involve this table, but not beyond the deadline.
    pub fn drain(&self, key: Key, deadline: Timestamp) {
        let awaited = self.involving(key);
        while self.xids().any(|xid| awaited.contains(&xid)) && server::now() < deadline {
            background::sleep(Duration::from_millis(1));
            self.resolve_ended();
        }
    }

    pub fn resolve_ended(&self) {
        for place in self.0 {
            let xid = place.xid.get();
            if xid != 0
                && let Some(committed) = transaction::outcome(xid as Xid)
            {
                place.parked.with(|parked| {
                    if place.xid.get() == xid {
                        parked.finish(committed);
                        place.xid.set(0);
                    }
                });
            }
        }
    }
}

fn resolve(database: u32, work: &[Work], committed: bool) {
    let rng = &mut Random::from_os_rng();
    for work in work {
        let handle = super::get().directory.find(Key { database, relation: work.relation() });
        match (work, handle) {
            (Work::Publish { writes, sketches, .. }, Some(handle)) => {
                ask_for_settling(&handle, handle.sample.resolve(writes, committed, rng));
                if committed {
                    sketches.publish(handle.sample.sketches());
                }
            }
            (Work::Discard { .. }, handle) if committed => discard(handle.as_slice()),
            _ => {}
        }
    }
}

fn ask_for_settling(Handle { entry, .. }: &Handle, resolved: Resolved) {
    if resolved != Resolved::Done {
        entry.poked.set(1);
    }
    // Only once in a row, as under a steady load of slow transactions every redraw would be overlapped again.
    if resolved == Resolved::Unguarded && entry.drawn_on_request.get() == 0 {
        entry.wants_redraw.add(1);
    }
}

fn discard(handles: &[Handle]) {
    handles.iter().filter(|handle| handle.entry.temporary.get() == 0).for_each(|handle| handle.sample.discard());
    super::get().signals.request_survey();
}
