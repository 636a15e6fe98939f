//! `sample_exclusions`.

use super::*;
use livesample_tests::output_of;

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

#[test]
fn a_row_s_textid_excludes_the_statement_however_it_is_sent() {
    for settings in [&[][..], &[QUERY_IDS]] {
        let (_cluster, mut db) = server(settings);
        create_new_day(&mut db, 300);
        let query = unpaid(NEW_DAY);
        db.run(&format!("PREPARE given (int) AS {}", unpaid("$1")));
        let forms = [query.clone(), format!("EXECUTE given ({NEW_DAY})"), format!("CREATE TABLE copy AS {query}")];
        let changed_runs = |db: &mut Session| {
            forms.each_ref().map(|form| {
                db.run("DROP TABLE IF EXISTS copy; SELECT sample_statements_reset()");
                db.run(form);
                db.value::<i64>("SELECT coalesce(sum(changed_runs), 0)::int8 FROM sample_statements")
            })
        };
        assert_eq!(changed_runs(&mut db), [1; 3]);
        db.run("INSERT INTO sample_exclusions SELECT textid FROM sample_statements");
        assert_eq!(changed_runs(&mut db), [0; 3]);
        db.run("DELETE FROM sample_exclusions");
        assert_eq!(changed_runs(&mut db), [1; 3]);
    }
}

#[test]
fn create_table_as_is_known_and_excluded_by_the_queryid_of_pg_stat_statements() {
    let (_cluster, mut db) = server(&[PG_STAT_STATEMENTS]);
    db.run("CREATE EXTENSION pg_stat_statements");
    create_new_day(&mut db, 300);
    let create = format!("CREATE TABLE model AS {}", unpaid(NEW_DAY));
    let joined =
        "FROM sample_statements JOIN pg_stat_statements p USING (userid, dbid, queryid) WHERE p.query ~ '^CREATE'";
    db.run(&create);
    db.run(&format!("INSERT INTO sample_exclusions SELECT queryid {joined}; DROP TABLE model"));
    db.run(&create);
    assert_eq!(db.value::<Vec<i64>>(&format!("SELECT ARRAY[calls, changed_runs] {joined}")), [2, 1]);
}
