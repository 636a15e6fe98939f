//! A coordinator and a shard of which one runs an earlier release. A running server keeps the library that it started with.

use livesample_tests::{Fleet, HEALING_TIME, Shard, SqlState, add_orders, reinstall};

use crate::releases::{RELEASES, Release};

const QUICK: [&str; 1] = ["livesample.shard_poll_interval = 200ms"];

#[test]
fn a_coordinator_and_its_shard_may_run_different_releases() {
    let _alone = crate::INSTALLATION.lock();
    RELEASES.iter().for_each(assert_pairs_with);
}

fn assert_pairs_with(release: &Release) {
    println!("{}", release.version);
    release.install();
    let old_coordinator = Fleet::start(&[], &QUICK);
    let old_shard = Shard::start();
    reinstall();
    let new_coordinator = Fleet::start(&[], &QUICK);
    let new_shard = Shard::start();
    assert_works_together(&new_coordinator, &old_shard);
    assert_works_together(&old_coordinator, &new_shard);

    let mut db = new_coordinator.connect();
    assert_eq!(db.value::<i64>("SELECT count FROM sample_frequent('orders', 'city')"), 20_000);
    let median = "SELECT value FROM sample_table_quantiles('orders', 'total', '{0.5}')";
    if release.has_quantiles() {
        for db in [&mut db, &mut old_coordinator.connect()] {
            assert!((47.0..=49.0).contains(&db.value::<f64>(median)));
        }
    } else {
        assert!(db.refuses(median, SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE).contains("UPDATE"));
    }
}

#[track_caller]
fn assert_works_together(fleet: &Fleet, shard: &Shard) {
    shard.run(&add_orders(0, 1, 20_000));
    shard.run("SELECT sample_enable('orders'), sample_sketch('orders', '{note}')");
    fleet.attach(0, shard.port);
    let mut db = fleet.connect();
    let version = "SELECT extversion FROM pg_extension WHERE extname = 'pg_livesample'";
    assert_ne!(db.value::<String>(version), shard.cluster.connect().value::<String>(version));

    db.run("SELECT sample_enable('orders')");
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM (SELECT * FROM sample_rows(NULL::orders) INTERSECT TABLE orders) r"),
        4096
    );
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_weighted_rows(NULL::orders, 'total', 100)"), 100);
    // The shard's own figure is that of its sketch.
    let distinct = "SELECT sample_distinct('orders', 'note')";
    assert_eq!(db.value::<f64>(distinct), shard.cluster.connect().value::<f64>(distinct));
    shard.run("UPDATE orders SET city = 7");
    db.wait_until(HEALING_TIME, "SELECT sample_selectivity('orders', 'city = 7') = 1");
}
