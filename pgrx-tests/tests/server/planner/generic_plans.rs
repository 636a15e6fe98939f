//! A prepared statement keeps a generic plan only if that serves all of its parameters' values.

use super::*;
use crate::fixtures::*;

/// Nearly all tickets are closed or archived, and a quarter are one owner's. The few open ones are the oldest.
const TICKETS: &str = "
    CREATE TABLE tickets AS SELECT g AS id, CASE WHEN g <= 30 THEN 'open' WHEN g % 2 = 0 THEN 'closed' ELSE 'archived' END AS state,
        CASE WHEN g % 4 = 0 THEN 0 ELSE g END AS owner, g % 20000 AS thread, g % 4 AS shift FROM generate_series(1, 60000) g;
    ALTER TABLE tickets ADD PRIMARY KEY (id); CREATE INDEX ON tickets (state); CREATE INDEX ON tickets (owner);
    CREATE INDEX ON tickets (thread); CREATE INDEX ON tickets (shift); ANALYZE; SELECT sample_enable('tickets')";

/// Runs a statement more often than it takes PostgreSQL to settle on a generic plan, and tells whether it has.
#[track_caller]
fn becomes_generic(db: &mut Session, query: &str, value: &str) -> bool {
    db.run(&format!("DEALLOCATE ALL; PREPARE q AS {query}"));
    db.run(&format!("EXECUTE q ({value});").repeat(8));
    db.value("SELECT generic_plans > 0 FROM pg_prepared_statements WHERE name = 'q'")
}

#[test]
fn a_plan_that_suits_only_the_common_values_is_not_kept() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(TICKETS);
    for (query, usual, unusual) in [
        ("SELECT * FROM tickets WHERE state = $1 ORDER BY id DESC LIMIT 10", "'closed'", "'open'"),
        ("SELECT * FROM tickets WHERE owner = $1 ORDER BY id LIMIT 10", "7", "0"),
    ] {
        db.run("SET livesample.planner = off");
        assert!(becomes_generic(&mut db, query, usual), "{query}");
        assert!(rows_handled(&mut db, &format!("EXECUTE q ({unusual})")) > 10_000.0, "{query}");
        db.run("RESET livesample.planner");
        assert!(!becomes_generic(&mut db, query, usual), "{query}");
        assert!(rows_handled(&mut db, &format!("EXECUTE q ({unusual})")) < 1000.0, "{query}");
    }
}

#[test]
fn look_ups_by_key_and_evenly_used_values_stay_generic() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(TICKETS);
    for query in [
        "SELECT * FROM tickets WHERE id = $1",
        "SELECT * FROM tickets WHERE thread = $1 ORDER BY id LIMIT 10",
        "SELECT * FROM tickets WHERE shift = $1 ORDER BY id LIMIT 10",
        "SELECT * FROM tickets a JOIN tickets b ON b.id = a.thread WHERE a.id = $1",
        "UPDATE tickets SET shift = 3 WHERE id = $1",
    ] {
        assert!(becomes_generic(&mut db, query, "3"), "{query}");
    }
}

#[test]
fn a_forced_generic_plan_is_used_at_its_true_cost() {
    let (_cluster, mut db) = seeded_server(&["plan_cache_mode = force_generic_plan"]);
    db.run(TICKETS);
    assert!(becomes_generic(&mut db, "SELECT * FROM tickets WHERE state = $1 ORDER BY id DESC LIMIT 10", "'closed'"));
    assert!(db.plan("EXECUTE q ('closed')")["Total Cost"].as_f64() < Some(1e6));
}

#[test]
fn a_range_with_one_unknown_end_keeps_postgresqls_estimate() {
    let (_cluster, mut db) = seeded_server(&["plan_cache_mode = force_generic_plan"]);
    db.run(TICKETS);
    db.run(
        "PREPARE q AS SELECT * FROM tickets t JOIN tickets u ON u.thread = t.thread WHERE t.id BETWEEN $1 AND 50000",
    );
    assert!(q_error(db.estimate("EXECUTE q (49990)"), stock_estimate(&mut db, "EXECUTE q (49990)")) < 2.0);
}

#[test]
fn a_plan_that_stops_as_early_for_a_frequent_value_stays_generic() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE posts AS SELECT g AS id, CASE WHEN g % 4 = 0 THEN 0 ELSE g % 1000 END AS blog FROM generate_series(1, 60000) g;
         ALTER TABLE posts ADD PRIMARY KEY (id); CREATE INDEX ON posts (blog); ANALYZE; SELECT sample_enable('posts')",
    );
    let from = "posts a JOIN posts b ON b.id = a.id + 1 JOIN posts c ON c.id = b.id + 1";
    assert!(becomes_generic(&mut db, &format!("SELECT * FROM {from} WHERE a.blog = $1 LIMIT 5"), "7"));
    assert!(!becomes_generic(&mut db, &format!("SELECT * FROM {from} WHERE a.blog = $1 ORDER BY c.blog LIMIT 5"), "7"));
}
