//! What samples have done for each statement. A statement belongs to one small set, which has its own lock and, when it
//! is full, drops the entry that has gone unused the longest.

use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{Locked, Region};
use crate::pg::{Oid, acl};
use crate::settings;
use livesample_core::policy::trial::Trial;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::time::Duration;

/// Enough that a few busy statements seldom crowd each other out, and few enough to search under a lock.
const SET_SIZE: usize = 8;

type Set = Locked<[Option<Statement>; SET_SIZE]>;

/// As in pg_stat_statements.
#[derive(Clone, Copy, Hash, PartialEq)]
pub struct StatementKey {
    pub user: Oid,
    pub database: Oid,
    pub query: i64,
}

impl StatementKey {
    pub fn of(query: i64) -> StatementKey {
        StatementKey { user: acl::user(), database: server::database(), query }
    }
}

#[derive(Clone, Copy)]
pub struct Statement {
    pub key: StatementKey,
    used_at: Timestamp,
    pub counters: Counters,
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub plans: u64,
    pub changed: u64,
    /// Of the greatest factor in each changed plan.
    pub sum_of_log_factors: f64,
    pub max_factor: f64,
    pub sample_time: Duration,
    /// In milliseconds.
    pub trial: Trial,
    pub suspended_until: Option<Timestamp>,
}

pub struct Statements(&'static [Set]);

/// A 256th of the memory.
fn sets() -> usize {
    (settings::max_memory() / 256 / size_of::<Set>()).max(1)
}

impl Statements {
    pub fn bytes() -> usize {
        sets() * size_of::<Set>()
    }

    pub fn new(region: &mut Region) -> Statements {
        Statements(region.array(sets(), || Locked::new([None; SET_SIZE])))
    }

    fn set(&self, key: StatementKey) -> &Set {
        &self.0[FxBuildHasher.hash_one(key) as usize % self.0.len()]
    }

    /// Runs `body`, under a lock, if the statement has an entry.
    pub fn update<R>(&self, key: StatementKey, body: impl FnOnce(&mut Counters) -> R) -> Option<R> {
        let now = server::now();
        self.set(key).with(|set| {
            let statement = set.iter_mut().flatten().find(|statement| statement.key == key)?;
            statement.used_at = now;
            Some(body(&mut statement.counters))
        })
    }

    /// The same, but makes an entry if need be.
    pub fn upsert(&self, key: StatementKey, body: impl FnOnce(&mut Counters)) {
        let used_at = server::now();
        self.set(key).with(|set| {
            let claim =
                |entry: &&mut Option<Statement>| entry.map_or(0, |it| if it.key == key { -1 } else { it.used_at });
            let Some(entry) = set.iter_mut().min_by_key(claim) else { return };
            let mut counters = entry.filter(|it| it.key == key).map_or_else(Counters::default, |it| it.counters);
            body(&mut counters);
            *entry = Some(Statement { key, used_at, counters });
        });
    }

    pub fn all(&self) -> impl Iterator<Item = Statement> {
        self.0.iter().flat_map(|set| set.with(|set| *set)).flatten()
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|set| set.with(|set| set.fill(None)));
    }
}
