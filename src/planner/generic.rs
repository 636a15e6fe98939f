//! Whether one plan can serve all values of a prepared statement's parameters.

use super::describe::{Description, Fetched, Place};
use super::estimate::{QueryLevel, key_profile};
use super::examine::Part;
use crate::pg::planner::statistics::Analyzed;
use crate::pg::planner::{Clause, IndexScan, Node, Rel};
use crate::pg::relation::Attno;
use livesample_core::tuning::planner::{BITMAP_ENTRY, INDEXED_ROW, MIN_FREQUENT_HITS, MIN_MISPLANNED_ROWS, VALUE_SKEW};

/// True if the sample shows a value for which this generic plan would be far worse than that value's own.
pub fn depends_on_value<'p>(parts: &[Part<'p>], described: &Description<'p>) -> bool {
    let is_misplanned_in = |Part { level, steps, .. }: &Part<'p>| {
        level.root.is_generic()
            && steps.iter().flat_map(|&at| &described.places[at]).any(|place| is_misplanned(level, place))
    };
    parts.iter().any(is_misplanned_in)
}

fn is_misplanned<'p>(level: &QueryLevel<'p>, &Place { root, path, fetched, .. }: &Place<'p>) -> bool {
    let rel = path.rel();
    // All that a look-up can do about a frequent value is to stop early, or to join its rows in another way.
    let has_choice = root.first_rows(path.rows()).is_some() || root.has_join();
    let is_rare_value_missed = |clause: Clause<'p>| {
        frequencies(level, rel, clause)
            .is_some_and(|it| rel.has_index_on(it.column) && it.most >= VALUE_SKEW * it.least)
    };
    // `share` of a value's rows count if the scan stops early.
    let is_frequent_value_hit = |scan: IndexScan<'p>, share: f64| {
        let share = if fetched == Fetched::All { 1.0 } else { share };
        let mut values = scan.clauses().map(|it| frequencies(level, rel, it.clause()).map(|it| it.most));
        let most = values.next().flatten().into_iter().chain(values.flatten()).reduce(f64::min);
        let too_many = MIN_MISPLANNED_ROWS.max(VALUE_SKEW * scan.expected_entries().max(1.0));
        has_choice && !scan.is_unique_on(scan.equal_prefix().0) && most.is_some_and(|most| most * share >= too_many)
    };
    match path.node(root) {
        _ if path.is_parameterized() || rel.tuples() < MIN_MISPLANNED_ROWS => false,
        Node::SeqScan => rel.filter().any(is_rare_value_missed),
        Node::IndexScan(scan) if scan.expected_entries() >= MIN_MISPLANNED_ROWS => {
            scan.residual().any(is_rare_value_missed)
        }
        Node::IndexScan(scan) => is_frequent_value_hit(scan, 0.0),
        // A bitmap has to be filled to its end.
        Node::BitmapScan(scans) => {
            scans.into_iter().any(|scan| is_frequent_value_hit(scan, BITMAP_ENTRY / INDEXED_ROW))
        }
        _ => false,
    }
}

/// The rows that a column's most and least frequent values have.
struct Frequencies {
    column: Attno,
    most: f64,
    least: f64,
}

/// For a clause that equates a column with a parameter of the statement.
fn frequencies<'p>(level: &QueryLevel<'p>, rel: Rel<'p>, clause: Clause<'p>) -> Option<Frequencies> {
    let ([var], true) = (&clause.expr().vars()[..], clause.is_equality()) else { return None };
    let column = var.column;
    if !clause.expr().has_statement_parameter() {
        return None;
    }
    level.with_scan(rel.number(), |scan| {
        let sample = scan.sample(level).ok().filter(|_| !scan.has_policy)?;
        let profile = key_profile(&sample, &[column]);
        let weight = rel.tuples() / sample.sampled.max(1) as f64;
        // ANALYZE reads more rows, and so may have met a value that is too rare for the sample.
        let analyzed = Analyzed::of(level.root.table(rel)?, column, false).map_or(0.0, |it| it.distinct());
        let is_one_missed = analyzed > profile.distinct as f64 && profile.coverage() == 1.0;
        let least = if is_one_missed { 1.0 } else { profile.least_frequent as f64 };
        (profile.most_frequent >= MIN_FREQUENT_HITS).then_some(Frequencies {
            column,
            most: profile.most_frequent as f64 * weight,
            least: least * weight,
        })
    })?
}
