//! What a DBA sees and controls of single statements: EXPLAIN's note, `sample_compare`, `sample_statements`, the trial and
//! `sample_exclusions`.

use livesample_tests::{Cluster, HEALING_TIME, Session, SqlState, output_of};
use serde_json::Value;

use crate::fixtures::*;

const QUERY_IDS: &str = "compute_query_id = on";
/// PostgreSQL expects 11 rows of it, and there are 100.
const QUERY: &str = "SELECT * FROM t WHERE v = 3";

fn server_with_table(settings: &[&str]) -> (Cluster, Session) {
    let (cluster, mut db) = server(settings);
    create_sampled(&mut db, "t", 1000, 1000);
    (cluster, db)
}

#[track_caller]
fn query_id(db: &mut Session, query: &str) -> i64 {
    db.value::<Value>(&format!("EXPLAIN (VERBOSE, FORMAT JSON) {query}"))[0]["Query Identifier"].as_i64().unwrap()
}

#[test]
fn explain_gives_both_figures_and_the_evidence_in_each_format() {
    let (_cluster, mut db) = server_with_table(&[]);
    let explain = format!("EXPLAIN ANALYZE {QUERY}");
    let shown = notes(&mut db, &explain);
    assert_eq!(shown[0], "scan of t: 100 rows, not 11 (sample, 100 of 1000)");
    assert!(shown[1].starts_with("size of t: 1000 rows, not "), "{shown:?}");

    let json = &db.value::<Value>("EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM t WHERE v < 1")[0];
    let note = &json.get("Live Sample").unwrap_or(&json["Plan"]["Live Sample"])[0];
    assert_eq!([&note["Kind"], &note["Relations"], &note["Evidence"]], ["scan", "t", "sample, 100 of 1000"]);
    assert_eq!([&note["Stock Rows"], &note["Rows"]], [753, 100]);
    assert!(json["Planning Time"].as_f64().unwrap() > 0.0 && json["Execution Time"].is_number());

    db.run(
        "CREATE FUNCTION xml_plan(query text, OUT plan text) LANGUAGE plpgsql
            AS $$BEGIN EXECUTE 'EXPLAIN (FORMAT XML) ' || query INTO plan; END$$",
    );
    let xml: String = db.value(&format!("SELECT xml_plan('{QUERY}')"));
    let tags = ["<Live-Sample>", "<Estimate>", "<Rows>100</Rows>", "</Estimate>", "</Live-Sample>", "</Query>"];
    let places = tags.map(|tag| xml.find(tag));
    assert!(places[0].is_some() && places.is_sorted(), "{xml}");

    assert!(notes(&mut db, &format!("EXPLAIN (COSTS OFF) {QUERY}")).is_empty());
    for setting in ["explain", "planner"] {
        db.run(&format!("SET livesample.{setting} = off"));
        assert!(notes(&mut db, &explain).is_empty());
        db.run("RESET ALL");
    }
}

#[test]
fn the_note_covers_joins_and_groups_and_only_the_explained_query() {
    let (_cluster, mut db) = server_with_table(&[]);
    create_sampled(&mut db, "u", 1000, 1000);
    let shown = notes(&mut db, "EXPLAIN SELECT * FROM t JOIN u USING (id) WHERE t.v = 3").join("\n");
    assert!(shown.contains("join of t, u: 100 rows, not 11 (walks"), "{shown}");
    create_sampled(&mut db, "big", 50_000, 1000);
    let shown = notes(&mut db, "EXPLAIN SELECT v FROM big GROUP BY v").join("\n");
    assert!(shown.contains("group by of big: 10 rows, not 200 (sample"), "{shown}");

    db.run(&format!(
        "CREATE FUNCTION inner_query() RETURNS void LANGUAGE plpgsql AS 'BEGIN PERFORM FROM ({QUERY}) q; END'"
    ));
    assert!(notes(&mut db, "EXPLAIN ANALYZE SELECT inner_query()").is_empty());
    db.fails("EXPLAIN ANALYZE SELECT 1 / (v - 3) FROM t WHERE v = 3", SqlState::DIVISION_BY_ZERO);
    db.run(QUERY);
    db.run("ANALYZE t");
    assert!(notes(&mut db, &format!("EXPLAIN {QUERY}")).is_empty());
}

#[test]
fn the_note_tells_nothing_of_hidden_rows_or_columns() {
    let (_cluster, mut db) = server_with_table(&[]);
    db.run(
        "CREATE ROLE reader; GRANT SELECT (id) ON t TO reader;
         CREATE VIEW hiding WITH (security_barrier) AS SELECT id FROM t WHERE v = 3; GRANT SELECT ON hiding TO reader;
         SET ROLE reader",
    );
    assert!(notes(&mut db, "EXPLAIN TABLE hiding").is_empty());
    db.fails(&format!("EXPLAIN {QUERY}"), SqlState::INSUFFICIENT_PRIVILEGE);
    db.run(
        "RESET ROLE; GRANT SELECT ON t TO reader; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY half ON t USING (id <= 500); SET ROLE reader",
    );
    assert_eq!(notes(&mut db, &format!("EXPLAIN {QUERY}")), ["scan of t: 50 rows, not 4 (sample)"]);
}

#[test]
fn auto_explain_logs_the_note_of_a_cached_plan_whichever_is_loaded_first() {
    for libraries in ["auto_explain,pg_livesample", "pg_livesample,auto_explain"] {
        let (cluster, mut db) = server_with_table(&[&format!("shared_preload_libraries = '{libraries}'")]);
        db.run(&format!("PREPARE q AS {QUERY}; EXECUTE q"));
        for statement in ["SET auto_explain.log_min_duration = 0", "EXECUTE q", "SELECT 1", "RESET ALL", "EXECUTE q"] {
            db.run(statement);
        }
        let log = cluster.log();
        assert_eq!(log.matches("scan of t: 100 rows, not 11").count(), 1, "{log}");
    }
}

#[test]
fn sample_explain_takes_parameters_and_execute() {
    let (_cluster, mut db) = server_with_table(&[]);
    crate::partitions::create_partitioned(&mut db, 100);
    db.run("PREPARE q (int) AS SELECT * FROM t WHERE v < $1");
    let mut rows = |arguments: &str| db.column::<f64>(&format!("SELECT rows FROM sample_explain({arguments})"));
    assert_eq!(rows("'SELECT * FROM t WHERE v < $1', '{1}'"), [100.0]);
    assert_eq!(rows("'EXECUTE q(4 + 5)'"), [900.0]);
    assert_eq!(rows("'SELECT * FROM t WHERE v < $1'"), [333.0]);
    assert!(rows("'SELECT * FROM t WHERE v < $1', '{NULL}'").is_empty());
    assert!(rows("'SELECT * FROM p WHERE id = $1'").len() > 1);
    for (arguments, code) in [
        ("'EXECUTE q'", SqlState::SYNTAX_ERROR),
        ("'EXECUTE q(1)', '{1}'", SqlState::SYNTAX_ERROR),
        ("'EXECUTE q(now())'", SqlState::DATATYPE_MISMATCH),
        ("'EXECUTE q((SELECT 1))'", SqlState::FEATURE_NOT_SUPPORTED),
        ("'EXECUTE absent'", SqlState::INVALID_SQL_STATEMENT_NAME),
        ("'SELECT $1::int', '{1,2}'", SqlState::SYNTAX_ERROR),
        ("'SELECT $1::int', '{x}'", SqlState::INVALID_TEXT_REPRESENTATION),
    ] {
        db.fails(&format!("SELECT * FROM sample_explain({arguments})"), code);
    }
}

#[test]
fn sample_compare_measures_both_plans() {
    let (_cluster, mut db) = server_with_table(&["livesample.planner = off"]);
    db.run("CREATE ROLE reader; GRANT SELECT ON t TO reader; SET ROLE reader");
    let rows: Vec<String> = db.column(
        "SELECT concat_ws(' ', samples, timed_out, rows, buffers, worst_error > 5, plan_time > 0 AND exec_time > 0,
                          plan LIKE '%actual rows=100%', plan LIKE '%Live Sample%')
         FROM sample_compare('SELECT * FROM t WHERE v = $1', '{3}')",
    );
    assert_eq!(rows, ["f f 100 5 t t t f", "t f 100 5 f t t t"]);
    assert_eq!(db.value::<String>("SHOW livesample.planner"), "off");
    assert_eq!(db.column::<f64>("SELECT worst_error FROM sample_compare('TABLE t LIMIT 1')"), [1.0, 1.0]);
    db.run("RESET ROLE; REVOKE SELECT ON t FROM reader; SET ROLE reader");
    db.fails("SELECT * FROM sample_compare('TABLE t')", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn sample_compare_changes_nothing_and_stops_in_time() {
    let (_cluster, mut db) = server_with_table(&[]);
    db.run(
        "CREATE TEMP TABLE scratch (id int);
         CREATE FUNCTION scribble() RETURNS void LANGUAGE sql AS 'INSERT INTO scratch VALUES (1)';
         CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM t';
         SELECT * FROM sample_compare('SELECT scribble()')",
    );
    assert_eq!(db.value::<i64>("SELECT count(*) FROM scratch"), 0);
    for (arguments, code) in [
        ("'DELETE FROM t'", SqlState::FEATURE_NOT_SUPPORTED),
        ("'WITH d AS (DELETE FROM t) SELECT 1'", SqlState::FEATURE_NOT_SUPPORTED),
        ("'SELECT wipe()'", SqlState::READ_ONLY_SQL_TRANSACTION),
        ("'TABLE t FOR UPDATE'", SqlState::READ_ONLY_SQL_TRANSACTION),
        ("'SELECT $1::int'", SqlState::SYNTAX_ERROR),
        ("'TABLE t', time_limit => '0'", SqlState::INVALID_PARAMETER_VALUE),
    ] {
        db.fails(&format!("SELECT * FROM sample_compare({arguments})"), code);
    }
    let stopped = "SELECT timed_out AND exec_time IS NULL AND plan LIKE 'Result%'
                   FROM sample_compare('SELECT pg_sleep(600)', time_limit => '300 ms')";
    assert_eq!(db.column::<bool>(stopped), [true, true]);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn the_view_joins_to_pg_stat_statements_and_follows_its_rules() {
    let (_cluster, mut db) = server_with_table(&["shared_preload_libraries = 'pg_stat_statements,pg_livesample'"]);
    db.run("CREATE EXTENSION pg_stat_statements; CREATE ROLE other; CREATE ROLE monitor IN ROLE pg_monitor");
    db.run("SELECT sample_statements_reset()");
    for statement in [QUERY, QUERY, "SELECT * FROM t WHERE id = 1", "EXPLAIN SELECT id FROM t WHERE v = 4"] {
        db.run(statement);
    }
    let rows: Vec<String> = db.column(
        "SELECT concat_ws(' ', query, s.plans, changed, round(mean_factor), round(max_factor), sample_time > 0, runs_with)
         FROM sample_statements s JOIN pg_stat_statements USING (userid, dbid, queryid)",
    );
    assert_eq!(rows, ["SELECT * FROM t WHERE v = $1 2 2 9 9 t 0"]);
    let shown = "SELECT queryid IS NOT NULL FROM sample_statements";
    db.run("SET ROLE monitor");
    assert!(db.value::<bool>(shown));
    db.run("SET ROLE other");
    assert!(!db.value::<bool>(shown));
    db.fails("SELECT sample_statements_reset()", SqlState::INSUFFICIENT_PRIVILEGE);
    db.run("RESET ROLE; SELECT sample_statements_reset()");
    assert!(db.column::<bool>(shown).is_empty());
}

#[test]
fn a_full_view_keeps_the_statements_in_use() {
    let (_cluster, mut db) = server_with_table(&[QUERY_IDS, "livesample.max_memory = 1MB"]);
    // Too many for the check ever to be skipped as routine.
    db.run(&insert("t", 1001, 2000));
    for columns in 1..100 {
        db.run(&format!("SELECT {} id FROM t WHERE v = 3; {QUERY}", "v, ".repeat(columns)));
    }
    assert!((8..40).contains(&db.value::<i64>("SELECT count(*) FROM sample_statements")));
    assert_eq!(db.value::<i64>("SELECT max(plans) FROM sample_statements"), 99);
}

/// Samples turn its index scan into a sequential one, which meets the row with id 1 and so waits. No veto follows from that.
const MISLED: &str = "SELECT count(*) FROM skewed WHERE v IN (0, 2, 3, 4) AND (id > 1 OR dawdles(id))";

#[test]
fn the_trial_suspends_a_slower_statement_and_tries_it_again() {
    let (cluster, mut db) = server(&[QUERY_IDS, "livesample.trial = 0.5", "livesample.trial_pause = 3s"]);
    db.run(
        "CREATE TABLE skewed AS SELECT g AS id, (g = 1)::int AS v FROM generate_series(1, 100000) g;
         CREATE INDEX ON skewed (v); SELECT sample_enable('skewed');
         CREATE FUNCTION dawdles(id int) RETURNS bool LANGUAGE plpgsql COST 0.001
         AS 'BEGIN IF id = 1 THEN PERFORM pg_sleep(0.08); END IF; RETURN true; END'",
    );
    let row = format!("FROM sample_statements WHERE queryid = {}", query_id(&mut db, MISLED));
    db.run(&format!("PREPARE q AS {MISLED}"));
    let is_suspended = (0..300).any(|_| {
        db.run("EXECUTE q");
        db.value(&format!("SELECT suspended_until IS NOT NULL {row}"))
    });
    assert!(is_suspended, "{}", db.value::<String>(&format!("SELECT sample_statements::text {row}")));
    assert_eq!(
        notes(&mut db, &format!("EXPLAIN {MISLED}")),
        ["not used, as the trial has shown the statement to be slower with it"]
    );
    assert!(db.value::<bool>(&format!(
        "SELECT least(runs_with, runs_without) >= 20 AND mean_time_with > 60 AND gain_high < 0
                AND mean_time_without - mean_time_with BETWEEN gain_low AND gain_high {row}"
    )));
    assert_eq!(cluster.log().matches("is slower with samples").count(), 1);

    db.wait_until(HEALING_TIME, &format!("SELECT suspended_until < now() {row}"));
    db.run(MISLED);
    assert!(db.value::<bool>(&format!("SELECT suspended_until IS NULL AND runs_with + runs_without = 1 {row}")));
}

#[test]
fn the_trial_draws_its_share_and_is_off_by_default() {
    let (_cluster, mut db) = server_with_table(&[QUERY_IDS]);
    let runs = "SELECT ARRAY[runs_with, runs_without] FROM sample_statements";
    db.run(&format!("SELECT sample_statements_reset(); {QUERY}; {QUERY}"));
    assert_eq!(db.value::<Vec<i64>>(runs), [0, 0]);
    // These are too few for a verdict. The odds of fewer than 3 of either kind are under one in a hundred million.
    db.run("SET livesample.trial = 0.5");
    db.run(&format!("{QUERY};").repeat(38));
    let [with, without] = db.value::<Vec<i64>>(runs)[..] else { unreachable!() };
    assert!(with + without == 38 && with.min(without) >= 3, "{with} and {without}");
    assert!((0..20).all(|_| db.estimate(QUERY) == 100.0));
    db.run("CREATE ROLE plain; SET ROLE plain");
    db.fails("SET livesample.trial = 0.1", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn an_exclusion_reaches_cached_plans_at_once_and_survives_a_restart_and_a_dump() {
    let (mut cluster, mut db) = server_with_table(&[QUERY_IDS]);
    let mut other = cluster.connect();
    other.run(&format!("PREPARE q AS {QUERY}"));
    let stock = stock_estimate(&mut db, QUERY);
    let id = query_id(&mut db, QUERY);
    let exclude = format!("INSERT INTO sample_exclusions VALUES ({id}, 'slower')");
    db.run(&format!("BEGIN; {exclude}"));
    assert_eq!(other.estimate("EXECUTE q"), 100.0);
    db.run("COMMIT");
    assert_eq!(other.estimate("EXECUTE q"), stock);
    assert_eq!(notes(&mut other, &format!("EXPLAIN {QUERY}")), ["not used, as the statement is in sample_exclusions"]);
    assert_eq!(other.estimate("SELECT id FROM t WHERE v = 3"), 100.0);
    db.run("TRUNCATE sample_exclusions");
    assert_eq!(other.estimate("EXECUTE q"), 100.0);

    db.run(&format!("{exclude}; CREATE ROLE plain; SET ROLE plain"));
    db.fails("DELETE FROM sample_exclusions", SqlState::INSUFFICIENT_PRIVILEGE);
    db.fails("INSERT INTO sample_exclusions VALUES (1)", SqlState::CHECK_VIOLATION);
    cluster.restart();
    let mut db = cluster.connect();
    db.assert_heals("t");
    assert_eq!(db.estimate(QUERY), stock);

    db.run("CREATE DATABASE restored");
    output_of(cluster.program("pg_dump").arg("--file=dump"));
    output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file=dump", "restored"]));
    assert_eq!(cluster.connect_to("restored").value::<i64>("SELECT queryid FROM sample_exclusions"), id);
}

#[test]
fn planning_does_not_wait_for_the_exclusions() {
    let (cluster, mut db) = server_with_table(&[QUERY_IDS, "lock_timeout = 5s"]);
    let id = query_id(&mut db, QUERY);
    db.run(&format!("INSERT INTO sample_exclusions VALUES ({id})"));
    db.run("BEGIN; LOCK sample_exclusions");
    let mut other = cluster.connect();
    let stock = stock_estimate(&mut other, QUERY);
    assert_eq!(other.estimate(QUERY), stock);
    assert_eq!(other.estimate("SELECT id FROM t WHERE v = 3"), stock);
    db.run("COMMIT");
    assert_eq!(other.estimate("SELECT id FROM t WHERE v = 3"), 100.0);
}
