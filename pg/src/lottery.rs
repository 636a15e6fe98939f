//! Drawing any number of rows without replacement, within `work_mem`: each gets a random key, and the lowest keys win.

use super::data_type::{Layout, Type};
use super::sort::{SortKey, Sorter};
use super::{Oid, Relation, Value};
use livesample_core::Random;
use livesample_core::weighted::{Sieve, ordinal};
use pgrx::pg_sys;

pub struct Lottery {
    sieve: Sieve,
    /// Holds each row's key, and then its columns.
    sorter: Sorter,
    /// Whether the table has a column at each position, as opposed to a dropped one.
    has_column: Vec<bool>,
}

impl Lottery {
    /// For `size` rows of this table's type.
    pub fn new(table: &Relation, size: usize, rng: Random) -> Lottery {
        let columns = table.attributes().map(|column| column.kind);
        let columns: Vec<Type> = std::iter::once(Type::by_oid(pg_sys::INT8OID)).chain(columns).collect();
        // The server has a quicker sort for integers than for floating-point numbers.
        let key = SortKey { position: 0, operator: Oid::from_u32(pg_sys::Int8LessOperator), nulls_first: false };
        Lottery {
            sieve: Sieve::new(size, rng),
            sorter: Sorter::new(&columns, &[key], Some(size)),
            has_column: table.raw_attributes().iter().map(|column| !column.attisdropped).collect(),
        }
    }

    /// Enters a row of positive, finite weight. Its values are those of `SELECT *`, and are only read if it may win.
    #[inline]
    pub fn offer<'v>(&mut self, weight: f64, values: impl Iterator<Item = Value<'v>>) {
        if let Some(key) = self.sieve.offer(weight) {
            // SAFETY: a `bigint` is passed by value.
            let key = unsafe { Value::new(Layout::word(pg_sys::INT8OID, 8), ordinal(key).into(), false) };
            self.sorter.push(std::iter::once(key).chain(values));
        }
    }

    /// Shows `emit` the winners in the order of their draws, each with a value for every position of the table.
    pub fn draw(self, mut emit: impl FnMut(&[Value])) {
        let has_dropped = self.has_column.contains(&false);
        self.sorter.for_each(|row| {
            if !has_dropped {
                return emit(&row[1..]);
            }
            let mut values = row[1..].iter().copied();
            let value = |&has_column: &bool| has_column.then(|| values.next()).flatten().unwrap_or(Value::NULL);
            emit(&self.has_column.iter().map(value).collect::<Vec<_>>());
        });
    }
}
