//! Shared memory is bounded by `livesample.max_memory`, and is given back.

use livesample_tests::{Cluster, HEALING_TIME, Session, SqlState, wait_until};

use crate::fixtures::*;

const LITTLE_MEMORY: &str = "livesample.max_memory = 2MB";
const ROWS: &str = "SELECT g AS id, g % 10 AS v FROM generate_series(1, 4000) g";
const MORE_THAN_FIT: usize = 60;

/// Samples new tables until memory runs out, and returns how many fitted. Leaves nothing behind.
fn room(db: &mut Session) -> usize {
    db.run("CREATE SCHEMA filler");
    let fits = |i: &usize| {
        db.try_run(&format!("CREATE TABLE filler.t{i} AS {ROWS}; SELECT sample_enable('filler.t{i}')")).is_ok()
    };
    let fitted = (0..MORE_THAN_FIT).take_while(fits).count();
    db.run("DROP SCHEMA filler CASCADE");
    fitted
}

/// Asserts that after `use_and_release`, as many samples fit as before.
fn assert_given_back(use_and_release: impl Fn(&Cluster, &mut Session)) {
    let (cluster, mut db) = server(&[LITTLE_MEMORY]);
    let before = room(&mut db);
    assert!((2..MORE_THAN_FIT).contains(&before), "{before} samples fit");
    use_and_release(&cluster, &mut db);
    wait_until(HEALING_TIME, || match room(&mut db) {
        now if now >= before => Ok(()),
        now => Err(format!("{now} samples fit, of {before}")),
    });
}

fn create_two(kind: &str, options: &str) -> String {
    ["a", "b"].map(|t| format!("CREATE {kind} {t} {options} AS {ROWS}; SELECT sample_enable('{t}');")).concat()
}

#[test]
fn disable_drop_and_rollback_give_it_back() {
    for release in [
        "COMMIT; SELECT sample_disable('a'), sample_disable('b')",
        "COMMIT; DROP TABLE a, b",
        "COMMIT; DROP EXTENSION pg_livesample; CREATE EXTENSION pg_livesample",
        "COMMIT; TRUNCATE a, b; COMMIT; DROP TABLE a, b",
        "ROLLBACK",
    ] {
        println!("{release}");
        assert_given_back(|_, db| db.run(&format!("BEGIN; {} {release}", create_two("TABLE", ""))));
    }
}

#[test]
fn temporary_tables_give_it_back() {
    assert_given_back(|cluster, db| {
        cluster.connect().run(&create_two("TEMP TABLE", ""));
        db.run(&create_two("TEMP TABLE", "ON COMMIT DROP"));
    });
}

#[test]
fn drop_database_gives_it_back() {
    assert_given_back(|cluster, db| {
        db.run("CREATE DATABASE other");
        cluster.connect_to("other").run(&format!("CREATE EXTENSION pg_livesample; {}", create_two("TABLE", "")));
        db.run("DROP DATABASE other");
    });
}

#[test]
fn when_it_is_used_up_enable_says_so_and_writes_go_on() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY]);
    create_sampled(&mut db, "t", 1000, 100);
    db.run("CREATE TABLE big AS SELECT generate_series(1, 200000) AS id");
    let hint = db.refuses("SELECT sample_enable('big', 200000)", SqlState::OUT_OF_MEMORY);
    assert!(hint.contains("livesample.max_memory"), "{hint}");
    assert_eq!(sampled_tables(&mut db), ["t"]);
    assert_follows_writes(&mut db, "t");
}

#[test]
fn tables_left_out_say_why_and_join_when_there_is_room() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY]);
    (0..MORE_THAN_FIT).for_each(|i| db.run(&format!("CREATE TABLE t{i} AS {ROWS}")));
    db.run("SELECT sample_enable_all('public')");
    db.run(&format!("SET livesample.auto = on; CREATE TABLE t AS {ROWS}"));
    assert!(db.take_notices().iter().any(|notice| notice.code() == &SqlState::OUT_OF_MEMORY));
    assert!(db.status::<String>("t", "state").contains("livesample.max_memory"));
    assert!(db.value::<bool>("SELECT sum(bytes) <= 2 * 1024 * 1024 FROM sample_status"));

    db.run("DELETE FROM t WHERE v = 0");
    let query = "SELECT * FROM t WHERE v = 1";
    assert_eq!(db.estimate(query), stock_estimate(&mut db, query));
    (0..MORE_THAN_FIT).for_each(|i| db.run(&format!("DROP TABLE t{i}")));
    assert_recovers(&mut db, "t");
}

#[test]
fn a_table_that_outgrows_it_fails_no_write() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY]);
    create_sampled(&mut db, "t", 10, 200_000);
    db.run(&insert("t", 11, 200_000));
    db.wait_until(HEALING_TIME, "SELECT state LIKE '%livesample.max_memory%' FROM sample_status");
    db.run("DELETE FROM t WHERE id > 100");
    db.run("SELECT sample_enable('t', 1000)");
    assert_complete(&mut db, "t");
}

#[test]
fn a_small_table_takes_little() {
    let (_cluster, mut db) = server(&[]);
    create_sampled(&mut db, "t", 10, 4096);
    let bytes: i64 = db.status("t", "bytes");
    assert!((1..=16 * 1024).contains(&bytes), "{bytes} bytes");
    db.run(&insert("t", 11, 10_000));
    assert_eq!(db.status::<i32>("t", "sampled"), 4096);
    assert_current(&mut db, "t");
}

/// Creates the table `p (k, v)`, with so many partitions `p0`, `p1` and so on, of so many rows each.
fn create_partitions(db: &mut Session, partitions: usize, rows: usize) {
    db.run("CREATE TABLE p (k int, v int) PARTITION BY LIST (k)");
    (0..partitions).for_each(|k| db.run(&format!("CREATE TABLE p{k} PARTITION OF p FOR VALUES IN ({k})")));
    db.run(&format!("INSERT INTO p SELECT g % {partitions}, g FROM generate_series(1, {partitions} * {rows}) g"));
}

/// Asserts that a statement is refused for the memory that all of `p` needs, and before it has changed a catalog.
#[track_caller]
fn assert_refused_at_once(db: &mut Session, statement: &str) {
    db.run("BEGIN; SAVEPOINT s");
    let error = db.fails(statement, SqlState::OUT_OF_MEMORY);
    assert!(error.message().ends_with("\"p\""), "{error}");
    db.run("ROLLBACK TO s");
    assert!(db.value::<bool>("SELECT pg_current_xact_id_if_assigned() IS NULL"));
    db.run("ROLLBACK");
}

#[test]
fn partitions_that_do_not_all_fit_are_refused_at_once() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY]);
    create_partitions(&mut db, 12, 4096);
    assert_refused_at_once(&mut db, "SELECT sample_enable('p')");
    db.run("ANALYZE p; DELETE FROM p WHERE v > 1000");
    db.run("SELECT sample_enable('p')");
    assert_refused_at_once(&mut db, "SELECT sample_sketch('p', '{v}')");

    let one_by_one = "SELECT sample_sketch(inhrelid, '{v}') FROM pg_inherits";
    db.refuses(one_by_one, SqlState::OUT_OF_MEMORY);
    db.run(&format!("{one_by_one} LIMIT 2"));
}

#[test]
fn more_partitions_than_entries_are_refused_at_once() {
    let (_cluster, mut db) = server(&["livesample.max_memory = 1MB"]);
    create_partitions(&mut db, 70, 1);
    assert_refused_at_once(&mut db, "SELECT sample_enable('p')");
}

#[test]
fn the_sketches_of_new_partitions_leave_room_for_samples() {
    let (_cluster, mut db) = server(&[LITTLE_MEMORY]);
    create_partitions(&mut db, 1, 10);
    db.run("SELECT sample_enable('p'), sample_sketch('p', '{v}')");
    db.run(&(1..12).map(|k| format!("CREATE TABLE p{k} PARTITION OF p FOR VALUES IN ({k});")).collect::<String>());
    assert!(db.take_notices().iter().any(|notice| notice.code() == &SqlState::OUT_OF_MEMORY));
    db.run("TRUNCATE p");
    assert!(db.value::<bool>("SELECT free_bytes >= 0.25 * (used_bytes + free_bytes) FROM sample_health"));
}
