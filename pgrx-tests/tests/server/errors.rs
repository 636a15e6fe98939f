//! An error that is not the extension's reaches the client as it was raised, and a cancellation is never lost.

use livesample_tests::{Session, SqlState};

use crate::fixtures::*;

/// Raises an error again after it has caught another, which is then the last that the server has reported.
const RERAISE: &str = "
    CREATE FUNCTION reraise(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        RAISE serialization_failure USING MESSAGE = 'first', DETAIL = 'why', HINT = 'how', SCHEMA = 's', TABLE = 't',
            COLUMN = 'c', CONSTRAINT = 'k', DATATYPE = 'd';
    EXCEPTION WHEN OTHERS THEN
        BEGIN PERFORM n / 0; EXCEPTION WHEN division_by_zero THEN END;
        RAISE;
    END $$";

#[track_caller]
fn assert_whole(db: &mut Session, sql: &str) {
    let error = db.fails(sql, SqlState::T_R_SERIALIZATION_FAILURE);
    let fields = [
        error.detail(),
        error.hint(),
        error.schema(),
        error.table(),
        error.column(),
        error.constraint(),
        error.datatype(),
    ];
    assert_eq!((error.message(), fields), ("first", ["why", "how", "s", "t", "c", "k", "d"].map(Some)), "{sql}");
    assert_eq!(error.where_().unwrap().matches("function reraise").count(), 1, "{sql}: {error:?}");
}

#[test]
fn an_error_that_is_raised_again_keeps_every_field() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 20_000, 500);
    db.run(RERAISE);
    db.run("SET livesample.user_functions = on");
    for sql in [
        "SELECT reraise(1)",
        "EXPLAIN SELECT reraise(1)",
        "EXPLAIN ANALYZE SELECT reraise(v) FROM t",
        "EXPLAIN SELECT * FROM t a JOIN t b USING (id) WHERE reraise(a.v) = 1",
        "CREATE TABLE copy AS SELECT reraise(v) FROM t",
        "INSERT INTO t SELECT -id, reraise(v) FROM t",
        "SELECT sample_explain('SELECT reraise(1)')",
        "SELECT sample_compare('SELECT reraise(v) FROM t')",
        "SELECT sample_selectivity('t', 'reraise(v) = 1')",
        "SELECT sample_draw(NULL::t, 5, 'reraise(v) = 1')",
        "SELECT sample_estimate('SELECT sum(reraise(v)) FROM t')",
    ] {
        assert_whole(&mut db, sql);
    }
}

#[test]
fn a_parallel_worker_s_error_passes_a_leader_that_is_planning() {
    let (_cluster, mut db) =
        server(&["parallel_setup_cost = 0", "parallel_tuple_cost = 0", "min_parallel_table_scan_size = 0"]);
    create_sampled(&mut db, "t", 50_000, 500);
    db.run(
        "CREATE FUNCTION nap(int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(120); RETURN 1; END';
         CREATE FUNCTION in_worker(leader int, query text) RETURNS bool PARALLEL SAFE LANGUAGE plpgsql AS $$
         BEGIN
             IF pg_backend_pid() <> leader THEN PERFORM pg_sleep(0.3); RAISE check_violation; END IF;
             EXECUTE query;
             RETURN true;
         END $$;
         SET livesample.user_functions = on",
    );
    let leader: i32 = db.value("SELECT pg_backend_pid()");
    for query in ["SELECT nap(1)", "SELECT count(*) FROM t WHERE nap(v) = 1"] {
        db.fails("SELECT 1 / 0", SqlState::DIVISION_BY_ZERO);
        db.fails(&format!("SELECT count(*) FROM t WHERE in_worker({leader}, '{query}')"), SqlState::CHECK_VIOLATION);
    }
}

#[test]
fn a_cancellation_is_not_taken_for_the_end_of_a_time_limit() {
    let (_cluster, mut db) = server(&[]);
    // The user's cancellation comes just after the time limit's.
    db.run(
        "CREATE FUNCTION stubborn() RETURNS bool LANGUAGE plpgsql AS $$
         BEGIN
             BEGIN PERFORM pg_sleep(120); EXCEPTION WHEN query_canceled THEN END;
             PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(120);
             RETURN true;
         END $$",
    );
    db.fails("SELECT sample_compare('SELECT stubborn()', time_limit => '2 s')", SqlState::QUERY_CANCELED);
    assert!(db.value::<bool>("SELECT bool_and(timed_out) FROM sample_compare('SELECT pg_sleep(120)', NULL, '50 ms')"));
}
