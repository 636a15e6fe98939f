//! The record of each statement: what samples have done for it, and what its runs have cost.
//!
//! A statement belongs to one small set, which has its own lock and, when it
//! is full, drops the entry that has gone unused the longest.

use crate::pg::Oid;
use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{Locked, Region};
use crate::settings;
use livesample_core::policy::record::Record;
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
    pub query: Identifier,
}

#[derive(Clone, Copy, Hash, PartialEq)]
pub enum Identifier {
    QueryId(i64),
    /// Ours, for where the server computes none.
    Fingerprint(u64),
}

impl StatementKey {
    pub fn new(user: Oid, query: Identifier) -> StatementKey {
        StatementKey { user, database: server::database(), query }
    }
}

#[derive(Clone, Copy)]
pub struct Statement {
    pub key: StatementKey,
    used_at: Timestamp,
    pub counters: Counters,
    pub record: Record,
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

impl Counters {
    /// Counts a plan whose check took so long, if it had one, and whose greatest change was by this factor.
    pub fn count(&mut self, time: Option<Duration>, factor: Option<f64>) {
        self.plans += 1;
        self.sample_time += time.unwrap_or_default();
        if let Some(factor) = factor {
            self.changed += 1;
            self.sum_of_log_factors += factor.ln();
            self.max_factor = self.max_factor.max(factor);
        }
    }
}

pub struct Statements(&'static [Set]);

/// A 64th of the memory.
fn sets() -> usize {
    (settings::max_memory() / 64 / size_of::<Set>()).max(1)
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
    pub fn update<R>(&self, key: StatementKey, body: impl FnOnce(&mut Statement) -> R) -> Option<R> {
        let now = server::now();
        self.set(key).with(|set| {
            let statement = set.iter_mut().flatten().find(|statement| statement.key == key)?;
            statement.used_at = now;
            Some(body(statement))
        })
    }

    /// The same, but makes an entry if need be.
    pub fn upsert<R>(&self, key: StatementKey, body: impl FnOnce(&mut Statement) -> R) -> R {
        let used_at = server::now();
        self.set(key).with(|set| {
            let claim = |at: &usize| set[*at].as_ref().map_or(0, |it| if it.key == key { -1 } else { it.used_at });
            let entry = &mut set[(0..SET_SIZE).min_by_key(claim).unwrap_or(0)];
            entry.take_if(|it| it.key != key);
            let new = || Statement { key, used_at, counters: Counters::default(), record: Record::default() };
            let statement = entry.get_or_insert_with(new);
            statement.used_at = used_at;
            body(statement)
        })
    }

    pub fn all(&self) -> impl Iterator<Item = Statement> {
        self.0.iter().flat_map(|set| set.with(|set| *set)).flatten()
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|set| set.with(|set| set.fill(None)));
    }
}
