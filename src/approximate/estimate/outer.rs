//! Running the outer query on estimates of the groups, or on values near those.

use super::tally::GroupEstimate;
use crate::approximate::query::{Role, SplitQuery, StoreColumn};
use crate::pg::number::Scalar;
use crate::pg::store::Store;
use crate::pg::{OwnedValue, Value, subtransaction};
use livesample_core::estimate::Replicated;
use livesample_core::tuning::estimate::{WORK_PER_COST, WORK_PER_GROUP_VALUE, WORK_PER_RUN};
use rustc_hash::FxHashMap;

pub struct Outer<'a> {
    pub query: &'a SplitQuery<'a>,
    /// Those of each block.
    pub groups: Vec<Vec<GroupEstimate<'a>>>,
}

/// Tells a row of the result from the others, in any run.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RowIdentity {
    labels: Vec<u8>,
    /// Its position among the top block's groups.
    pub group: Option<usize>,
    /// How many rows before it are alike in those.
    repeat: usize,
}

pub struct OuterRow {
    pub identity: RowIdentity,
    pub values: Vec<OwnedValue>,
}

/// One statistic of one group.
pub struct Cell<'a> {
    pub group: usize,
    pub aggregate: usize,
    pub value: &'a Replicated,
}

impl Outer<'_> {
    pub fn cells(&self) -> impl Iterator<Item = &Replicated> {
        self.groups.iter().flatten().flat_map(|group| &group.aggregates).flatten()
    }

    pub fn work_per_run(&self) -> f64 {
        WORK_PER_RUN + self.query.outer.cost() * WORK_PER_COST + self.cells().count() as f64 * WORK_PER_GROUP_VALUE
    }

    /// The result if each cell had the value that `number` gives. `None` if the query then fails: a count that is 0
    /// only in the sample may be divided by. An error that the true values cause too is raised by the exact query.
    pub fn run(&self, number: impl Fn(Cell) -> Option<f64>) -> Option<Vec<OuterRow>> {
        subtransaction::unless_it_fails(|| self.rows(&self.stores(&number)))
    }

    fn stores(&self, number: &impl Fn(Cell) -> Option<f64>) -> Vec<(&str, Store)> {
        let mut stores = Vec::new();
        for (block, groups) in self.query.blocks.iter().zip(&self.groups) {
            let mut store = Store::new(&block.column_types());
            for (group, estimates) in groups.iter().enumerate() {
                let values = block.columns.iter().map(|&column| match column {
                    StoreColumn::GroupPosition => Scalar::Int8.write(Some(group as f64)),
                    StoreColumn::Key(key) => estimates.keys[key].clone(),
                    StoreColumn::Aggregate(aggregate) => {
                        let cells =
                            estimates.aggregates[aggregate].iter().map(|value| Cell { group, aggregate, value });
                        block.aggregates[aggregate].result_type.write(cells.map(number))
                    }
                });
                store.push(&values.collect::<Vec<_>>());
            }
            stores.push((block.store.as_str(), store));
        }
        stores
    }

    fn rows(&self, stores: &[(&str, Store)]) -> Vec<OuterRow> {
        let columns = &self.query.columns;
        let mut rows = Vec::new();
        let mut seen: FxHashMap<RowIdentity, usize> = FxHashMap::default();
        self.query.outer.run_on_stores(stores, |values: &[Value]| {
            let group = values.get(columns.len()).and_then(|&it| Scalar::Int8.read(it)).map(|it| it as usize);
            let mut identity = RowIdentity { labels: Vec::new(), group, repeat: 0 };
            for (_, &value) in columns.iter().zip(values).filter(|(column, _)| matches!(column.role, Role::Label)) {
                value.append_bytes(&mut identity.labels);
            }
            let repeats = seen.entry(identity.clone()).or_default();
            identity.repeat = *repeats;
            *repeats += 1;
            let values = values.iter().take(columns.len()).map(|value| value.copy()).collect();
            rows.push(OuterRow { identity, values });
        });
        rows
    }
}
