//! Tables that are sharded with postgres_fdw.

mod connections;
mod failures;
mod fidelity;
mod planning;
mod privacy;
mod reading;
mod setup;
mod summaries;
mod traffic;
mod uniformity;

use livesample_tests::{Fleet, HEALING_TIME, Session};

use crate::fixtures::*;

const QUICK: [&str; 2] = ["livesample.shard_poll_interval = 200ms", "livesample.shard_timeout = 3s"];
/// A twentieth of the rows that `add_orders` adds. Were the columns independent, it would be a two-hundredth.
const CORRELATED: &str = "SELECT * FROM orders WHERE city = 7 AND country = 3";

/// With a session of `app` on the coordinator.
fn fleet(rows: &[u32], settings: &[&str]) -> (Fleet, Session) {
    let fleet = Fleet::start(rows, settings);
    let db = fleet.connect();
    (fleet, db)
}

/// The same with quick polls, and `orders` sampled.
fn sampled_fleet(rows: &[u32]) -> (Fleet, Session) {
    let (fleet, mut db) = fleet(rows, &QUICK);
    db.run("SELECT sample_enable('orders')");
    (fleet, db)
}

#[track_caller]
fn wait_for_status(db: &mut Session, table: &str, condition: &str) {
    db.wait_until(HEALING_TIME, &format!("SELECT {condition} FROM sample_status WHERE relid = '{table}'::regclass"));
}

fn is_near(estimate: f64, truth: f64) -> bool {
    (1.0 / 1.3..1.3).contains(&(estimate / truth))
}

#[track_caller]
fn assert_near(estimate: f64, truth: f64) {
    assert!(is_near(estimate, truth), "{estimate} for {truth}");
}
