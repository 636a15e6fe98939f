//! Migrations succeed, committed or rolled back, and the sample stays true.

use livesample_tests::{HEALING_TIME, PATIENCE, Session, SqlState};

use crate::fixtures::*;

/// Runs a change rolled back, rolled back to a savepoint, and committed, with writes on both sides of it.
#[track_caller]
fn check_change(db: &mut Session, change: &str, predicate: &str) {
    println!("{change}");
    for (begin, end) in [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s; COMMIT"), ("BEGIN", "COMMIT")] {
        db.run(begin);
        assert_follows_writes(db, "t");
        db.run(change);
        assert_follows_writes(db, "t");
        assert_agrees(db, "t", predicate);
        db.run(end);
        assert_follows_writes(db, "t");
    }
    assert_agrees(db, "t", predicate);
}

fn check_changes(changes: &[(&str, &str)]) {
    let (_cluster, mut db) = server(&["allow_in_place_tablespaces = on"]);
    db.run("CREATE TABLESPACE elsewhere LOCATION ''");
    create_sampled(&mut db, "t", 1000, 300);
    changes.iter().for_each(|(change, predicate)| check_change(&mut db, change, predicate));
}

#[test]
fn column_changes_without_a_rewrite() {
    check_changes(&[
        ("ALTER TABLE t ADD a varchar(5)", "a IS NULL"),
        ("ALTER TABLE t ADD b int DEFAULT 7", "b = 7"),
        ("UPDATE t SET a = v; ALTER TABLE t ALTER a TYPE text COLLATE \"POSIX\"", "a > '4'"),
        ("ALTER TABLE t ALTER b TYPE oid", "b = 7"),
        ("ALTER TABLE t RENAME a TO c", "c = '3'"),
        ("ALTER TABLE t DROP c", "b = 7"),
        ("ALTER TABLE t DROP b, ADD b text DEFAULT 'x'", "b = 'x'"),
        ("ALTER TABLE t ALTER v SET NOT NULL, ALTER b SET DEFAULT 'y', ALTER b SET STORAGE EXTERNAL", "b = 'y'"),
    ]);
}

#[test]
fn column_changes_with_a_rewrite() {
    check_changes(&[
        ("ALTER TABLE t ADD a float8 DEFAULT random()", "a < 0.5"),
        ("ALTER TABLE t ALTER v TYPE bigint USING v * 3", "v > 12"),
        ("ALTER TABLE t ALTER a TYPE text", "a LIKE '0.1%'"),
        ("ALTER TABLE t ALTER a TYPE text USING 'x' || id", "a LIKE 'x1%'"),
        ("ALTER TABLE t ADD twice bigint GENERATED ALWAYS AS (v * 2) STORED", "twice > 20"),
        ("ALTER TABLE t ADD serial int GENERATED ALWAYS AS IDENTITY", "serial % 2 = 0"),
    ]);
}

#[test]
fn changes_of_storage() {
    check_changes(&[
        ("CLUSTER t USING t_pkey", "v = 1"),
        // The index moves too. After a rollback PostgreSQL would leave it pointing into the file that it removed.
        ("ALTER TABLE t SET TABLESPACE elsewhere; ALTER INDEX t_pkey SET TABLESPACE elsewhere", "v = 2"),
        ("ALTER TABLE t SET UNLOGGED", "v = 3"),
        ("ALTER TABLE t SET LOGGED", "v = 4"),
        ("REINDEX TABLE t", "v = 5"),
        (&format!("TRUNCATE t; {}", insert("t", 1, 800)), "v = 6"),
    ]);
}

#[test]
fn commands_that_run_their_own_transactions() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 300);
    db.run("ALTER TABLE t CLUSTER ON t_pkey");
    for command in ["VACUUM FULL t", "CLUSTER", "VACUUM", "CREATE INDEX CONCURRENTLY ON t (v)", "ANALYZE"] {
        db.run(command);
        assert_follows_writes(&mut db, "t");
    }
}

#[test]
fn another_connection_follows_a_change() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 300);
    let mut other = cluster.connect();
    for change in [
        "ALTER TABLE t ALTER v TYPE bigint",
        "ALTER TABLE t ADD a int DEFAULT 1",
        "SELECT sample_enable('t', 200)",
        "SELECT sample_disable('t'); SELECT sample_enable('t', 400)",
        "ALTER TABLE t RENAME TO u; CREATE SCHEMA s; ALTER TABLE u SET SCHEMA s; ALTER TABLE s.u SET SCHEMA public;
         ALTER TABLE u RENAME TO t",
    ] {
        assert_follows_writes(&mut other, "t");
        db.run(change);
        assert_follows_writes(&mut other, "t");
    }
}

#[test]
fn changes_to_a_columns_type_itself() {
    let (_cluster, mut db) = server(&[]);
    db.run(
        "CREATE TYPE mood AS ENUM ('low', 'high'); CREATE TYPE pair AS (a int, b text);
         CREATE TABLE t AS SELECT g AS id, 0 AS v, (enum_range(NULL::mood))[g % 2 + 1] AS m, (g, 'x')::pair AS p
         FROM generate_series(1, 100) g; SELECT sample_enable('t')",
    );
    db.run("ALTER TYPE mood ADD VALUE 'fair' BEFORE 'high'; ALTER TYPE pair DROP ATTRIBUTE b, ADD ATTRIBUTE c int");
    db.run("UPDATE t SET m = 'fair', p.c = 1 WHERE id <= 20");
    assert_agrees(&mut db, "t", "m < 'high' AND (p).c IS NULL");
    db.run("DROP TYPE mood CASCADE");
    assert_agrees(&mut db, "t", "(p).a > 50");
    assert_follows_writes(&mut db, "t");
}

#[test]
fn rolled_back_drop_disable_and_resize_keep_the_very_same_sample() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 1000, 100);
    for change in
        ["DROP TABLE t", "SELECT sample_disable('t')", "SELECT sample_enable('t', 5)", "DROP EXTENSION pg_livesample"]
    {
        let before = sampled_ids(&mut db, "t");
        db.run(&format!("BEGIN; {change}; ROLLBACK"));
        db.run(&format!("BEGIN; SAVEPOINT s; {change}; ROLLBACK TO s; COMMIT"));
        assert_eq!(sampled_ids(&mut db, "t"), before, "{change}");
        assert_follows_writes(&mut db, "t");
    }
}

#[test]
fn a_rolled_back_enable_leaves_nothing() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE t (id int, v int)");
    db.run(&format!("BEGIN; SELECT sample_enable('t'); {}; ROLLBACK", insert("t", 1, 100)));
    db.run(&format!("BEGIN; SAVEPOINT s; SELECT sample_enable('t'); ROLLBACK TO s; {}; COMMIT", insert("t", 1, 50)));
    assert!(sampled_tables(&mut db).is_empty());
    db.run("SELECT sample_enable('t')");
    assert_complete(&mut db, "t");
}

#[test]
fn dropping_the_extension_needs_no_cascade_and_leaves_the_tables_plain() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 10);
    db.run("UPDATE t SET v = 0; DROP EXTENSION pg_livesample; DELETE FROM t WHERE id > 50");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM pg_trigger"), 0);
    db.run("CREATE EXTENSION pg_livesample; SELECT sample_enable('t')");
    assert_complete(&mut db, "t");
}

#[test]
fn a_rule_may_turn_a_table_into_a_view_where_the_server_allows_that() {
    let (_cluster, mut db) = server(&[]);
    db.run("CREATE TABLE plain (id int); CREATE TABLE t (id int); SELECT sample_enable('t')");
    let mut convert =
        |table| db.try_run(&format!("CREATE RULE \"_RETURN\" AS ON SELECT TO {table} DO INSTEAD SELECT 1 AS id"));
    let allowed = convert("plain").is_ok();
    assert_eq!(convert("t").is_ok(), allowed);
    assert_eq!(sampled_tables(&mut db).is_empty(), allowed);
}

#[test]
fn a_migration_holds_no_lock_but_its_own() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 10, 10);
    db.run("BEGIN; ALTER TABLE t RENAME TO u");
    assert_eq!(
        db.column::<String>("SELECT mode FROM pg_locks WHERE relation = 'u'::regclass"),
        ["AccessExclusiveLock"]
    );
}

#[test]
fn the_worker_blocks_no_command_on_a_database() {
    let (cluster, mut db) = server(&[]);
    db.run("CREATE DATABASE busy");
    let mut busy = cluster.connect_to("busy");
    busy.run("CREATE EXTENSION pg_livesample");
    create_sampled(&mut busy, "t", 50_000, 1000);
    busy.run("DELETE FROM t WHERE v > 0");
    drop(busy);
    db.run("CREATE DATABASE copy TEMPLATE busy");
    db.run("ALTER DATABASE busy RENAME TO idle");
    db.run("DROP DATABASE idle");

    let mut copy = cluster.connect_to("copy");
    assert_recovers(&mut copy, "t");
    copy.wait_until(HEALING_TIME, "SELECT capacity = 1000 AND sampled > 500 FROM sample_status");
}

#[test]
fn a_function_whose_row_type_changes_while_it_waits_asks_to_be_run_again() {
    let (cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 100, 100);
    let mut reader = cluster.connect();
    let mut watcher = cluster.connect();
    // The argument holds the query up after its start, and before the function can lock the table.
    let row = "(SELECT NULL::t FROM pg_advisory_xact_lock_shared(1))";
    for (function, rest) in [("sample_rows", ""), ("sample_draw", ", 100"), ("sample_weighted_rows", ", 'id', 100")] {
        let query = format!("SELECT count(*) FROM {function}({row}{rest})");
        for change in ["ADD extra int", "ALTER extra TYPE text", "DROP extra"] {
            db.run("BEGIN; SELECT pg_advisory_xact_lock(1)");
            std::thread::scope(|scope| {
                scope.spawn(|| reader.refuses(&query, SqlState::T_R_SERIALIZATION_FAILURE));
                watcher.wait_until(PATIENCE, "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
                db.run(&format!("ALTER TABLE t {change}; COMMIT"));
            });
            assert_eq!(reader.value::<i64>(&query), 100);
        }
    }
}
