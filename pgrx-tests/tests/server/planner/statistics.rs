//! The column statistics that PostgreSQL's own estimators are given.

use super::*;
use crate::fixtures::*;
use livesample_tests::{HEALING_TIME, PATIENCE, wait_until};

/// Asserts that a generic plan, which knows no parameter's value, expects about so many rows.
#[track_caller]
fn assert_generic(db: &mut Session, filter: &str, rows: f64) {
    db.run(&format!("SET plan_cache_mode = force_generic_plan; PREPARE q (int) AS SELECT * FROM {filter}"));
    let estimate = db.estimate("EXECUTE q (1)");
    assert!(q_error(estimate, rows) < 1.3, "{filter}: {estimate} rows expected of {rows}");
    db.run("DEALLOCATE q");
}

#[test]
fn generic_plans_have_current_statistics_for_every_kind_of_table() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE never (id int, v int); CREATE TEMP TABLE temporary (LIKE never); CREATE TABLE stale (LIKE never);
         INSERT INTO stale SELECT g, g FROM generate_series(1, 1000) g; ANALYZE stale; DELETE FROM stale;
         CREATE TABLE parent (LIKE never) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF parent FOR VALUES FROM (0) TO (3000); CREATE TABLE high PARTITION OF parent DEFAULT",
    );
    for table in ["never", "temporary", "stale", "parent"] {
        db.run(&format!("SELECT sample_enable('{table}')"));
        db.run(&insert(table, 1, 20_000));
        assert_generic(&mut db, &format!("{table} WHERE v = $1"), 2000.0);
        db.run(&format!("ALTER TABLE {table} ADD added int; UPDATE {table} SET added = id / 2 % 2 WHERE id % 2 = 0"));
        assert_generic(&mut db, &format!("{table} WHERE added = $1"), 5000.0);
        // The other side is no table, so this goes by the distinct values of the parent.
        let join = format!("SELECT 1 FROM {table} JOIN (VALUES (1), (2)) k (k) ON v = k");
        assert_corrected(&mut db, &join, 1.3);
    }
}

#[test]
fn another_plan_is_costed_with_current_histograms_and_widths() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE parts AS SELECT generate_series(1, 100000) AS id; ALTER TABLE parts ADD PRIMARY KEY (id); ANALYZE parts;
         CREATE TEMP TABLE picked AS SELECT g AS id, repeat('x', 100) AS note FROM generate_series(100, 199) g;
         SELECT sample_enable('picked')",
    );
    // Only the histogram tells that a merge join ends long before `parts` does.
    let query = "SELECT note FROM picked JOIN parts USING (id)";
    assert!(rows_handled(&mut db, query) < 1000.0, "{}", shape(&mut db, query));
    assert!(stock_shape(&mut db, query).contains("Seq Scan on parts"));
    let width = db.plan(query)["Plan Width"].as_f64().expect("a width");
    assert!((95.0..110.0).contains(&width), "{width}");
}

#[test]
fn an_index_in_the_order_of_the_heap_stays_cheap() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 50_000, 4096);
    let query = "SELECT * FROM t WHERE id BETWEEN 1 AND 20000 ORDER BY id";
    assert!(shape(&mut db, query).starts_with("Index Scan"));
    assert!(!stock_shape(&mut db, query).starts_with("Index Scan"));
}

/// Flips the sign of `v` in an eighth of `t`, in transactions of 100 rows.
fn flip_in_small_steps(writer: &mut Session) {
    for first in (0..2000).step_by(100) {
        writer.run(&format!("UPDATE t SET v = -v - 1 WHERE id > {first} AND id <= {first} + 100"));
    }
}

#[test]
fn statistics_lag_under_a_steady_load_until_it_ends_or_a_bulk_write_comes() {
    // With no recompression, the worker has no drift to invalidate plans for.
    let (cluster, mut db) = seeded_server(&["livesample.recompress_threshold = 1"]);
    create_sampled(&mut db, "t", 16_000, 4096);
    db.run("SET plan_cache_mode = force_generic_plan");
    let mut writer = cluster.connect();
    // A generic plan expects as many rows as the average value has.
    let estimate = |db: &mut Session| {
        db.run("DEALLOCATE ALL; PREPARE q (int) AS SELECT * FROM t WHERE v = $1");
        db.estimate("EXECUTE q (1)")
    };
    let mut make_lag = |db: &mut Session| {
        wait_until(PATIENCE, || {
            let before = estimate(db);
            flip_in_small_steps(&mut writer);
            (estimate(db) == before).then_some(()).ok_or("they have followed".into())
        })
    };
    let is_near =
        |db: &mut Session| q_error(estimate(db), db.value("SELECT count(*)::float8 / count(DISTINCT v) FROM t")) < 1.2;

    make_lag(&mut db);
    wait_until(HEALING_TIME, || is_near(&mut db).then_some(()).ok_or("they still lag".into()));

    make_lag(&mut db);
    cluster.connect().run("UPDATE t SET v = id % 50");
    assert!(is_near(&mut db), "a bulk write counts at once");
}
