//! The result of the query itself. Nothing bounds its groups, so they spill to disk at `work_mem`.

use super::answer::AnswerRow;
use crate::approximate::query::SplitQuery;
use crate::pg::data_type::Type;
use crate::pg::number::Scalar;
use crate::pg::server::Timestamp;
use crate::pg::sort::Sorter;
use crate::pg::store::Store;
use crate::pg::{Value, timeout};
use livesample_core::estimate::Estimate;

/// The query's columns, and then each group's number of rows if that was asked for.
fn stored_types(query: &SplitQuery) -> Vec<Type> {
    query.columns.iter().map(|column| column.kind).chain([Scalar::Int8.kind()]).collect()
}

/// All rows of a run that has ended. A run may be given up, so none of its rows is shown before that.
pub struct Exact(Store);

impl Exact {
    pub fn run(query: &SplitQuery) -> Exact {
        let mut exact = Exact(Store::new(&stored_types(query)));
        exact.fill(query);
        exact
    }

    /// `None` if it has not ended by the deadline.
    pub fn run_until(query: &SplitQuery, deadline: Timestamp) -> Option<Exact> {
        let mut exact = Exact(Store::new(&stored_types(query)));
        timeout::until(deadline, || exact.fill(query)).map(|()| exact)
    }

    fn fill(&mut self, query: &SplitQuery) {
        query.exact.run(|values| self.0.push(values));
    }

    pub fn for_each(self, query: &SplitQuery, mut emit: impl FnMut(AnswerRow)) {
        let emit = |values: &[Value]| emit(answer_row(query, values));
        if query.exact_order.is_empty() {
            return self.0.for_each(emit);
        }
        let mut sorter = Sorter::new(&stored_types(query), &query.exact_order, None);
        self.0.for_each(|values| sorter.push(values.iter().copied()));
        sorter.for_each(emit);
    }
}

fn answer_row(query: &SplitQuery, values: &[Value]) -> AnswerRow {
    let samples = Scalar::Int8.read(values[query.columns.len()]).map(|rows| rows as u64);
    let mut row = AnswerRow { values: Vec::new(), estimates: Vec::new(), samples };
    for (column, &value) in query.columns.iter().zip(values) {
        let numbers = column.role.numbers().map_or(Vec::new(), |numbers| numbers.read(value));
        row.values.push(value.copy());
        row.estimates.push(numbers.into_iter().map(|it| Estimate::exact(it, samples.unwrap_or(0))).collect());
    }
    row
}
