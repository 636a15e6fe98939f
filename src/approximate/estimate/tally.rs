//! The rows that trials have found, group by group.

use super::route::Route;
use super::{Context, Group};
use crate::pg::program::Program;
use crate::pg::select::Select;
use crate::pg::value::{Order, Type};
use crate::pg::{OwnedValue, Value};
use crate::walk::Walk;
use livesample_core::estimate::{Confidence, Draws, Rows, Statistic};
use std::cmp::Ordering;

/// What is computed from each row.
pub struct Measures<'s> {
    keys: Vec<Program<'s>>,
    orders: Vec<(Type, &'s Order)>,
    label: (Type, Program<'s>),
    inputs: Vec<(Statistic, Program<'s>)>,
}

impl<'s> Measures<'s> {
    /// `None` if a key cannot be sorted.
    pub fn new(select: &'s Select) -> Option<Self> {
        Some(Measures {
            orders: select
                .keys
                .iter()
                .map(|(key, order)| Some((key.kind(), order.as_ref()?)))
                .collect::<Option<_>>()?,
            keys: select.keys.iter().map(|&(key, _)| Program::new(key)).collect(),
            label: (select.label.kind(), Program::new(select.label)),
            inputs: select.aggregates.iter().map(|it| (it.statistic, Program::new(it.input))).collect(),
        })
    }
}

struct Found {
    keys: Vec<OwnedValue>,
    label: OwnedValue,
    rows: Rows,
}

#[derive(Default)]
pub struct Tally {
    is_for_answer: bool,
    groups: Vec<Found>,
    /// The groups' positions, in the order of their keys.
    sorted: Vec<u32>,
    pub trials: u64,
    /// The trials that found a row, and the last of them.
    hits: (u64, u64),
    bytes: usize,
}

impl Tally {
    pub fn for_answer() -> Tally {
        Tally { is_for_answer: true, ..Tally::default() }
    }

    /// Takes all rows as one group, and gives plain intervals.
    pub fn for_comparing() -> Tally {
        Tally::default()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the error says something about the route.
    pub fn has_found_enough(&self) -> bool {
        self.hits.0 >= 5
    }

    /// Adds a row to the trial that is under way. `pages` names those that it went through in a ripple join.
    pub fn add(&mut self, measures: &mut Measures, walk: &Walk, pages: impl Iterator<Item = u64>) {
        self.hits = (self.hits.0 + u64::from(self.hits.1 != self.trials + 1), self.trials + 1);
        let group = self.group_of(measures, walk);
        let values = measures.inputs.iter_mut().map(|(statistic, input)| {
            let value = input.run(|var| walk.value(var));
            if *statistic == Statistic::Count { (!value.is_null()).then_some(1.0) } else { value.as_float() }
        });
        let rows = &mut self.groups[group].rows;
        self.bytes -= rows.bytes();
        rows.push(walk.weight, std::iter::once(self.trials).chain(pages), values);
        self.bytes += rows.bytes();
    }

    fn group_of(&mut self, Measures { keys, orders, label, .. }: &mut Measures, walk: &Walk) -> usize {
        /// About what a group takes before it has a row.
        const GROUP_BYTES: usize = 512;
        let keys: Vec<Value> =
            keys.iter_mut().filter(|_| self.is_for_answer).map(|key| key.run(|var| walk.value(var))).collect();
        let compare = |&group: &u32| {
            let pairs = self.groups[group as usize].keys.iter().map(OwnedValue::get).zip(&keys).zip(&*orders);
            let mut orderings = pairs.map(|((known, &key), (_, order))| match (known.is_null(), key.is_null()) {
                (false, false) => order.compare(known, key),
                (known, key) => known.cmp(&key),
            });
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        };
        let at = self.sorted.binary_search_by(compare).unwrap_or_else(|at| {
            let keys = orders.iter().zip(&keys).map(|((kind, _), &key)| kind.copy(key)).collect();
            let label = label.0.copy(label.1.run(|var| walk.value(var)));
            self.sorted.insert(at, self.groups.len() as u32);
            self.groups.push(Found { keys, label, rows: Rows::default() });
            self.bytes += GROUP_BYTES;
            at
        });
        self.sorted[at] as usize
    }

    pub fn answer(&self, context: &mut Context, route: &Route) -> Vec<Group> {
        let confidence = if self.is_for_answer { context.goal.confidence } else { Confidence::PLAIN };
        let Measures { keys, label, inputs, .. } = &mut context.measures;
        let draws: Vec<Draws> =
            std::iter::once(Draws { units: self.trials, share: 0.0 }).chain(route.draws()).collect();
        let estimates = |rows: &Rows| {
            crate::pg::entry::check_for_interrupts();
            let statistics = inputs.iter().map(|&(statistic, _)| statistic).enumerate();
            statistics.map(|(at, statistic)| rows.estimate(at, statistic, &draws, confidence)).collect()
        };
        // Without GROUP BY there is a group even if there is no row.
        if self.groups.is_empty() && keys.is_empty() {
            return vec![(label.0.copy(label.1.run(|_| Value::NULL)), estimates(&Rows::default()))];
        }
        let groups = self.sorted.iter().map(|&group| &self.groups[group as usize]);
        groups.map(|group| (group.label.clone(), estimates(&group.rows))).collect()
    }
}
