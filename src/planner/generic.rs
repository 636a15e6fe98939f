//! Whether one plan can serve all values of a prepared statement's parameters.

use super::level::QueryLevel;
use super::memo::key_profile;
use super::stakes::Stakes;
use crate::pg::planner::statistics::Analyzed;
use crate::pg::planner::{Clause, IndexScan, Node, Path, Rel};
use crate::pg::relation::Attno;
use livesample_core::tuning::planner::{BITMAP_ENTRY, INDEXED_ROW, MIN_FREQUENT_HITS, MIN_MISPLANNED_ROWS, VALUE_SKEW};

/// True if the sample shows a value for which this generic plan would be far worse than that value's own.
pub fn depends_on_value<'p>(level: &QueryLevel<'p>, stakes: &Stakes<'_, 'p>) -> bool {
    let root = level.root;
    if !root.is_generic() {
        return false;
    }
    // All that a look-up can do about a frequent value is to stop early, or to join its rows in another way.
    let has_choice = root.first_rows(stakes.path.rows()).is_some() || root.has_join();
    let stops_early = stakes.first_rows.map(|_| driving_scan(stakes.path));
    stakes.path.steps().into_iter().any(|step| {
        let rel = step.rel();
        let is_rare_value_missed = |clause: Clause<'p>| {
            frequencies(level, rel, clause)
                .is_some_and(|it| rel.has_index_on(it.column) && it.most >= VALUE_SKEW * it.least)
        };
        // The share of a value's rows that count. Of a scan that stops early, only a bitmap has to be filled to its end.
        let share = match step.node() {
            _ if stops_early != Some(step) => 1.0,
            Node::BitmapScan(_) => BITMAP_ENTRY / INDEXED_ROW,
            _ => 0.0,
        };
        let is_frequent_value_hit = |scan: IndexScan<'p>| {
            let expected = scan.expected_entries().max(1.0);
            let mut values = scan.clauses().map(|it| frequencies(level, rel, it.clause()).map(|it| it.most));
            let most = values.next().flatten().into_iter().chain(values.flatten()).reduce(f64::min);
            !scan.is_unique_on(scan.equal_prefix().0)
                && most.is_some_and(|most| most * share >= MIN_MISPLANNED_ROWS.max(VALUE_SKEW * expected))
        };
        match step.node() {
            _ if step.is_parameterized() || rel.tuples() < MIN_MISPLANNED_ROWS => false,
            Node::SeqScan => rel.filter().any(is_rare_value_missed),
            Node::IndexScan(scan) if scan.expected_entries() >= MIN_MISPLANNED_ROWS => {
                scan.residual().any(is_rare_value_missed)
            }

            Node::IndexScan(scan) => has_choice && scan.rel().filter().next().is_some() && is_frequent_value_hit(scan),
            Node::BitmapScan(scans) => has_choice && scans.into_iter().any(is_frequent_value_hit),
            _ => false,
        }
    })
}

/// The step that is read only as far as the path's own rows are.
fn driving_scan<'p>(path: Path<'p>) -> Path<'p> {
    let input = |path: &Path<'p>| match path.node() {
        Node::Join(join) => Some(join.outer),
        Node::Streaming(input) => Some(input),
        _ => None,
    };
    std::iter::successors(Some(path), input).last().unwrap_or(path)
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
    level.with_scan(rel, |scan| {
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
