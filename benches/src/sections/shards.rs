//! What a coordinator and its shards send each other.

use crate::figures::{table, whole};
use crate::page::Page;
use crate::simulated_fleet::{self, Prices};
use livesample_tests::{Fleet, Meter, PATIENCE, Session, Traffic, add_orders, wait_until};
use std::time::Duration;

const QUERY: &str = "EXPLAIN SELECT * FROM orders WHERE city = 7 AND country = 3";
const WEIGHTED_ROWS: usize = 1000;

fn taken(meters: &[Meter]) -> Traffic {
    meters.iter().map(Meter::take).sum()
}

/// Of the second run, which finds postgres_fdw's connections open.
pub fn of_statement(db: &mut Session, meters: &[Meter], sql: &str) -> Traffic {
    db.run(sql);
    taken(meters);
    db.run(sql);
    taken(meters)
}

/// Of the poller's next round, with any fetches that follow from it.
fn of_round(meters: &[Meter]) -> Traffic {
    // The last round's connections are closed by then.
    std::thread::sleep(Duration::from_secs(2));
    taken(meters);
    let all_polled = || meters.iter().all(|meter| meter.read().round_trips > 0);
    wait_until(PATIENCE, || if all_polled() { Ok(()) } else { Err("no poll".into()) });
    std::thread::sleep(Duration::from_secs(1));
    taken(meters)
}

/// A table of the traffic of each of these named statements.
pub fn traffic_table(db: &mut Session, meters: &[Meter], statements: &[(&str, &str)]) -> String {
    table(TRAFFIC_HEADER, statements.iter().map(|&(name, sql)| traffic_row((name, of_statement(db, meters, sql)))))
}

const TRAFFIC_HEADER: &str = "work | bytes | round trips";

fn traffic_row((name, traffic): (&str, Traffic)) -> String {
    format!("{name} | {} | {}", whole(traffic.bytes as f64), whole(traffic.round_trips as f64))
}

pub fn measure(page: &Page) -> String {
    let rows = page.effort(100_000, 1_000_000);
    let fleet = Fleet::start(&[rows / 10 * 9, rows / 10, 0], &[]);
    let meters = fleet.meters();
    let mut db = fleet.connect();
    let analyze = of_statement(&mut db, &meters, "ANALYZE orders");
    let servers = |options: &str| (0..3).map(|at| format!("ALTER SERVER shard{at} OPTIONS ({options});")).collect();
    let [ask, stop_asking]: [String; 2] = ["use_remote_estimate 'true'", "DROP use_remote_estimate"].map(servers);
    db.run(&ask);
    let remote_estimate = of_statement(&mut db, &meters, QUERY);
    db.run(&stop_asking);
    let sorted = format!("SELECT * FROM orders WHERE total > 0 ORDER BY -ln(random()) / total LIMIT {WEIGHTED_ROWS}");
    let sorted = of_statement(&mut db, &meters, &sorted);
    let weighted = format!("SELECT * FROM sample_weighted_rows(NULL::orders, 'total', {WEIGHTED_ROWS})");
    let weighted = of_statement(&mut db, &meters, &weighted);

    db.run("SELECT sample_enable('orders')");
    let enable = taken(&meters);
    of_round(&meters);
    let quiet = of_round(&meters);
    db.run(QUERY);
    let planned = taken(&meters);
    let fetches = |db: &mut Session| db.status::<i64>("orders_0", "recompressions");
    let before = fetches(&mut db);
    fleet.shards[0].run(&add_orders(0, 1, rows / 200));
    let small = of_round(&meters);
    fleet.shards[0].run("UPDATE orders SET total = total + 1 WHERE city < 2");
    let large = of_round(&meters);
    assert_eq!(fetches(&mut db), before + 1, "only the large change is fetched");

    let measured = [
        ("`ANALYZE` of the partitioned table", analyze),
        ("planning one query with `use_remote_estimate`", remote_estimate),
        ("planning it with samples", planned),
        ("`sample_enable`, with its logins", enable),
        ("a round of polls, with its logins: nothing has changed", quiet),
        ("the largest shard has grown by 0.6%", small),
        ("a tenth of it was updated, and it is fetched", large),
        ("1,000 rows by weight: `ORDER BY ... LIMIT`", sorted),
        ("the same by `sample_weighted_rows`, with its logins", weighted),
    ];
    let prices = Prices {
        poll: quiet.bytes as f64 / meters.len() as f64,
        poll_round_trips: quiet.round_trips as f64 / meters.len() as f64,
        sketch: (small.bytes - quiet.bytes) as f64,
        row: (large.bytes - small.bytes) as f64 / f64::from(db.status::<i32>("orders_0", "sampled")),
    };
    format!(
        "Three shards with 90%, 10% and none of {} rows.\n\n{}\n{}",
        whole(rows.into()),
        table(TRAFFIC_HEADER, measured.map(traffic_row)),
        simulated_fleet::report(&prices, WEIGHTED_ROWS),
    )
}
