//! What is spared where planning is frequent: look-ups by key, and tables that change all the time.

use super::*;
use crate::fixtures::*;
use livesample_tests::{HEALING_TIME, PATIENCE, wait_until};

const MARKED: &str = "SELECT * FROM t WHERE v < 0";

/// Writes and plans in turn until a plan no longer shows the last write.
fn make_busy(db: &mut Session) {
    wait_until(PATIENCE, || {
        let lags = |_| {
            db.run("UPDATE t SET v = -1 WHERE id = (SELECT min(id) FROM t WHERE v >= 0)");
            db.estimate(MARKED) < true_rows(db, MARKED)
        };
        (0..20).any(lags).then_some(()).ok_or("each plan has gone through the sample again".into())
    });
}

#[test]
fn a_busy_table_s_estimates_lag_only_by_little_and_not_for_long() {
    let (cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 16_000, 16_000);
    let is_exact = |db: &mut Session| db.estimate(MARKED) == true_rows(db, MARKED).max(1.0);
    for id in 1..=3 {
        db.run(&format!("UPDATE t SET v = -1 WHERE id = {id}"));
        assert!(is_exact(&mut db), "the first few changes are followed");
    }
    make_busy(&mut db);
    wait_until(HEALING_TIME, || is_exact(&mut db).then_some(()).ok_or("it still lags".into()));

    make_busy(&mut db);
    cluster.connect().run("UPDATE t SET v = -1 WHERE id > 14000");
    assert!(is_exact(&mut db), "a large change counts at once");

    make_busy(&mut db);
    db.run("BEGIN; UPDATE t SET v = -1 WHERE id > 12000");
    assert!(is_exact(&mut db), "so does an uncommitted one");
    db.run("ROLLBACK");
    assert!(is_exact(&mut db), "and its rollback");
}

#[test]
fn a_session_s_own_bulk_write_counts_at_once_however_small_a_share_it_is() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 100_000, 4096);
    let query = "SELECT * FROM t WHERE v = 10";
    for id in 1..=20 {
        db.run(&format!("BEGIN; DELETE FROM t WHERE id = {id}; EXPLAIN {query}; COMMIT"));
    }
    db.run("UPDATE t SET v = 10 WHERE id > 97000");
    assert!(explained(&mut db, query).contains(",sample,"), "{}", explained(&mut db, query));
    assert_near(&mut db, query, 2.0);
}
