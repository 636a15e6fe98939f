//! `livesample.user_functions`.

use super::effects::{TRACE, effects};
use super::*;
use crate::fixtures::*;

fn create_function(db: &mut Session, volatility: &str, statements: &str) {
    db.run(&format!(
        "CREATE OR REPLACE FUNCTION f(n int) RETURNS int {volatility} LANGUAGE plpgsql AS $$ BEGIN {statements}; RETURN n % 2; END $$"
    ));
}

const EVEN: &str = "SELECT * FROM t WHERE f(v) = 0";

/// Half of the rows pass, where PostgreSQL expects 10.
fn is_corrected(db: &mut Session) -> bool {
    db.estimate(EVEN) > 300.0
}

#[test]
fn only_with_the_setting_are_they_run_and_never_a_volatile_one() {
    let (_cluster, mut db) = seeded_server(&[]);
    create_sampled(&mut db, "t", 2000, 2000);
    db.run(TRACE);
    for (setting, volatility, is_run) in
        [("DEFAULT", "IMMUTABLE", false), ("on", "IMMUTABLE", true), ("on", "STABLE", true), ("on", "VOLATILE", false)]
    {
        create_function(&mut db, volatility, "PERFORM trace()");
        db.run(&format!("SET livesample.user_functions = {setting}"));
        assert_eq!(effects(&mut db, "on", EVEN).calls > 0, is_run, "{setting}, {volatility}");
        assert_eq!(is_corrected(&mut db), is_run, "{setting}, {volatility}");
    }
}

#[test]
fn they_serve_joins_and_groups_and_may_read_tables() {
    let (_cluster, mut db) = seeded_server(&["livesample.user_functions = on"]);
    create_sampled(&mut db, "t", 2000, 2000);
    create_function(&mut db, "STABLE", "PERFORM FROM t WHERE v % 3 = n AND id < 300");
    assert_corrected(&mut db, EVEN, 1.5);
    assert_corrected(&mut db, "SELECT * FROM t a JOIN t b ON b.id = a.id + 10 AND f(a.v) = f(b.v)", 2.0);
    assert_corrected(&mut db, "SELECT * FROM (SELECT DISTINCT f(id) FROM t) d ORDER BY 1", 1.0);
}

#[test]
fn their_messages_errors_writes_and_settings_go_no_further() {
    let (_cluster, mut db) = seeded_server(&["livesample.user_functions = on"]);
    create_sampled(&mut db, "t", 2000, 2000);
    db.run(
        "CREATE TABLE written (n int); CREATE SEQUENCE counter;
         CREATE FUNCTION write() RETURNS void LANGUAGE sql AS 'INSERT INTO written VALUES (1)'; BEGIN",
    );
    for (statements, succeeds) in [
        ("RAISE WARNING 'seen'", true),
        ("RAISE INFO 'seen'", true),
        ("PERFORM set_config('client_min_messages', 'notice', false); RAISE NOTICE 'seen'", true),
        ("PERFORM set_config('work_mem', '77MB', false)", true),
        ("RAISE EXCEPTION 'seen'", false),
        ("PERFORM write()", false),
        ("PERFORM nextval('counter')", false),
    ] {
        create_function(&mut db, "STABLE", statements);
        assert_eq!(is_corrected(&mut db), succeeds, "{statements}");
        assert!(db.take_notices().is_empty(), "{statements}");
    }
    db.run("COMMIT");
    assert_eq!(db.value::<String>("SHOW work_mem"), "4MB");
    assert!(!db.value::<bool>("SELECT is_called OR EXISTS (TABLE written) FROM counter"));
}
