//! `sample_draw`.

use livesample_core::uniformity::{SUBSET_LIMIT, deviation};
use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;

/// Wide and narrow rows in stretches, with dead versions, HOT chains and emptied pages among them.
fn bloated() -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run(
        "CREATE TABLE t (id int NOT NULL, k int NOT NULL, v int NOT NULL, pad text) WITH (fillfactor = 90);
         INSERT INTO t SELECT g, g % 40, 0, repeat('x', g / 4000 % 3 * 300) FROM generate_series(0, 79999) g;
         CREATE INDEX ON t (k DESC, id);
         DELETE FROM t WHERE id BETWEEN 20000 AND 27999 OR id > 60000 AND id % 7 > 0;
         UPDATE t SET v = 1 WHERE id % 11 = 0 OR id < 3000; ANALYZE t; SELECT setseed(0.5)",
    );
    (cluster, db)
}

/// How far the rows that `draw` gives in many runs are from an even spread over the stretches of those that match.
fn spread_deviation(db: &mut Session, table: &str, predicate: &str, draw: &str) -> f64 {
    let outcomes = db.client.query(
        &format!(
            "SELECT count(d.id), share FROM
                (SELECT id / 4000 AS part, v, count(*) / sum(count(*)) OVER ()::float8 AS share FROM {table} WHERE {predicate} GROUP BY 1, 2) p
             LEFT JOIN (SELECT d.* FROM generate_series(1, 250) run, LATERAL ({draw}) d) d ON (d.id / 4000, d.v) = (part, p.v)
             GROUP BY part, p.v, share"
        ),
        &[],
    );
    deviation(
        &outcomes.expect("counts").iter().map(|row| (row.get::<_, i64>(0) as u64, row.get(1))).collect::<Vec<_>>(),
    )
}

#[track_caller]
fn assert_uniform(db: &mut Session, table: &str, predicate: &str) {
    let draw = format!("SELECT * FROM sample_draw(NULL::{table}, 20 + 0 * run, $${predicate}$$)");
    let found = spread_deviation(db, table, predicate, &draw);
    assert!(found < SUBSET_LIMIT, "{predicate}: {found}");
}

fn scans(db: &mut Session) -> i64 {
    db.value("SELECT sum(seq_scan + coalesce(idx_scan, 0))::bigint FROM pg_stat_xact_user_tables")
}

#[test]
fn draws_are_uniform_on_a_bloated_table_where_page_sampling_is_not() {
    let (_cluster, mut db) = bloated();
    for predicate in
        ["true", "id % 3 = 0", "k = 7", "k IN (3, 3, 4) AND id % 3 > 0", "k > 35 AND k <= 38", "k = 1 AND id < 9000"]
    {
        assert_uniform(&mut db, "t", predicate);
    }
    let pages = "SELECT * FROM t TABLESAMPLE SYSTEM (0.1) REPEATABLE (run) ORDER BY random() LIMIT 20";
    assert!(spread_deviation(&mut db, "t", "true", pages) > SUBSET_LIMIT);
}

#[test]
fn it_probes_unless_a_scan_is_cheaper() {
    let (_cluster, mut db) = bloated();
    db.run("BEGIN");
    for (size, predicate, scanned) in [(20, "true", 0), (20, "k = 7", 0), (20_000, "true", 1), (20, "id % 5000 = 1", 1)]
    {
        let before = scans(&mut db);
        let (found, matching): (Vec<i32>, i64) = (
            db.column(&format!(
                "SELECT DISTINCT id FROM sample_draw(NULL::t, {size}, $${predicate}$$) WHERE {predicate}"
            )),
            {
                assert_eq!(scans(&mut db) - before, scanned, "{size} of {predicate}");
                db.value(&format!("SELECT count(*) FROM t WHERE {predicate}"))
            },
        );
        assert_eq!(found.len() as i64, matching.min(size), "{predicate}");
    }
}

#[test]
fn partitions_with_and_without_an_index_are_drawn_from_alike() {
    let (_cluster, mut db) = bloated();
    db.run(
        "CREATE TABLE p (gone int, id int, k int, v int, pad text) PARTITION BY RANGE (id); ALTER TABLE p DROP gone;
         CREATE TABLE low (pad text, v int, k int, id int); CREATE INDEX ON low (k);
         ALTER TABLE p ATTACH PARTITION low FOR VALUES FROM (0) TO (50000); CREATE TABLE high PARTITION OF p DEFAULT;
         INSERT INTO p TABLE t; ANALYZE p",
    );
    assert_uniform(&mut db, "p", "k < 5");
    for size in [5, 100_000] {
        let strangers =
            format!("SELECT count(*) FROM (SELECT * FROM sample_draw(NULL::p, {size}) EXCEPT ALL TABLE p) s");
        assert_eq!(db.value::<i64>(&strangers), 0);
    }
}

#[test]
fn it_sees_what_the_callers_snapshot_does() {
    let (cluster, mut db) = bloated();
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; UPDATE t SET v = 2 WHERE k = 7");
    cluster
        .connect()
        .run("UPDATE t SET v = 3 WHERE k = 8; INSERT INTO t SELECT g, 7, 3 FROM generate_series(1, 20000) g");
    assert_eq!(db.column::<i32>("SELECT v FROM sample_draw(NULL::t, 30, 'k = 7')"), [2; 30]);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_draw(NULL::t, 100) WHERE v < 3"), 100);
}

#[test]
fn privileges_and_policies_hold() {
    let (_cluster, mut db) = bloated();
    db.run(
        "CREATE TABLE secret AS SELECT 1 AS k; CREATE ROLE reader; GRANT SELECT (id) ON t TO reader; SET ROLE reader",
    );
    db.refuses("SELECT sample_draw(NULL::t, 1)", SqlState::INSUFFICIENT_PRIVILEGE);
    db.run("RESET ROLE; GRANT SELECT ON t TO reader; ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    db.run("CREATE POLICY own ON t USING (k = 9); SET ROLE reader");
    assert_eq!(db.column::<i32>("SELECT k FROM sample_draw(NULL::t, 10, '1 / (k - 8) > -5')"), [9; 10]);
    db.fails("SELECT sample_draw(NULL::t, 1, 'k IN (TABLE secret)')", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn small_cases_and_mistakes() {
    let (_cluster, mut db) = server(&[NO_PRELOAD]);
    db.run("CREATE TABLE t (id int); CREATE VIEW w AS SELECT id + 1 AS id FROM t; CREATE TYPE c AS (id int)");
    assert!(db.column::<i32>("SELECT id FROM sample_draw(NULL::t, 5)").is_empty());
    db.run("INSERT INTO t VALUES (1), (2), (NULL)");
    assert!(db.column::<i32>("SELECT id FROM sample_draw(NULL::t, 0)").is_empty());
    assert_eq!(
        db.column::<i32>(
            "SELECT id FROM sample_draw(NULL::w, 2147483647, 'id IN (SELECT 2 UNION SELECT 3)') ORDER BY id"
        ),
        [2, 3]
    );
    db.refuses("SELECT sample_draw(NULL::t, -1)", SqlState::INVALID_PARAMETER_VALUE);
    db.refuses("SELECT sample_draw(NULL::t, NULL)", SqlState::NULL_VALUE_NOT_ALLOWED);
    db.refuses("SELECT sample_draw(NULL::c, 1)", SqlState::WRONG_OBJECT_TYPE);
    db.refuses("SELECT sample_draw(1, 1)", SqlState::WRONG_OBJECT_TYPE);
    db.fails("SELECT sample_draw(NULL::t, 1, 'true; DROP TABLE t')", SqlState::SYNTAX_ERROR);
}
