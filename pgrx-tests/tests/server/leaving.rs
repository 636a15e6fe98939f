//! Dumps and schemas show only labels, and the hidden triggers get in no one's way.

use std::fs;

use livesample_tests::{Cluster, HEALING_TIME, SqlState, checkout, output_of};

use crate::dump::{assert_restored, source};
use crate::fixtures::*;

const VISIBLE_TRIGGERS: &str = "SELECT count(*) FROM pg_trigger WHERE NOT tgisinternal AND tgname LIKE 'livesample%'";

#[test]
fn a_dump_has_nothing_of_ours_but_the_extension_and_labels() {
    let cluster = source();
    let dump = output_of(cluster.program("pg_dump").args(["--schema-only", "--no-security-labels"]));
    let ours = dump.lines().filter(|line| line.contains("livesample"));
    assert!(ours.clone().count() > 0 && ours.clone().all(|line| line.contains("EXTENSION")), "{dump}");
}

#[test]
fn the_documented_command_restores_without_the_extension() {
    let cluster = source();
    output_of(cluster.program("pg_dump").args(["--format=custom", "--file=app.dump"]));
    cluster.connect().run("CREATE DATABASE app");
    let manual = fs::read_to_string(checkout().join("docs/operations.md")).unwrap();
    let command = manual.lines().find(|line| line.starts_with("pg_restore --no-security-labels")).unwrap();
    let program = cluster.program("pg_restore").get_program().to_string_lossy().into_owned();
    output_of(cluster.client("bash").args(["-c", &command.replace("pg_restore", &program)]));
    let mut app = cluster.connect_to("app");
    assert_eq!(app.column::<String>("SELECT extname::text FROM pg_extension"), ["plpgsql"]);
    assert_eq!(app.value::<i64>("SELECT count(*) FROM t"), 1000);
}

#[test]
fn a_restore_without_the_library_is_sampled_once_that_is_preloaded() {
    let dump = output_of(&mut source().program("pg_dump"));
    let mut cluster = Cluster::stopped(&[NO_PRELOAD]);
    cluster.resume();
    let dump = cluster.write_file("dump", dump);
    output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file"]).arg(dump));
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    assert_restored(&mut cluster.connect());
}

#[test]
fn an_ordinary_owner_switches_triggers_and_changes_types() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app; SET ROLE app");
    create_sampled(&mut db, "t", 1000, 100);
    db.run(
        "CREATE TABLE p (v int) PARTITION BY LIST (v); CREATE TABLE rest PARTITION OF p DEFAULT;
         SELECT sample_enable('p'), sample_sketch('t', '{v}'); RESET ROLE;
         CREATE SCHEMA private; ALTER EXTENSION pg_livesample SET SCHEMA private; SET ROLE app",
    );
    for change in [
        "t DISABLE TRIGGER ALL",
        "t ENABLE TRIGGER ALL",
        "p DISABLE TRIGGER ALL",
        "IF EXISTS absent DISABLE TRIGGER ALL",
        "t ENABLE ALWAYS TRIGGER livesample_insert",
        "t ALTER v TYPE bigint, DISABLE TRIGGER ALL",
        "t ALTER v TYPE int",
    ] {
        db.run(&format!("ALTER TABLE {change}"));
        assert_eq!(db.value::<i64>(VISIBLE_TRIGGERS), 0, "{change}");
    }
    // A foreign key's triggers are still for superusers alone.
    db.run("CREATE TABLE child (id int REFERENCES t)");
    db.fails("ALTER TABLE t DISABLE TRIGGER ALL", SqlState::INSUFFICIENT_PRIVILEGE);
    db.run("RESET ROLE; ALTER EXTENSION pg_livesample SET SCHEMA public");
    assert_eq!(db.value::<i64>(VISIBLE_TRIGGERS), 0);
    assert_follows_writes(&mut db, "t");
    db.wait_until(HEALING_TIME, "SELECT count(*) = 1 FROM livesample_sketches('t')");
}

#[test]
fn a_sketch_follows_a_type_that_needs_no_rewrite() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         CREATE TABLE t AS SELECT letter || g AS v FROM generate_series(1, 500) g, unnest('{a,A}'::text[]) letter;
         SELECT sample_enable('t', 10), sample_sketch('t', '{v}')",
    );
    db.run("ALTER TABLE t ALTER v TYPE text COLLATE caseless");
    let distinct: f64 = db.value("SELECT sample_distinct('t', 'v')");
    assert!((450.0..550.0).contains(&distinct), "{distinct}");
}

#[test]
fn a_bad_label_is_refused_and_none_ends_the_sampling() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run("CREATE VIEW w AS TABLE t; CREATE ROLE guest");
    let label = |rest: &str| format!("SECURITY LABEL FOR pg_livesample ON {rest}");
    for (rest, code) in [
        ("TABLE t IS 'size=0'", SqlState::INVALID_NAME),
        ("TABLE t IS 'sketched'", SqlState::INVALID_NAME),
        ("COLUMN t.ctid IS 'sketched'", SqlState::INVALID_NAME),
        ("VIEW w IS 'size=5'", SqlState::WRONG_OBJECT_TYPE),
        ("ROLE guest IS 'size=5'", SqlState::WRONG_OBJECT_TYPE),
        ("TABLE pg_class IS 'size=5'", SqlState::FEATURE_NOT_SUPPORTED),
    ] {
        db.refuses(&label(rest), code);
    }
    db.fails(&format!("SET LOCAL ROLE guest; {}", label("TABLE t IS NULL")), SqlState::INSUFFICIENT_PRIVILEGE);
    assert_follows_writes(&mut db, "t");
    // Other sessions have no provider of ours, which would make this ambiguous beside another.
    let error = cluster.connect().fails("SECURITY LABEL ON TABLE t IS 'secret'", SqlState::INVALID_PARAMETER_VALUE);
    assert!(error.message().contains("no security label providers"), "{error}");
    db.run(&label("TABLE t IS NULL"));
    assert!(db.value::<bool>(
        "SELECT tables = 0 AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgname LIKE 'livesample%') FROM sample_health"
    ));
}
