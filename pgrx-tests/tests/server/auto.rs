//! Sampling many tables at once: `sample_enable_all` and `livesample.auto`.

use livesample_tests::SqlState;

use crate::fixtures::*;

const AUTO: &str = "livesample.auto = on";

#[test]
fn enable_all_takes_the_callers_tables_in_one_schema() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE ROLE app; CREATE SCHEMA s AUTHORIZATION app; CREATE TABLE s.not_mine (id int);
         CREATE TABLE elsewhere (id int); ALTER TABLE elsewhere OWNER TO app;
         SET ROLE app; CREATE TABLE s.a (id serial); CREATE UNLOGGED TABLE s.b (id int); CREATE VIEW s.v AS TABLE s.a",
    );
    assert_eq!(db.value::<i32>("SELECT sample_enable_all(schema => 's')"), 2);
    db.run("RESET ROLE");
    assert_eq!(sampled_tables(&mut db), ["s.a", "s.b"]);
}

#[test]
fn enable_all_leaves_out_the_extensions_own_tables_and_the_catalogs() {
    let (_cluster, mut db) = server(&[]);
    assert_eq!(db.value::<i32>("SELECT sample_enable_all('public') + sample_enable_all('pg_catalog')"), 0);
}

#[test]
fn auto_covers_every_way_to_create_a_table() {
    let (_cluster, mut db) = server(&[AUTO]);
    db.run(&format!("CREATE TABLE plain (id int, v int); {}", insert("plain", 1, 100)));
    for (table, create) in [
        ("copied", "CREATE TABLE copied AS TABLE plain"),
        ("selected", "SELECT * INTO selected FROM plain"),
        ("explained", "EXPLAIN ANALYZE CREATE TABLE explained AS TABLE plain"),
        ("executed", "PREPARE q AS TABLE plain; CREATE TABLE executed AS EXECUTE q"),
        ("temporary", "CREATE TEMP TABLE temporary AS TABLE plain"),
        ("alike", "CREATE TABLE alike (LIKE plain INCLUDING ALL); INSERT INTO alike TABLE plain"),
        ("nested", "DO $$ BEGIN CREATE TABLE nested AS TABLE plain; END $$"),
        ("s.inner_", "CREATE SCHEMA s CREATE TABLE inner_ (id int, v int); INSERT INTO s.inner_ TABLE plain"),
    ] {
        db.run(create);
        assert_follows_writes(&mut db, table);
        assert_complete(&mut db, table);
    }
}

#[test]
fn auto_passes_over_what_cannot_be_sampled() {
    let (cluster, mut db) = server(&[AUTO]);
    db.run("CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE o (id int) USING other");
    db.run("CREATE VIEW v AS SELECT 1; CREATE SEQUENCE s; CREATE TYPE c AS (id int)");
    db.run("VACUUM FULL o");
    assert!(sampled_tables(&mut db).is_empty());

    db.run("CREATE DATABASE plain");
    let mut plain = cluster.connect_to("plain");
    plain.run("CREATE TABLE t AS SELECT 1 AS id; CREATE EXTENSION pg_livesample");
    assert!(sampled_tables(&mut plain).is_empty());
}

#[test]
fn auto_serves_ordinary_users_but_only_a_superuser_sets_it() {
    let (_cluster, mut db) = server(&[AUTO]);
    db.run("CREATE ROLE app; SET ROLE app; CREATE TEMP TABLE t AS SELECT 1 AS id");
    assert_eq!(count(&mut db, "t"), 1);
    db.fails("SET livesample.auto = off", SqlState::INSUFFICIENT_PRIVILEGE);
}

#[test]
fn auto_does_not_undo_a_disable() {
    let (_cluster, mut db) = server(&[AUTO]);
    db.run("CREATE TABLE t (id int); SELECT sample_disable('t')");
    db.run("CREATE TABLE IF NOT EXISTS t (id int); ALTER TABLE t ALTER id TYPE bigint");
    assert!(sampled_tables(&mut db).is_empty());
}
