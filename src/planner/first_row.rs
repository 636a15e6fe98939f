//! How long a path takes to its first rows.
//!
//! The planner takes the rows that pass a filter to be spread evenly, so under a LIMIT it expects a scan in the wanted order
//! to end early. A new tenant's rows are all at the end. With a stock estimate of one row that never came up, so a right
//! estimate could make the query slower. The sample shows where a table's rows are; where it cannot, more rows are no reason
//! to expect them sooner.

use super::level::QueryLevel;
use super::scan::{Passing, Scan};
use crate::pg::planner::{Node, Path, Rel, Root, ScanOrder};
use crate::pg::relation::Attno;
use crate::pg::{Snapshot, Value};
use livesample_core::Tid;
use livesample_core::cardinality::{late_start, unproven_start};
use livesample_core::tuning::planner::MIN_EXAMINED_ROWS;
use std::cmp::Ordering;

fn unparameterized(rel: Rel) -> impl Iterator<Item = Path> {
    rel.paths().chain(rel.partial_paths()).filter(|path| !path.is_parameterized())
}

/// Whether a scan among these steps is seen to find its first row far later than the planner expects.
pub fn starts_late<'p>(level: &QueryLevel<'p>, steps: &[Path<'p>]) -> bool {
    steps
        .iter()
        .any(|&step| !step.is_parameterized() && share_before_first(level, step).is_some_and(|share| share > 0.0))
}

/// Charges a table's scan for what it is seen to read before its first row.
pub fn delay<'p>(level: &QueryLevel<'p>, path: Path<'p>) {
    if level.root.first_rows(path.rows()).is_some() && !path.is_parameterized() {
        path.delay(share_before_first(level, path).unwrap_or(0.0));
    }
}

/// For a level's whole FROM clause, which PostgreSQL expected to have `prior` rows. A scan that has been made again and
/// whose first row the sample shows has been charged already.
pub fn temper_hopes<'p>(level: &QueryLevel<'p>, rel: Rel<'p>, prior: f64, is_replanned: bool) {
    temper(level.root, rel, prior, |path| !is_replanned || share_before_first(level, path).is_none());
}

/// The same without a sample.
pub fn temper_all<'p>(root: Root<'p>, rel: Rel<'p>, prior: f64) {
    temper(root, rel, prior, |_| true);
}

fn temper<'p>(root: Root<'p>, rel: Rel<'p>, prior: f64, is_unproven: impl Fn(Path<'p>) -> bool) {
    let wanted_share = |rows: f64| Some(root.first_rows(rows)? / rows);
    let Some((before, now)) = wanted_share(prior).zip(wanted_share(rel.rows())).filter(|_| rel.rows() > prior) else {
        return;
    };
    let share = unproven_start(before, now);
    // A partitioned relation's paths are thrown away, and its partitions' appended anew.
    for part in rel.with_partitions() {
        unparameterized(part).filter(|&path| is_hopeful(path) && is_unproven(path)).for_each(|path| path.delay(share));
        part.choose_cheapest();
    }
}

/// Whether it may go through rows that it does not return.
fn is_hopeful(path: Path) -> bool {
    path.steps().into_iter().any(|step| match step.node() {
        Node::IndexScan(scan) => scan.residual().next().is_some(),
        Node::Append(_) | Node::Streaming(_) | Node::Storing(_) | Node::BitmapScan(_) => false,
        Node::SeqScan | Node::Other => step.rel().filter().next().is_some(),
        Node::Join(_) => true,
    })
}

/// `None` unless it is a scan whose order and rows the sample shows.
fn share_before_first<'p>(level: &QueryLevel<'p>, path: Path<'p>) -> Option<f64> {
    let (order, served) = match path.node() {
        Node::SeqScan => (ScanOrder::Heap, Vec::new()),
        Node::IndexScan(scan) => (scan.order()?, scan.clauses().map(|it| it.clause()).collect()),
        _ => return None,
    };
    level.with_scan(path.rel(), |scan| {
        let served = scan.positions(served);
        if served.len() == scan.clauses.len() {
            return (!scan.has_rest()).then_some(0.0);
        }
        // Where hidden rows lie is not the user's to know.
        if scan.has_policy {
            return None;
        }
        let visited = scan.passing(level, served).ok().filter(|it| it.hits as f64 >= MIN_EXAMINED_ROWS)?;
        measure(level, scan, &order, &visited)
    })?
}

fn measure<'p>(level: &QueryLevel<'p>, scan: &Scan<'p>, order: &ScanOrder, visited: &Passing) -> Option<f64> {
    let column = if let ScanOrder::Column { column, .. } = order { Some(*column) } else { None };
    scan.check_columns(column.as_slice()).ok()?;
    let finding = scan.finding(level).ok()?;
    let found = finding.fetched.len() + finding.sampled.as_ref().map_or(0, |passing| passing.hits);
    let count_before = || {
        let fetch = |&tid: &Tid| Some((tid, scan.member.fetch(tid, &Snapshot::newest())?));
        let rows: Vec<_> = finding.fetched.iter().filter_map(fetch).collect();
        let fetched = rows.iter().map(|(tid, row)| (*tid, column.map_or(Value::NULL, |column| row.own_value(column))));
        let sampled = finding.sampled.iter().flat_map(|passing| places(passing, column));
        let first = sampled.chain(fetched).min_by(|left, right| compare(order, left, right))?;
        Some(places(visited, column).filter(|place| compare(order, place, &first).is_lt()).count())
    };
    let before = level.sandbox(count_before).ok()??;
    Some(late_start(before as f64, visited.hits as f64, found as f64))
}

/// A row's place in a scan.
type Place<'a> = (Tid, Value<'a>);

fn places(passing: &Passing, column: Option<Attno>) -> impl Iterator<Item = Place<'_>> {
    passing.rows().filter_map(move |(part, row)| {
        Some((part.tids[row]?, column.map_or(Some(Value::NULL), |column| part.value(row, column))?))
    })
}

fn compare(order: &ScanOrder, left: &Place, right: &Place) -> Ordering {
    let ScanOrder::Column { order, descending, nulls_first, .. } = order else { return left.0.cmp(&right.0) };
    match (left.1.is_null(), right.1.is_null()) {
        (false, false) if *descending => order.compare(right.1, left.1),
        (false, false) => order.compare(left.1, right.1),
        (left, right) if *nulls_first => right.cmp(&left),
        (left, right) => left.cmp(&right),
    }
}
