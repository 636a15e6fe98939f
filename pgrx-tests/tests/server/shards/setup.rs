//! Enabling a sharded table, and what becomes of that through DDL, restarts and dumps.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use livesample_tests::{SqlState, add_orders, output_of};

use super::*;

#[test]
fn a_shard_that_is_not_prepared_says_what_to_run_where() {
    let (mut fleet, mut db) = fleet(&[100, 100], &QUICK);
    let mut hint = || db.refuses("SELECT sample_enable('orders')", SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    let shard = &mut fleet.shards[1];
    shard.run("SELECT sample_disable('orders')");
    assert_eq!(hint(), "On server \"shard1\", run SELECT sample_enable('public.orders');");
    shard.run("DROP EXTENSION pg_livesample");
    assert!(hint().contains("On server \"shard1\"") && hint().contains("CREATE EXTENSION pg_livesample"));
    shard.run("CREATE SCHEMA \"Else where\"; CREATE EXTENSION pg_livesample SCHEMA \"Else where\"");
    shard.run("GRANT USAGE ON SCHEMA \"Else where\" TO app; SELECT \"Else where\".sample_enable('orders')");
    shard.cluster.configure(&[NO_PRELOAD]);
    shard.cluster.restart();
    assert!(hint().contains("shared_preload_libraries, and restart"));
    shard.cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    shard.cluster.stop();
    db.refuses("SELECT sample_enable('orders')", SqlState::CONNECTION_FAILURE);
    assert!(sampled_tables(&mut db).is_empty());

    shard.cluster.resume();
    shard.run("SELECT \"Else where\".sample_rebuild('orders')");
    db.run("BEGIN; SELECT sample_enable('orders')");
    assert_eq!(count(&mut db, "orders"), 200);
    assert_eq!(db.estimate(CORRELATED), 10.0);
}

#[test]
fn partitions_come_and_go_and_the_poller_with_them() {
    let (fleet, mut db) = sampled_fleet(&[1000]);
    let shard = livesample_tests::Shard::start();
    shard.run(&add_orders(1, 1, 500));
    fleet.attach(1, shard.port);
    wait_for_status(&mut db, "orders", "shard_error LIKE '%On server \"shard1\", run SELECT sample_enable%'");
    shard.run("SELECT sample_enable('orders')");
    wait_for_status(&mut db, "orders", "state = 'live' AND row_count = 1500 AND shard_error IS NULL");

    db.run("SELECT sample_enable('orders_1', 50); ALTER TABLE orders DETACH PARTITION orders_0");
    db.run("ALTER TABLE orders DETACH PARTITION orders_1");
    assert_eq!(sampled_tables(&mut db), ["orders", "orders_1"]);
    assert_eq!(sampled_ids(&mut db, "orders_1").len(), 50);
    db.run("ALTER FOREIGN TABLE orders_1 DROP note, ALTER id TYPE numeric");
    assert_eq!(selectivity(&mut db, "orders_1", "id > 0.5"), Some(1.0));
    wait_for_status(&mut db, "orders_1", "recompressions > 1 AND state = 'live'");

    db.run("SELECT sample_disable('orders_1'); RESET ROLE");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_seclabel WHERE objoid <> 'orders'::regclass"), 0);
    db.wait_until(HEALING_TIME, "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type LIKE '%poller'");
}

#[test]
fn shards_are_fetched_again_after_a_restart_and_a_restore() {
    let (mut fleet, _) = sampled_fleet(&[900, 100]);
    fleet.coordinator.restart();
    wait_for_status(&mut fleet.connect(), "orders", "state = 'live' AND row_count = 1000");

    let cluster = &fleet.coordinator;
    let mut admin = fleet.coordinator.connect();
    let dump = cluster.write_file("dump.sql", output_of(cluster.program("pg_dump").arg("postgres")));
    admin.run("CREATE DATABASE restored");
    output_of(cluster.program("psql").args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "restored", "--file"]).arg(dump));
    let mut db = cluster.connect_to("restored");
    wait_for_status(&mut db, "orders", "state = 'live' AND row_count = 1000");
    db.run("ALTER TABLE orders DETACH PARTITION orders_1");
    assert_eq!(sampled_tables(&mut db), ["orders", "orders_0"]);
    drop(db);
    // The poller is connected to it.
    admin.run("DROP DATABASE restored");
}

#[test]
fn inserts_are_still_batched_and_updates_sent_whole() {
    let (_fleet, mut db) = sampled_fleet(&[1000, 0]);
    db.run("ALTER SERVER shard1 OPTIONS (batch_size '100')");
    let mut explain = |sql: &str| db.column::<String>(&format!("EXPLAIN (ANALYZE, VERBOSE) {sql}")).join("\n");
    assert!(explain(&add_orders(1, 1, 300).replace("orders", "orders_1")).contains("Batch Size: 100"));
    assert_eq!(explain("UPDATE orders SET total = 0 WHERE city = 7").matches("->  Foreign Update").count(), 2);
    assert_eq!(explain("DELETE FROM orders WHERE city = 8").matches("->  Foreign Delete").count(), 2);
    wait_for_status(&mut db, "orders", "row_count = 1235");
}

#[test]
fn a_shard_may_run_another_version_only_with_other_major() {
    let pg_config = std::env::var("SHARD_PG_CONFIG").expect("SHARD_PG_CONFIG");
    let (fleet, mut db) = fleet(&[9000], &QUICK);
    let mut command = Command::new(env!("CARGO_BIN_EXE_shard"));
    command.env("PG_CONFIG", pg_config).env_remove("PG").env_remove("MAKEFLAGS");
    command.envs(std::env::var("SHARD_PROFILE").map(|profile| ("PROFILE", profile)));
    let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let (port, directory) = line.split_once(' ').unwrap();
    let mut shard = Session::try_open(directory.as_ref(), "postgres").unwrap();
    let major = "SELECT current_setting('server_version_num')::int / 10000";
    assert_ne!(shard.value::<i32>(major), db.value::<i32>(major));

    // The same notes on both, which only count once if both versions hash them alike.
    let sketch = "SELECT sample_enable('orders'), sample_sketch('orders', '{note}')";
    shard.run(&format!("{}; {sketch}", add_orders(1, 1, 9000)));
    fleet.shards[0].run(sketch);
    fleet.attach(1, port.parse().unwrap());
    db.run("SELECT sample_enable('orders')");
    assert!((db.value::<f64>("SELECT sample_distinct('orders', 'note')") / 9000.0 - 1.0).abs() < 0.07);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_weighted_rows(NULL::orders, 'total', 100)"), 100);
    shard.run("UPDATE orders SET city = 7, country = 3");
    db.wait_until(HEALING_TIME, "SELECT sample_selectivity('orders', 'city = 7') > 0.4");
    assert_near(db.estimate(CORRELATED), 9450.0);
    drop(process.stdin.take());
    assert!(process.wait().unwrap().success());
}
