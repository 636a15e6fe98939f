//! What queries need to know of a generated schema.
//!
//! All tables have the same columns, so that any query fits any table. They differ in size, distributions, indexes,
//! partitioning, and in what has changed since ANALYZE.

use crate::dice::Dice;

const TABLES: usize = 12;
const MIN_ROWS: f64 = 200.0;
/// Enough for parallel plans, which need 8 MB.
const MAX_ROWS: f64 = 100_000.0;
/// GiST and GIN indexes on more rows take too long to build.
const MAX_ROWS_WITH_EXTRAS: usize = 20_000;

/// The column `day` is this plus up to `DAYS`, or a little more in rows that were added after ANALYZE.
pub const FIRST_DAY: &str = "date '2020-01-01'";
pub const DAYS: usize = 1500;
/// The words of `note`. The first two are stop words, of which text search sends a notice.
pub const WORDS: [&str; 8] = ["the", "and", "red", "green", "crate", "parcel", "late", "broken"];

pub struct Schema {
    pub tables: Vec<Table>,
}

pub struct Table {
    pub name: String,
    /// `id` runs from 1 to this.
    pub rows: usize,
    /// The positions of the tables that `a_id` and `b_id` refer to. `(a_region, a_number)` refers to the first too.
    pub parents: [usize; 2],
    /// The values of `region`. With `number` it is a second key.
    pub regions: usize,
    pub key: CompositeKey,
    /// `kind` is below this, except in rows that were added after ANALYZE, where it may be equal.
    pub kinds: usize,
    pub layout: Layout,
    /// Whether it has `note`, `tags`, `doc`, `span` and `spot`.
    pub has_extras: bool,
}

#[derive(Clone, Copy)]
pub enum CompositeKey {
    /// A region's rows lie together, and are numbered from 0.
    Clustered,
    /// The regions take turns.
    Interleaved,
    /// The number alone is unique, so the region adds nothing to it.
    Redundant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Plain,
    RangePartitions,
    HashPartitions,
    ListPartitions,
    Inheritance,
}

impl Schema {
    pub fn new(dice: &Dice) -> Self {
        Self { tables: (0..TABLES).map(|position| Table::new(dice, position)).collect() }
    }
}

impl Table {
    fn new(dice: &Dice, position: usize) -> Self {
        let typical_rows = MIN_ROWS * (MAX_ROWS / MIN_ROWS).powf(position as f64 / (TABLES - 1) as f64);
        let rows = typical_rows as usize * dice.number(75..=110) / 100;
        // Tables mostly refer to smaller ones.
        let parent = || dice.number(0..=if position == 0 || dice.chance(0.1) { TABLES - 1 } else { position - 1 });
        Self {
            name: format!("t{position}"),
            rows,
            parents: [parent(), parent()],
            regions: dice.magnitude(4..=100),
            key: dice.pick(&[CompositeKey::Clustered, CompositeKey::Interleaved, CompositeKey::Redundant]),
            kinds: dice.magnitude(4..=200),
            layout: dice.pick_weighted(&[
                (12, Layout::Plain),
                (2, Layout::RangePartitions),
                (1, Layout::HashPartitions),
                (1, Layout::ListPartitions),
                (1, Layout::Inheritance),
            ]),
            has_extras: rows <= MAX_ROWS_WITH_EXTRAS && (position.is_multiple_of(3) || dice.chance(0.2)),
        }
    }

    /// The expressions for `region` and `number` of the row with this id.
    pub fn composite_key(&self, id: &str) -> String {
        let regions = self.regions;
        let per_region = self.rows / regions + 1;
        match self.key {
            CompositeKey::Clustered => format!("{id} / {per_region}, {id} % {per_region}"),
            CompositeKey::Interleaved => format!("{id} % {regions}, {id} / {regions}"),
            CompositeKey::Redundant => format!("{id} / {per_region}, {id}"),
        }
    }
}
