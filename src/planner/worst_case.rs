//! The most entries that a scan of an index can go through.
//!
//! Most statements pay for no more than this. There are three bounds: a unique index has one row for a key, a B-tree can be
//! asked how many entries a range has, and no key has more rows than the most frequent one.

use super::estimate::Tables;
use crate::pg::planner::{Entries, IndexScan, Root};
use livesample_core::random;
use livesample_core::tuning::planner::{KEY_SKEW_SHARE, MAX_COUNTED_KEYS};

pub struct Bound {
    pub most: f64,
    /// What the index has told, if it was asked.
    pub counted: Option<Entries>,
}

pub fn entries<'p>(tables: &Tables, root: Root<'p>, scan: IndexScan<'p>) -> Bound {
    let rel = scan.rel();
    let at_most = |most| Bound { most, counted: None };
    let (columns, keys) = scan.equal_prefix();
    if scan.is_unique_on(columns) {
        return at_most(keys);
    }
    let expected = scan.expected_entries().max(1.0);
    let Ok(table) = tables.find(root, rel) else { return at_most(expected) };
    let all = tables.count(root, rel).unwrap_or(rel.tuples());
    let has_policy = table.privileges.has_policy;
    if scan.clauses().next().is_none() && !scan.is_partial() {
        return Bound { most: all, counted: (!has_policy).then_some(Entries { count: all, is_of_all_clauses: true }) };
    } else if keys <= MAX_COUNTED_KEYS
        && (!has_policy || serves_policy(root, scan))
        && let Some(entries) = scan.count_entries(root, table.live.permit, &mut random::seeded(0))
        // Beside `tenant = 7` the descent leaves out a policy's `tenant < 5`.
        && (!has_policy || entries.is_of_all_clauses)
    {
        return Bound { most: entries.count, counted: Some(entries) };
    }
    let is_for_unknown_values = || scan.clauses().all(|it| it.clause().expr().has_parameter());
    let key = scan.key_columns(columns);
    at_most(if !key.is_empty() && !has_policy {
        expected.max(tables.max_frequency(&table.live, &key).unwrap_or(all) * KEY_SKEW_SHARE)
    } else if has_policy && serves_policy(root, scan) {
        all
    } else if !key.is_empty() && !root.has_join() || is_for_unknown_values() {
        // The sample has nothing to say of these that would change the plan.
        expected
    } else {
        all
    })
}

/// Whether an index leads only to rows that the user may see, so that counting them shows nothing hidden.
fn serves_policy<'p>(root: Root<'p>, scan: IndexScan<'p>) -> bool {
    let (columns, _) = scan.equal_prefix();
    let narrowing = || scan.clauses().filter(|it| it.position() < columns).map(|it| it.clause().expr());
    root.policy(scan.rel()).into_iter().all(|condition| narrowing().any(|it| it.is_same(condition)))
}
