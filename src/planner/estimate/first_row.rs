//! How long a path takes to its first rows.
//!
//! The planner takes the rows that pass a filter to be spread evenly, so under a LIMIT it expects a scan in the wanted order
//! to end early. A new tenant's rows are all at the end. With a stock estimate of one row that never came up, so a right
//! estimate could make the query slower. The sample shows where a table's rows are.

use super::level::QueryLevel;
use super::scan::{Passing, Scan};
use crate::pg::planner::{IndexScan, Node, Path, Root, ScanOrder};
use crate::pg::relation::Attno;
use crate::pg::{Snapshot, Value};
use livesample_core::Tid;
use livesample_core::cardinality::late_start;
use livesample_core::plan::FirstRow;
use livesample_core::tuning::planner::{CALL, ENOUGH_ROWS, FETCH, MIN_EXAMINED_ROWS};
use std::cmp::Ordering;

impl<'p> QueryLevel<'p> {
    /// For a path of `root`, which is this level in either pass of the planner. `None` unless it is a scan whose order and
    /// rows the sample shows.
    pub fn first_row(&self, root: Root<'p>, path: Path<'p>) -> Option<FirstRow> {
        let rel = path.rel();
        let (order, index) = match path.node(root) {
            _ if path.is_parameterized() => return None,
            Node::SeqScan => (ScanOrder::Heap, None),
            Node::IndexScan(index) => (index.order()?, Some(index)),
            _ => return None,
        };
        self.with_scan(rel.number(), |scan| {
            let served = scan.positions_in(rel, index.into_iter().flat_map(IndexScan::clauses).map(|it| it.clause()));
            if served.len() == scan.clauses.len() {
                return (!scan.has_rest()).then(FirstRow::default);
            }
            // Where hidden rows lie is not the user's to know.
            if scan.has_policy {
                return None;
            }
            let visited = scan.passing(self, served).ok().filter(|it| it.hits as f64 >= MIN_EXAMINED_ROWS)?;
            let first = measure(self, scan, &order, &visited)?;
            // The rows that pass the other clauses may come later still.
            Some(FirstRow { latest: if scan.has_rest() { 1.0 } else { first.latest }, ..first })
        })?
    }
}

fn measure<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, order: &ScanOrder, visited: &Passing) -> Option<FirstRow> {
    let column = if let ScanOrder::Column(column, _) = order { Some(*column) } else { None };
    scan.check_columns(column.as_slice()).ok()?;
    let finding = scan.finding(level).ok()?;
    let sampled: Vec<Place> = finding.sampled.iter().flat_map(|passing| places(passing, column)).collect();
    let visited: Vec<Place> = places(visited, column).collect();
    let found = finding.fetched.len() + sampled.len();
    let count_before = || {
        let fetch = |&tid: &Tid| Some((tid, scan.member.fetch(tid, &Snapshot::newest())?));
        let rows: Vec<_> = finding.fetched.iter().filter_map(fetch).collect();
        let fetched = rows.iter().map(|(tid, row)| (*tid, column.map_or(Value::NULL, |column| row.own_value(column))));
        level.budget.spend(CALL * (found + visited.len()) as f64 + FETCH * rows.len() as f64);
        let first = sampled.iter().copied().chain(fetched).min_by(|left, right| compare(order, left, right))?;
        Some(visited.iter().filter(|place| compare(order, place, &first).is_lt()).count())
    };
    let before = level.sandbox(count_before).ok()?? as f64;
    Some(FirstRow {
        likely: late_start(before, visited.len() as f64, found as f64),
        latest: before / visited.len().max(1) as f64,
    })
}

/// A row's place in a scan.
type Place<'a> = (Tid, Value<'a>);

/// Of more rows than are enough, some at even steps.
fn places(passing: &Passing, column: Option<Attno>) -> impl Iterator<Item = Place<'_>> {
    passing.rows().step_by(passing.hits.div_ceil(ENOUGH_ROWS).max(1)).filter_map(move |(part, row)| {
        Some((part.tids[row]?, column.map_or(Some(Value::NULL), |column| part.value(row, column))?))
    })
}

fn compare(order: &ScanOrder, left: &Place, right: &Place) -> Ordering {
    match order {
        ScanOrder::Heap => left.0.cmp(&right.0),
        ScanOrder::Column(_, key) => key.compare(left.1, right.1),
    }
}
