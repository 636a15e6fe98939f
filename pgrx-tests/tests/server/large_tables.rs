//! Tables too large to scan while writers wait.

use std::thread;
use std::time::{Duration, Instant};

use livesample_tests::{HEALING_TIME, PATIENCE, Session, private_memory, wait_until};

use crate::fixtures::*;

/// Creates `t (id, v)` with 200,000 rows on about 10,000 pages, which is too many for `sample_enable` to scan.
pub fn create_sparse(db: &mut Session) {
    db.run("CREATE TABLE t (id int, v int) WITH (fillfactor = 10)");
    db.run(&insert("t", 1, 200_000));
}

/// One table serves both claims, because it takes longer to fill than to test.
#[test]
fn twenty_million_rows_load_in_bounded_memory_and_enable_without_a_scan() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE UNLOGGED TABLE t (id int, v int); SELECT sample_enable('t'); INSERT INTO t VALUES (0, 0)");
    let backend: i32 = db.value("SELECT pg_backend_pid()");
    let before = private_memory(backend).unwrap();
    let mut peak = 0;
    thread::scope(|scope| {
        let load = scope.spawn(|| db.run("INSERT INTO t SELECT generate_series(1, 20000000), 1"));
        while !load.is_finished() {
            peak = peak.max(private_memory(backend).unwrap());
            thread::sleep(Duration::from_millis(10));
        }
    });
    println!("the load added {} kB", (peak - before) / 1024);
    assert!(peak - before < 10_000_000);
    assert_eq!(count(&mut db, "t"), 20_000_001);

    db.run("SELECT sample_disable('t')");
    let mut db = cluster.connect();
    let start = Instant::now();
    db.run("BEGIN; SELECT sample_enable('t')");
    let share_read = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass) * 8192.0 / pg_relation_size('t') < 0.2";
    assert!(db.value::<bool>(share_read));
    assert!(db.status::<bool>("t", "state = 'live' AND NOT row_count_exact AND sampled = capacity"));
    assert!((18_000_000..22_000_000).contains(&count(&mut db, "t")));
    db.run("COMMIT");
    println!("enabling took {:?}", start.elapsed());

    let mut expected = 20_000_001;
    let mut progress_seen = false;
    wait_until(PATIENCE, || {
        let first = format!("ctid = '({},1)'", expected % 80_000);
        expected += db.client.execute("INSERT INTO t VALUES (-1, 2), (-2, 2)", &[]).unwrap() as i64;
        expected -= db.client.execute(&format!("DELETE FROM t WHERE {first}"), &[]).unwrap() as i64;
        progress_seen |= db.status::<bool>("t", "(count_progress > 0 AND count_progress < 1) IS TRUE");
        if db.status::<bool>("t", "row_count_exact") { Ok(()) } else { Err("the count is an estimate".into()) }
    });
    assert_eq!(count(&mut db, "t"), expected);
    assert!(progress_seen);
}

#[test]
fn the_count_becomes_exact_around_transactions_that_stay_open() {
    let (cluster, mut db) = server(&[]);
    create_sparse(&mut db);
    db.run("SELECT sample_enable('t', 500)");
    let mut committed = cluster.connect();
    let mut aborted = cluster.connect();
    committed.run("BEGIN; DELETE FROM t WHERE v = 1; UPDATE t SET v = 77 WHERE v = 2");
    aborted.run("BEGIN; DELETE FROM t WHERE v = 3");
    db.run(&insert("t", 200_001, 201_000));
    wait_for_worker(&mut db);
    committed.run("COMMIT");
    aborted.run("ROLLBACK");
    assert_recovers(&mut db, "t");
}

#[test]
fn deleting_nine_tenths_is_made_up_for() {
    let (_cluster, mut db) = server(&[]);
    create_sparse(&mut db);
    db.run("SELECT sample_enable('t')");
    db.run("DELETE FROM t WHERE v > 0");
    db.wait_until(HEALING_TIME, "SELECT sampled >= capacity / 2 FROM sample_status");
    assert_recovers(&mut db, "t");
}

#[test]
fn a_large_table_with_few_live_rows_or_none() {
    let (_cluster, mut db) = server(&[]);
    create_sparse(&mut db);
    db.run("DELETE FROM t WHERE id % 20000 > 0; SELECT sample_enable('t')");
    db.wait_until(HEALING_TIME, "SELECT sampled = 10 AND row_count_exact FROM sample_status");
    assert_complete(&mut db, "t");
    db.run("DELETE FROM t; SELECT sample_rebuild('t')");
    db.assert_heals("t");
}

#[test]
fn a_rewrite_of_a_large_table() {
    let (_cluster, mut db) = server(&[]);
    create_sparse(&mut db);
    db.run("SELECT sample_enable('t')");
    db.run("VACUUM FULL t");
    assert_recovers(&mut db, "t");
}
