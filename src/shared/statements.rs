//! Each statement's record, which bears on its plans, and its history, which tells what samples have done for it.
//!
//! A statement belongs to one small set, which has its own lock and, when it is full, drops the entry that has gone unused the
//! longest. That one's savings go to its database's, whose lock comes after a set's.

use crate::pg::Oid;
use crate::pg::server::{self, Timestamp};
use crate::pg::shmem::{Locked, Region};
use crate::settings;
use livesample_core::history::{History, HistoryFile, Identifier, Names, SavedStatement, Savings, StatementKey};
use livesample_core::policy::record::Record;
use livesample_core::statement_text::MAX_BYTES;
use rustc_hash::FxBuildHasher;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

/// Enough that a few busy statements seldom crowd each other out, and few enough to search under a lock.
const SET_SIZE: usize = 8;
/// The databases for which the savings of dropped entries are kept. Beyond that the smallest are forgotten.
const MAX_DATABASES: usize = 256;

type Set = Locked<[Option<Statement>; SET_SIZE]>;
type Retired = Locked<[Option<(u32, Savings)>; MAX_DATABASES]>;

pub fn key(user: Oid, query: Identifier) -> StatementKey {
    StatementKey { user: user.into(), database: server::database().into(), query }
}

#[derive(Clone, Copy)]
pub struct Statement {
    pub key: StatementKey,
    used_at: Timestamp,
    pub history: History,
    pub record: Record,
    pub label: Option<Label>,
}

impl Statement {
    /// The `queryid` that the view and the log give it.
    pub fn shown_id(&self) -> Option<i64> {
        let own = if let Identifier::QueryId(id) = self.key.query { Some(id) } else { None };
        self.label.as_ref().and_then(|label| label.names.query_id.or(label.names.text_id)).or(own)
    }
}

/// Its names and its text.
#[derive(Clone, Copy)]
pub struct Label {
    pub names: Names,
    pub encoding: u8,
    length: u16,
    text: [u8; MAX_BYTES],
}

impl Label {
    pub fn new(names: Names, encoding: u8, text: &[u8]) -> Label {
        let mut label = Label { names, encoding, length: text.len().min(MAX_BYTES) as u16, text: [0; MAX_BYTES] };
        label.text.iter_mut().zip(text).for_each(|(place, byte)| *place = *byte);
        label
    }

    pub fn text(&self) -> &[u8] {
        &self.text[..self.length.into()]
    }
}

pub struct Statements {
    sets: &'static [Set],
    retired: &'static Retired,
}

/// A 32nd of the memory.
fn sets() -> usize {
    (settings::max_memory() / 32 / size_of::<Set>()).max(1)
}

impl Statements {
    pub fn bytes() -> usize {
        sets() * size_of::<Set>() + size_of::<Retired>()
    }

    pub fn new(region: &mut Region) -> Statements {
        Statements {
            sets: region.array(sets(), || Locked::new([None; SET_SIZE])),
            retired: region.one(Locked::new([None; MAX_DATABASES])),
        }
    }

    fn set(&self, key: StatementKey) -> &Set {
        &self.sets[FxBuildHasher.hash_one(key) as usize % self.sets.len()]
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
        let now = server::now();
        self.set(key).with(|set| {
            let statement = match set.iter_mut().flatten().find(|statement| statement.key == key) {
                Some(statement) => statement,
                None => self.insert(set, key, now),
            };
            statement.used_at = now;
            body(statement)
        })
    }

    #[cold]
    fn insert<'s>(
        &self,
        set: &'s mut [Option<Statement>; SET_SIZE],
        key: StatementKey,
        now: Timestamp,
    ) -> &'s mut Statement {
        let entry = &mut set[(0..SET_SIZE).min_by_key(|&at| set[at].as_ref().map(|it| it.used_at)).unwrap_or(0)];
        if let Some(Statement { key, history, .. }) = entry.as_ref().filter(|it| it.history.plans > 0) {
            self.retire(key.database, history.savings());
        }
        let history = History { since: now, ..History::default() };
        entry.insert(Statement { key, used_at: now, history, record: Record::default(), label: None })
    }

    fn retire(&self, database: u32, savings: Savings) {
        self.retired.with(|all| {
            let claim = |entry: &Option<(u32, Savings)>| match entry {
                Some((other, known)) => (*other != database, 1 + known.net().abs() as u64),
                None => (true, 0),
            };
            if let Some(entry) = all.iter_mut().min_by_key(|entry| claim(entry)) {
                let known = entry.filter(|(other, _)| *other == database);
                *entry = Some((database, known.map_or(savings, |(_, known)| known.and(savings))));
            }
        });
    }

    pub fn all(&self) -> impl Iterator<Item = Statement> {
        self.sets.iter().flat_map(|set| set.with(|set| *set)).flatten()
    }

    /// By database.
    pub fn savings(&self) -> BTreeMap<u32, Savings> {
        let mut totals: BTreeMap<u32, Savings> = self.retired.with(|all| *all).into_iter().flatten().collect();
        for Statement { key, history, .. } in self.all().filter(|statement| statement.history.plans > 0) {
            let own = history.savings();
            totals.entry(key.database).and_modify(|total| *total = total.and(own)).or_insert(own);
        }
        totals
    }

    /// Those of one database, or of all.
    pub fn reset(&self, database: Option<u32>) {
        let is_meant = |other: u32| database.is_none_or(|database| database == other);
        for set in self.sets {
            set.with(|set| set.iter_mut().for_each(|entry| _ = entry.take_if(|it| is_meant(it.key.database))));
        }
        self.retired.with(|all| all.iter_mut().for_each(|entry| _ = entry.take_if(|it| is_meant(it.0))));
    }

    /// A record is left out, as it would have to be checked against what has changed meanwhile.
    pub fn save(&self) -> HistoryFile {
        let saved = |Statement { key, used_at, history, label, .. }| {
            (used_at, SavedStatement { key, history, label: label.map(|it| (it.names, it.encoding, it.text().into())) })
        };
        let mut statements: Vec<(Timestamp, SavedStatement)> = self.all().map(saved).collect();
        statements.sort_by_key(|(used_at, _)| *used_at);
        let savings = self.retired.with(|all| *all).into_iter().flatten().collect();
        HistoryFile { statements: statements.into_iter().map(|(_, statement)| statement).collect(), savings }
    }

    pub fn restore(&self, file: HistoryFile) {
        file.savings.into_iter().for_each(|(database, savings)| self.retire(database, savings));
        for SavedStatement { key, history, label } in file.statements {
            let label = label.map(|(names, encoding, text)| Label::new(names, encoding, &text));
            self.upsert(key, |statement| (statement.history, statement.label) = (history, label));
        }
    }
}
