//! The tables without a sample that slow runs have read, for `sample_advice`.

use super::Key;
use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{Locked, Region};
use livesample_core::history::Runs;
use livesample_core::tuning::advice::MAX_SLOW_TABLES;

#[derive(Clone, Copy)]
pub struct SlowTable {
    key: Key,
    read_at: Timestamp,
    /// In milliseconds.
    pub runs: Runs,
    pub overruns: u64,
}

type Tables = Locked<[Option<SlowTable>; MAX_SLOW_TABLES]>;

/// A new one replaces the one that has gone without a slow run the longest.
pub struct SlowTables(&'static Tables);

impl SlowTables {
    pub const BYTES: usize = size_of::<Tables>();

    pub fn new(region: &mut Region) -> SlowTables {
        SlowTables(region.one(Locked::new([None; MAX_SLOW_TABLES])))
    }

    pub fn note(&self, key: Key, time: f64, has_overrun: bool) {
        let read_at = server::now();
        self.0.with(|all| {
            let claim = |entry: &Option<SlowTable>| entry.map_or((true, 0), |it| (it.key != key, it.read_at));
            let Some(entry) = all.iter_mut().min_by_key(|entry| claim(entry)) else { return };
            let new = SlowTable { key, read_at, runs: Runs::default(), overruns: 0 };
            let table = entry.insert(entry.filter(|known| known.key == key).unwrap_or(new));
            table.runs.add(time);
            (table.read_at, table.overruns) = (read_at, table.overruns + u64::from(has_overrun));
        });
    }

    pub fn find(&self, key: Key) -> Option<SlowTable> {
        self.0.with(|all| all.iter().flatten().find(|table| table.key == key).copied())
    }

    /// Those of one database, or of all.
    pub fn reset(&self, database: Option<u32>) {
        let is_meant = |table: &mut SlowTable| database.is_none_or(|database| database == table.key.database);
        self.0.with(|all| all.iter_mut().for_each(|entry| _ = entry.take_if(is_meant)));
    }
}
