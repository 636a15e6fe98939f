//! Drift measures how far the compressed sample is behind, and decides when it is rebuilt.

use livesample_tests::{HEALING_TIME, Session};

use crate::fixtures::*;

fn drift(db: &mut Session) -> f64 {
    db.value("SELECT sample_drift('t')")
}

#[test]
fn changing_rows_back_returns_it_to_zero() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    create_sampled(&mut db, "t", 5000, 1000);
    assert_eq!(drift(&mut db), 0.0);
    db.run("UPDATE t SET v = v + 1 WHERE id % 10 = 0");
    assert!(drift(&mut db) > 0.0);
    db.run("UPDATE t SET v = v - 1 WHERE id % 10 = 0");
    assert_eq!(drift(&mut db), 0.0);
}

#[test]
fn it_estimates_the_jaccard_distance() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    create_sampled(&mut db, "t", 4000, 4000);
    for changed in [40.0, 200.0, 400.0] {
        db.run(&format!("UPDATE t SET v = -1 WHERE id <= {changed}"));
        let found = drift(&mut db);
        let distance = 2.0 * changed / (4000.0 + changed);
        assert!((0.6..1.5).contains(&(found / distance)), "{found} for {distance}");
    }
    db.run("UPDATE t SET v = -2");
    assert!((0.5..=1.0).contains(&drift(&mut db)));
    db.run("SELECT sample_recompress('t')");
    assert_eq!(drift(&mut db), 0.0);
}

#[test]
fn the_worker_recompresses_once_a_reader_finds_the_copy_past_the_threshold() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 4000, 4000);
    let before: i64 = db.status("t", "recompressions");
    db.run("UPDATE t SET v = 77 WHERE id <= 20");
    assert_eq!(selectivity(&mut db, "t", "v = 77"), Some(0.005), "drift decides cost, never the answer");
    wait_for_worker(&mut db);
    assert_eq!(db.status::<i64>("t", "recompressions"), before);

    db.run("UPDATE t SET v = 77 WHERE id <= 1000");
    assert!(drift(&mut db) > 0.3 && db.status::<f64>("t", "drift") > 0.3);
    wait_for_worker(&mut db);
    assert_eq!(db.status::<i64>("t", "recompressions"), before, "nobody has read the copy");
    assert_eq!(selectivity(&mut db, "t", "v = 77"), Some(0.25));
    db.wait_until(HEALING_TIME, &format!("SELECT recompressions > {before} AND drift = 0 FROM sample_status"));
    assert_complete(&mut db, "t");
}

#[test]
fn a_threshold_of_one_means_never() {
    let (_cluster, mut db) = server(&[NEVER_RECOMPRESS]);
    create_sampled(&mut db, "t", 1000, 1000);
    let before: String = db.status("t", "compressed_at::text");
    db.run("UPDATE t SET v = -1");
    wait_for_worker(&mut db);
    assert_eq!(db.status::<String>("t", "compressed_at::text"), before);
}
