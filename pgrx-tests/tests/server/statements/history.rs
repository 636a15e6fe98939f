//! `sample_statements`.

use super::*;
use crate::planner::cures::{PROBES, library};
use crate::planner::runs::{MISLED, trapped_server};

#[test]
fn the_view_joins_to_pg_stat_statements_and_follows_its_rules() {
    let (_cluster, mut db) = server_with_table(&[PG_STAT_STATEMENTS]);
    db.run("CREATE EXTENSION pg_stat_statements; CREATE ROLE other; CREATE ROLE monitor IN ROLE pg_monitor");
    db.run("SELECT sample_statements_reset()");
    for statement in [QUERY, QUERY, "SELECT * FROM t WHERE id = 1", "EXPLAIN SELECT id FROM t WHERE v = 4"] {
        db.run(statement);
    }
    let rows: Vec<String> = db.column(
        "SELECT concat_ws(' ', s.query, s.query = p.query, s.plans, changed, changed_plans, round(mean_factor), round(max_factor), sample_time > 0, runs_with)
         FROM sample_statements s JOIN pg_stat_statements p USING (userid, dbid, queryid)",
    );
    assert_eq!(rows, ["SELECT * FROM t WHERE v = $1 t 2 2 0 9 9 t 0"]);
    let shown = "SELECT queryid IS NOT NULL FROM sample_statements";
    db.run("SET ROLE monitor");
    assert!(db.value::<bool>(shown));
    db.run("SET ROLE other");
    let visible =
        "SELECT key FROM sample_statements s, json_each_text(to_json(s)) WHERE value <> '<insufficient privilege>'";
    assert_eq!(db.column::<String>(visible), ["userid", "dbid", "plans", "sample_time"]);
    db.fails("TABLE sample_savings", SqlState::INSUFFICIENT_PRIVILEGE);
    db.fails("SELECT sample_statements_reset(1)", SqlState::INSUFFICIENT_PRIVILEGE);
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
    let has_all = "SELECT check_time > 1.2 * (SELECT sum(sample_time) FROM sample_statements) FROM sample_savings";
    assert!(db.value::<bool>(has_all), "the total includes the statements that have made way");
}

#[test]
fn a_nested_statement_shows_its_text_its_runs_and_its_veto_without_query_identifiers() {
    let (_cluster, mut db) = trapped_server(&[]);
    db.run(&format!(
        "CREATE FUNCTION nested() RETURNS bigint LANGUAGE plpgsql AS $$DECLARE n bigint; BEGIN
            {MISLED} /* a secret */ INTO n; RETURN n; END$$"
    ));
    db.run("SELECT nested() FROM generate_series(1, 4)");
    let row = "SELECT concat_ws('|', query, queryid = textid, changed_plans, changed_runs, stock_runs, vetoes, verdict,
                                changed_time > stock_time, saved_measured < 0, saved_inferred) FROM sample_statements";
    let text = "SELECT count(*) FROM skewed WHERE v = $1 AND springs(id)";
    assert_eq!(db.value::<String>(row), format!("{text}|t|1|1|3|1|vetoed|t|t|0"));
    assert!(db.value::<String>("SELECT reason FROM sample_statements").starts_with("A run of the changed plan took"));
}

#[test]
fn a_cure_is_shown_with_what_it_has_saved() {
    let (_cluster, mut db) = library(&[]);
    (0..4).for_each(|_| db.run(PROBES));
    let row = "SELECT concat_ws('|', stock_runs, changed_runs, cures, verdict, saved_measured > 0, saved_inferred) FROM sample_statements";
    assert_eq!(db.value::<String>(row), "1|3|1|cured|t|0");
}

#[test]
fn each_statement_of_one_string_has_its_own_text() {
    let (_cluster, mut db) = server_with_table(&[]);
    db.run(&format!("SELECT 'é'; {QUERY}; CREATE TABLE copy AS SELECT id FROM t WHERE v = 4; SELECT 2"));
    assert_eq!(
        db.column::<String>("SELECT query FROM sample_statements ORDER BY 1"),
        ["CREATE TABLE copy AS SELECT id FROM t WHERE v = $1", "SELECT * FROM t WHERE v = $1"]
    );
}

#[test]
fn the_history_survives_a_clean_restart_and_is_reset_for_one_database() {
    let (mut cluster, mut db) = trapped_server(&[]);
    db.run("CREATE DATABASE other");
    let mut other = cluster.connect_to("other");
    other.run("CREATE EXTENSION IF NOT EXISTS pg_livesample");
    create_sampled(&mut other, "t", 1000, 1000);
    other.run(QUERY);
    (0..2).for_each(|_| db.run(MISLED));
    let all = "SELECT s::text FROM sample_statements s UNION ALL SELECT s::text FROM sample_savings s ORDER BY 1";
    let before = db.column::<String>(all);
    assert_eq!(before.len(), 4);
    cluster.restart();
    let mut db = cluster.connect();
    assert_eq!(db.column::<String>(all), before);

    db.run("SELECT sample_statements_reset(oid) FROM pg_database WHERE datname = 'other'");
    assert_eq!(db.value::<String>("SELECT verdict FROM sample_statements"), "vetoed");
    assert_eq!(db.value::<String>("SELECT datname::text FROM sample_savings"), "postgres");

    cluster.stop();
    cluster.write_file("data/pg_stat/pg_livesample.history", "LSMH\x01\0\0\0damaged");
    cluster.resume();
    assert!(cluster.connect().column::<String>(all).is_empty());
    assert!(cluster.log().contains("ignoring \"pg_stat/pg_livesample.history\""));
}
