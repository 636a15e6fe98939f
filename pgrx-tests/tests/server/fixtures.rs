//! The tables and checks that several modules share.

use livesample_tests::{Cluster, HEALING_TIME, Session, output_of, pg_config};
use std::process::Command;

pub const NEVER_RECOMPRESS: &str = "livesample.recompress_threshold = 1";
pub const NO_PRELOAD: &str = "shared_preload_libraries = ''";
pub const PG_STAT_STATEMENTS: &str = "shared_preload_libraries = 'pg_stat_statements,pg_livesample'";
pub const NEVER_REFILL: &str = "livesample.refill_threshold = 0";

/// A server and a connection to it. Keep the cluster in a named variable: `_` would stop it at once.
pub fn server(settings: &[&str]) -> (Cluster, Session) {
    let cluster = Cluster::start_with(settings);
    let db = cluster.connect();
    (cluster, db)
}

/// The same, with the same rows sampled on each run, for tests that hold one estimate to a bound.
pub fn seeded_server(settings: &[&str]) -> (Cluster, Session) {
    server(&[settings, &["livesample.seed = 1"]].concat())
}

/// Creates `table (id, v)` with ids from 1 to `rows` and `v = id % 10`, and samples it.
#[track_caller]
pub fn create_sampled(db: &mut Session, table: &str, rows: i32, size: i32) {
    db.run(&format!("CREATE TABLE {table} (id int PRIMARY KEY, v int)"));
    db.run(&insert(table, 1, rows));
    db.run(&format!("SELECT sample_enable('{table}', {size})"));
}

/// The statement that adds such rows.
pub fn insert(table: &str, first: i32, last: i32) -> String {
    format!("INSERT INTO {table} SELECT g, g % 10 FROM generate_series({first}, {last}) g")
}

/// Orders and their payments for the days 0 to 39, analyzed.
pub const OLD_DAYS: &str = "
    CREATE TABLE orders WITH (autovacuum_enabled = off) AS SELECT g AS id, g % 40 AS day, 'old' AS status FROM generate_series(1, 20000) g;
    CREATE TABLE payments WITH (autovacuum_enabled = off) AS SELECT id AS order_id, day FROM orders;
    CREATE INDEX ON orders (day); CREATE INDEX ON payments (day); ANALYZE orders, payments";
pub const NEW_DAY: &str = "40";

/// The statements that add a day, for which PostgreSQL gives [`unpaid`] a nested loop of quadratic time.
pub fn new_day(rows: i32) -> String {
    format!(
        "INSERT INTO orders SELECT 20000 + g, {NEW_DAY}, 'new' FROM generate_series(1, {rows}) g;
         INSERT INTO payments SELECT id, day FROM orders WHERE id > 20000"
    )
}

pub fn unpaid(day: &str) -> String {
    format!(
        "SELECT count(*) FROM orders o WHERE day = {day} AND NOT EXISTS (SELECT FROM payments p WHERE p.day = o.day AND order_id = o.id)"
    )
}

#[track_caller]
pub fn create_new_day(db: &mut Session, rows: i32) {
    db.run(&format!("{OLD_DAYS}; {}; SELECT sample_enable('orders'), sample_enable('payments')", new_day(rows)));
}

#[track_caller]
pub fn count(db: &mut Session, table: &str) -> i64 {
    db.value(&format!("SELECT sample_count($${table}$$)"))
}

#[track_caller]
pub fn selectivity(db: &mut Session, table: &str, predicate: &str) -> Option<f64> {
    db.value(&format!("SELECT sample_selectivity($${table}$$, $p${predicate}$p$)"))
}

#[track_caller]
pub fn sampled_ids(db: &mut Session, table: &str) -> Vec<i32> {
    db.column(&format!("SELECT id FROM sample_rows(NULL::{table}) ORDER BY id"))
}

/// The names in `sample_status`, sorted.
#[track_caller]
pub fn sampled_tables(db: &mut Session) -> Vec<String> {
    db.column("SELECT relid::text FROM sample_status ORDER BY 1")
}

/// Asserts that `sample_selectivity`, which reads stored values, agrees with `sample_rows`, which reads the heap.
#[track_caller]
pub fn assert_agrees(db: &mut Session, table: &str, predicate: &str) {
    let average = format!("SELECT avg((({predicate}) IS TRUE)::int)::float8 FROM sample_rows(NULL::{table})");
    let expected: Option<f64> = db.value(&average);
    let found = selectivity(db, table, predicate);
    let equal = expected.zip(found).map_or(expected == found, |(expected, found)| (expected - found).abs() < 1e-9);
    assert!(equal, "{predicate:.200} on {table}: sample_selectivity is {found:?}, sample_rows gives {expected:?}");
}

/// Asserts that the sample of an `(id, v)` table is exact and has every row's current values.
#[track_caller]
pub fn assert_current(db: &mut Session, table: &str) {
    db.assert_exact(table);
    for bit in 0..4 {
        assert_agrees(db, table, &format!("hashint8(id::int8 * 1000003 + v::int8) >> {bit} & 1 = 1"));
    }
}

/// The same for a table that has never outgrown its sample, which must then hold every row.
#[track_caller]
pub fn assert_complete(db: &mut Session, table: &str) {
    assert_current(db, table);
    assert_eq!(sampled_ids(db, table), db.column::<i32>(&format!("SELECT id FROM {table} ORDER BY id")));
}

/// Asserts that a sample is repaired without being asked, and then follows further writes.
#[track_caller]
pub fn assert_recovers(db: &mut Session, table: &str) {
    db.assert_heals(table);
    assert_follows_writes(db, table);
}

/// Asserts that an `(id, v)` table's sample is current, before and after each kind of write.
#[track_caller]
pub fn assert_follows_writes(db: &mut Session, table: &str) {
    assert_current(db, table);
    db.run(&format!(
        "INSERT INTO {table} (id, v) SELECT max(id) + generate_series(1, 20), 3 FROM {table};
         UPDATE {table} SET v = v + 1 WHERE id % 3 = 0;
         DELETE FROM {table} WHERE id % 17 = 0"
    ));
    assert_current(db, table);
}

/// The estimate that PostgreSQL makes by itself.
#[track_caller]
pub fn stock_estimate(db: &mut Session, query: &str) -> f64 {
    db.run("SET livesample.planner = off");
    let estimate = db.estimate(query);
    db.run("RESET livesample.planner");
    estimate
}

/// Waits for the worker to finish a round that began after this call, by giving it a sample to refill.
#[track_caller]
pub fn wait_for_worker(db: &mut Session) {
    for _ in 0..2 {
        create_sampled(db, "bait", 1000, 50);
        db.run("DELETE FROM bait WHERE id IN (SELECT id FROM sample_rows(NULL::bait))");
        db.wait_until(HEALING_TIME, "SELECT sampled = 50 FROM sample_status WHERE relid = 'bait'::regclass");
        db.run("DROP TABLE bait");
    }
}

/// The lines that EXPLAIN adds for samples.
#[track_caller]
pub fn notes(db: &mut Session, explain: &str) -> Vec<String> {
    let lines = db.column::<String>(explain);
    lines.iter().filter_map(|line| Some(line.split_once("Live Sample: ")?.1.into())).collect()
}

/// Compiles a stand-in for another extension, and returns its path.
pub fn build_library(cluster: &Cluster, source: &str) -> String {
    let (source, library) = (cluster.write_file("other.c", source), cluster.directory().join("other.so"));
    let mut cc = Command::new("cc");
    cc.args(pg_config(&["--cppflags"]).split_whitespace()).args(["-I", pg_config(&["--includedir-server"]).trim()]);
    output_of(cc.args(["-shared", "-fPIC", "-o"]).arg(&library).arg(source));
    library.to_string_lossy().into()
}
