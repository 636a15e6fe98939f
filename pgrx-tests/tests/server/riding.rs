//! A worker that must read a whole table shares the pages with the scans that run anyway.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use livesample_tests::{Cluster, PATIENCE, Session};

use crate::fixtures::*;
use crate::large_tables::create_sparse;

/// An ordinary role's table, large enough for its scans to be synchronized.
fn owned() -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; SET ROLE app");
    create_sparse(&mut db);
    (cluster, db)
}

#[test]
fn counts_and_refills_beside_scans_lose_no_write() {
    let (cluster, mut db) = owned();
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let scanner = scope.spawn(|| {
            let mut db = cluster.connect();
            let turns = (0..).take_while(|_| !stop.load(Ordering::Relaxed));
            for turn in turns.take(2000) {
                db.run(&format!("SET max_parallel_workers_per_gather = {}", turn % 2 * 2));
                db.run("SELECT sum(v) FROM t; SELECT FROM t OFFSET 30000 LIMIT 1");
            }
        });
        let mut next = 200_001;
        let mut write_until = |db: &mut Session, condition: &str| {
            livesample_tests::wait_until(PATIENCE, || {
                db.run(&insert("t", next, next + 1));
                db.run(&format!("UPDATE t SET v = v + 1 WHERE ctid = '({},1)'", next % 9000));
                db.run(&format!("DELETE FROM t WHERE ctid = '({},2)'", next % 9000));
                next += 2;
                if db.status("t", condition) { Ok(()) } else { Err(format!("not true: {condition}")) }
            });
            // The drawer may still be settling rows. A lost write would be healed by a rebuild.
            db.assert_heals("t");
            assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
        };
        db.run("SELECT sample_enable('t', 1000)");
        write_until(&mut db, "row_count_exact");
        // So few rows are left that probing would read more than the table.
        db.run("DELETE FROM t WHERE id % 50 > 0");
        write_until(&mut db, "refills > 0 AND sampled > 900");
        stop.store(true, Ordering::Relaxed);
        scanner.join().unwrap();
    });
}

#[test]
fn a_scan_that_stands_still_holds_up_no_count_and_the_next_starts_where_it_would_have() {
    let (cluster, mut db) = owned();
    let mut reader = cluster.connect();
    reader.run("BEGIN; DECLARE halfway CURSOR FOR SELECT id FROM t; MOVE 100000 IN halfway");
    // Reading a page tells the position again, which is then the same.
    let first = "SELECT id FROM t LIMIT 1";
    let before: i32 = db.value(first);
    assert!(before > 90_000, "scans are not synchronized");
    db.run("SELECT sample_enable('t', 100)");
    db.wait_until(PATIENCE, "SELECT row_count_exact AND row_count = 200000 FROM sample_status");
    assert_eq!(db.value::<i32>(first), before);
    assert_eq!(reader.column::<i32>("FETCH ALL FROM halfway"), Vec::from_iter(100_001..=200_000));
}

#[test]
fn after_a_crash_one_scan_serves_the_count_and_the_sketches() {
    const DISTINCT: &str = "SELECT sample_distinct('t', 'id')::float8";
    const READ: &str =
        "SELECT heap_blks_read * 8192.0 / pg_relation_size(relid) FROM pg_statio_user_tables WHERE relname = 't'";
    let (mut cluster, mut db) = owned();
    db.run("SELECT sample_enable('t', 20), sample_sketch('t', '{id}')");
    let sketched: f64 = db.value(DISTINCT);
    cluster.connect().run("CHECKPOINT");
    cluster.kill();
    cluster.resume();
    db = cluster.connect();
    db.wait_until(PATIENCE, "SELECT row_count_exact FROM sample_status");
    assert_eq!(db.value::<f64>(DISTINCT), sketched);
    db.wait_until(PATIENCE, &format!("SELECT ({READ}) > 0.9"));
    assert!(db.value::<bool>(&format!("SELECT ({READ}) < 1.5")));
    db.assert_exact("t");
}
