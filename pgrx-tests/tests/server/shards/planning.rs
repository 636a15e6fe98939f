//! The coordinator's estimates.

use std::time::{Duration, Instant};

use livesample_tests::wait_until;

use super::*;

/// With every setting at its default.
#[test]
fn a_correlated_filter_is_estimated_within_30_seconds_of_a_bulk_change() {
    let (fleet, mut db) = fleet(&[90_000, 10_000, 0], &[]);
    db.run("ANALYZE orders; SELECT sample_enable('orders')");
    let query = "SELECT * FROM orders WHERE city < 4 AND country < 2";
    assert!(stock_estimate(&mut db, query) < 5000.0);
    assert_near(db.estimate(query), 20_000.0);
    db.run(&format!("PREPARE cached AS {query}"));
    assert_near(db.estimate("EXECUTE cached"), 20_000.0);
    // The worst moment for a change is just after a poll.
    wait_for_status(&mut db, "orders_0", "shard_age < '2 s'");

    fleet.shards[0].run("UPDATE orders SET city = 1, country = 0 WHERE id <= 50000");
    let changed_at = Instant::now();
    for query in [query, "EXECUTE cached"] {
        wait_until(Duration::from_secs(30).saturating_sub(changed_at.elapsed()), || {
            let estimate = db.estimate(query);
            if is_near(estimate, 60_000.0) { Ok(()) } else { Err(format!("{estimate} rows for {query}")) }
        });
    }
    eprintln!("{} rows for 60000 after {:.1?}", db.estimate(query), changed_at.elapsed());
}

#[test]
fn scans_groups_and_joins_are_estimated_and_still_pushed_down() {
    let (fleet, mut db) = sampled_fleet(&[40_000, 20_000]);
    assert_eq!(db.estimate("SELECT * FROM orders"), 60_000.0);
    assert_near(db.estimate("SELECT * FROM orders WHERE shard = 1 AND city < 8 AND country < 4"), 8000.0);
    assert_near(db.estimate("SELECT * FROM orders_0 WHERE city < 8 AND country < 4"), 16_000.0);
    assert!(db.estimate("SELECT * FROM orders WHERE city = 7 AND country = 4") < 60.0);
    assert_near(db.estimate("SELECT city, country FROM orders GROUP BY 1, 2"), 20.0);

    let cities = "CREATE TABLE cities AS SELECT g AS city, g / 2 AS country FROM generate_series(0, 19) g;
                  ALTER TABLE cities OWNER TO app; SELECT sample_enable('cities')";
    db.run(cities);
    assert_near(db.estimate("SELECT * FROM orders JOIN cities USING (city, country)"), 60_000.0);
    fleet.shards[0].run(cities);
    db.run("CREATE FOREIGN TABLE far_cities (city int, country int) SERVER shard0 OPTIONS (table_name 'cities')");
    db.run("SELECT sample_enable('far_cities')");
    // The estimate changes enough for the join's paths to be made again.
    let join = "SELECT id FROM orders_0 o JOIN far_cities c USING (city) WHERE c.city < 2 AND c.country < 1";
    let plan = db.plan(join);
    assert_eq!(plan["Node Type"], "Foreign Scan", "{plan}");
    assert_near(db.estimate(join), 4000.0);
    assert_eq!(db.value::<i64>(&format!("SELECT count(*) FROM ({join}) j")), 4000);

    db.run("ALTER SERVER shard0 OPTIONS (use_remote_estimate 'on'); SELECT sample_rebuild('orders')");
    let query = "SELECT * FROM orders_0 WHERE city = 7 AND country = 3";
    assert_eq!(db.estimate(query), stock_estimate(&mut db, query));
}
