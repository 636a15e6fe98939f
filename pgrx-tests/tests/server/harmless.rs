//! Statements that work without the extension work with it.

use std::thread;

use livesample_tests::{HEALING_TIME, Session, output_of};

use crate::fixtures::*;
use crate::partitions::create_partitioned;

const WRITES: &str =
    "INSERT INTO p VALUES (1, 1), (2000, 2); UPDATE p SET id = 3000 WHERE id = 5; DELETE FROM p WHERE id = 6";

fn create_sketched(db: &mut Session, table: &str) {
    create_sampled(db, table, 100, 50);
    db.run(&format!("SELECT sample_sketch('{table}', '{{v}}')"));
}

fn sketched_columns(db: &mut Session) -> Vec<String> {
    db.column("SELECT objname FROM pg_seclabels WHERE label = 'sketched'")
}

fn statistics_objects(db: &mut Session) -> Vec<String> {
    db.column("SELECT concat_ws(' ', stxrelid::regclass, stxnamespace::regnamespace, stxowner::regrole) FROM pg_statistic_ext ORDER BY 1")
}

#[test]
fn no_revocation_fails_a_write_or_a_query() {
    let (cluster, mut db) = server(&[]);
    create_partitioned(&mut db, 5000);
    db.run(
        "CREATE MATERIALIZED VIEW m AS TABLE p; SELECT sample_enable('m'), sample_sketch('p', '{v}');
         CREATE ROLE app; GRANT ALL ON p, m TO app; CREATE ROLE granter;
         CREATE SCHEMA private; ALTER EXTENSION pg_livesample SET SCHEMA private",
    );
    let mut app = cluster.connect();
    app.run("SET ROLE app");
    for revocation in [
        "REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA private FROM PUBLIC",
        "REVOKE ALL ON ALL ROUTINES IN SCHEMA private FROM PUBLIC, app",
        "DO $$BEGIN REVOKE EXECUTE ON FUNCTION private.livesample_inserted FROM PUBLIC; END$$",
        "GRANT USAGE ON SCHEMA private TO granter; GRANT ALL ON ALL FUNCTIONS IN SCHEMA private TO granter WITH GRANT OPTION;
         SET ROLE granter; GRANT ALL ON ALL FUNCTIONS IN SCHEMA private TO PUBLIC; RESET ROLE;
         REVOKE ALL ON ALL FUNCTIONS IN SCHEMA private FROM PUBLIC; DROP OWNED BY granter",
    ] {
        db.run(revocation);
        app.run(&format!("{WRITES}; TABLE m"));
        let mut copy = app.client.copy_in("COPY p FROM STDIN").unwrap();
        std::io::Write::write_all(&mut copy, b"7\t7\n").unwrap();
        copy.finish().unwrap();
    }
    assert!(!db.value::<bool>("SELECT has_function_privilege('app', 'private.sample_count(regclass)', 'EXECUTE')"));
    db.run("ALTER EXTENSION pg_livesample SET SCHEMA public");
    assert_complete(&mut db, "p");
    app.run("TRUNCATE p");
}

#[test]
fn nor_do_default_privileges() {
    let (_cluster, mut db) = server(&["livesample.auto = on"]);
    db.run(
        "DROP EXTENSION pg_livesample; ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC;
         CREATE EXTENSION pg_livesample; CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; SET ROLE app",
    );
    db.run(
        "CREATE TABLE p (id int, v int) PARTITION BY RANGE (id); CREATE TABLE rest PARTITION OF p DEFAULT;
         CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (1000)",
    );
    db.run(&format!("{WRITES}; RESET ROLE"));
    assert_complete(&mut db, "p");
}

#[test]
fn like_copies_no_marker() {
    let (_cluster, mut db) = server(&[]);
    create_sketched(&mut db, "t");
    db.run(
        "CREATE MATERIALIZED VIEW m AS TABLE t; SELECT sample_enable('m'); CREATE STATISTICS own ON id, v FROM t;
         CREATE STATISTICS of_0_1_0 ON (livesample_sketched(id)) FROM t;
         CREATE TABLE copy (LIKE t INCLUDING ALL); CREATE TEMP TABLE copy_of_view (LIKE m INCLUDING ALL)",
    );
    assert_eq!(sampled_tables(&mut db), ["m", "t"]);
    assert_eq!(statistics_objects(&mut db).len(), 3);
    db.run("DROP EXTENSION pg_livesample");
    assert_eq!(statistics_objects(&mut db), ["copy public postgres", "t public postgres"]);
}

#[test]
fn the_extension_can_be_dropped_after_an_interrupted_restore() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE TABLE t (v int); CREATE STATISTICS s ON (livesample_sketched(v)) FROM t;
         CREATE TRIGGER livesample_truncate AFTER TRUNCATE ON t EXECUTE FUNCTION livesample_trigger(10)",
    );
    db.run("DROP EXTENSION pg_livesample");
    assert_eq!(
        db.value::<i64>(
            "SELECT (SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'livesample%') + count(*) FROM pg_statistic_ext"
        ),
        0
    );
}

#[test]
fn a_table_leaves_nothing_with_its_old_schema_or_owner() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE ROLE first; CREATE ROLE second; CREATE ROLE third; CREATE SCHEMA old AUTHORIZATION first; SET ROLE first");
    create_sketched(&mut db, "old.t");
    db.run(
        "CREATE MATERIALIZED VIEW old.m AS SELECT 1 AS id; CREATE TABLE old.p (v int) PARTITION BY LIST (v);
         SELECT sample_enable('old.m'), sample_enable('old.p'), sample_sketch('old.p', '{v}')",
    );
    // As a dump of 0.1.0 marks a column.
    db.run("CREATE STATISTICS old.s ON (livesample_sketched(id)) FROM old.t");
    db.run("ALTER TABLE old.t ALTER id TYPE bigint; RESET ROLE");
    for table in ["t", "m", "p"] {
        db.run(&format!("ALTER TABLE old.{table} SET SCHEMA public; ALTER TABLE {table} OWNER TO second"));
    }
    db.run(
        "DROP SCHEMA old; DROP ROLE first; REASSIGN OWNED BY second TO third; DROP OWNED BY second; DROP ROLE second",
    );
    assert_eq!(statistics_objects(&mut db), ["t public third"]);
    assert_eq!(sampled_tables(&mut db), ["m", "p", "t"]);
    db.run("DROP OWNED BY third; DROP ROLE third; DROP EXTENSION pg_livesample");
}

#[test]
fn open_transactions_add_partitions_to_different_sketched_tables() {
    let (cluster, mut db) = server(&["lock_timeout = '5s'"]);
    let mut sessions = Vec::new();
    for parent in ["a", "b"] {
        db.run(&format!(
            "CREATE TABLE {parent} (v int) PARTITION BY LIST (v);
             SELECT sample_enable('{parent}'), sample_sketch('{parent}', '{{v}}')"
        ));
    }
    for parent in ["a", "b"] {
        let mut session = cluster.connect();
        session.run(&format!("BEGIN; CREATE TABLE {parent}1 PARTITION OF {parent} DEFAULT"));
        sessions.push(session);
    }
    sessions.iter_mut().for_each(|session| session.run("COMMIT"));
    assert_eq!(sketched_columns(&mut db).len(), 4);
}

#[test]
fn a_parallel_restore_of_sketched_partitions_loses_nothing() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE TABLE p (id int, v int) PARTITION BY HASH (id)");
    for part in 0..12 {
        db.run(&format!("CREATE TABLE p{part} PARTITION OF p FOR VALUES WITH (MODULUS 12, REMAINDER {part})"));
    }
    db.run(&format!("{}; SELECT sample_enable('p'), sample_sketch('p', '{{v}}')", insert("p", 1, 2000)));
    output_of(cluster.program("pg_dump").args(["--format=custom", "--file=dump"]));
    for database in ["first", "second", "third"] {
        db.run(&format!("CREATE DATABASE {database}"));
        output_of(cluster.program("pg_restore").args(["--exit-on-error", "--jobs=4", "--dbname", database, "dump"]));
        let mut restored = cluster.connect_to(database);
        assert_eq!(sketched_columns(&mut restored).len(), 13);
        assert_recovers(&mut restored, "p");
        restored.run("DROP EXTENSION pg_livesample");
    }
}

#[test]
fn an_owner_restores_its_own_sketched_table() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app; SET ROLE app");
    create_sketched(&mut db, "t");
    output_of(cluster.program("pg_dump").args([
        "--username=app",
        "--no-acl",
        "--no-comments",
        "--file=dump",
        "postgres",
    ]));
    db.run("DROP TABLE t");
    output_of(cluster.program("psql").args(["--username=app", "--set=ON_ERROR_STOP=1", "--file=dump", "postgres"]));
    assert_eq!(sketched_columns(&mut db), ["t.v"]);
    assert_recovers(&mut db, "t");
}

/// The worker is held up by a lock on a catalog, so that it is certain to be there and cannot leave by itself.
#[test]
fn a_database_s_owner_drops_it_by_force_from_under_a_worker() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE ROLE maker LOGIN CREATEDB");
    db.run("CREATE DATABASE busy OWNER maker");
    let mut busy = cluster.connect_to("busy");
    busy.run("CREATE EXTENSION pg_livesample");
    create_sampled(&mut busy, "t", 100, 10);
    busy.run(
        "CREATE FUNCTION block() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN LOCK pg_statistic_ext; END'",
    );
    drop(busy);
    let mut psql = cluster.program("psql");
    psql.args(["--username=maker", "--command=SELECT block(), pg_sleep(120)", "busy"]);
    thread::scope(|scope| {
        scope.spawn(|| assert!(!psql.output().unwrap().status.success()));
        db.wait_until(
            HEALING_TIME,
            "SELECT count(*) > 0 FROM pg_stat_activity WHERE backend_type = 'pg_livesample worker' AND wait_event_type = 'Lock'",
        );
        db.run("SET ROLE maker");
        let dropped = db.try_run("DROP DATABASE busy WITH (FORCE)");
        db.run("RESET ROLE; SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'busy'");
        dropped.unwrap();
    });
}
