//! How much goes over the network.

use livesample_tests::{Meter, Traffic, add_orders, wait_until};

use super::*;

fn wait_for_round_trips(meter: &Meter, count: u64) -> Traffic {
    meter.take();
    let enough =
        || Some(meter.read()).filter(|traffic| traffic.round_trips >= count).ok_or("too few round trips".into());
    wait_until(HEALING_TIME, enough)
}

#[test]
fn rows_travel_only_after_drift_and_only_a_share_of_them() {
    let (fleet, mut db) = fleet(&[90_000, 10_000, 0], &["livesample.shard_poll_interval = 500ms"]);
    let meters = fleet.meters();
    db.run("SELECT sample_enable('orders')");
    let held = ["orders_0", "orders_1", "orders_2"].map(|table| db.status::<i32>(table, "sampled"));
    assert!((3686..3850).contains(&held[0]) && (410..550).contains(&held[1]) && held[2] == 0, "{held:?}");

    let fetches = |db: &mut Session| [0, 1].map(|shard| db.status::<i64>(&format!("orders_{shard}"), "recompressions"));
    wait_for_round_trips(&meters[0], 10);
    let before = fetches(&mut db);
    let quiet = wait_for_round_trips(&meters[0], 6);
    // A poll may or may not log in, and the count may begin in the middle of one that does.
    assert!(quiet.bytes < 500 * quiet.round_trips + 1000 * (quiet.connections + 1), "{quiet:?}");

    fleet.shards[0].run(&add_orders(0, 1, 300));
    wait_for_status(&mut db, "orders_0", "row_count = 90300 AND drift BETWEEN 0.0001 AND 0.03");
    fleet.shards[1].run("UPDATE orders SET total = -1");
    db.wait_until(HEALING_TIME, "SELECT sample_selectivity('orders', 'shard = 1 AND total >= 0') = 0");
    assert_eq!(fetches(&mut db), [before[0], before[1] + 1]);

    // Thirty of these polls have passed since the small change.
    fleet.reconfigure("livesample.shard_poll_interval = 100ms");
    wait_for_status(&mut db, "orders_0", "drift = 0");
}

#[test]
fn planning_sends_nothing_and_a_weighted_sample_about_k_rows() {
    let (fleet, mut db) = fleet(&[3000, 3000, 3000], &["livesample.shard_poll_interval = 1h"]);
    fleet.shards.iter().for_each(|shard| shard.run("UPDATE orders SET note = repeat('x', 1000)"));
    let meters = fleet.meters();
    let taken = || meters.iter().map(Meter::take).sum::<Traffic>();
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_weighted_rows(NULL::orders, 'total', 500)"), 500);
    let bytes = taken().bytes;
    assert!((500_000..600_000).contains(&bytes), "{bytes} bytes for 500 rows of 1 kB");

    db.run("SELECT sample_enable('orders')");
    // Tried again, because the poller's first round may fall in between.
    wait_until(HEALING_TIME, || {
        let mut fresh = fleet.connect();
        taken();
        assert_near(fresh.estimate("SELECT * FROM orders WHERE city < 8 AND country < 4"), 3600.0);
        let traffic = taken();
        if traffic.bytes == 0 { Ok(()) } else { Err(format!("planning caused {traffic:?}")) }
    });
}
