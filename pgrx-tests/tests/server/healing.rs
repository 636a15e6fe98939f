//! No state lasts for good, and no background work goes on without end.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use livesample_tests::{Cluster, HEALING_TIME, Session};

use crate::fixtures::*;

const TWO_PHASE: &str = "max_prepared_transactions = 8";
/// The directory then has 64 entries.
const MIN_MEMORY: &str = "livesample.max_memory = 1MB";

fn create_template(cluster: &Cluster, db: &mut Session) {
    db.run("CREATE DATABASE original");
    let mut original = cluster.connect_to("original");
    original.run("CREATE EXTENSION pg_livesample");
    create_sampled(&mut original, "t", 100, 10);
}

/// Samples empty tables in the schema `filler` until the directory is full.
fn fill_directory(db: &mut Session) {
    db.run("CREATE SCHEMA filler");
    (0..64).for_each(|number| db.run(&format!("CREATE TABLE filler.t{number} ()")));
    db.run("SELECT sample_enable_all('filler')");
}

/// Waits for a worker's first visit since the database's statistics began. Nothing else reads this catalog in full.
fn wait_for_visit(db: &mut Session) {
    const SCANS: &str = "SELECT seq_scan FROM pg_stat_all_tables WHERE relid = 'pg_trigger'::regclass";
    db.wait_until(HEALING_TIME, &format!("SELECT ({SCANS}) > 0"));
}

#[test]
fn a_database_whose_tables_were_locked_is_visited_again() {
    let (mut cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 100, 10);
    db.run("BEGIN; LOCK t; PREPARE TRANSACTION 'lock'");
    cluster.kill();
    cluster.resume();
    db = cluster.connect();
    wait_for_visit(&mut db);
    db.run("ROLLBACK PREPARED 'lock'");
    assert_recovers(&mut db, "t");
}

#[test]
fn tables_that_found_the_directory_full_are_drawn_once_there_is_room() {
    let (cluster, mut db) = server(&[MIN_MEMORY]);
    create_template(&cluster, &mut db);
    db.run("CREATE DATABASE other");
    let mut other = cluster.connect_to("other");
    other.run("CREATE EXTENSION pg_livesample");
    wait_for_worker(&mut db);
    fill_directory(&mut db);

    db.run("CREATE DATABASE clone TEMPLATE original");
    let mut clone = cluster.connect_to("clone");
    wait_for_visit(&mut clone);
    other.run("SET livesample.auto = on; CREATE TABLE t (id int, v int); CREATE TEMP TABLE own (LIKE t)");
    other.run(&format!("{}; {}", insert("t", 1, 100), insert("own", 1, 100)));
    assert!(other.status::<String>("own", "state").starts_with("out of memory"));

    db.run("DROP SCHEMA filler CASCADE");
    assert_recovers(&mut clone, "t");
    assert_recovers(&mut other, "t");
    assert_recovers(&mut other, "own");
}

#[test]
fn a_temporary_table_s_late_entry_follows_rollbacks() {
    const ENTRIES: &str = "SELECT tables::int FROM sample_health";
    const PLACE: &str = "SELECT count(*) FROM sample_status";
    let (cluster, mut db) = server(&[MIN_MEMORY]);
    fill_directory(&mut db);
    let mut app = cluster.connect();
    app.run("SET livesample.auto = on; CREATE ROLE app; SET ROLE app");
    app.run(&format!("CREATE TEMP TABLE older (id int, v int); {}", insert("older", 1, 100)));
    app.run("BEGIN; CREATE TEMP TABLE newer (LIKE older)");
    db.run("DROP SCHEMA filler CASCADE");
    app.run(PLACE);
    assert_eq!(db.value::<i32>(ENTRIES), 2);
    app.run("ROLLBACK");
    assert_eq!(db.value::<i32>(ENTRIES), 0);

    for undone in ["SELECT", "DROP TABLE older", "TRUNCATE older", "SELECT sample_disable('older')"] {
        app.run(&format!("BEGIN; SAVEPOINT s; {undone}; {PLACE}; ROLLBACK TO s"));
        assert_eq!(db.value::<i32>(ENTRIES), 0, "{undone}");
        app.run(PLACE);
        assert_eq!(db.value::<i32>(ENTRIES), 1, "{undone}");
        app.run("ROLLBACK");
    }
    assert_recovers(&mut app, "older");
}

#[test]
fn a_temporary_table_that_waits_for_its_owner_s_quota_fails_no_prepare() {
    let (_cluster, mut db) = server(&[MIN_MEMORY, TWO_PHASE]);
    db.run("CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; SET livesample.auto = on; SET ROLE app");
    (0..48).for_each(|number| db.run(&format!("CREATE TABLE t{number} (id int)")));
    db.run(&format!("CREATE TEMP TABLE own (id int, v int); {}", insert("own", 1, 100)));
    assert!(db.status::<String>("own", "state").starts_with("out of memory"));
    db.run("BEGIN; INSERT INTO t0 VALUES (1); PREPARE TRANSACTION 'p'");
    db.run("COMMIT PREPARED 'p'");
    (1..48).for_each(|number| db.run(&format!("DROP TABLE t{number}")));
    assert_recovers(&mut db, "own");
}

#[test]
fn a_database_s_settings_do_not_hold_its_worker_back() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 10);
    db.run("ALTER DATABASE postgres SET default_transaction_read_only = on");
    db.run("UPDATE pg_proc SET proacl = '{postgres=X/postgres}' WHERE proname = 'livesample_inserted'");
    db.wait_until(HEALING_TIME, "SELECT has_function_privilege('public', 'livesample_inserted(oid, tid)', 'EXECUTE')");
    assert!(!cluster.log().contains("read-only"));
}

#[test]
fn a_rebuild_under_two_phase_commits_is_not_repeated() {
    let (cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run("SELECT sample_sketch('t', '{v}')");
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        for writer in 0..2 {
            let mut db = cluster.connect();
            let stop = &stop;
            scope.spawn(move || {
                for round in (0..1500).take_while(|_| !stop.load(Ordering::Relaxed)) {
                    let id = 2 * round + writer + 1;
                    db.run(&format!(
                        "BEGIN; INSERT INTO t VALUES (1000 + {id}, 1); UPDATE t SET v = 2 WHERE id = {id};
                         PREPARE TRANSACTION '{writer}'"
                    ));
                    db.run("SELECT pg_sleep(0.01)");
                    db.run(&format!("COMMIT PREPARED '{writer}'"));
                }
            });
        }
        db.wait_until(HEALING_TIME, "SELECT sample_count('t') > 1010");
        db.run("SELECT sample_rebuild('t')");
        wait_for_worker(&mut db);
        wait_for_worker(&mut db);
        assert!(db.value::<f64>("SELECT sample_distinct('t', 'v')") > 5.0);
        stop.store(true, Ordering::Relaxed);
    });
    let rebuilds: i64 = db.status("t", "rebuilds");
    assert!((1..=2).contains(&rebuilds), "{rebuilds} rebuilds");
    db.assert_heals("t");
    assert_complete(&mut db, "t");
}

#[test]
fn a_slow_prepared_transaction_costs_one_more_draw_at_most() {
    let (_cluster, mut db) = server(&[TWO_PHASE]);
    create_sampled(&mut db, "t", 1000, 5000);
    db.run(&format!("BEGIN; {}; DELETE FROM t WHERE id = 1; PREPARE TRANSACTION 'first'", insert("t", 1001, 1100)));
    db.run(&format!("BEGIN; {}; DELETE FROM t WHERE id = 2; PREPARE TRANSACTION 'second'", insert("t", 1101, 1200)));
    db.run("SELECT sample_rebuild('t')");
    db.run("COMMIT PREPARED 'first'");
    db.wait_until(HEALING_TIME, "SELECT rebuilds = 2 FROM sample_status");
    db.run("COMMIT PREPARED 'second'");
    wait_for_worker(&mut db);
    assert_complete(&mut db, "t");
    assert_eq!(db.status::<i64>("t", "rebuilds"), 2);
}

#[test]
fn a_prepared_transaction_is_followed_in_many_tables_and_their_sketches() {
    let (_cluster, mut db) = server(&[TWO_PHASE]);
    db.run("CREATE TABLE p (id int, v int) PARTITION BY HASH (id)");
    for part in 0..40 {
        db.run(&format!("CREATE TABLE p{part} PARTITION OF p FOR VALUES WITH (MODULUS 40, REMAINDER {part})"));
    }
    db.run("SELECT sample_enable('p'), sample_sketch('p', '{id}')");
    db.run(&format!("BEGIN; {}; PREPARE TRANSACTION 'wide'", insert("p", 1, 1000)));
    db.run("COMMIT PREPARED 'wide'");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM livesample_sketches('p0')"), 1);
    assert!((950.0..1050.0).contains(&db.value::<f64>("SELECT sample_distinct('p', 'id')")));
    assert_complete(&mut db, "p");
    assert_eq!(db.status::<i64>("p", "rebuilds"), 0);
}

#[test]
fn switching_the_planner_off_reaches_prepared_statements() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run("PREPARE q AS SELECT * FROM t WHERE v = 1 AND id % 10 = 1");
    let stock = stock_estimate(&mut db, "SELECT * FROM t WHERE v = 1 AND id % 10 = 1");
    assert_ne!(stock, 100.0);
    for (off, on) in [
        ("SET livesample.planner = off", "RESET ALL"),
        ("BEGIN; SET LOCAL livesample.planner = off", "COMMIT"),
        ("BEGIN; SELECT set_config('livesample.planner', 'off', false)", "ROLLBACK"),
    ] {
        assert_eq!(db.estimate("EXECUTE q"), 100.0);
        db.run(off);
        assert_eq!(db.estimate("EXECUTE q"), stock, "{off}");
        db.run(on);
    }
    assert_eq!(db.estimate("EXECUTE q"), 100.0);
    cluster.connect().run("ALTER SYSTEM SET livesample.planner = off");
    db.run("SELECT pg_reload_conf()");
    db.wait_until(HEALING_TIME, "SELECT current_setting('livesample.planner') = 'off'");
    assert_eq!(db.estimate("EXECUTE q"), stock);
}

#[test]
fn a_function_with_its_own_setting_leaves_the_session_s_plans_alone() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 1000);
    db.run("CREATE FUNCTION f() RETURNS int LANGUAGE sql SET livesample.planner = off AS 'SELECT 1'");
    db.run("PREPARE q AS TABLE t");
    assert_eq!(db.estimate("EXECUTE q"), 1000.0);
    db.run(&format!("{}; SELECT f()", insert("t", 1001, 1010)));
    assert_eq!(db.estimate("EXECUTE q"), 1000.0);
}
