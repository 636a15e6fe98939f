//! Shows, on a throw-away server, two everyday ways for statistics to go stale, a plan that only a run refutes, and what
//! the extension does about them.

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

/// Only 20 of the 300 sensors still report, so the newest reading of any other is far back.
const SENSORS: &str = "
    CREATE TABLE sensors AS SELECT g AS id, g % 10 AS site FROM generate_series(1, 300) g;
    CREATE TABLE readings AS SELECT g AS at, 1 + g % CASE WHEN g < 3000 THEN 300 ELSE 20 END AS sensor FROM generate_series(1, 150000) g;
    CREATE INDEX ON readings (at);
    CREATE INDEX ON readings (sensor);
    ANALYZE sensors, readings;
    SELECT sample_enable('sensors'), sample_enable('readings')";
const LAST_READINGS: &str = "SELECT id, (SELECT at FROM readings WHERE sensor = s.id ORDER BY at DESC LIMIT 1)
    FROM sensors s WHERE site = 3 AND id > 20";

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
        let notes = notes(&mut db, story.query);
        println!("  {:<8} {:>14} {:>10} {:>11}   plan", "", "estimated rows", "true rows", "run time");
        for (label, setting) in [("without", "off"), ("with", "on")] {
            db.run(&format!("SET livesample.planner = {setting}"));
            let estimate = db.estimate(story.rows);
            let time = (0..3).map(|_| milliseconds(&mut db, story.query)).fold(f64::INFINITY, f64::min);
            let plan = db.plan(story.query);
            let node = plan["Plans"][0]["Node Type"].as_str().unwrap_or_default();
            println!("  {label:<8} {estimate:>14} {truth:>10} {:>11}   {node}", format!("{time:.1}ms"));
        }
        println!("{notes}");
    }

    println!(
        "\nMost sensors fell silent long ago, so a LIMIT that looks cheap does not stop early.\n\n  {LAST_READINGS}\n"
    );
    db.run(SENSORS);
    for (label, setting) in [("without", "off"), ("with", "on")] {
        db.run(&format!("SET livesample.planner = {setting}"));
        let runs = [(); 4].map(|()| format!("{:>9.1}ms", milliseconds(&mut db, LAST_READINGS)));
        println!("  {label:<8} four runs:{}", runs.concat());
    }
    println!("{}", notes(&mut db, LAST_READINGS));
}

fn notes(db: &mut Session, query: &str) -> String {
    let plan: Vec<String> = db.column(&format!("EXPLAIN {query}"));
    let notes = plan.iter().filter(|line| line.contains("Live Sample:"));
    notes.fold("\n  EXPLAIN says what changed:".into(), |all, note| format!("{all}\n    {}", note.trim_start()))
}

fn milliseconds(db: &mut Session, query: &str) -> f64 {
    let start = Instant::now();
    db.run(query);
    start.elapsed().as_secs_f64() * 1000.0
}
