//! `sample_sketch` and `sample_distinct`.

use livesample_tests::{Cluster, HEALING_TIME, Session, SqlState, output_of, wait_until};

use crate::fixtures::*;
use crate::planner::assert_near;

/// Half the rows share ten values and the others have one each, which a sample of 20 rows cannot count.
const FILL: &str =
    "INSERT INTO t SELECT g, CASE WHEN g % 2 = 0 THEN g % 20 ELSE g END FROM generate_series(1, 20000) g";

fn sketched(settings: &[&str]) -> (Cluster, Session) {
    let (cluster, mut db) = server(settings);
    db.run(&format!(
        "CREATE TABLE t (id int, v int); {FILL}; SELECT sample_enable('t', 20), sample_sketch('t', '{{v}}')"
    ));
    (cluster, db)
}

/// A sketch depends on nothing but the values, so one that has followed the writes equals one that is made afresh.
fn check(db: &mut Session) -> Result<(), String> {
    let found: f64 = db.value("SELECT sample_distinct('t', 'v')");
    db.run(
        "CREATE TEMP TABLE fresh AS SELECT v FROM t; SELECT sample_enable('fresh', 20), sample_sketch('fresh', '{v}')",
    );
    let fresh: f64 = db.value("SELECT sample_distinct('fresh', 'v')");
    let truth: f64 = db.value("SELECT count(DISTINCT v)::float8 FROM t");
    db.run("DROP TABLE fresh");
    let right = found == fresh && (found - truth).abs() <= 0.05 * truth;
    if right { Ok(()) } else { Err(format!("{found}, where a new sketch says {fresh} for {truth}")) }
}

#[track_caller]
fn assert_follows(db: &mut Session, statements: &[&str]) {
    for statement in statements {
        db.run(statement);
        assert_eq!(check(db), Ok(()), "after {statement}");
    }
}

#[track_caller]
fn assert_refills(db: &mut Session) {
    wait_until(HEALING_TIME, || check(db));
    assert_follows(db, &["DELETE FROM t WHERE id IN (SELECT id FROM t WHERE id % 2 = 1 LIMIT 1000)"]);
}

#[test]
fn sketches_follow_writes_rollbacks_and_savepoints() {
    let (cluster, mut db) = sketched(&[]);
    assert_follows(
        &mut db,
        &[
            "DELETE FROM t WHERE id > 10000",
            "UPDATE t SET v = NULL WHERE id % 3 = 0",
            "UPDATE t SET id = id, v = coalesce(v, -id) WHERE id < 5000",
            "BEGIN; INSERT INTO t SELECT g, g FROM generate_series(30001, 40000) g",
            "SAVEPOINT a; DELETE FROM t WHERE id < 35000",
            "SAVEPOINT b; TRUNCATE t; INSERT INTO t SELECT g, g FROM generate_series(1, 500) g",
            "ROLLBACK TO b",
            "ROLLBACK TO a; SAVEPOINT c; DELETE FROM t WHERE id % 5 = 0; RELEASE c",
        ],
    );
    assert_eq!(check(&mut cluster.connect()), Ok(()));
    let merge = "MERGE INTO t USING generate_series(9000, 12000) g ON id = g
        WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (g, g)";
    assert_follows(
        &mut db,
        &["COMMIT", "BEGIN; DELETE FROM t; ROLLBACK", merge, "BEGIN; SELECT sample_sketch('t', '{id}'); ROLLBACK"],
    );
}

#[test]
fn and_rewrites_and_changes_to_the_column() {
    let (_cluster, mut db) = sketched(&[]);
    assert_follows(
        &mut db,
        &[
            "VACUUM FULL t",
            "SELECT sample_enable('t', 21), sample_rebuild('t')",
            "ALTER TABLE t ALTER v TYPE numeric USING (v / 4) * (v % 4 - 2)",
            "UPDATE t SET v = v * 1.00 WHERE id % 3 = 0",
            "ALTER TABLE t RENAME v TO w; DELETE FROM t WHERE id > 15000; ALTER TABLE t RENAME w TO v",
            "ALTER TABLE t ALTER v TYPE text; ANALYZE t",
            "UPDATE t SET v = (SELECT string_agg(md5(g || v), '') FROM generate_series(1, 300) g) WHERE id < 50",
            "DELETE FROM t WHERE id % 3 = 1",
            "TRUNCATE t",
            FILL,
        ],
    );
    db.run("ALTER TABLE t DROP v; INSERT INTO t VALUES (1)");
    db.wait_until(HEALING_TIME, "SELECT bytes < 100000 FROM sample_status");
}

#[test]
fn they_outlast_restarts_crashes_dumps_and_prepared_transactions() {
    let (mut cluster, db) = sketched(&["max_prepared_transactions = 2"]);
    drop(db);
    cluster.restart();
    assert_eq!(check(&mut cluster.connect()), Ok(()));
    cluster.kill();
    cluster.resume();
    let mut db = cluster.connect();
    assert_refills(&mut db);
    db.run("BEGIN; DELETE FROM t WHERE id > 15000; PREPARE TRANSACTION 'p'");
    db.run("COMMIT PREPARED 'p'");
    assert_refills(&mut db);
    db.run("BEGIN; ALTER TABLE t DISABLE TRIGGER ALL; DELETE FROM t WHERE id > 12000; COMMIT");
    assert_refills(&mut db);

    db.run("CREATE DATABASE restored");
    output_of(cluster.program("pg_dump").arg("--file=dump"));
    output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file=dump", "restored"]));
    let mut restored = cluster.connect_to("restored");
    assert_refills(&mut restored);
    restored.run("DROP EXTENSION pg_livesample");
}

#[test]
fn the_worker_fills_them_while_others_write() {
    let (mut cluster, db) = sketched(&[]);
    drop(db);
    cluster.kill();
    cluster.resume();
    std::thread::scope(|scope| {
        for writer in 1..=2 {
            let mut db = cluster.connect();
            scope.spawn(move || {
                let mut rows = writer * 1_000_000..;
                while db.value("SELECT coalesce(max(bytes), 0) < 100000 FROM sample_status")
                    || rows.start % 1_000_000 < 1500
                {
                    db.run(&format!("INSERT INTO t VALUES ({0}, {0})", rows.next().expect("no end")));
                }
            });
        }
    });
    assert_refills(&mut cluster.connect());
}

#[test]
fn partitions_add_up_and_new_ones_join_in() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int, v int) PARTITION BY RANGE (id); CREATE TABLE a PARTITION OF t FOR VALUES FROM (0) TO (9000)");
    db.run("SELECT sample_enable('t', 20), sample_sketch('t', '{v}'); CREATE TABLE b (v int, id int); INSERT INTO b VALUES (-1, 9001)");
    assert_follows(
        &mut db,
        &[&format!("ALTER TABLE t ATTACH PARTITION b DEFAULT; {FILL}"), "UPDATE t SET id = id + 5000, v = v / 3"],
    );
    db.run("SELECT sample_sketch('t', '{}')");
    assert!(db.value::<bool>(
        "SELECT max(bytes) < 100000 AND NOT EXISTS (SELECT FROM pg_seclabel WHERE objsubid > 0) FROM sample_status"
    ));
}

#[test]
fn without_a_sketch_the_sample_answers() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t AS SELECT g AS id, g % 7 AS a, nullif(g % 14, 0) AS b, g % 5000 AS c, to_json(g % 3) AS j FROM generate_series(1, 50000) g");
    db.run("SELECT sample_enable('t')");
    for (columns, truth, error) in
        [("'b'", 13.0, 0.0), ("'a', 'b'", 14.0, 0.0), ("'j'", 3.0, 0.0), ("'id'", 5e4, 0.0), ("'c'", 5e3, 0.15)]
    {
        let found: f64 = db.value(&format!("SELECT sample_distinct('t', {columns})"));
        assert!((found - truth).abs() <= error * truth, "{found} for {columns}");
    }
}

#[test]
fn the_planner_uses_them_for_groups_and_for_joins_without_an_index() {
    let (_cluster, mut db) = sketched(&[]);
    db.run("CREATE TABLE u AS SELECT g::int8 AS v FROM generate_series(10001, 30000) g; SELECT sample_enable('u', 20)");
    db.run("SELECT sample_sketch('u', '{v}')");
    let join = "SELECT * FROM t JOIN u USING (v)";
    assert_near(&mut db, "SELECT DISTINCT v FROM t", 1.05);
    for change in ["DELETE FROM t WHERE id % 2 = 0", "UPDATE t SET v = v + 10000"] {
        db.run(change);
        assert_near(&mut db, join, 1.2);
        assert_eq!(
            db.value::<String>(&format!("SELECT source FROM sample_explain('{join}') WHERE kind = 'join'")),
            "sketches"
        );
    }
}

#[test]
fn mistakes_and_privileges() {
    let (_cluster, mut db) = sketched(&["livesample.max_memory = 1MB"]);
    db.refuses("SELECT sample_sketch('t', '{nope}')", SqlState::UNDEFINED_COLUMN);
    db.refuses("SELECT sample_distinct('t', 'ctid')", SqlState::UNDEFINED_COLUMN);
    db.refuses("SELECT sample_sketch('t', '{NULL}')", SqlState::NULL_VALUE_NOT_ALLOWED);
    db.refuses("SELECT sample_distinct('t', VARIADIC '{}')", SqlState::INVALID_PARAMETER_VALUE);
    db.run("CREATE TABLE u (a int, b int, c int, d int)");
    db.refuses("SELECT sample_sketch('u', '{a}')", SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    db.refuses("SELECT sample_enable('u', 5), sample_sketch('u', '{a,b,c,d}')", SqlState::OUT_OF_MEMORY);

    db.run("CREATE ROLE reader; GRANT SELECT (id) ON t TO reader; SET ROLE reader; SELECT sample_distinct('t', 'id')");
    db.refuses("SELECT sample_distinct('t', 'v')", SqlState::INSUFFICIENT_PRIVILEGE);
    db.refuses("SELECT sample_sketch('t', '{id}')", SqlState::INSUFFICIENT_PRIVILEGE);
    db.run("RESET ROLE; ALTER TABLE t ENABLE ROW LEVEL SECURITY; SET ROLE reader");
    db.refuses("SELECT sample_distinct('t', 'id')", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn an_update_does_not_read_a_large_value_that_it_leaves_alone() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE TABLE t (id int, v text); ALTER TABLE t ALTER v SET STORAGE EXTERNAL;
         INSERT INTO t SELECT g, g || repeat('x', 10000) FROM generate_series(1, 100) g;
         SELECT sample_enable('t', 20), sample_sketch('t', '{v}')",
    );
    let reads = "SELECT pg_stat_get_xact_tuples_fetched(indexrelid) FROM pg_index
                 WHERE indrelid = (SELECT reltoastrelid FROM pg_class WHERE oid = 't'::regclass)";
    db.run("BEGIN");
    let before: i64 = db.value(reads);
    db.run("UPDATE t SET id = -id");
    assert_eq!(db.value::<i64>(reads), before);
    db.run("UPDATE t SET v = repeat('y', 10000) WHERE id < -50");
    assert!(db.value::<i64>(reads) > before);
    db.run("COMMIT");
    assert_follows(&mut db, &["UPDATE t SET v = NULL WHERE id = -1", "UPDATE t SET id = 0"]);
}
