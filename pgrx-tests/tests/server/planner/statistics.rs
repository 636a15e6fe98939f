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
fn histograms_common_values_and_widths_are_current() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE t AS SELECT g AS n, 'old' AS s FROM generate_series(1, 1000) g; ANALYZE t; SELECT sample_enable('t');
         INSERT INTO t SELECT g, repeat(CASE WHEN g % 4 = 0 THEN 'x' ELSE 'y' END, 100) FROM generate_series(1001, 20000) g;
         CREATE FUNCTION given(anyelement) RETURNS anyelement STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    // No clause with a user's function is evaluated on the sample, so these go through the statistics.
    for filter in ["n > given(15000)", "s = given(repeat('x', 100))"] {
        let query = format!("SELECT * FROM t WHERE {filter}");
        assert_corrected(&mut db, &query, 1.3);
        assert!(explained(&mut db, &query).contains("PostgreSQL"));
    }
    let width = db.plan("SELECT s FROM t")["Plan Width"].as_f64().expect("a width");
    assert!((85.0..105.0).contains(&width), "{width}");
}

#[test]
fn an_index_in_the_order_of_the_heap_stays_cheap() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 50_000, 4096);
    let query = "SELECT * FROM t WHERE id < 10000";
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
    db.run("CREATE FUNCTION zero() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 0; END'");
    let (mut writer, query) = (cluster.connect(), "SELECT * FROM t WHERE v < zero()");
    let mut make_lag = |db: &mut Session| {
        wait_until(PATIENCE, || {
            let before = db.estimate(query);
            flip_in_small_steps(&mut writer);
            (db.estimate(query) == before).then_some(()).ok_or("they have followed".into())
        })
    };
    let is_near = |db: &mut Session| (db.estimate(query) - true_rows(db, query)).abs() < 700.0;

    make_lag(&mut db);
    wait_until(HEALING_TIME, || is_near(&mut db).then_some(()).ok_or("they still lag".into()));

    make_lag(&mut db);
    cluster.connect().run("UPDATE t SET v = -1 WHERE id > 8000");
    assert!(is_near(&mut db), "a bulk write counts at once");
}
