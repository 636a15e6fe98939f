//! The aggregate `sample_weighted`.

use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_tests::{Session, SqlState};

use crate::fixtures::*;

/// 6,000 groups of the items 1 to 4, each of which weighs its number. Each partition has two items of every group.
const GROUPS: &str = "
    CREATE TABLE t (run int, item int) PARTITION BY LIST (item);
    CREATE TABLE odd PARTITION OF t FOR VALUES IN (1, 3);
    CREATE TABLE even PARTITION OF t FOR VALUES IN (2, 4);
    INSERT INTO t SELECT run, item FROM generate_series(1, 4) item, generate_series(1, 6000) run;
    SELECT setseed(0.5)";

/// How far the ordered pairs that `pair` gives for the groups are from the exact probabilities.
fn pair_deviation(db: &mut Session, pair: &str) -> f64 {
    let pairs: Vec<Vec<String>> = db.column(&format!("SELECT {pair} FROM t GROUP BY run"));
    let mut outcomes = Vec::new();
    for first in 1..=4 {
        for second in (1..=4).filter(|&second| second != first) {
            let count = pairs.iter().filter(|pair| **pair == [first.to_string(), second.to_string()]).count();
            outcomes.push((count as u64, f64::from(first) / 10.0 * f64::from(second) / f64::from(10 - first)));
        }
    }
    assert_eq!(outcomes.iter().map(|outcome| outcome.0).sum::<u64>(), 6000);
    deviation(&outcomes)
}

#[test]
fn pairs_have_their_exact_probabilities_at_any_scale_of_weights() {
    let (_cluster, mut db) = server(&[]);
    db.run(GROUPS);
    for scale in ["1", "1e-315", "1e307"] {
        let pair = format!("sample_weighted(item::text, item * {scale}::float8, 2)");
        assert!(pair_deviation(&mut db, &pair) < SUBSET_LIMIT, "{scale}");
    }
    let biased = "(array_agg(item::text ORDER BY random() * item DESC))[1:2]";
    assert!(pair_deviation(&mut db, biased) > SUBSET_LIMIT);
}

#[test]
fn and_so_they_have_in_partitionwise_and_parallel_plans() {
    let (_cluster, mut db) = server(&[]);
    db.run(GROUPS);
    let pair = "sample_weighted(item::text, item, 2)";
    // With few groups expected, partial aggregation pays.
    db.run("ALTER TABLE t ALTER run SET (n_distinct = 2); ALTER TABLE t ALTER run SET (n_distinct_inherited = 2)");
    db.run(
        "ALTER TABLE odd ALTER run SET (n_distinct = 2); ALTER TABLE even ALTER run SET (n_distinct = 2); ANALYZE t",
    );
    let parallel = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        SET parallel_leader_participation = off";
    for (settings, node) in [("SET enable_partitionwise_aggregate = on", "Append"), (parallel, "Gather")] {
        db.run(settings);
        let plan = db.plan(&format!("SELECT {pair} FROM t GROUP BY run")).to_string();
        assert!(plan.contains("Finalize") && plan.contains(node), "{plan}");
        assert!(pair_deviation(&mut db, pair) < SUBSET_LIMIT, "{node}");
    }
}

#[test]
fn jumps_over_a_long_input_keep_the_odds() {
    let (_cluster, mut db) = server(&[]);
    db.run("SELECT setseed(0.5)");
    let counts: Vec<i64> = db.column(
        "SELECT count(*) FROM (SELECT (sample_weighted(g / 100, g / 100 + 1, 1))[1] AS class
         FROM generate_series(1, 1500) run, generate_series(0, 399) g GROUP BY run) s GROUP BY class ORDER BY class",
    );
    let outcomes: Vec<_> = counts.iter().zip([0.1, 0.2, 0.3, 0.4]).map(|(&count, odds)| (count as u64, odds)).collect();
    assert!(deviation(&outcomes) < SUBSET_LIMIT, "{counts:?}");
}

#[test]
fn edge_cases_of_values_weights_and_sizes() {
    let (_cluster, mut db) = server(&[NO_PRELOAD]);
    let mut drawn = |rows: &str, k: i32| -> Option<String> {
        db.value(&format!("SELECT sample_weighted(v, w::float8, {k})::text FROM (VALUES {rows}) r (v, w)"))
    };
    assert_eq!(drawn("('a', 0), ('b', NULL), ('c', 2)", 3).as_deref(), Some("{c}"));
    assert_eq!(drawn("(NULL::text, 1)", 1).as_deref(), Some("{NULL}"));
    assert_eq!(drawn("(ROW(1, 'x'), 1)", i32::MAX).as_deref(), Some(r#"{"(1,x)"}"#));
    assert_eq!(drawn("(1, 1)", 0).as_deref(), Some("{}"));
    assert_eq!(drawn("(1, 0)", 1), None);

    for arguments in ["-1, 1", "'NaN', 1", "'Infinity', 1", "1, -1", "1, g"] {
        let query = format!("SELECT sample_weighted(g, {arguments}) FROM generate_series(1, 2) g");
        db.refuses(&query, SqlState::INVALID_PARAMETER_VALUE);
    }
    db.refuses("SELECT sample_weighted(1, 1, NULL)", SqlState::NULL_VALUE_NOT_ALLOWED);
}

#[test]
fn long_values_windows_and_seeds() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t AS SELECT g, repeat(md5(g::text), 9000) AS long FROM generate_series(1, 50) g");
    let whole = "SELECT count(*) FROM t WHERE long IN (SELECT unnest(sample_weighted(long, g, 7)) FROM t)";
    assert_eq!(db.value::<i64>(whole), 7);
    let sizes = "SELECT cardinality(sample_weighted(long, g, 3) OVER (ORDER BY g)) FROM t LIMIT 5";
    assert_eq!(db.column::<i32>(sizes), [1, 2, 3, 3, 3]);
    let mut drawn = |seed: f64| -> Vec<i32> {
        db.run(&format!("SELECT setseed({seed})"));
        db.value("SELECT sample_weighted(g, g, 9) FROM t")
    };
    assert_eq!(drawn(0.1), drawn(0.1));
    assert_ne!(drawn(0.1), drawn(0.2));
}
