//! Writes that ordinary triggers would miss are captured, or noticed and repaired.

use livesample_tests::{PATIENCE, output_of};

use crate::fixtures::*;

const WRITES: &str = "INSERT INTO t SELECT max(id) + generate_series(1, 300), 77 FROM t;
                      UPDATE t SET v = v + 1 WHERE id % 2 = 0; DELETE FROM t WHERE id % 7 = 0";
const TWO_PHASE: &str = "max_prepared_transactions = 4";

#[test]
fn the_replica_role_is_captured() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run(&format!("SET session_replication_role = replica; {WRITES}"));
    assert_complete(&mut db, "t");
    db.run("TRUNCATE t");
    assert_complete(&mut db, "t");
}

#[test]
fn logical_replication_is_captured() {
    let (publisher, mut source) = server(&["wal_level = logical"]);
    let (_subscriber, mut db) = server(&["wal_retrieve_retry_interval = 100ms"]);
    create_sampled(&mut source, "t", 1000, 10);
    create_sampled(&mut db, "t", 0, 5000);
    source.run("CREATE PUBLICATION everything FOR TABLE t");
    let socket = publisher.directory().display();
    db.run(&format!("CREATE SUBSCRIPTION s CONNECTION 'host={socket} user=postgres' PUBLICATION everything"));
    for (writes, rebuilds) in [("", 0), (WRITES, 0), ("TRUNCATE t; INSERT INTO t VALUES (1, 1)", 1)] {
        source.run(writes);
        let checksum: i64 = source.value("SELECT sum(id + v) FROM t");
        db.wait_until(PATIENCE, &format!("SELECT sum(id + v) = {checksum} FROM t"));
        db.assert_heals("t");
        assert_complete(&mut db, "t");
        assert_eq!(db.status::<i64>("t", "rebuilds"), rebuilds, "captured, not repaired");
    }
}

#[test]
fn disabling_triggers_loses_no_write() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    let ours: String = db.value("SELECT min(tgname::text) FROM pg_trigger WHERE tgname LIKE 'livesample%'");
    for change in ["DISABLE TRIGGER ALL", "DISABLE TRIGGER USER", &format!("ENABLE REPLICA TRIGGER {ours}")] {
        db.run(&format!("ALTER TABLE t {change}"));
        db.run(WRITES);
        assert_complete(&mut db, "t");
        db.run("ALTER TABLE t ENABLE TRIGGER ALL");
        db.run(&format!("SET LOCAL session_replication_role = replica; {WRITES}"));
        assert_complete(&mut db, "t");
    }
}

#[test]
fn a_restore_that_disables_triggers_is_captured() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 5000);
    output_of(cluster.program("pg_dump").args(["--format=custom", "--data-only", "--table=t", "--file=dump"]));
    db.run("TRUNCATE t");
    output_of(cluster.program("pg_restore").args(["--data-only", "--disable-triggers", "--dbname=postgres", "dump"]));
    assert_eq!(count(&mut db, "t"), 1000);
    assert_complete(&mut db, "t");
}

#[test]
fn a_prepared_transaction_counts_once_it_commits() {
    let (cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 1000, 300);
    for end in ["ROLLBACK", "COMMIT"] {
        cluster.connect().run(&format!("BEGIN; {WRITES}; PREPARE TRANSACTION 'x'"));
        assert_eq!(count(&mut db, "t"), db.value::<i64>("SELECT count(*) FROM t"));
        assert_eq!(selectivity(&mut db, "t", "v >= 77"), Some(0.0));
        db.run(&format!("{end} PREPARED 'x'"));
        assert_recovers(&mut db, "t");
    }
}

#[test]
fn prepared_ddl_counts_once_it_commits() {
    let (_cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 1000, 300);
    for change in ["TRUNCATE t; INSERT INTO t VALUES (1, 1)", "CLUSTER t USING t_pkey", "SELECT sample_enable('t', 9)"]
    {
        for end in ["ROLLBACK", "COMMIT"] {
            db.run(&format!("BEGIN; {change}; PREPARE TRANSACTION 'x'"));
            db.run(&format!("{end} PREPARED 'x'"));
            assert_recovers(&mut db, "t");
        }
    }
}

#[test]
fn a_prepared_transaction_that_outlives_a_restart_is_accounted_for() {
    let (mut cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 1000, 300);
    for crash in [false, true] {
        db.run(&format!("BEGIN; {WRITES}; PREPARE TRANSACTION 'x'"));
        if crash {
            cluster.kill()
        } else {
            cluster.stop()
        }
        cluster.resume();
        db = cluster.connect();
        wait_for_worker(&mut db);
        db.run("COMMIT PREPARED 'x'");
        assert_recovers(&mut db, "t");
    }
}

#[test]
fn triggers_switched_off_in_the_catalog_are_noticed() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 300);
    for writes in [WRITES, "INSERT INTO t VALUES (-1, 1)"] {
        db.run("UPDATE pg_trigger SET tgenabled = 'D'");
        cluster.connect().run(writes);
        db.run("UPDATE pg_trigger SET tgenabled = 'A'");
        db.assert_heals("t");
    }
    assert_follows_writes(&mut cluster.connect(), "t");
}

#[test]
fn triggers_left_off_in_the_catalog_are_switched_on_even_without_track_counts() {
    let (cluster, mut db) = server(&["track_counts = off"]);
    create_sampled(&mut db, "t", 1000, 300);
    db.run("UPDATE pg_trigger SET tgenabled = 'D'");
    let mut fresh = cluster.connect();
    fresh.run(&insert("t", 1001, 2000));
    assert_recovers(&mut fresh, "t");
}

#[test]
fn a_dropped_trigger_leaves_no_wrong_sample() {
    let (_cluster, mut db) = server(&[]);
    for position in 0..4 {
        create_sampled(&mut db, "t", 1000, 300);
        let name: String = db.value(&format!(
            "SELECT tgname::text FROM pg_trigger WHERE tgname LIKE 'livesample%' ORDER BY 1 OFFSET {position} LIMIT 1"
        ));
        db.run(&format!("DROP TRIGGER {name} ON t"));
        db.run(WRITES);
        let wrong = "SELECT count(*) FROM sample_status WHERE state = 'live' AND row_count <> (SELECT count(*) FROM t)";
        assert_eq!(db.value::<i64>(wrong), 0, "without {name}");
        db.run("SELECT sample_enable('t')");
        assert_follows_writes(&mut db, "t");
        db.run("DROP TABLE t");
    }
}

#[test]
fn the_worker_verifies_sampled_rows_against_the_heap() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 300);
    db.run("CREATE EXTENSION pg_surgery");
    db.run("SELECT heap_force_kill('t'::regclass, array_agg(ctid)) FROM t WHERE v = 0");
    db.run("SET enable_indexscan = off; SET enable_indexonlyscan = off");
    assert_recovers(&mut db, "t");
    assert!(db.status::<i64>("t", "rebuilds") > 0);
}
