//! What follows a slow run.

use super::*;
use crate::fixtures::*;
use livesample_tests::{Cluster, SqlState};

/// Only five of the 300 shelves have books, so a scan for any other shelf's first book reads them all.
const SHELVES: &str = "
    CREATE TABLE shelves AS SELECT g AS id, (g > 5)::int AS room FROM generate_series(1, 300) g;
    CREATE TABLE books AS SELECT g AS id, 1 + g % 5 AS shelf FROM generate_series(1, 30000) g;
    CREATE INDEX ON books (shelf); ANALYZE";
pub const PROBES: &str = "SELECT s.id FROM shelves s, LATERAL (SELECT b.id FROM books b WHERE b.shelf = s.id LIMIT 1) first WHERE s.room = 1";
const MANY_ROWS: f64 = 1e6;

pub fn library(settings: &[&str]) -> (Cluster, Session) {
    let (cluster, mut db) = seeded_server(settings);
    db.run(SHELVES);
    db.run("SELECT sample_enable_all('public')");
    (cluster, db)
}

fn is_slow(db: &mut Session, query: &str) -> bool {
    rows_handled(db, query) > MANY_ROWS
}

#[test]
fn a_slow_run_is_the_last_in_any_connection_of_its_role() {
    for settings in [&[][..], &["compute_query_id = on"]] {
        let (cluster, mut db) = library(settings);
        assert!(is_slow(&mut db, PROBES));
        let mut next = cluster.connect();
        assert_eq!([(); 4].map(|()| is_slow(&mut next, PROBES)), [false; 4]);
        let note = notes(&mut next, &format!("EXPLAIN {PROBES}")).remove(0);
        assert!(note.starts_with("planned again, as a run of its usual plan took"), "{note}");
        assert!(note.contains("ms; this one was made "), "{note}");
        assert!(next.value::<bool>("SELECT bool_and(setting = boot_val) FROM pg_settings WHERE name ~ '^enable_'"));

        next.run("CREATE ROLE other IN ROLE pg_read_all_data; SET ROLE other");
        assert!(is_slow(&mut next, PROBES), "what a run cost serves no other role");
    }
}

#[test]
fn a_cancelled_run_is_enough() {
    let (_cluster, mut db) = library(&[]);
    db.run("INSERT INTO shelves SELECT g, 1 FROM generate_series(301, 30000) g; ANALYZE; SET statement_timeout = '2s'");
    db.fails(PROBES, SqlState::QUERY_CANCELED);
    db.run("RESET statement_timeout");
    assert!(!is_slow(&mut db, PROBES));
}

#[test]
fn tables_without_samples_keep_their_plans() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(SHELVES);
    assert_eq!([(); 3].map(|()| is_slow(&mut db, PROBES)), [true; 3]);
}

#[test]
fn a_run_under_a_policy_is_slow_once_too() {
    let (_cluster, mut db) = library(&[]);
    db.run(
        "CREATE ROLE reader IN ROLE pg_read_all_data; ALTER TABLE books ENABLE ROW LEVEL SECURITY;
         CREATE POLICY later ON books USING (id > 10); SET ROLE reader",
    );
    assert_eq!([(); 3].map(|()| is_slow(&mut db, PROBES)), [true, false, false]);
}

#[test]
fn a_lesson_lapses_when_a_table_has_doubled_or_got_an_index() {
    let (_cluster, mut db) = library(&[]);
    for change in ["INSERT INTO books SELECT id + 30000, shelf FROM books", "CREATE INDEX ON books (id)"] {
        db.run(PROBES);
        assert_ne!(shape(&mut db, PROBES), stock_shape(&mut db, PROBES));
        db.run(change);
        assert_eq!(shape(&mut db, PROBES), stock_shape(&mut db, PROBES), "{change}");
    }
}

/// The planner may not call the function, and takes each of its results for a rare one.
const GRADED: &str = "
    CREATE TABLE lots AS SELECT g AS id, g % 2000 AS farm FROM generate_series(1, 4000) g;
    CREATE TABLE sales AS SELECT g % 2000 AS farm FROM generate_series(1, 20000) g;
    CREATE FUNCTION grade(n int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN n % 2; END';
    ANALYZE; SELECT sample_enable_all('public')";

#[test]
fn a_filter_that_planning_may_not_evaluate_is_slow_once() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(GRADED);
    let query = "SELECT sum(n) FROM lots LEFT JOIN (SELECT farm, count(*) AS n FROM sales GROUP BY farm) s USING (farm)
                 WHERE grade(id) = 1 AND grade(farm) = 1";
    assert_eq!([(); 3].map(|()| is_slow(&mut db, query)), [true, false, false]);
}

/// Tenant 7 has only the newest events, so a scan by `id` reads the whole table for it.
const TENANTS: &str = "
    CREATE TABLE events AS SELECT g AS id, CASE WHEN g > 399800 THEN 7 ELSE g % 4 END AS tenant FROM generate_series(1, 400000) g;
    ALTER TABLE events ADD PRIMARY KEY (id); CREATE INDEX ON events (tenant); ANALYZE; SELECT sample_enable('events');
    CREATE FUNCTION same(n int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN n; END'";

#[test]
fn a_cure_that_could_slow_other_constants_is_not_used_for_them() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(TENANTS);
    let query =
        |tenant: i32| format!("SELECT * FROM events WHERE tenant = (SELECT same({tenant})) ORDER BY id LIMIT 5");
    assert!(rows_handled(&mut db, &query(7)) > 300_000.0);
    db.run(&query(7));
    assert!(rows_handled(&mut db, &query(7)) < 20_000.0);
    assert!(rows_handled(&mut db, &query(1)) < 100.0);
}

#[test]
fn rows_are_counted_after_an_overrun_and_forgotten_if_they_hang_on_a_setting() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(TENANTS);
    db.run("CREATE FUNCTION own() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('app.tenant'); END$$");
    let query = "SELECT * FROM events WHERE tenant = (SELECT own()) ORDER BY id LIMIT 5";
    db.run("SET app.tenant = 7");
    (0..2).for_each(|_| db.run(query));
    let note = notes(&mut db, &format!("EXPLAIN {query}")).join("\n");
    assert!(note.contains("counted in a slow run"), "{note}");
    assert!(rows_handled(&mut db, query) < 20_000.0);

    db.run("SET app.tenant = 1");
    db.run(query);
    assert!(rows_handled(&mut db, query) < 100.0);
}

#[test]
fn rows_are_counted_in_parallel_plans_and_cancelled_runs() {
    let settings = ["parallel_setup_cost = 0", "parallel_tuple_cost = 0", "min_parallel_table_scan_size = 0"];
    let (_cluster, mut db) = seeded_server(&settings);
    db.run(TENANTS);
    db.run(
        "CREATE FUNCTION dear(n int) RETURNS int PARALLEL SAFE LANGUAGE plpgsql COST 0.01 AS
             'BEGIN PERFORM count(*) FROM generate_series(1, 20000 * (n % 100 = 0)::int); RETURN 1; END'",
    );
    let query = "SELECT count(*) FROM events a JOIN events b USING (id) WHERE dear(a.id) = 1";
    assert!(shape(&mut db, query).contains("Gather"));
    db.run("SET statement_timeout = '1500ms'");
    wait_until(PATIENCE, || {
        db.fails(query, SqlState::QUERY_CANCELED);
        let note = notes(&mut db, &format!("EXPLAIN {query}")).join("\n");
        if note.contains("counted in a slow run") { Ok(()) } else { Err(note) }
    });
}

#[test]
fn a_long_run_in_memory_leads_to_a_plan_with_more_seeks() {
    let (_cluster, mut db) = seeded_server(&["max_parallel_workers_per_gather = 0"]);
    db.run(
        "CREATE TABLE items AS SELECT g AS id, g % 100 AS brand FROM generate_series(1, 60000) g;
         CREATE TABLE sales AS SELECT 1 + abs(hashint4(g)) % 60000 AS item, g AS price FROM generate_series(1, 900000) g;
         CREATE INDEX ON sales (item); ANALYZE; SELECT sample_enable_all('public')",
    );
    let query = |brand: i32| format!("SELECT sum(price) FROM items JOIN sales ON item = id WHERE brand = {brand}");
    let reads_all = |db: &mut Session, brand| rows_handled(db, &query(brand)) > 900_000.0;
    assert!(reads_all(&mut db, 3));
    db.run(&query(3));
    assert!(!reads_all(&mut db, 3));
    assert!(notes(&mut db, &format!("EXPLAIN {}", query(3)))[0].ends_with("made for pages in memory"));
    assert_eq!(db.value::<String>("SHOW random_page_cost"), "4");
    assert_eq!(shape(&mut db, &query(4)), stock_shape(&mut db, &query(4)));
}

#[test]
fn a_statement_that_is_planned_during_a_search_has_the_session_s_settings() {
    let (_cluster, mut db) = library(&["livesample.user_functions = on"]);
    db.run(
        "CREATE SEQUENCE own; CREATE SEQUENCE switched;
         CREATE FUNCTION plan_another() RETURNS void LANGUAGE plpgsql AS $$ DECLARE line text; BEGIN
             EXECUTE 'EXPLAIN SELECT * FROM shelves' INTO line;
             PERFORM nextval(CASE WHEN line ~ 'cost=0.00' THEN 'own' ELSE 'switched' END); END $$;
         CREATE FUNCTION room() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM plan_another(); RETURN 1; END'",
    );
    (0..2).for_each(|_| db.run(&PROBES.replace("s.room = 1", "s.room = room()")));
    assert!(db.value::<bool>("SELECT own.last_value > 4 AND NOT switched.is_called FROM own, switched"));
}

#[test]
fn a_generic_plan_that_has_overrun_is_dropped_within_a_loop() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE events AS SELECT g AS id, g AS at FROM generate_series(1, 300000) g;
         ALTER TABLE events ADD PRIMARY KEY (id); CREATE INDEX ON events (at); ANALYZE; SELECT sample_enable('events');
         CREATE FUNCTION first_since(since int) RETURNS int LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT min(id) FROM events WHERE at >= since); END'",
    );
    let fetched = |db: &mut Session| {
        db.run("BEGIN; SELECT first_since(299990) FROM generate_series(1, 30)");
        let rows: i64 = db.value("SELECT pg_stat_get_xact_tuples_returned('events_pkey'::regclass)");
        db.run("COMMIT; SELECT pg_stat_force_next_flush()");
        rows / 300_000
    };
    assert!(fetched(&mut db) <= 2);
    db.run("SET livesample.planner = off");
    assert!(fetched(&mut db) >= 20);
}

#[test]
fn a_foreign_key_s_check_changes_its_index_within_one_statement() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE parts (maker int, line int, code text, rev text, name text, PRIMARY KEY (maker, line, code, rev));
         CREATE INDEX wrong ON parts (maker, line, name);
         CREATE TABLE uses (maker int, line int, code text, rev text, FOREIGN KEY (maker, line, code, rev) REFERENCES parts);
         SELECT sample_enable_all('public');
         INSERT INTO parts SELECT 1, 1, md5(g::text), 'a', md5((g / 2)::text) FROM generate_series(1, 30000) g",
    );
    let scans = |db: &mut Session| {
        db.run("BEGIN; INSERT INTO uses SELECT maker, line, code, rev FROM parts LIMIT 300");
        let scans: i64 = db.value("SELECT pg_stat_get_xact_numscans('wrong'::regclass)");
        db.run("ROLLBACK; SELECT pg_stat_force_next_flush()");
        scans
    };
    assert!(scans(&mut db) < 60);
    db.run("SET livesample.planner = off; DISCARD PLANS");
    assert!(scans(&mut db) > 250);
}

#[test]
fn a_statement_that_is_slow_under_every_plan_is_soon_left_alone() {
    let (cluster, mut db) = library(&["compute_query_id = on"]);
    db.run("CREATE FUNCTION dear() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN count(*) FROM generate_series(1, 3000000); END'");
    // The scans stop at once here, but could have been what took the time.
    let query = PROBES.replace("s.id FROM", "s.id, (SELECT dear()) FROM").replace("= s.id", "= 1 + s.id % 5");
    (0..8).for_each(|_| db.run(&query));
    assert!(cluster.log().matches("is no better, and is given up").count() <= 3);
    assert_eq!([(); 2].map(|()| is_checked(&mut db, &query)), [false; 2]);
}
