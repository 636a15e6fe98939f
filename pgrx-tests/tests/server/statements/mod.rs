//! What a DBA sees and controls of single statements: EXPLAIN's note, `sample_explain` and `sample_compare` here.

mod exclusions;
mod history;
mod savings;
mod trial;

use livesample_tests::{Cluster, Session, SqlState};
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
