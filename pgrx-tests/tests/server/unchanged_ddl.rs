//! DDL takes the locks, needs the privileges and fires the event triggers that it would without the extension.

use livesample_tests::{Cluster, PATIENCE, Session, SqlState, output_of};

use crate::fixtures::*;

/// The role `app` owns the sampled table `t` and the table `plain`. Each statement tells which of them are locked as it
/// starts, and that it ends.
fn watched() -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; CREATE SCHEMA closed; SET ROLE app");
    create_sampled(&mut db, "t", 100, 10);
    db.run(
        "CREATE TABLE plain (id int PRIMARY KEY); RESET ROLE;
         CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN
             RAISE NOTICE 'start%', (SELECT concat(' ' || string_agg(mode, ' ')) FROM pg_locks
                 WHERE pid = pg_backend_pid() AND relation IN ('t'::regclass, 'plain'::regclass)); END$$;
         CREATE FUNCTION ended() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'end'; END$$;
         CREATE EVENT TRIGGER tell ON ddl_command_start EXECUTE FUNCTION tell();
         CREATE EVENT TRIGGER ended ON ddl_command_end EXECUTE FUNCTION ended()",
    );
    (cluster, db)
}

fn events(db: &mut Session) -> Vec<String> {
    db.take_notices().iter().map(|notice| notice.message().into()).collect()
}

#[test]
fn no_table_is_locked_before_the_event_trigger() {
    let (_cluster, mut db) = watched();
    let own = "TRIGGER own BEFORE UPDATE ON T FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()";
    for (role, table) in [("app", "t"), ("app", "plain"), ("postgres", "t"), ("postgres", "plain")] {
        for statement in [
            &format!("CREATE OR REPLACE {own}"),
            "ALTER TABLE T DISABLE TRIGGER own",
            "ALTER TABLE T ENABLE TRIGGER ALL",
            "ALTER TABLE T DISABLE TRIGGER ALL",
        ] {
            db.run(&format!("SET LOCAL ROLE {role}; {}", statement.replace(" T ", &format!(" {table} "))));
            assert_eq!(events(&mut db), ["start", "end"], "{statement} on {table} as {role}");
        }
    }
    assert_eq!(db.column::<String>("SELECT tgenabled::text FROM pg_trigger WHERE tgname = 'own'"), ["D", "D"]);
    assert_follows_writes(&mut db, "t");

    // Whether this succeeds depends on the major version.
    _ = db.try_run("CREATE RULE \"_RETURN\" AS ON SELECT TO plain DO INSTEAD SELECT 1 AS id");
    assert_eq!(events(&mut db)[0], "start");

    db.run("CREATE STATISTICS of_0_1_0 ON (livesample_sketched(v)) FROM t; DELETE FROM pg_depend WHERE deptype = 'x'");
    db.take_notices();
    db.run("DROP EXTENSION pg_livesample");
    assert_eq!(events(&mut db), ["start", "end"]);
}

#[test]
fn a_statement_fails_between_its_event_triggers() {
    let (_cluster, mut db) = watched();
    db.run("CREATE TABLE child (id int REFERENCES t, other int REFERENCES plain); ALTER TABLE child OWNER TO app");
    db.run("SET ROLE app");
    db.take_notices();
    for (statement, code) in [
        ("ALTER TABLE absent DISABLE TRIGGER ALL", SqlState::UNDEFINED_TABLE),
        ("ALTER TABLE closed.t DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE),
        ("ALTER TABLE sample_exclusions DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE),
        ("ALTER TABLE t DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE),
        ("ALTER TABLE plain DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE),
        ("CREATE RULE \"_RETURN\" AS ON SELECT TO absent DO INSTEAD SELECT 1", SqlState::UNDEFINED_TABLE),
        ("CREATE TRIGGER x AFTER TRUNCATE ON absent EXECUTE FUNCTION livesample_trigger(1)", SqlState::UNDEFINED_TABLE),
    ] {
        db.fails(statement, code);
        assert_eq!(events(&mut db), ["start"], "{statement}");
    }
    let error = db.fails("ALTER TABLE t ADD a int, DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE);
    assert!(error.message().contains("RI_ConstraintTrigger"), "{error}");
    db.run("ALTER TABLE t DROP CONSTRAINT t_pkey CASCADE, DISABLE TRIGGER ALL");
}

#[test]
fn triggers_are_switched_on_a_table_that_came_to_be_sampled_during_the_wait() {
    let (cluster, mut db) = watched();
    let mut owner = cluster.connect();
    db.run("BEGIN; SELECT sample_enable('plain')");
    std::thread::scope(|scope| {
        scope.spawn(|| owner.run("SET ROLE app; ALTER TABLE plain DISABLE TRIGGER ALL"));
        cluster.connect().wait_until(PATIENCE, "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
        db.run("COMMIT");
    });
    db.run("INSERT INTO plain VALUES (1)");
    assert_eq!(count(&mut db, "plain"), 1);
}

#[test]
fn repairing_our_triggers_needs_no_privilege() {
    let (_cluster, mut db) = watched();
    for change in ["ALTER TABLE t ADD a int", "SELECT sample_enable('t', 20)", "SELECT sample_sketch('t', '{v}')"] {
        db.run(&format!(
            "UPDATE pg_trigger SET tgenabled = 'D' WHERE tgrelid = 't'::regclass; SET LOCAL ROLE app; {change}"
        ));
        assert_eq!(
            db.column::<bool>("SELECT tgenabled = 'A' FROM pg_trigger WHERE tgrelid = 't'::regclass"),
            [true; 4]
        );
    }
    assert_follows_writes(&mut db, "t");
}

const OTHER_METHOD: &str = "CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler";
const MARKERS: &str = "SELECT (SELECT count(*) FROM pg_seclabel) + count(*) FROM pg_trigger WHERE tgisinternal";

#[test]
fn a_relation_that_leaves_the_heap_loses_its_labels() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 10);
    db.run(&format!(
        "{OTHER_METHOD}; CREATE MATERIALIZED VIEW m AS TABLE t; SELECT sample_enable('m'), sample_sketch('t', '{{v}}')"
    ));
    db.run("BEGIN; ALTER TABLE t SET ACCESS METHOD other; ROLLBACK");
    assert_follows_writes(&mut db, "t");
    db.run("ALTER TABLE t SET ACCESS METHOD other; ALTER MATERIALIZED VIEW m SET ACCESS METHOD other");
    assert_eq!(db.value::<i64>(MARKERS), 0);
}

#[test]
fn a_label_that_cannot_take_effect_fails_no_restore() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 10);
    db.run("SELECT sample_sketch('t', '{v}')");
    output_of(cluster.program("pg_dump").args(["--table=t", "--no-table-access-method", "--file=dump"]));
    let columnar = format!(
        "CREATE EXTENSION pg_livesample; {OTHER_METHOD}; ALTER DATABASE columnar SET default_table_access_method = other"
    );
    for (database, setup) in [("bare", ""), ("columnar", &columnar)] {
        db.run(&format!("CREATE DATABASE {database}"));
        let mut restored = cluster.connect_to(database);
        restored.run(setup);
        output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file=dump", database]));
        assert_eq!(restored.value::<i64>("SELECT count(*) FROM t"), 100);
        assert_eq!(restored.value::<i64>(MARKERS), 0, "{database}");
    }
    db.run("CREATE TABLE plain (v int); SECURITY LABEL FOR pg_livesample ON COLUMN plain.v IS 'sketched'");
    assert_eq!(db.take_notices()[0].code(), &SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_seclabel WHERE objoid = 'plain'::regclass"), 0);
}
