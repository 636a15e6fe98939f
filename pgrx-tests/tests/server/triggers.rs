//! Only a table's owner decides how it is sampled, and no one else's trigger is taken for ours.

use livesample_tests::{Cluster, Session, SqlState};

use crate::fixtures::*;

const DENIED: SqlState = SqlState::INSUFFICIENT_PRIVILEGE;
const GUEST: &str = "CREATE ROLE guest; CREATE SCHEMA guest AUTHORIZATION guest;
                     ALTER DEFAULT PRIVILEGES GRANT TRIGGER ON TABLES TO guest;
                     CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RETURN NEW; END$$";

/// A sampled table `t`, on which `guest` may create triggers, as on any later one.
fn with_guest() -> (Cluster, Session) {
    let (cluster, mut db) = server(&[]);
    db.run(GUEST);
    create_sampled(&mut db, "t", 1000, 100);
    (cluster, db)
}

fn as_guest(statements: &str) -> String {
    format!("SET LOCAL ROLE guest; {statements}")
}

/// What a dump of 0.1.0 has for a table.
fn dump_of_first_release(table: &str, size: i32) -> Vec<String> {
    let row = |call: &str| {
        format!("FOR EACH ROW WHEN (public.livesample_{call}) EXECUTE FUNCTION public.livesample_trigger()")
    };
    let triggers = [
        ("delete", row("deleted(old.tableoid, old.ctid, old.xmin)")),
        ("insert", row("inserted(new.tableoid, new.ctid)")),
        ("truncate", format!("FOR EACH STATEMENT EXECUTE FUNCTION public.livesample_trigger('{size}')")),
        ("update", row("updated(old.tableoid, old.ctid, old.xmin, new.ctid)")),
    ];
    let statements = |(event, action)| {
        [
            format!("CREATE TRIGGER livesample_{event} AFTER {event} ON {table} {action}"),
            format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER livesample_{event}"),
            format!("ALTER TRIGGER livesample_{event} ON {table} DEPENDS ON EXTENSION pg_livesample"),
        ]
    };
    triggers.into_iter().flat_map(statements).collect()
}

fn labels(db: &mut Session) -> Vec<String> {
    db.column("SELECT objname || ' ' || label FROM pg_seclabels ORDER BY 1")
}

#[test]
fn the_trigger_privilege_neither_begins_nor_resizes_a_sample() {
    let (_cluster, mut db) = with_guest();
    db.run("CREATE TABLE plain (id int)");
    for (create, name, table, code) in [
        ("CREATE", "livesample_truncate", "t", SqlState::DUPLICATE_OBJECT),
        ("CREATE OR REPLACE", "livesample_truncate", "t", SqlState::DUPLICATE_OBJECT),
        ("CREATE", "earlier", "t", DENIED),
        ("CREATE", "livesample_truncate", "plain", DENIED),
    ] {
        let trigger =
            format!("{create} TRIGGER {name} AFTER TRUNCATE ON {table} EXECUTE FUNCTION livesample_trigger(7)");
        db.fails(&as_guest(&trigger), code);
    }
    assert_eq!(labels(&mut db), ["t size=100"]);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn nor_does_it_while_the_library_is_not_preloaded() {
    let (mut cluster, mut db) = with_guest();
    db.run("CREATE TABLE plain (id int)");
    cluster.configure(&[NO_PRELOAD]);
    cluster.restart();
    for table in ["t", "plain"] {
        let trigger =
            format!("CREATE TRIGGER earlier AFTER TRUNCATE ON {table} EXECUTE FUNCTION livesample_trigger(7)");
        cluster.connect().run(&as_guest(&trigger));
    }
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    db = cluster.connect();
    db.run("ALTER TABLE t ADD a int; ALTER TABLE plain ADD a int");
    assert_eq!(labels(&mut db), ["t size=100"]);
    assert_eq!(sampled_tables(&mut db), ["t"]);
}

#[test]
fn our_triggers_are_not_replaced_through_a_parent() {
    let (_cluster, mut db) = with_guest();
    db.run("CREATE TABLE p (id int, v int) PARTITION BY LIST (v); ALTER TABLE p ATTACH PARTITION t DEFAULT");
    let replace = "CREATE OR REPLACE TRIGGER livesample_insert AFTER INSERT ON p FOR EACH ROW EXECUTE FUNCTION pass()";
    db.refuses(&as_guest(replace), DENIED);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn the_visible_triggers_of_the_first_release_capture_and_are_not_replaced() {
    let (mut cluster, _) = with_guest();
    cluster.configure(&[NO_PRELOAD]);
    cluster.restart();
    cluster.connect().run(&format!("CREATE TABLE old AS TABLE t; {}", dump_of_first_release("old", 50).join("; ")));
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    let mut db = cluster.connect();
    let replace =
        "CREATE OR REPLACE TRIGGER livesample_insert AFTER INSERT ON old FOR EACH ROW EXECUTE FUNCTION pass()";
    db.refuses(&as_guest(replace), DENIED);
    assert_recovers(&mut db, "old");
}

#[test]
fn a_name_makes_nothing_ours() {
    let (_cluster, mut db) = with_guest();
    db.run("CREATE TABLE u AS TABLE t");
    db.run(&as_guest(
        "CREATE FUNCTION guest.livesample_trigger() RETURNS trigger LANGUAGE plpgsql
             AS $$BEGIN RAISE NOTICE 'fired'; RETURN NULL; END$$;
         CREATE TRIGGER livesample_insert AFTER INSERT ON u FOR EACH ROW WHEN (NEW.v = 77)
             EXECUTE FUNCTION guest.livesample_trigger();
         CREATE TRIGGER livesample_truncate AFTER TRUNCATE ON u EXECUTE FUNCTION guest.livesample_trigger(7);
         CREATE FUNCTION guest.livesample_size(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
         CREATE MATERIALIZED VIEW guest.m AS SELECT 1 AS v;
         CREATE STATISTICS guest.s ON (guest.livesample_size(7)) FROM guest.m",
    ));
    assert_eq!(sampled_tables(&mut db), ["t"]);
    db.run("SELECT sample_enable('u', 20)");
    assert_eq!(labels(&mut db), ["t size=100", "u size=20"]);
    let theirs =
        "SELECT concat(tgisinternal, tgenabled) FROM pg_trigger WHERE tgfoid = 'guest.livesample_trigger'::regproc";
    assert_eq!(db.column::<String>(theirs), ["fO", "fO"]);
    for (switch, notices) in [("ENABLE ALWAYS", 1), ("DISABLE", 0)] {
        db.run(&format!("ALTER TABLE u {switch} TRIGGER livesample_insert; INSERT INTO u VALUES (0, 77)"));
        assert_eq!(db.take_notices().len(), notices, "{switch}");
    }
    assert_follows_writes(&mut db, "u");
}

#[test]
fn another_triggers_clause_captures_nothing() {
    let (_cluster, mut db) = with_guest();
    db.run(&as_guest(
        "CREATE FUNCTION guest.inlined(t oid, r tid, x xid) RETURNS bool RETURN livesample_deleted(t, r, x);
         CREATE TRIGGER direct AFTER INSERT ON t FOR EACH ROW WHEN (livesample_inserted(NEW.tableoid, NEW.ctid))
             EXECUTE FUNCTION pass();
         CREATE TRIGGER wrapped AFTER UPDATE ON t FOR EACH ROW WHEN (guest.inlined(OLD.tableoid, OLD.ctid, OLD.xmin))
             EXECUTE FUNCTION pass()",
    ));
    // Before the commit, which would notice the difference and have the sample drawn again.
    db.run(&format!(
        "BEGIN; {}; UPDATE t SET v = 0 WHERE id <= 300; COPY t FROM PROGRAM 'echo 0,0' CSV",
        insert("t", 1001, 1100)
    ));
    assert_eq!(count(&mut db, "t"), 1101);
    db.run("COMMIT");
    assert_follows_writes(&mut db, "t");
    assert_eq!(db.status::<i64>("t", "rebuilds"), 0);
}

#[test]
fn an_update_of_the_extension_shuts_out_other_clauses_too() {
    let (_cluster, mut db) = server(&[]);
    db.run(&format!("{GUEST}; DROP EXTENSION pg_livesample; CREATE EXTENSION pg_livesample VERSION '0.2.0'"));
    create_sampled(&mut db, "t", 1000, 100);
    // The clauses as that release wrote them.
    db.run(
        "CREATE TABLE model (id int, v int);
         CREATE TRIGGER livesample_insert AFTER INSERT ON model FOR EACH ROW
             WHEN (livesample_inserted(NEW.tableoid, NEW.ctid)) EXECUTE FUNCTION pass();
         CREATE TRIGGER livesample_update AFTER UPDATE ON model FOR EACH ROW
             WHEN (livesample_updated(OLD.tableoid, OLD.ctid, OLD.xmin, NEW.ctid)) EXECUTE FUNCTION pass();
         CREATE TRIGGER livesample_delete AFTER DELETE ON model FOR EACH ROW
             WHEN (livesample_deleted(OLD.tableoid, OLD.ctid, OLD.xmin)) EXECUTE FUNCTION pass();
         UPDATE pg_trigger ours SET tgqual = m.tgqual FROM pg_trigger m
             WHERE ours.tgrelid = 't'::regclass AND m.tgrelid = 'model'::regclass AND m.tgname = ours.tgname;
         GRANT SELECT ON t TO guest",
    );
    db.run("COPY t FROM PROGRAM 'echo 0,0' CSV");
    assert_eq!(count(&mut db, "t"), 1001);
    db.run("ALTER EXTENSION pg_livesample UPDATE");
    db.run(&as_guest(
        "CREATE TRIGGER direct AFTER INSERT ON t FOR EACH ROW WHEN (livesample_inserted(NEW.tableoid, NEW.ctid))
             EXECUTE FUNCTION pass()",
    ));
    db.run("BEGIN; COPY t FROM PROGRAM 'echo 1001,0' CSV");
    assert_eq!(count(&mut db, "t"), 1002);
}

#[test]
fn an_owner_restores_a_dump_of_the_first_release() {
    let (_cluster, mut db) = with_guest();
    for automatic in ["off", "on"] {
        db.run(&format!(
            "SET livesample.auto = {automatic}; CREATE TABLE old AS TABLE t; ALTER TABLE old OWNER TO guest"
        ));
        dump_of_first_release("old", 50).iter().for_each(|statement| db.run(&as_guest(statement)));
        assert_eq!(labels(&mut db), ["old size=50", "t size=100"]);
        assert_eq!(db.column::<bool>("SELECT tgisinternal FROM pg_trigger WHERE tgrelid = 'old'::regclass"), [true; 4]);
        assert_recovers(&mut db, "old");
        db.run("DROP TABLE old");
    }
}
