//! Unlogged and temporary tables, materialized views, and the relations that cannot be sampled.

use livesample_tests::{HEALING_TIME, SqlState};

use crate::fixtures::*;

#[test]
fn an_unlogged_table_is_empty_after_a_crash_and_so_is_its_sample() {
    let (mut cluster, mut db) = server(&[]);
    db.run("CREATE UNLOGGED TABLE t (id int, v int); SELECT sample_enable('t', 100)");
    db.run(&insert("t", 1, 1000));
    assert_follows_writes(&mut db, "t");
    cluster.kill();
    cluster.resume();
    db = cluster.connect();
    db.assert_heals("t");
    assert_eq!(count(&mut db, "t"), 0);
}

#[test]
fn a_temporary_table_is_sampled_for_its_own_session() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE TEMP TABLE t (id int, v int); SELECT sample_enable('t', 1000)");
    db.run(&insert("t", 1, 5000));
    assert_follows_writes(&mut db, "t");

    let mut other = cluster.connect();
    assert!(sampled_tables(&mut other).is_empty());
    let name: String = db.value("SELECT pg_my_temp_schema()::regnamespace || '.t'");
    other.fails(&format!("SELECT sample_rows(NULL::{name})"), SqlState::FEATURE_NOT_SUPPORTED);
}

/// The worker cannot read a temporary table.
#[test]
fn a_temporary_table_is_refilled_by_its_own_session() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TEMP TABLE t (id int, v int); SELECT sample_enable('t', 100)");
    db.run(&insert("t", 1, 5000));
    db.run("DELETE FROM t WHERE v > 0");
    db.wait_until(HEALING_TIME, "SELECT count(*) >= 50 FROM sample_rows(NULL::t)");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn on_commit_delete_rows() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TEMP TABLE t (id int, v int) ON COMMIT DELETE ROWS; SELECT sample_enable('t')");
    for (rows, end) in [(300, "COMMIT"), (200, "ROLLBACK"), (100, "COMMIT"), (50, "COMMIT")] {
        db.run(&format!("BEGIN; {}", insert("t", rows, 2 * rows - 1)));
        assert_complete(&mut db, "t");
        db.run(end);
        assert_eq!(count(&mut db, "t"), 0);
    }
}

#[test]
fn on_commit_drop() {
    let (_cluster, mut db) = server(&[]);
    db.run("BEGIN; CREATE TEMP TABLE t (id int, v int) ON COMMIT DROP; SELECT sample_enable('t')");
    db.run(&insert("t", 1, 100));
    assert_complete(&mut db, "t");
    db.run("COMMIT");
    assert!(sampled_tables(&mut db).is_empty());
}

#[test]
fn a_materialized_view_is_redrawn_at_refresh() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 500, 10);
    db.run("CREATE MATERIALIZED VIEW m AS TABLE t; CREATE UNIQUE INDEX ON m (id); SELECT sample_enable('m')");
    assert_complete(&mut db, "m");
    for refresh in ["REFRESH MATERIALIZED VIEW m", "REFRESH MATERIALIZED VIEW CONCURRENTLY m"] {
        assert_follows_writes(&mut db, "t");
        db.run(&format!("BEGIN; {refresh}"));
        assert_complete(&mut db, "m");
        db.run("ROLLBACK");
        assert_complete(&mut db, "m");
        db.run(refresh);
        assert_complete(&mut db, "m");
    }
    db.run("REFRESH MATERIALIZED VIEW m WITH NO DATA");
    assert_eq!(count(&mut db, "m"), 0);
    db.run("REFRESH MATERIALIZED VIEW m; SELECT sample_disable('m')");
    assert_eq!(sampled_tables(&mut db), ["t"]);
    db.run("SELECT sample_enable('m')");
    db.run("DROP MATERIALIZED VIEW m");
    assert_eq!(sampled_tables(&mut db), ["t"]);
}

#[test]
fn other_kinds_of_relation_are_refused() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE VIEW a_view AS TABLE t; CREATE SEQUENCE a_sequence;
         CREATE TYPE a_type AS (id int);
         CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE far (id int) SERVER nowhere",
    );
    for name in ["a_view", "a_sequence", "a_type", "far", "t_pkey"] {
        db.refuses(&format!("SELECT sample_enable('{name}')"), SqlState::WRONG_OBJECT_TYPE);
    }
    db.refuses("SELECT sample_enable('pg_class')", SqlState::FEATURE_NOT_SUPPORTED);
}

#[test]
fn other_access_methods_are_refused_but_a_table_may_move_to_one() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE o (id int) USING other");
    db.refuses("SELECT sample_enable('o')", SqlState::FEATURE_NOT_SUPPORTED);

    create_sampled(&mut db, "t", 100, 10);
    create_sampled(&mut db, "u", 100, 10);
    db.run("ALTER TABLE t SET ACCESS METHOD other");
    db.run("TRUNCATE u; INSERT INTO u VALUES (1, 1); ALTER TABLE u SET ACCESS METHOD other");
    db.run("DELETE FROM t WHERE v = 0");
    assert!(db.value::<bool>("SELECT NOT EXISTS (SELECT FROM sample_status WHERE state = 'live')"));
}
