//! The worker tops up samples that deletes have shrunk, in every database.

use livesample_tests::HEALING_TIME;

use crate::fixtures::*;

const REFILLED: &str = "SELECT sampled >= capacity / 2 AND refills > 0 FROM sample_status";

#[test]
fn deleting_nine_tenths_is_made_up_for_in_every_database() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE DATABASE second");
    let mut second = cluster.connect_to("second");
    second.run("CREATE EXTENSION pg_livesample");
    for db in [&mut db, &mut second] {
        create_sampled(db, "t", 50_000, 1000);
        db.run("DELETE FROM t WHERE v > 0");
    }
    for db in [&mut db, &mut second] {
        db.wait_until(HEALING_TIME, REFILLED);
        assert_follows_writes(db, "t");
    }
}

#[test]
fn a_table_smaller_than_the_threshold_is_refilled_once() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 1000);
    db.run("DELETE FROM t WHERE id > 100");
    db.wait_until(HEALING_TIME, "SELECT sampled = 100 FROM sample_status");
    let refills: i64 = db.status("t", "refills");
    wait_for_worker(&mut db);
    assert_eq!(db.status::<i64>("t", "refills"), refills);
    db.run(&insert("t", 101, 900));
    assert_complete(&mut db, "t");
}

/// The deleter found these rows unsampled, while the worker can still see them.
#[test]
fn a_refill_keeps_no_row_that_an_open_transaction_has_changed() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 20_000, 500);
    let mut slow = cluster.connect();
    slow.run("BEGIN; DELETE FROM t WHERE id <= 1000; UPDATE t SET v = 77 WHERE id <= 2000");
    db.run("DELETE FROM t WHERE id > 3000");
    wait_for_worker(&mut db);
    slow.run("COMMIT");
    db.wait_until(HEALING_TIME, REFILLED);
    assert_recovers(&mut db, "t");
}

#[test]
fn a_terminated_launcher_comes_back() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 5000, 100);
    let launcher = "FROM pg_stat_activity WHERE backend_type = 'pg_livesample launcher'";
    db.wait_until(HEALING_TIME, &format!("SELECT pg_terminate_backend(pid) {launcher}"));
    db.run("DELETE FROM t WHERE v > 0");
    db.wait_until(HEALING_TIME, REFILLED);
}

#[test]
fn a_locked_table_does_not_hold_up_the_others() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "locked", 5000, 100);
    let mut holder = cluster.connect();
    holder.run("DELETE FROM locked WHERE v > 0; COMMIT; BEGIN; LOCK locked");
    wait_for_worker(&mut db);
    holder.run("COMMIT");
    db.wait_until(HEALING_TIME, REFILLED);
}
