//! Shows, on a throw-away server, two everyday ways for statistics to go stale and what a live sample does about them.

use std::time::Instant;

use livesample_tests::{Cluster, Session};

struct Story {
    title: &'static str,
    /// Creates, analyzes and samples the tables.
    before: &'static str,
    /// What happens to them afterwards.
    change: &'static str,
    /// The rows whose estimate decides the plan.
    rows: &'static str,
    query: &'static str,
}

const STORIES: [Story; 2] = [
    Story {
        title: "Orders start out new. Since the last ANALYZE, nearly all were delivered.",
        before:
            "CREATE TABLE orders AS SELECT g AS id, 'new' AS status, g % 97 AS total FROM generate_series(1, 300000) g;
                 CREATE INDEX ON orders (status);
                 ANALYZE orders;
                 SELECT sample_enable('orders')",
        change: "UPDATE orders SET status = 'done' WHERE id <= 297000",
        rows: "SELECT * FROM orders WHERE status = 'new'",
        query: "SELECT sum(total) FROM orders WHERE status = 'new'",
    },
    Story {
        title: "A new tenant signs up: 2% of the rows, too few to set off an auto-analyze.",
        before: "CREATE TABLE invoices AS SELECT g % 50 AS tenant, g AS id FROM generate_series(1, 150000) g;
                 CREATE TABLE payments AS SELECT tenant, id AS invoice FROM invoices;
                 CREATE INDEX ON invoices (tenant);
                 CREATE INDEX ON payments (tenant);
                 ANALYZE invoices, payments;
                 SELECT sample_enable('invoices'), sample_enable('payments')",
        change: "INSERT INTO invoices SELECT 99, generate_series(1, 3000);
                 INSERT INTO payments SELECT 99, generate_series(1, 3000)",
        rows: "SELECT * FROM invoices WHERE tenant = 99",
        query: "SELECT count(*) FROM invoices i JOIN payments p\n    ON (p.tenant, p.invoice) = (i.tenant, i.id) WHERE i.tenant = 99",
    },
];

fn main() {
    let cluster = Cluster::start_with(&["max_parallel_workers_per_gather = 0"]);
    let mut db = cluster.connect();
    let version: String = db.value("SELECT split_part(current_setting('server_version'), ' ', 1)");
    println!("pg_livesample on a throw-away PostgreSQL {version}");
    for story in &STORIES {
        println!("\n{}\n\n  {}\n", story.title, story.query);
        db.run(story.before);
        db.run(story.change);
        let truth: i64 = db.value(&format!("SELECT count(*) FROM ({}) r", story.rows));
        let mut notes: Vec<String> = db.column(&format!("EXPLAIN {}", story.query));
        notes.retain(|line| line.contains("Live Sample:"));
        println!("  {:<8} {:>14} {:>10} {:>11}   plan", "", "estimated rows", "true rows", "run time");
        for (label, setting) in [("without", "off"), ("with", "on")] {
            db.run(&format!("SET livesample.planner = {setting}"));
            let estimate = db.estimate(story.rows);
            let time = best_milliseconds(&mut db, story.query);
            let plan = db.plan(story.query);
            let node = plan["Plans"][0]["Node Type"].as_str().unwrap_or_default();
            println!("  {label:<8} {estimate:>14} {truth:>10} {:>11}   {node}", format!("{time:.1}ms"));
        }
        println!("\n  EXPLAIN says what changed:");
        for note in notes {
            println!("    {}", note.trim_start());
        }
    }
}

fn best_milliseconds(db: &mut Session, query: &str) -> f64 {
    let time = |_| {
        let start = Instant::now();
        db.run(query);
        start.elapsed().as_secs_f64() * 1000.0
    };
    (0..3).map(time).fold(f64::INFINITY, f64::min)
}
