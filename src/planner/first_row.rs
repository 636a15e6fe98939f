//! How long a scan takes to its first row.
//!
//! The planner takes the rows that pass a filter to be spread evenly, so under a LIMIT it expects a scan in the wanted order
//! to end early. A new tenant's rows are all at the end. With a stock estimate of one row that never came up, so a right
//! estimate could make the query slower; the sample shows where the rows are.

use super::level::Level;
use super::scan::{Scan, Selection, count};
use crate::pg::planner::{OrderedScan, ScanOrder};
use crate::pg::{Snapshot, Value};
use livesample_core::Tid;
use std::cmp::Ordering;

/// If the rows were spread evenly, the first of n would lie beyond this many nths of the scan once in 150 times.
const SURPRISING: f64 = 5.0;

pub fn delay_scans(level: &Level, scan: &Scan) {
    for path in scan.rel.ordered_scans() {
        if let Some(share) = share_before_first(level, scan, &path) {
            path.delay(share);
        }
    }
}

/// A row's place in a scan.
type Place<'a> = (Tid, Value<'a>);

fn share_before_first(level: &Level, scan: &Scan, path: &OrderedScan) -> Option<f64> {
    let served = scan.positions(path.index_clauses());
    (served.len() < scan.clauses.len()).then_some(())?;
    let (whole, visited) = (scan.estimate(level).ok()?, scan.estimate_of(level, served).ok()?);
    let probed = whole.probe.as_ref().map_or(&[][..], |probe| &probe.tids);
    let (passing, total) = ((count(&whole.passing) + probed.len()) as f64, count(&visited.passing) as f64);
    // Where most rows pass, or the sample has few of those visited, there is nothing to learn.
    (passing > SURPRISING && total > 2.0 * SURPRISING).then_some(())?;
    let before = level.attempt(|| {
        let order = path.order()?;
        let column = if let ScanOrder::Column { column, .. } = order { Some(column) } else { None };
        level.root.may_read(scan.rel, column).then_some(())?;
        let rows: Vec<_> =
            probed.iter().filter_map(|&tid| Some((tid, scan.member.fetch(tid, &Snapshot::newest())?))).collect();
        let found = rows.iter().map(|(tid, row)| (*tid, column.map_or(Value::NULL, |column| row.value(column))));
        let first =
            places(scan, &whole.passing, column).chain(found).min_by(|left, right| compare(&order, left, right))?;
        Some(places(scan, &visited.passing, column).filter(|place| compare(&order, place, &first).is_lt()).count())
    });
    let share = before.ok()?? as f64 / total;
    (share * passing > SURPRISING).then(|| share - 1.0 / passing)
}

fn places<'a>(scan: &'a Scan, rows: &'a Selection, column: Option<i16>) -> impl Iterator<Item = Place<'a>> {
    scan.columns.parts.iter().zip(rows).flat_map(move |(part, rows)| {
        rows.iter().filter_map(move |row| {
            Some((part.tids[row]?, column.map_or(Some(Value::NULL), |column| part.value(row, column))?))
        })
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
