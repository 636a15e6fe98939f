//! What a statement's record learns from its runs: the veto, and a larger budget after an overrun.

use super::*;
use crate::fixtures::*;
use livesample_tests::{Cluster, SqlState};

/// Samples turn the index scan of [`MISLED`] into a sequential one. Only that meets the row with id 1, for which the function
/// takes a thousand times what it declares for all rows, and counts itself.
const TRAP: &str = "
    CREATE TABLE skewed AS SELECT g AS id, (g = 1)::int AS v FROM generate_series(1, 5000) g;
    CREATE INDEX ON skewed (v); SELECT sample_enable('skewed'); CREATE SEQUENCE sprung;
    CREATE FUNCTION springs(id int) RETURNS bool LANGUAGE plpgsql COST 0.001 AS $$BEGIN
        IF id = 1 THEN
            PERFORM nextval('sprung'), count(*) FROM generate_series(1, 1500000);
            IF current_setting('test.cancel', true) = 'on' THEN PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(60); END IF;
        END IF;
        RETURN true;
    END$$";
pub const MISLED: &str = "SELECT count(*) FROM skewed WHERE v = 0 AND springs(id)";

pub fn trapped_server(settings: &[&str]) -> (Cluster, Session) {
    let (cluster, mut db) = seeded_server(settings);
    db.run(TRAP);
    (cluster, db)
}

fn bad_runs(db: &mut Session) -> i64 {
    db.value("SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM sprung")
}

#[test]
fn a_changed_plan_that_runs_badly_runs_once_however_it_is_sent() {
    for settings in [&[][..], &["compute_query_id = on"]] {
        let (cluster, mut db) = trapped_server(settings);
        db.run(&format!(
            "PREPARE plain AS {MISLED}; PREPARE given (int) AS {};
             CREATE FUNCTION nested() RETURNS bigint LANGUAGE plpgsql AS $$DECLARE n bigint; BEGIN {MISLED} INTO n; RETURN n; END$$",
            MISLED.replace("= 0", "= $1")
        ));
        for (before, statement) in [
            MISLED.into(),
            "EXECUTE plain".into(),
            "EXECUTE given (0)".into(),
            "SELECT nested() FROM generate_series(1, 3)".into(),
            format!("CREATE TABLE copy AS {MISLED}; DROP TABLE copy"),
            format!("BEGIN; DECLARE c CURSOR FOR {MISLED}; FETCH c; COMMIT"),
            format!("EXPLAIN ANALYZE {MISLED}"),
        ]
        .into_iter()
        .enumerate()
        {
            db.run("SELECT sample_statements_reset()");
            (0..4).for_each(|_| db.run(&statement));
            assert_eq!(bad_runs(&mut db), before as i64 + 1, "{statement}");
            assert_eq!(cluster.log().matches("has run badly, and is vetoed").count(), before + 1);
        }
    }
}

#[test]
fn a_narrow_band_join_goes_back_to_its_index() {
    let (_cluster, mut db) = seeded_server(&[]);
    db.run(
        "CREATE TABLE ticks AS SELECT g AS id, 1 AS region FROM generate_series(1, 12000) g;
         CREATE TABLE marks AS SELECT 13000 + g AS id, 0 AS kind FROM generate_series(1, 60) g;
         ALTER TABLE ticks ADD PRIMARY KEY (id); ANALYZE; SELECT sample_enable_all('public');
         INSERT INTO ticks SELECT g, 6 FROM generate_series(12001, 14000) g; UPDATE marks SET kind = 1",
    );
    let query =
        "SELECT count(*) FROM marks m JOIN ticks t ON t.id BETWEEN m.id - 2 AND m.id WHERE kind = 1 AND region = 6";
    (0..2).for_each(|_| db.run(query));
    assert!(rows_handled(&mut db, query) < 5000.0, "{}", shape(&mut db, query));
}

#[test]
fn a_cancelled_run_counts_and_the_veto_serves_the_role_s_other_connections() {
    let (cluster, mut db) = trapped_server(&[]);
    assert_ne!(shape(&mut db, MISLED), stock_shape(&mut db, MISLED));
    db.run("SET test.cancel = on");
    db.fails(MISLED, SqlState::QUERY_CANCELED);
    let mut next = cluster.connect();
    next.run(MISLED);
    assert_eq!(bad_runs(&mut next), 1);
    assert_eq!(shape(&mut next, MISLED), stock_shape(&mut next, MISLED));
    assert_eq!(
        notes(&mut next, &format!("EXPLAIN {MISLED}")),
        ["not used, as the plan that it leads to is vetoed while PostgreSQL's may be quicker"]
    );

    next.run("CREATE ROLE other IN ROLE pg_read_all_data, pg_write_all_data; SET ROLE other");
    next.run(MISLED);
    assert_eq!(bad_runs(&mut next), 2, "what a run cost serves no other role");
}

#[test]
fn after_an_overrun_the_statement_is_checked_once_more_with_a_larger_budget() {
    let (_cluster, mut db) = seeded_server(&["compute_query_id = on"]);
    // The function stands for work that no check has foreseen.
    db.run(
        "CREATE TABLE orders AS SELECT g AS id, g % 40 AS shop FROM generate_series(1, 20000) g; CREATE INDEX ON orders (shop);
         CREATE TABLE lines AS SELECT g AS id, g % 20000 AS ord FROM generate_series(1, 60000) g; CREATE INDEX ON lines (ord);
         CREATE FUNCTION dear() RETURNS bigint LANGUAGE plpgsql COST 1 AS 'BEGIN RETURN count(*) FROM generate_series(1, 2000000); END';
         ANALYZE; SELECT sample_enable_all('public'); SET random_page_cost = 1.1",
    );
    let query =
        "SELECT count(*), dear() FROM orders o JOIN lines l ON l.ord = o.id WHERE o.id % 100 = shop AND l.id % 2 = 1";
    let checks = [(); 6].map(|()| is_checked(&mut db, query));
    // Soon after writes, a finding also expires by the clock.
    assert!(checks[0] && checks[1] && checks[2..].iter().filter(|&&it| it).count() <= 2, "{checks:?}");
}
