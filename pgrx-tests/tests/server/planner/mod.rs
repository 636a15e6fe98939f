//! The planner's estimates, on tables that are never analyzed unless a test says so.

mod bounds;
mod cached_plans;
mod callers;
pub mod cures;
mod effects;
mod explain;
mod filters;
mod generic_plans;
mod groups;
mod hints;
mod joins;
mod other_indexes;
mod passes;
mod plans;
mod row_security;
pub mod runs;
mod safety;
mod shortcuts;
mod stakes;
mod statistics;
mod subqueries;
mod traces;
mod unsampled;
mod user_functions;

use crate::fixtures::stock_estimate;
use livesample_tests::{PATIENCE, Session, wait_until};
use serde_json::Value;

fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    (estimate / truth).max(truth / estimate)
}

#[track_caller]
fn true_rows(db: &mut Session, query: &str) -> f64 {
    db.value(&format!("SELECT count(*)::float8 FROM ({query}) q"))
}

/// Asserts that the estimate is within a factor of the truth.
#[track_caller]
pub fn assert_near(db: &mut Session, query: &str, factor: f64) {
    let (estimate, truth) = (db.estimate(query), true_rows(db, query));
    assert!(
        q_error(estimate, truth) <= factor,
        "{query:.300}: {estimate} rows expected of {truth}\n{}",
        explained(db, query)
    );
}

/// The same, where PostgreSQL's own is not: the check that the test can fail.
#[track_caller]
fn assert_corrected(db: &mut Session, query: &str, factor: f64) {
    assert_near(db, query, factor);
    let (stock, truth) = (stock_estimate(db, query), true_rows(db, query));
    assert!(q_error(stock, truth) > factor, "{query}: PostgreSQL's {stock} is already near {truth}");
}

/// Asserts that an estimate is not far below both the truth and PostgreSQL's.
#[track_caller]
fn assert_not_lowered_on_a_miss(db: &mut Session, query: &str) {
    let least = true_rows(db, query).min(stock_estimate(db, query));
    let estimate = db.estimate(query);
    assert!(estimate >= least / 2.0, "{query}: {estimate} rows, where {least} were known\n{}", explained(db, query));
}

#[track_caller]
fn explained(db: &mut Session, query: &str) -> String {
    db.column::<String>(&format!("SELECT e::text FROM sample_explain($q${query}$q$) e")).join("\n")
}

/// Rewrites a table until it is back at so many pages, as PostgreSQL's own estimates grow with those. A worker's snapshot
/// can keep dead rows for a moment.
#[track_caller]
fn compact(db: &mut Session, table: &str, most_pages: i64) {
    wait_until(PATIENCE, || {
        db.run(&format!("VACUUM FULL {table}"));
        let pages: i64 = db.value(&format!(
            "SELECT (sum(pg_relation_size(oid)) / 8192)::bigint FROM pg_class
             WHERE oid = '{table}'::regclass OR oid IN (SELECT relid FROM pg_partition_tree('{table}'))"
        ));
        if pages <= most_pages { Ok(()) } else { Err(format!("{table} has {pages} pages")) }
    });
}

/// Runs a statement, and tells whether its estimates were checked.
#[track_caller]
fn is_checked(db: &mut Session, statement: &str) -> bool {
    const SPENT: &str = "SELECT coalesce(sum(sample_time), 0) FROM sample_statements";
    let before: f64 = db.value(SPENT);
    db.run(statement);
    db.value::<f64>(SPENT) > before
}

/// A plan's nodes, parents first.
fn nodes(plan: &Value) -> Vec<&Value> {
    std::iter::once(plan).chain(plan["Plans"].as_array().into_iter().flatten().flat_map(nodes)).collect()
}

/// Runs a query, and counts the rows that its nodes return or remove: a measure of its work that no other load disturbs.
#[track_caller]
fn rows_handled(db: &mut Session, query: &str) -> f64 {
    let explained: Value = db.value(&format!("EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}"));
    let handled = |node: &Value| {
        let rows = ["Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"];
        rows.iter().filter_map(|key| node[key].as_f64()).sum::<f64>() * node["Actual Loops"].as_f64().expect("loops")
    };
    nodes(&explained[0]["Plan"]).into_iter().map(handled).sum()
}

/// The plan without its figures.
#[track_caller]
fn shape(db: &mut Session, query: &str) -> String {
    db.column::<String>(&format!("EXPLAIN (COSTS OFF) {query}")).join("\n")
}

#[track_caller]
fn stock_shape(db: &mut Session, query: &str) -> String {
    db.run("SET livesample.planner = off");
    let shape = shape(db, query);
    db.run("RESET livesample.planner");
    shape
}
