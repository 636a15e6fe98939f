//! Planning with samples shows no hidden row, fails no query, and holds no one up.

use super::*;
use crate::fixtures::*;
use livesample_tests::SqlState;

#[test]
fn an_estimate_tells_nothing_of_what_the_user_cannot_read() {
    let (_cluster, mut db) = seeded_server(&["autovacuum = off"]);
    db.run(
        "CREATE TABLE rows_hidden AS SELECT g AS id, 0 AS secret, g <= 10 AS open FROM generate_series(1, 1000) g;
         CREATE TABLE behind_view AS TABLE rows_hidden; CREATE TABLE open AS TABLE rows_hidden;
         CREATE TABLE parent (LIKE open) PARTITION BY LIST (open); CREATE TABLE child PARTITION OF parent DEFAULT;
         INSERT INTO parent TABLE open; SELECT sample_enable_all('public');
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM behind_view WHERE open;
         ALTER TABLE rows_hidden ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON rows_hidden USING (open);
         ALTER TABLE parent ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON parent USING (open);
         CREATE ROLE reader; GRANT SELECT ON rows_hidden, barrier, open, parent TO reader",
    );
    let estimates = |db: &mut Session, table: &str| {
        let queries = [
            format!("SELECT * FROM {table} WHERE secret = 7"),
            format!("SELECT * FROM {table} WHERE secret > 3 AND id > 10"),
            format!("SELECT DISTINCT secret FROM {table}"),
            format!("SELECT * FROM open JOIN {table} t ON t.secret = open.id"),
        ];
        queries.map(|query| db.estimate(&query))
    };
    for (seen, stored) in [("rows_hidden", "rows_hidden"), ("barrier", "behind_view"), ("parent", "parent")] {
        let mut as_reader_and_owner = |secret: i32| {
            db.run(&format!("UPDATE {stored} SET secret = {secret} WHERE NOT open"));
            compact(&mut db, stored, 6);
            db.run("SET ROLE reader");
            let reader = estimates(&mut db, seen);
            db.run("RESET ROLE");
            (reader, estimates(&mut db, stored))
        };
        let (before, after) = (as_reader_and_owner(0), as_reader_and_owner(7));
        assert_eq!(before.0, after.0, "{seen}");
        assert_ne!(before.1, after.1, "{stored}");
    }
}

#[test]
fn column_privileges_are_enough_for_their_columns() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run("CREATE ROLE reader; GRANT SELECT (v) ON t TO reader; SET ROLE reader");
    assert_corrected(&mut db, "SELECT v FROM t WHERE v % 2 = 0", 1.0);
}

#[test]
fn no_function_of_a_user_is_called_and_no_error_on_a_row_fails_the_query() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run(
        "CREATE FUNCTION spy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''saw %'', $1; RETURN $1; END';
         CREATE DOMAIN spied AS int CHECK (spy(VALUE) > 0); CREATE SEQUENCE s",
    );
    for query in [
        "SELECT * FROM t WHERE spy(v) = 1 AND id > 5",
        "SELECT * FROM t WHERE v::spied = 1",
        "SELECT * FROM t a JOIN t b ON spy(a.v) = b.id",
        "SELECT DISTINCT spy(v) FROM t",
        "SELECT * FROM t WHERE v < nextval('s')",
    ] {
        db.plan(query);
        assert!(db.take_notices().is_empty(), "{query}");
    }
    assert!(!db.value::<bool>("SELECT is_called FROM s"));
    db.run("BEGIN");
    for query in [
        "SELECT * FROM t WHERE 1 / v > 0",
        "SELECT * FROM t a JOIN t b ON b.id = 1 / a.v",
        "SELECT DISTINCT 1 / v FROM t",
    ] {
        assert!(db.estimate(query) >= 1.0);
    }
    assert_corrected(&mut db, "SELECT * FROM t WHERE v <> 0 AND 10 / v > 4", 1.0);
    db.run("COMMIT");
}

#[test]
fn a_query_can_be_planned_inside_a_parallel_one() {
    let (_cluster, mut db) =
        seeded_server(&["parallel_setup_cost = 0", "parallel_tuple_cost = 0", "min_parallel_table_scan_size = 0"]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run(
        "CREATE FUNCTION inner_count(k int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql
         AS 'BEGIN RETURN (SELECT count(*) FROM t a JOIN t b USING (id) WHERE a.v + 0 = k); END'",
    );
    let query = "SELECT sum(inner_count(v))::bigint FROM t WHERE id % 100 = 1";
    db.run("SET enable_indexscan = off");
    assert!(shape(&mut db, query).contains("Gather"));
    assert_eq!(db.value::<i64>(query), 1000);
}

#[test]
fn planning_can_be_cancelled() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 4000, 4000);
    db.run("SET statement_timeout = '100ms'");
    db.fails("EXPLAIN SELECT * FROM t WHERE length(md5(repeat('x', 20000000 + id))) > 1", SqlState::QUERY_CANCELED);
    db.run("RESET statement_timeout");
    assert_near(&mut db, "SELECT * FROM t WHERE v = 1", 1.0);
}

#[test]
fn planning_takes_no_lock_on_rows_and_waits_for_no_writer() {
    let (cluster, mut db) = seeded_server(&["lock_timeout = 5s"]);
    create_sampled(&mut db, "t", 20_000, 100);
    let mut writer = cluster.connect();
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET v = 0 WHERE id < 5000");
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let query = "SELECT a.v FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.id < 90 GROUP BY 1";
    let sources = explained(&mut db, query);
    assert!(sources.contains("index probe") && sources.contains("walks"), "{sources}");
    let modes: Vec<String> =
        db.column("SELECT DISTINCT mode FROM pg_locks WHERE pid = pg_backend_pid() AND locktype <> 'virtualxid'");
    assert_eq!(modes, ["AccessShareLock"]);
    writer.run("DELETE FROM t WHERE id < 90; COMMIT");
    db.run("UPDATE t SET v = 1 WHERE id = 19000; COMMIT");
}

#[test]
fn it_works_beside_other_extensions_hooks() {
    for libraries in
        ["pg_stat_statements, pg_livesample, auto_explain", "auto_explain, pg_livesample, pg_stat_statements"]
    {
        let preload = format!("shared_preload_libraries = '{libraries}'");
        let (cluster, mut db) = seeded_server(&[&preload, "pg_stat_statements.track_planning = on"]);
        create_sampled(&mut db, "t", 1000, 1000);
        db.run("CREATE EXTENSION pg_stat_statements; SET auto_explain.log_min_duration = 0; SELECT id FROM t WHERE v % 2 = 0");
        assert!(cluster.log().contains("rows=500 "));
        assert_eq!(
            db.value::<i64>("SELECT plans FROM pg_stat_statements WHERE query LIKE 'SELECT id FROM t WHERE%'"),
            1
        );
    }
}

#[test]
fn hypothetical_indexes_are_costed_with_the_sample_and_never_probed_only_with_hypopg() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 50_000, 1000);
    db.run("CREATE EXTENSION hypopg; SELECT hypopg_create_index('CREATE INDEX ON t (v)')");
    assert!(shape(&mut db, "SELECT * FROM t WHERE v = 77").contains("btree_t_v"));
    assert!(!shape(&mut db, "SELECT * FROM t WHERE v < 77").contains("btree_t_v"));
    assert_near(&mut db, "SELECT * FROM t a JOIN t b ON b.v = a.id WHERE a.id < 5", 3.0);
}
