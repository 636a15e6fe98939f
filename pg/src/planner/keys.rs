//! What a backend remembers of a table's indexes, so that it can tell a [statement by key](super::by_key) without opening any.

use super::statistics::Analyzed;
use crate::relation::{Attno, IndexKey};
use crate::{Local, Lock, Relation};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::rc::Rc;

/// The columns of a valid index on all rows.
pub(super) struct Key {
    pub columns: Vec<Attno>,
    pub is_unique: bool,
    /// Whether no other index starts with one of its several columns. With statistics of an empty table PostgreSQL may take that.
    is_alone: bool,
    values: OnceCell<Option<Rc<KeyValues>>>,
}

/// What ANALYZE saw of an index's first column.
pub struct KeyValues {
    /// The fingerprints of the MCV list, in order, and one of them all.
    listed: Vec<u64>,
    pub fingerprint: u64,
    /// As `n_distinct`.
    distinct: f64,
}

pub(super) struct Keys {
    table: Oid,
    has_children: bool,
    keys: Vec<Key>,
    /// The first column of each index, or 0 for one that an expression or a predicate may lead to.
    firsts: Vec<Attno>,
}

static KEYS: Local<Option<FxHashMap<Oid, Rc<Keys>>>> = Local::new(None);

pub(crate) fn forget(table: Option<Oid>) {
    KEYS.with(|keys| match (table, keys.as_mut()) {
        (Some(table), Some(keys)) => drop(keys.remove(&table)),
        _ => *keys = None,
    });
}

impl Keys {
    /// The parser has locked the table.
    #[inline]
    pub fn of(table: Oid) -> Rc<Keys> {
        KEYS.with(|keys| keys.as_ref()?.get(&table).cloned()).unwrap_or_else(|| Keys::look_up(table))
    }

    #[cold]
    fn look_up(table: Oid) -> Rc<Keys> {
        let relation = Relation::open(table, Lock::Held);
        // SAFETY: an open relation has its row of pg_class.
        let has_children = relation.as_ref().is_some_and(|it| unsafe { (*it.data().rd_rel).relhassubclass });
        let all: Vec<_> = relation.iter().flat_map(Relation::index_keys).collect();
        let firsts: Vec<Attno> = all.iter().map(|key| key.columns[0]).collect();
        let key = |IndexKey { columns, is_unique, is_usable }| {
            let is_alone = columns.len() == 1 || firsts.iter().filter(|it| columns.contains(it)).count() == 1;
            is_usable.then(|| Key { columns, is_unique, is_alone, values: OnceCell::new() })
        };
        let keys = Rc::new(Keys { table, has_children, keys: all.into_iter().filter_map(key).collect(), firsts });
        KEYS.with(|all| all.get_or_insert_default().insert(table, keys.clone()));
        keys
    }

    /// Those that no other index competes with.
    pub fn all(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(|key| key.is_alone)
    }

    pub fn may_lead_index(&self, column: Attno) -> bool {
        self.firsts.iter().any(|&first| first == column || first == 0)
    }

    /// `None` unless the column leads an index, and has statistics that are of all the rows which a scan of the table gives.
    pub fn values(&self, column: Attno) -> Option<Rc<KeyValues>> {
        let key = self.keys.iter().find(|key| key.columns[0] == column && column > 0 && !self.has_children)?;
        key.values.get_or_init(|| KeyValues::look_up(self.table, column)).clone()
    }
}

impl KeyValues {
    #[cold]
    fn look_up(table: Oid, column: Attno) -> Option<Rc<KeyValues>> {
        let analyzed = Analyzed::of(table, column, false)?;
        let attribute = Relation::open(table, Lock::Held)?.attributes().find(|it| it.number == column)?;
        let mut listed = analyzed.common_fingerprints(&attribute);
        listed.sort_unstable();
        let fingerprint = listed.iter().fold(0, |all: u64, &one| all.wrapping_add(one));
        Some(Rc::new(KeyValues { listed, fingerprint, distinct: analyzed.distinct() }))
    }

    pub fn lists(&self, fingerprint: u64) -> bool {
        self.listed.binary_search(&fingerprint).is_ok()
    }

    /// How many other values PostgreSQL expects in a table of so many rows.
    pub fn unlisted(&self, rows: f64) -> f64 {
        (if self.distinct < 0.0 { -self.distinct * rows } else { self.distinct }) - self.listed.len() as f64
    }
}
