//! Shards that are stopped, hung, or talk nonsense.

use livesample_tests::{SqlState, add_orders};

use super::*;

/// Planning and reading go on with shard 0's last sample, while shard 1 gains 1,000 rows and that is noticed.
#[track_caller]
fn assert_carries_on(fleet: &Fleet, db: &mut Session, error: &str) {
    let before = db.estimate("SELECT * FROM orders_0 WHERE city < 10");
    let other = count(db, "orders_1");
    wait_for_status(db, "orders_0", &format!("state LIKE 'stale%' AND shard_error LIKE '%\"shard0\"%{error}%'"));
    wait_for_status(db, "orders", "state LIKE 'stale%' AND shard_error IS NOT NULL AND shard_age > '1 s'");
    fleet.shards[1].run(&add_orders(1, 1, 1000));
    wait_for_status(db, "orders_1", &format!("state = 'live' AND row_count = {other} + 1000 AND shard_age < '1 s'"));

    let mut fresh = fleet.connect();
    assert_eq!(fresh.estimate("SELECT * FROM orders_0 WHERE city < 10"), before);
    assert_near(before, count(&mut fresh, "orders_0") as f64 / 2.0);
    assert_eq!(sampled_ids(&mut fresh, "orders").len(), 4096);
}

#[test]
fn a_shard_is_stopped_hung_and_restarted() {
    let (mut fleet, mut db) = sampled_fleet(&[18_000, 2000, 0]);
    fleet.shards[0].cluster.stop();
    assert_carries_on(&fleet, &mut db, "is not available");
    // More rows than are held cannot be had.
    assert!((3000..4096).contains(&sampled_ids(&mut db, "orders_0").len()));
    assert_eq!(db.take_notices().len(), 1);
    fleet.shards[0].cluster.resume();
    fleet.shards[0].run(&add_orders(0, 1, 6000));
    wait_for_status(&mut db, "orders_0", "state = 'live' AND row_count = 24000 AND shard_error IS NULL");
    wait_for_status(&mut db, "orders_0", "drift = 0");

    let hang = fleet.shards[0].cluster.hang();
    assert_carries_on(&fleet, &mut db, "did not answer in time");
    db.run("SET statement_timeout = '100ms'");
    db.fails("SELECT sample_weighted_rows(NULL::orders, 'total', 1)", SqlState::QUERY_CANCELED);
    db.run("RESET statement_timeout");
    drop(hang);
    wait_for_status(&mut db, "orders", "state = 'live'");

    fleet.shards[0].cluster.kill();
    fleet.shards[0].cluster.resume();
    fleet.shards[0].run("DELETE FROM orders WHERE city >= 10");
    db.wait_until(HEALING_TIME, "SELECT sample_selectivity('orders', 'shard = 0 AND city >= 10') = 0");
    wait_for_status(&mut db, "orders", "state = 'live' AND row_count = 16000");
}

#[test]
fn answers_that_make_no_sense_are_refused() {
    let (fleet, mut db) = sampled_fleet(&[100]);
    let sketch = "repeat('00', 68)";
    let answers = [
        format!("-1, true, 1, 1, 1, 0, {sketch}"),
        format!("9223372036854775807, true, 1, 1, 1, 0, {sketch}"),
        format!("5, true, 1, 6, 1, 0, {sketch}"),
        format!("NULL::int8, true, 1, 1, 1, 0, {sketch}"),
        format!("5, true, 1, 5, 1, 0, {sketch} FROM generate_series(1, 2)"),
        format!("5, true, 1, 5, 1, 0, {sketch} WHERE false"),
        "5, true, 1, 5, 1, 0, 'aéa'".into(),
        "5, true, 1, 5, 1, 0, repeat('00', 69)".into(),
    ];
    let answer_with = |answer: &str| {
        fleet.shards[0].run(&format!(
            "CREATE OR REPLACE FUNCTION livesample_poll(tbl regclass, known bigint) RETURNS TABLE (rows bigint, exact bool,
                 pages bigint, sampled int, version bigint, sketched bigint, sketch text) LANGUAGE sql AS $$SELECT {answer}$$"
        ));
    };
    for answer in answers {
        answer_with(&answer);
        db.refuses("SELECT sample_rebuild('orders')", SqlState::PROTOCOL_VIOLATION);
    }
    wait_for_status(&mut db, "orders_0", "shard_error LIKE '%gave an answer%' AND row_count IS NULL");
    assert_eq!(db.estimate(CORRELATED), stock_estimate(&mut db, CORRELATED));
    answer_with(&format!("5, true, 1, 5, 1, 0, {sketch}"));
    db.run("SELECT sample_rebuild('orders')");
    assert_eq!(count(&mut db, "orders"), 5);
}

#[test]
fn rows_that_there_is_no_room_for_are_reported() {
    let (fleet, mut db) = fleet(&[4000], &[QUICK[0], "livesample.max_memory = 1MB"]);
    db.run("SELECT sample_enable('orders')");
    fleet.shards[0].run("UPDATE orders SET note = repeat(md5(id::text), 20)");
    wait_for_status(&mut db, "orders_0", "shard_error LIKE 'livesample.max_memory is used up%'");
    assert_eq!(selectivity(&mut db, "orders", "length(note) = 640"), Some(1.0));
    fleet.shards[0].run("UPDATE orders SET note = repeat(md5(id::text), 600)");
    db.refuses("SELECT sample_rebuild('orders')", SqlState::PROGRAM_LIMIT_EXCEEDED);
}
