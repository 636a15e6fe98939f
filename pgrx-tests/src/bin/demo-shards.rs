//! Shows, on four throw-away servers, a coordinator that plans with its shards' live samples.

use std::time::Instant;

use livesample_tests::{Fleet, Meter, PATIENCE, Session, Traffic, wait_until};

const QUERY: &str = "SELECT * FROM orders WHERE city = 7 AND country = 3";

fn main() {
    let mut fleet = Fleet::start(&[270_000, 30_000, 0], &[]);
    let meters = fleet.meters();
    let mut db = fleet.connect();
    println!("A coordinator, and three shards with 270,000, 30,000 and 0 orders.\n\n  {QUERY}\n");
    println!("  {:<40} {:>14} {:>10} {:>12}", "", "estimated rows", "true rows", "bytes sent");
    show(&mut db, &meters, "with no statistics");
    db.run("ANALYZE orders");
    show(&mut db, &meters, "after ANALYZE");
    db.run("SELECT sample_enable('orders')");
    show(&mut db, &meters, "after sample_enable");

    let before = db.estimate(QUERY);
    let changed_at = Instant::now();
    fleet.shards[2].run("INSERT INTO orders SELECT 2, g, 7, 3, 1, 'bulk' FROM generate_series(1, 100000) g");
    wait_until(PATIENCE, || if db.estimate(QUERY) > 2.0 * before { Ok(()) } else { Err("no new estimate".into()) });
    show(&mut db, &meters, &format!("{:.0} s after a load on the empty shard", changed_at.elapsed().as_secs_f64()));

    fleet.shards[1].cluster.stop();
    println!("\nOne shard is stopped. At its next poll, sample_status says:\n");
    db.wait_until(PATIENCE, "SELECT bool_or(shard_error IS NOT NULL) FROM sample_status");
    let lines =
        "SELECT format('  %-9s %6s rows  %2s s old  %s', relid, row_count, floor(extract(epoch FROM shard_age)), state)
                 FROM sample_status ORDER BY relid::text";
    db.column::<String>(lines).iter().for_each(|line| println!("{line}"));
    println!("\nPlanning goes on, and still expects {} rows.", db.estimate(QUERY));
}

fn show(db: &mut Session, meters: &[Meter], when: &str) {
    let estimate = db.estimate(QUERY);
    let traffic = meters.iter().map(Meter::take).sum::<Traffic>();
    let truth: i64 = db.value(&format!("SELECT count(*) FROM ({QUERY}) q"));
    meters.iter().for_each(|meter| _ = meter.take());
    println!("  {when:<40} {estimate:>14} {truth:>10} {:>12}", traffic.bytes);
}
