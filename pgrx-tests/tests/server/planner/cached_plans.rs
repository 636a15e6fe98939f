//! Cached plans are made again when their tables have really changed, and otherwise left alone.

use super::*;
use crate::fixtures::*;
use livesample_tests::{HEALING_TIME, wait_until};

#[test]
fn a_cached_plan_follows_a_large_change_and_not_a_small_one() {
    let (cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 10_000, 4096);
    let mut reader = cluster.connect();
    reader.run("PREPARE everything AS SELECT * FROM t; PREPARE tenant AS SELECT * FROM t WHERE v = 77");
    assert_eq!(reader.estimate("EXECUTE everything"), 10_000.0);
    db.run(&insert("t", 10_001, 10_010));
    wait_for_worker(&mut db);
    assert_eq!(reader.estimate("EXECUTE everything"), 10_000.0);
    assert!(reader.estimate("EXECUTE tenant") < 10.0);
    db.run("UPDATE t SET v = 77 WHERE id <= 3000");
    wait_until(HEALING_TIME, || match reader.estimate("EXECUTE tenant") {
        rows if q_error(rows, 3000.0) < 1.3 => Ok(()),
        rows => Err(format!("the plan still expects {rows} rows")),
    });
}

#[test]
fn a_cached_plan_follows_its_own_session_s_load() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run("CREATE TABLE kept (id int, v int); CREATE TEMP TABLE temporary (LIKE kept)");
    for table in ["kept", "temporary"] {
        db.run(&format!("SELECT sample_enable('{table}')"));
        db.run(&format!("BEGIN; PREPARE {table} AS SELECT * FROM {table}"));
        assert_eq!(db.estimate(&format!("EXECUTE {table}")), 1.0);
        db.run(&insert(table, 1, 5000));
        assert_eq!(db.estimate(&format!("EXECUTE {table}")), 5000.0);
        db.run(&insert(table, 5001, 5100));
        assert_eq!(db.estimate(&format!("EXECUTE {table}")), 5000.0);
        db.run("COMMIT");
    }
}

#[test]
fn drift_leaves_the_plans_alone_that_rest_on_no_sample() {
    let (cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 10_000, 4096);
    let mut reader = cluster.connect();
    // The function is called each time that the statement is planned.
    reader.run(
        "CREATE FUNCTION planned() RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN random(); END';
         PREPARE by_key AS SELECT planned() FROM t WHERE id = 7; PREPARE tenant AS SELECT * FROM t WHERE v = 77",
    );
    let planned: f64 = reader.value("EXECUTE by_key");
    assert!(reader.estimate("EXECUTE tenant") < 10.0);
    db.run("UPDATE t SET v = 77 WHERE id <= 3000");
    wait_until(HEALING_TIME, || (reader.estimate("EXECUTE tenant") > 300.0).then_some(()).ok_or("it is kept".into()));
    assert_eq!(reader.value::<f64>("EXECUTE by_key"), planned);
}
