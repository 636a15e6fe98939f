//! `sample_estimate` and `sample_query`.

mod bounds;
mod coverage;
mod dashboards;
mod rows;

use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;

/// Totals are log-normal, and one customer has a quarter of the orders. `notes` has no index. The planner is told that
/// rows are dear, so that tables this small are still worth estimating. ANALYZE reads every row, so only the seed is random.
fn shop() -> (Cluster, Session) {
    let (cluster, mut db) =
        server(&["cpu_tuple_cost = 10", "default_statistics_target = 200", "max_parallel_workers_per_gather = 0"]);
    db.run(
        "SELECT setseed(0.5);
         CREATE TABLE customers AS SELECT g AS id, g % 5 AS region FROM generate_series(1, 10000) g;
         CREATE TABLE orders AS SELECT g AS id, CASE WHEN g % 4 = 0 THEN 7 ELSE 1 + g * 7 % 10000 END AS customer,
             nullif(g % 3, 0)::text AS status, g / 1000 AS day,
             exp(sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()) + g / 60000.0)::numeric(12, 2) AS total
             FROM generate_series(1, 60000) g;
         CREATE TABLE notes AS SELECT g AS id, g % 7 AS stars FROM generate_series(1, 50000) g ORDER BY random();
         ALTER TABLE customers ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer); CREATE INDEX ON orders (day); ANALYZE",
    );
    (cluster, db)
}

/// The query's rows, in the form of `sample_estimate`'s. Its columns named `key` and `other` are its groups.
fn truth(query: &str) -> String {
    format!(
        "(SELECT (SELECT coalesce(jsonb_object_agg(k, v), '{{}}') FROM jsonb_each(to_jsonb(q)) e (k, v) WHERE k IN ('key', 'other')) AS grp,
                 aggregate, value::float8 AS truth
          FROM ({query}) q, jsonb_each_text(to_jsonb(q)) e (aggregate, value) WHERE aggregate NOT IN ('key', 'other'))"
    )
}

/// The share of the intervals that hold the true value, when it is `query` that is estimated and `exact` that is meant.
#[track_caller]
fn coverage(db: &mut Session, query: &str, exact: &str, max_error: f64, runs: u32) -> f64 {
    db.run(&format!(
        "DROP TABLE IF EXISTS found; CREATE TEMP TABLE found AS SELECT e.*, truth FROM generate_series(1, {runs}) run
         CROSS JOIN sample_estimate($${query}$$, {max_error} + 0 * run, time_limit => '1 h') e FULL JOIN {} t USING (grp, aggregate)",
        truth(exact)
    ));
    let flawed: Option<String> = db.value(&format!(
        "SELECT min(f::text) FROM found f WHERE (converged AND high - low <= 2 * {max_error} * abs(estimate) AND truth > 0) IS NOT TRUE"
    ));
    assert_eq!(flawed, None, "{query}");
    assert!(db.value::<bool>("SELECT avg((low < high)::int) > 0.9 FROM found"), "{query} was answered exactly");
    db.value("SELECT avg((truth BETWEEN low AND high)::int)::float8 FROM found")
}

/// Fails where so few intervals are right that 95% ones would do so less than once in a million tries.
#[track_caller]
fn assert_covers(db: &mut Session, query: &str, max_error: f64, runs: u32) {
    let found = coverage(db, query, query, max_error, runs);
    assert!(found >= 0.95 - 6.0 * (0.95 * 0.05 / f64::from(runs)).sqrt(), "{query}: {found}");
}

#[test]
fn intervals_hold_the_truth_on_skewed_data_unless_the_sampler_is_biased() {
    let (_cluster, mut db) = shop();
    for aggregate in ["sum(total)", "avg(total)", "percentile_cont(0.9) WITHIN GROUP (ORDER BY total)"] {
        let query = format!("SELECT {aggregate} FROM orders WHERE status = '1'");
        let found = coverage(&mut db, &query, &query, 0.15, 1000);
        assert!(found >= 0.93, "{aggregate}: {found}");
        // As a sampler would be that never reached the last pages.
        assert!(coverage(&mut db, &format!("{query} AND ctid < '(300,0)'"), &query, 0.15, 100) < 0.93, "{aggregate}");
    }
}

#[test]
fn and_over_joins_with_a_heavy_key_or_no_index() {
    let (_cluster, mut db) = shop();
    for (query, runs) in [
        ("SELECT count(*) FROM customers c JOIN orders o ON o.customer = c.id WHERE region = 2", 300),
        ("SELECT sum(stars) FROM orders JOIN notes USING (id) WHERE status = '2'", 150),
        ("SELECT count(*) FROM orders a, orders b WHERE a.id = b.id + 1 AND a.total < b.total", 100),
    ] {
        assert_covers(&mut db, query, 0.15, runs);
    }
}

#[test]
fn groups_filters_indexes_and_partitions() {
    let (_cluster, mut db) = shop();
    db.run(
        "CREATE TABLE p (LIKE customers INCLUDING ALL) PARTITION BY RANGE (id); CREATE TABLE low (region int, id int NOT NULL);
         ALTER TABLE p ATTACH PARTITION low FOR VALUES FROM (0) TO (3000); CREATE TABLE high PARTITION OF p DEFAULT;
         INSERT INTO p TABLE customers; ANALYZE p",
    );
    for query in [
        "SELECT status AS key, count(*), count(nullif(day, 3)) AS c, avg(day) FILTER (WHERE total > 1) FROM orders GROUP BY 1",
        "SELECT (day % 2)::numeric(3, 1) AS key, status IS NULL AS other, sum(total) FROM orders GROUP BY 1, 2 ORDER BY max(id)",
        "SELECT count(*), percentile_cont(0.3) WITHIN GROUP (ORDER BY total DESC) FROM orders WHERE day IN (3, 3, 9, 40)",
        "SELECT sum(total) FROM orders WHERE day >= 20 AND day < 26",
        "SELECT region % 2 AS key, count(*) FROM orders JOIN p ON p.id = customer GROUP BY 1",
        "SELECT count(*) FROM p a JOIN p b ON a.region < b.region AND a.id < 5000",
    ] {
        assert_covers(&mut db, query, 0.1, 100);
    }
}

#[test]
fn the_live_sample_answers_if_it_is_precise_enough_and_is_what_the_snapshot_sees() {
    let (cluster, mut db) = shop();
    db.run("SELECT sample_enable('orders', 3000)");
    let ask =
        |max_error: f64| format!("sample_estimate('SELECT avg(day) FROM orders', {max_error}, time_limit => '1 h')");
    let same = |max_error| {
        format!(
            "SELECT abs(estimate - (SELECT avg(day) FROM sample_rows(NULL::orders))) < 1e-9 AND samples = 3000 FROM {}",
            ask(max_error)
        )
    };
    assert!(db.value::<bool>(&same(0.05)));
    assert!(!db.value::<bool>(&same(0.015)));
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    cluster.connect().run("DELETE FROM orders WHERE day >= 30");
    assert!(db.value::<bool>(&format!("SELECT abs(estimate - 29.5) < 4 FROM {}", ask(0.05))));
}

#[test]
fn a_cheap_or_demanding_query_is_answered_exactly() {
    let (_cluster, mut db) = shop();
    let mut exact = |query: &str, max_error: f64| -> Vec<String> {
        db.column(&format!(
            "SELECT concat_ws(' ', grp, aggregate, estimate, samples) FROM sample_estimate($${query}$$, {max_error}, time_limit => '1 h')
             WHERE converged AND (low, high) IS NOT DISTINCT FROM (estimate, estimate)"
        ))
    };
    let named = [
        r#"{"region": 1} sum 1 1"#,
        r#"{"region": 1} sum_2 1 1"#,
        r#"{"region": 2} sum 2 1"#,
        r#"{"region": 2} sum_2 2 1"#,
    ];
    assert_eq!(exact("SELECT sum(id), sum(region) FROM customers WHERE id < 3 GROUP BY region", 0.5), named);
    assert_eq!(exact("SELECT count(*), avg(day) FROM orders WHERE total < 0", 0.5), ["{} count 0 0", "{} avg 0"]);
    assert_eq!(exact("SELECT sum(day) AS days FROM orders", 1e-9), ["{} days 1770060 60000"]);
}

#[test]
fn parameters_are_values_and_calls_without_them_mean_what_they_did() {
    let (_cluster, mut db) = shop();
    let query =
        "$$SELECT day / $2 AS part, count(*) FROM orders WHERE status = $1 OR $3::text IS NOT NULL GROUP BY day / $2$$";
    let call = |values: &str| format!("sample_estimate({query}, 0.2, 0.9999, '1 h', params => {values})");
    let held = format!("SELECT low < 10000 AND 10000 < high FROM {}", call("'{1, 30, NULL}'"));
    assert_eq!(db.column::<bool>(&held), [true, true]);
    let hostile = call("ARRAY['1'' OR true --', '30', NULL]");
    assert_eq!(db.value::<i64>(&format!("SELECT count(*) FROM {hostile}")), 0);
    db.refuses(&format!("SELECT {}", call("'{1}'")), SqlState::SYNTAX_ERROR);
    db.fails(&format!("SELECT {}", call("'{1, x, NULL}'")), SqlState::INVALID_TEXT_REPRESENTATION);
    db.fails(&format!("SELECT sample_estimate({query})"), SqlState::UNDEFINED_PARAMETER);
    let median = "'SELECT percentile_disc($1::float8) WITHIN GROUP (ORDER BY id) AS m FROM customers WHERE id <= $2'";
    assert_eq!(
        db.value::<i32>(&format!("SELECT m FROM sample_query({median}, params => '{{0.5, 9}}') AS t (m int)")),
        5
    );

    // Many drivers send no types.
    db.run("PREPARE untyped AS SELECT * FROM sample_estimate($1, $2)");
    let types: String = db.value("SELECT parameter_types::text FROM pg_prepared_statements WHERE name = 'untyped'");
    assert_eq!(types, r#"{text,"double precision"}"#);
    db.run("SELECT sample_estimate('SELECT count(*) FROM orders', '0.5'), sample_estimate('SELECT count(*) FROM orders'::varchar)");
}

#[test]
fn it_stops_at_the_time_limit_or_when_cancelled() {
    let (_cluster, mut db) = shop();
    let endless = "SELECT count(*) FROM orders a, orders b, orders c WHERE a.total + b.total < c.total";
    let unfinished = |query| {
        format!("SELECT NOT converged AND low < high FROM sample_estimate('{query}', 1e-9, time_limit => '50 ms')")
    };
    assert!(db.value::<bool>(&unfinished(endless)));
    // Now the planner takes the exact answer for cheap, and is wrong.
    db.run("SET cpu_tuple_cost = 0; SET cpu_operator_cost = 0; SET seq_page_cost = 0");
    assert!(db.value::<bool>(&unfinished(endless)));
    db.run("SET statement_timeout = '100 ms'");
    for settings in ["", "RESET cpu_tuple_cost"] {
        db.run(settings);
        db.fails(&format!("SELECT sample_estimate('{endless}', 1e-9, time_limit => '1 h')"), SqlState::QUERY_CANCELED);
    }
}

#[test]
fn privileges_and_policies_hold_and_nothing_is_written() {
    let (_cluster, mut db) = shop();
    db.run(
        "CREATE FUNCTION wipe() RETURNS bool LANGUAGE sql AS 'DELETE FROM notes; SELECT true';
         CREATE FUNCTION sly(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN wipe(); END'",
    );
    db.fails(
        "SELECT sample_estimate('SELECT count(*) FROM orders WHERE sly(id)')",
        SqlState::READ_ONLY_SQL_TRANSACTION,
    );
    db.run("BEGIN; SELECT sample_estimate('SELECT count(*) FROM orders', 0.5); DELETE FROM notes WHERE id = 1; COMMIT");

    db.run("CREATE ROLE reader; GRANT SELECT (day) ON orders TO reader; SET ROLE reader");
    db.run("SELECT sample_estimate('SELECT avg(day) FROM orders', 0.5)");
    for query in [
        "SELECT avg(total) FROM orders",
        "SELECT count(*) FROM orders WHERE id = 1",
        "SELECT count(*) FROM orders, notes",
    ] {
        db.fails(&format!("SELECT sample_estimate('{query}')"), SqlState::INSUFFICIENT_PRIVILEGE);
    }
    db.run("RESET ROLE; ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON orders USING (day = 5); SET ROLE reader");
    assert!(db.value::<bool>(
        "SELECT (low, high, samples) = (1000, 1000, 1000) FROM sample_estimate('SELECT count(*) FROM orders', 0.5)"
    ));
}

#[test]
fn it_names_what_it_cannot_estimate() {
    let (_cluster, mut db) = server(&[NO_PRELOAD]);
    db.run("CREATE TABLE t AS SELECT 1 AS a, 1::money AS m");
    for (query, construct) in [
        ("DELETE FROM t", "other than SELECT"),
        ("SELECT count(*) FROM t; DROP TABLE t", "one statement"),
        ("WITH d AS (DELETE FROM t RETURNING a) SELECT count(*) FROM d", "WITH"),
        ("SELECT count(*) INTO u FROM t", "INTO"),
        ("SELECT count(*) FROM t UNION SELECT 1", "UNION"),
        ("SELECT a FROM t", "without an aggregate"),
        ("SELECT count(*)", "without FROM"),
        ("SELECT max(a) FROM t", "max"),
        ("SELECT count(DISTINCT a) FROM t", "DISTINCT"),
        ("SELECT sum(m) FROM t", "numbers"),
        ("SELECT sum(a)::text FROM t", "type text"),
        ("SELECT percentile_cont(a) WITHIN GROUP (ORDER BY a) FROM t GROUP BY a", "constant fractions"),
        ("SELECT count(*) FROM t FULL JOIN t u USING (a)", "outer join"),
        ("SELECT count(*) FROM (SELECT DISTINCT a FROM t) s", "DISTINCT"),
        ("SELECT count(*) FROM (SELECT a FROM t LIMIT 1) s", "LIMIT"),
        ("SELECT count(*) FROM (TABLE t UNION ALL TABLE t) s", "UNION"),
        ("SELECT sum(r) FROM (SELECT rank() OVER () AS r FROM t) s", "window function"),
        ("SELECT count(to_json(s)) FROM (TABLE t) s", "whole row"),
        ("SELECT count(*) FROM (SELECT a FROM t GROUP BY a) s", "GROUP BY without an aggregate"),
        ("SELECT max(n) FROM (SELECT count(*) AS n FROM t GROUP BY a) s", "max over the groups"),
        ("SELECT sum(n * n) FROM (SELECT count(*) AS n FROM t GROUP BY a) s", "sum over groups"),
        ("SELECT sum(n) FROM (SELECT count(*) AS n FROM t GROUP BY a) s WHERE n > 1", "chosen by their aggregates"),
        ("SELECT sum(n) FROM (SELECT count(*) AS n FROM t GROUP BY a) s GROUP BY n", "GROUP BY on an aggregate"),
        ("SELECT (SELECT count(*) FROM t u WHERE u.a = t.a) FROM t", "correlated"),
        ("SELECT count(*), (SELECT t.a) FROM t GROUP BY a", "correlated"),
        ("SELECT g FROM (SELECT count(*) AS n FROM t) s, generate_series(1, n) g", "LATERAL"),
        ("WITH RECURSIVE r AS (TABLE t UNION ALL TABLE r) SELECT count(*) FROM r", "RECURSIVE"),
        ("SELECT count(*) FROM (SELECT FROM t FOR SHARE) s", "FOR SHARE"),
        ("SELECT count(*) FROM t TABLESAMPLE SYSTEM (1)", "TABLESAMPLE"),
        ("SELECT count(*) FROM generate_series(1, 2)", "function in FROM"),
        ("SELECT count(*) FROM t WHERE random() < 1", "volatile"),
        ("SELECT count(*) FROM t GROUP BY ROLLUP (a)", "ROLLUP"),
    ] {
        let error = db.fails(&format!("SELECT sample_estimate($${query}$$)"), SqlState::FEATURE_NOT_SUPPORTED);
        assert!(error.message().contains(construct) && error.hint().is_some(), "{query}: {error}");
    }
    for argument in ["max_error => 0", "max_error => 'NaN'", "confidence => 1", "time_limit => '-1 s'"] {
        db.refuses(
            &format!("SELECT sample_estimate('SELECT count(*) FROM t', {argument})"),
            SqlState::INVALID_PARAMETER_VALUE,
        );
    }
    db.refuses("SELECT sample_estimate(NULL)", SqlState::NULL_VALUE_NOT_ALLOWED);
    assert_eq!(db.value::<f64>("SELECT estimate FROM sample_estimate('SELECT sum(a) FROM t')"), 1.0);
    // Nor does sampling need the library to be preloaded.
    db.run("INSERT INTO t SELECT generate_series(2, 100000); SET seq_page_cost = 1000");
    assert!(db.value::<bool>("SELECT low < high FROM sample_estimate('SELECT sum(a) FROM t', 0.1, 0.95, '1 h')"));
}
