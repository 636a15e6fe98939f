//! The rows that have been found for a block, group by group.

use crate::approximate::query::Block;
use crate::pg::{OwnedValue, Value, entry};
use livesample_core::estimate::{Confidence, Draws, Replicated, Rows};
use rustc_hash::FxHashMap;
use std::cmp::Ordering;

#[derive(Default)]
struct Group {
    keys: Vec<OwnedValue>,
    rows: Rows,
}

pub struct GroupEstimate<'t> {
    pub keys: &'t [OwnedValue],
    pub rows: u64,
    /// For each aggregate, one for each of its statistics.
    pub aggregates: Vec<Vec<Replicated>>,
}

#[derive(Default)]
pub struct Tally {
    is_one_group: bool,
    groups: Vec<Group>,
    /// The groups' positions, in the order of their keys.
    sorted: Vec<u32>,
    /// The group of each key that has been met, by its bytes. That is quicker than comparing values by their type.
    by_bytes: FxHashMap<Vec<u8>, usize>,
    key_bytes: Vec<u8>,
    /// The trials that have been completed, whether or not they found a row.
    pub trials: u64,
    pub rows: u64,
    /// How many rows the block has, if that is known exactly and they are one group.
    pub counted: Option<f64>,
    /// Whether an interval with months has been aggregated.
    pub has_months: bool,
    bytes: usize,
}

impl Tally {
    /// Takes all rows as one group, to compare ways of drawing by.
    pub fn ungrouped() -> Tally {
        Tally { is_one_group: true, ..Tally::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds a row with the block's [values](Block::row_values). `units` starts with its trial.
    pub fn add(&mut self, block: &Block, values: &[Value], weight: f64, units: impl Iterator<Item = u64>) {
        let (keys, inputs) = values.split_at(block.keys.len());
        let group = self.group_of(block, if self.is_one_group { &[] } else { keys });
        let rows = &mut self.groups[group].rows;
        self.bytes -= rows.bytes();
        rows.push(weight, units, block.aggregates.iter().zip(inputs).map(|(aggregate, &input)| aggregate.read(input)));
        self.bytes += rows.bytes();
        self.rows += 1;
        self.has_months |= block.aggregates.iter().zip(inputs).any(|(aggregate, &input)| aggregate.has_months(input));
    }

    fn group_of(&mut self, block: &Block, keys: &[Value]) -> usize {
        /// About what a group takes before it has a row.
        const GROUP_BYTES: usize = 512;
        self.key_bytes.clear();
        keys.iter().for_each(|key| key.append_bytes(&mut self.key_bytes));
        if let Some(&group) = self.by_bytes.get(&self.key_bytes) {
            return group;
        }
        let compare = |&group: &u32| {
            let known = self.groups[group as usize].keys.iter().map(OwnedValue::get);
            let pairs = known.zip(keys).zip(block.orders.iter().flatten());
            let mut orderings = pairs.map(|((known, &key), order)| order.compare(known, key));
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        };
        let at = self.sorted.binary_search_by(compare).unwrap_or_else(|at| {
            let keys = keys.iter().map(|key| key.copy()).collect();
            self.sorted.insert(at, self.groups.len() as u32);
            self.groups.push(Group { keys, rows: Rows::default() });
            at
        });
        self.bytes += GROUP_BYTES + 2 * self.key_bytes.len();
        self.by_bytes.insert(self.key_bytes.clone(), self.sorted[at] as usize);
        self.sorted[at] as usize
    }

    /// In the order of their keys. Without GROUP BY there is a group even if there is no row.
    pub fn estimates<'t>(&'t self, block: &Block, draws: &[Draws], confidence: Confidence) -> Vec<GroupEstimate<'t>> {
        let estimate = |keys: &'t [OwnedValue], rows: &Rows| {
            let aggregates = block.aggregates.iter().enumerate().map(|(position, aggregate)| {
                let estimate = |&statistic| {
                    entry::check_for_interrupts();
                    match self.counted.filter(|_| aggregate.counts_all_rows) {
                        Some(count) => Replicated::exact(count, rows.count() as u64),
                        None => rows.estimate(position, statistic, draws, confidence),
                    }
                };
                aggregate.statistics.iter().map(estimate).collect()
            });
            GroupEstimate { keys, rows: rows.count() as u64, aggregates: aggregates.collect() }
        };
        if self.groups.is_empty() && block.keys.is_empty() {
            return vec![estimate(&[], &Rows::default())];
        }
        let groups = self.sorted.iter().map(|&group| &self.groups[group as usize]);
        groups.map(|group| estimate(&group.keys, &group.rows)).collect()
    }
}
