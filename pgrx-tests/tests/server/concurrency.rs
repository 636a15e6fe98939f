//! Many connections at once, and the races around commit.

use std::thread;

use livesample_tests::{Cluster, HEALING_TIME, PATIENCE, Session, output_of};

use crate::fixtures::*;

const MIXED_WRITES: &str = r"
\set a random(1, 3000)
\set b random(1, 3000)
\set c random(1, 3000)
\set end random(1, 10)
BEGIN;
INSERT INTO t VALUES (:a, :b) ON CONFLICT (id) DO UPDATE SET v = t.v + 1;
SAVEPOINT s;
DELETE FROM t WHERE id = (SELECT id FROM t WHERE id = :b FOR UPDATE SKIP LOCKED);
\if :end <= 2
ROLLBACK TO s;
\endif
UPDATE t SET v = :a WHERE id = (SELECT id FROM t WHERE id = :c FOR UPDATE SKIP LOCKED);
\if :end >= 9
ROLLBACK;
\else
COMMIT;
\endif
";

fn pgbench(cluster: &Cluster, script: &str, transactions: u32) {
    let mut command = cluster.program("pgbench");
    command.args(["--no-vacuum", "--client=8", "--jobs=2", "--random-seed=1", "--protocol=prepared", "--file"]);
    output_of(command.arg(cluster.write_file("script", script)).arg(format!("--transactions={transactions}")));
}

#[test]
fn mixed_writes_and_rollbacks_leave_the_sample_exact() {
    let (cluster, mut db) = server(&[]);
    for size in [300, 5000] {
        create_sampled(&mut db, "t", 1500, size);
        let rebuilds: i64 = db.status("t", "rebuilds");
        pgbench(&cluster, MIXED_WRITES, 1000);
        if size > 3000 {
            assert_complete(&mut db, "t")
        } else {
            assert_current(&mut db, "t")
        }
        assert_eq!(db.status::<i64>("t", "rebuilds"), rebuilds, "exact by capture, not by repair");
        db.run("DROP TABLE t");
    }
}

/// Writers wait for each other here, and then go on to a newer version of the row than the one that they had found.
#[test]
fn writers_that_contend_for_the_same_rows() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5, 100);
    let script = r"\set id random(1, 5)
        INSERT INTO t VALUES (:id, 0) ON CONFLICT DO NOTHING;
        UPDATE t SET v = v + 1 WHERE id = :id;
        MERGE INTO t USING (VALUES (1)) one ON id = :id WHEN MATCHED THEN UPDATE SET v = v + 1;
        DELETE FROM t WHERE id = :id AND v % 5 = 0;";
    pgbench(&cluster, script, 400);
    assert_complete(&mut db, "t");
    assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
}

/// The function in the first index stalls one insert between its check for a conflict and its entry in the unique one.
#[test]
fn an_insert_that_loses_its_race_is_not_taken_for_an_uncaptured_write() {
    let (cluster, mut db) = server(&[]);
    db.run(
        "CREATE FUNCTION stall(v int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(v); RETURN v; END';
         CREATE TABLE t (id int, v int); CREATE INDEX ON t (stall(v)); ALTER TABLE t ADD PRIMARY KEY (id);
         SELECT sample_enable('t'), pg_advisory_lock(1)",
    );
    let mut loser = cluster.connect();
    thread::scope(|scope| {
        scope.spawn(|| loser.run("INSERT INTO t VALUES (7, 1) ON CONFLICT DO NOTHING"));
        db.wait_until(PATIENCE, "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
        db.run("INSERT INTO t VALUES (7, 2)");
        db.run("SELECT pg_advisory_unlock(1)");
    });
    assert_complete(&mut db, "t");
    assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
}

/// Each row is changed by another connection as soon as it is visible, while its inserter is still committing.
#[test]
fn rows_changed_the_moment_they_are_committed_leave_no_ghosts() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 0, 20_000);
    db.run("CREATE SEQUENCE ids");
    let script = "INSERT INTO t VALUES (nextval('ids'), 0);
        UPDATE t SET v = v + 1 WHERE id = (SELECT id FROM t ORDER BY id DESC LIMIT 1 FOR UPDATE SKIP LOCKED);
        DELETE FROM t WHERE id = (SELECT id FROM t WHERE id % 4 > 0 ORDER BY id DESC LIMIT 1 FOR UPDATE SKIP LOCKED);";
    pgbench(&cluster, script, 700);
    assert_complete(&mut db, "t");
}

/// Holds a transaction between its commit record and its becoming visible, by waiting for a standby that never comes.
fn while_commit_is_held(cluster: &Cluster, writes: &str, meanwhile: impl FnOnce(&mut Session)) {
    let mut writer = cluster.connect();
    let mut db = cluster.connect();
    thread::scope(|scope| {
        scope.spawn(|| writer.run(&format!("SET synchronous_commit = on; {writes}")));
        db.wait_until(PATIENCE, "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| meanwhile(&mut db)));
        cluster.connect().run("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

const ABSENT_STANDBY: &[&str] = &["synchronous_standby_names = 'absent'", "synchronous_commit = local"];

#[test]
fn a_commit_in_flight_is_hidden_and_blocks_nobody() {
    let (cluster, mut db) = server(ABSENT_STANDBY);
    create_sampled(&mut db, "t", 1000, 5000);
    let writes = "INSERT INTO t SELECT generate_series(1001, 2000), 77; UPDATE t SET v = 77 WHERE id <= 100";
    while_commit_is_held(&cluster, writes, |db| {
        assert_eq!((count(db, "t"), selectivity(db, "t", "v = 77")), (1000, Some(0.0)));
        db.run(&format!("DELETE FROM t WHERE id > 900; {}", insert("t", 3001, 3100)));
        assert_eq!(count(db, "t"), 1000);
    });
    assert_complete(&mut db, "t");
}

#[test]
fn a_redraw_during_a_commit_counts_it_once() {
    let (cluster, mut db) = server(ABSENT_STANDBY);
    create_sampled(&mut db, "t", 1000, 5000);
    let writes = format!("{}; DELETE FROM t WHERE id <= 300; UPDATE t SET v = 1", insert("t", 1001, 2000));
    while_commit_is_held(&cluster, &writes, |db| db.run("SELECT sample_rebuild('t')"));
    assert_recovers(&mut db, "t");
}

#[test]
fn a_redraw_whose_process_is_terminated_is_done_again() {
    let (cluster, mut db) = server(ABSENT_STANDBY);
    create_sampled(&mut db, "t", 1000, 200);
    while_commit_is_held(&cluster, "DELETE FROM t WHERE id = 1", |db| {
        thread::scope(|scope| {
            scope.spawn(|| cluster.connect().try_run("SELECT sample_rebuild('t')").unwrap_err());
            let drawer = "FROM pg_stat_activity WHERE query LIKE 'SELECT sample_rebuild%' AND wait_event = 'Extension'";
            db.wait_until(PATIENCE, &format!("SELECT pg_terminate_backend(pid) {drawer}"));
        });
    });
    db.run("DELETE FROM t WHERE id <= 300");
    db.run(&insert("t", 1, 300));
    db.wait_until(HEALING_TIME, "SELECT sampled = capacity FROM sample_status");
    assert_recovers(&mut db, "t");
}

#[test]
fn two_connections_may_disable_at_once() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 10, 10);
    db.run("BEGIN; TABLE t");
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| cluster.connect().run("SELECT sample_disable('t')"));
        }
        db.wait_until(PATIENCE, "SELECT count(*) = 2 FROM pg_locks WHERE NOT granted");
        db.run("COMMIT");
    });
    assert!(sampled_tables(&mut db).is_empty());
}

#[test]
fn a_redraw_beside_an_open_transaction_misses_none_of_its_writes() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 200);
    let mut writer = cluster.connect();
    writer.run(&format!("BEGIN; {}; DELETE FROM t WHERE id % 2 = 0; UPDATE t SET v = 1", insert("t", 1001, 1500)));
    db.run("SET lock_timeout = '5s'; SELECT sample_rebuild('t')");
    writer.run("COMMIT");
    assert_recovers(&mut db, "t");
}

#[test]
fn enabling_under_an_old_snapshot_counts_the_newest_rows() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int, v int)");
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    cluster.connect().run(&insert("t", 1, 500));
    db.run("SELECT sample_enable('t'); COMMIT");
    assert_complete(&mut db, "t");
}

#[test]
fn sample_rows_keeps_to_the_callers_snapshot() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 1000);
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    cluster.connect().run(&format!("{}; UPDATE t SET v = -1 WHERE id <= 10", insert("t", 101, 200)));
    assert_eq!(db.value::<i64>("SELECT count(*) FROM (SELECT * FROM sample_rows(NULL::t) EXCEPT TABLE t) r"), 0);
    assert!(sampled_ids(&mut db, "t").len() >= 90);
}

/// Reading a sample must not take predicate locks, or planning alone would make serializable transactions fail.
#[test]
fn planning_causes_no_serialization_failure() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "a", 100, 1000);
    create_sampled(&mut db, "b", 100, 1000);
    db.run("UPDATE a SET v = 1; UPDATE b SET v = 1");
    let mut other = cluster.connect();
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; EXPLAIN SELECT * FROM a WHERE v = 1");
    other.run("BEGIN ISOLATION LEVEL SERIALIZABLE; EXPLAIN SELECT * FROM b WHERE v = 1");
    db.run("UPDATE b SET v = 2");
    other.run("UPDATE a SET v = 2");
    db.run("COMMIT");
    other.run("COMMIT");
    assert_complete(&mut db, "a");
}
