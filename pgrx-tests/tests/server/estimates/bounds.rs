//! Sources of error beside the scatter of the draws. Each is in the interval, or leads to the exact answer or a warning.

use livesample_tests::{Cluster, Session};

use super::dashboards::{create_found, create_truth, store};
use crate::fixtures::*;

fn dear_scans() -> (Cluster, Session) {
    let (cluster, mut db) = server(&["seq_page_cost = 100", "max_parallel_workers_per_gather = 0", "jit = off"]);
    db.run("SELECT setseed(0.5)");
    (cluster, db)
}

/// The share of so many runs' intervals that hold the truth. All have converged.
#[track_caller]
fn held(db: &mut Session, query: &str, runs: u32) -> f64 {
    create_truth(db, query);
    create_found(db, query, "0.1, 0.95", runs);
    assert!(db.value::<bool>("SELECT bool_and(converged) FROM found"), "{query}");
    db.value(
        "SELECT avg((truth BETWEEN low - 1e-9 * abs(low) AND high + 1e-9 * abs(high) IS TRUE)::int)::float8 FROM found",
    )
}

#[track_caller]
fn warnings(db: &mut Session, sql: &str) -> Vec<String> {
    db.take_notices();
    db.run(sql);
    db.take_notices().iter().map(|notice| notice.message().into()).collect()
}

/// The larger table has one row that a third of the other's refer to.
#[test]
fn a_row_with_very_many_matches_is_not_left_to_chance() {
    let (_cluster, mut db) = dear_scans();
    db.run(
        "CREATE TABLE users AS SELECT g AS id FROM generate_series(1, 300000) g;
         CREATE TABLE posts AS SELECT g % 9 AS score, CASE WHEN g % 3 = 0 THEN 7 ELSE 2 * g END AS author
             FROM generate_series(1, 150000) g;
         CREATE INDEX ON posts (author); CREATE VIEW signed AS SELECT score, author AS id FROM posts; ANALYZE",
    );
    for kind in ["INNER", "LEFT"] {
        assert_eq!(held(&mut db, &format!("SELECT sum(score) FROM users {kind} JOIN signed USING (id)"), 3), 1.0);
    }

    // With a key the posts are sampled, which takes no statistics.
    db.run("ALTER TABLE users ADD PRIMARY KEY (id); DELETE FROM pg_statistic WHERE starelid = 'posts'::regclass");
    assert!(held(&mut db, "SELECT sum(score) FROM users JOIN posts ON author = id", 40) >= 0.85);
    assert!(db.value::<bool>("SELECT bool_and(low < high) FROM found"));
}

#[test]
fn pages_and_leaves_that_were_missed_may_be_far_fuller_than_the_rest() {
    let (_cluster, mut db) = dear_scans();
    db.run(
        "CREATE TABLE thinned AS SELECT g AS id, g % 50 AS v FROM generate_series(1, 400000) g; CREATE INDEX ON thinned (id);
         DELETE FROM thinned WHERE id <= 399000 AND id % 100 <> 0; CREATE VIEW paged AS TABLE thinned;
         CREATE TABLE narrowed AS SELECT g AS id, CASE WHEN g <= 8000 THEN repeat('x', 1900) END FROM generate_series(1, 9000) g",
    );
    db.run("VACUUM ANALYZE");
    for query in [
        "SELECT count(*), sum(v), avg(id) FROM paged",
        "SELECT count(*) FROM thinned WHERE id > 50",
        "SELECT count(*) FROM narrowed",
    ] {
        assert!(held(&mut db, query, 40) >= 0.85, "{query}");
    }
}

#[test]
fn a_few_rows_that_are_drawn_many_times_are_still_few() {
    let (_cluster, mut db) = dear_scans();
    db.run(
        "CREATE TABLE m AS SELECT 'x' || g AS code, 50::float8 AS v FROM generate_series(1, 100000) g;
         INSERT INTO m VALUES ('A', 10), ('A', 20), ('A', 30), ('A', 1000); ANALYZE m; CREATE INDEX ON m (lower(code));
         SET cpu_tuple_cost = 10",
    );
    for aggregate in ["stddev(v)", "variance(v) / 2", "percentile_cont(0.9) WITHIN GROUP (ORDER BY v)"] {
        assert_eq!(
            held(&mut db, &format!("SELECT {aggregate} AS v FROM m WHERE lower(code) = 'a'"), 1),
            1.0,
            "{aggregate}"
        );
    }
}

#[test]
fn what_a_missed_group_would_change_is_not_left_to_the_sample() {
    let (_cluster, mut db) = store();
    db.run(
        "UPDATE orders SET placed = '2026-01-01' WHERE id = 777;
         CREATE VIEW months AS SELECT date_trunc('quarter', placed) AS m, sum(total) AS s, avg(total) AS a FROM orders GROUP BY 1",
    );
    for query in [
        "SELECT avg(s) FROM months",
        "SELECT sum(a) FROM months",
        "SELECT m, s, count(*) OVER () AS n FROM months",
        "SELECT m, lead(s, 1, 0) OVER (ORDER BY m) FROM months",
        "SELECT m, sum(s) OVER (ORDER BY m DESC ROWS 1 PRECEDING) FROM months",
        "SELECT m, rank() OVER (ORDER BY s) FROM months",
        "SELECT date_trunc('quarter', placed) AS m, rank() OVER (ORDER BY sum(-total) DESC) FROM orders GROUP BY 1",
        "SELECT s FROM (SELECT * FROM months ORDER BY m DESC LIMIT 1) latest",
        "SELECT m, s FROM months WHERE s < 10000",
        "SELECT m > '2025-12-01' AS is_new, sum(s) / sum(sum(s)) OVER () AS share FROM months GROUP BY 1",
    ] {
        assert_eq!(held(&mut db, query, 1), 1.0, "{query}");
    }
}

#[test]
fn without_time_for_the_exact_answer_it_warns_and_does_not_converge() {
    let (_cluster, mut db) = store();
    db.run("SET seq_page_cost = 1e7");
    for (query, warning) in [
        ("SELECT avg(n) FROM by_status", "a group that the sample has missed"),
        ("SELECT extract(hour FROM avg(delivery)) FROM orders", "only the length of an interval"),
        ("SELECT customer, count(*) FROM orders GROUP BY 1 HAVING count(*) < 0", "may lack rows"),
    ] {
        let estimate = format!("CREATE TABLE found AS SELECT * FROM sample_estimate('{query}', 0.3, 0.95, '2 s')");
        let warnings = warnings(&mut db, &estimate);
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{query}: {warnings:?}");
        assert!(db.value::<bool>("SELECT count(*) = 0 FROM found WHERE converged"), "{query}");
        db.run("DROP TABLE found");
    }
    assert_eq!(warnings(&mut db, "SELECT sample_estimate('TABLE by_status', 0.3, 0.95, '1 h')"), [""; 0]);
}

#[test]
fn a_subquery_that_no_column_can_be_traced_to_is_run_in_full() {
    let (_cluster, mut db) = store();
    let paid = "(SELECT count(*) FROM orders WHERE status = 'paid')";
    for from in [format!("(VALUES ({paid}), (1)) v (n)"), format!("unnest(ARRAY[{paid}]) n")] {
        assert_eq!(held(&mut db, &format!("SELECT n, n + (SELECT avg(items) FROM orders) AS v FROM {from}"), 1), 1.0);
    }
}

#[test]
fn intervals_keep_their_fields_and_numbers_their_size() {
    let (_cluster, mut db) = store();
    db.run("CREATE VIEW v AS SELECT age('2065-01-01', placed), delivery, total::float8 FROM orders");
    for value in [
        "extract(year FROM avg(age))",
        "extract(epoch FROM avg(age))",
        "extract(hour FROM avg(delivery))",
        "extract(epoch FROM sum(age * 10))",
        "sum(total * 1e100)",
        "avg(total * 1e-200)",
        "variance(1e17 + total)",
    ] {
        assert_eq!(held(&mut db, &format!("SELECT {value} AS v FROM v"), 1), 1.0, "{value}");
    }
    let total = "sample_query('SELECT sum(age * 10) AS t FROM v', 0.1, 0.95, '1 h') AS r (t text, t_low text)";
    assert!(db.value::<bool>(&format!("SELECT t = t_low AND t = (SELECT sum(age * 10)::text FROM v) FROM {total}")));
    let huge =
        "SELECT estimate FROM sample_estimate('SELECT sum(total * 1e400) FROM orders WHERE id < 9', 0.1, 0.95, '1 h')";
    assert_eq!(db.value::<f64>(huge), f64::INFINITY);
}
