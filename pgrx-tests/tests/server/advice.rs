//! `sample_advice()` names the tables that would gain, and no others.

use livesample_tests::{HEALING_TIME, Session};

use crate::fixtures::*;

const NO_AUTOVACUUM: &str = "autovacuum = off";

fn advice(db: &mut Session) -> Vec<String> {
    db.column("SELECT relid || ': ' || reason FROM sample_advice() ORDER BY 1")
}

fn detail(db: &mut Session, table: &str, reason: &str) -> String {
    db.value(&format!("SELECT detail FROM sample_advice() WHERE relid = '{table}'::regclass AND reason = '{reason}'"))
}

#[test]
fn each_reason_is_found_and_a_sound_table_is_left_out() {
    let (_cluster, mut db) = server(&[NO_AUTOVACUUM]);
    db.run(
        "SELECT setseed(0.5);
         CREATE TABLE sound AS SELECT g AS id, (random() * 20)::int AS a, (random() * 50)::int::text AS b, '{}'::json AS j,
             (random() ^ 8 * 1000)::int AS skewed, repeat(md5(g::text), 2) AS note FROM generate_series(1, 20000) g;
         CREATE TABLE stale AS TABLE sound; CREATE TABLE growing AS TABLE sound; CREATE TABLE fresh AS TABLE sound;
         CREATE TABLE cities AS SELECT g AS id, g % 200 AS city, g % 20 AS country FROM generate_series(1, 20000) g;
         CREATE TABLE tiny AS TABLE cities LIMIT 500; CREATE TABLE nothing ();
         CREATE TABLE p (LIKE sound) PARTITION BY RANGE (id); CREATE TABLE leaf PARTITION OF p DEFAULT;
         INSERT INTO p TABLE sound; SELECT pg_stat_force_next_flush()",
    );
    db.wait_until(HEALING_TIME, "SELECT n_tup_ins > 0 FROM pg_stat_user_tables WHERE relname = 'leaf'");
    db.run("ANALYZE sound, stale, growing, cities, leaf");
    db.run(
        "UPDATE stale SET a = a WHERE id % 4 = 0; SELECT pg_stat_force_next_flush();
         INSERT INTO growing SELECT id + 20000, a, b, j, skewed, note FROM sound WHERE id <= 1500",
    );
    db.wait_until(HEALING_TIME, "SELECT n_tup_upd > 0 FROM pg_stat_user_tables WHERE relname = 'stale'");
    let expected = [
        "cities: dependent columns",
        "fresh: no statistics",
        "growing: growing key",
        "p: unanalyzed parent",
        "stale: stale statistics",
    ];
    assert_eq!(advice(&mut db), expected);
    assert!(detail(&mut db, "growing", "growing key").starts_with("id is past"));
    assert!(detail(&mut db, "cities", "dependent columns").contains("city and country"));

    for table in ["cities", "fresh", "p"] {
        let advised: i64 = db.value(&format!("SELECT bytes FROM sample_advice() WHERE relid = '{table}'::regclass"));
        db.run(&format!("SELECT sample_enable('{table}')"));
        let taken: i64 = db.status(table, "bytes");
        assert!((0.8..1.25).contains(&(advised as f64 / taken as f64)), "{table}: {advised} bytes for {taken}");
    }
    assert_eq!(advice(&mut db), ["growing: growing key", "stale: stale statistics"]);
}

#[test]
fn it_waits_for_no_lock_keeps_none_and_tells_only_of_readable_tables() {
    let (cluster, mut db) = server(&[NO_AUTOVACUUM]);
    db.run(
        "CREATE TABLE open AS SELECT generate_series(1, 2000) AS id; CREATE ROLE guest;
         CREATE TABLE locked AS TABLE open; CREATE TABLE secret AS TABLE open; CREATE TABLE guarded AS TABLE open;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; GRANT SELECT ON open, locked, guarded TO guest",
    );
    let mut other = cluster.connect();
    other.run("BEGIN; LOCK locked");
    db.run("SET ROLE guest; SET lock_timeout = '5s'; BEGIN READ ONLY");
    assert_eq!(advice(&mut db), ["open: no statistics"]);
    other.run("LOCK open NOWAIT");
}

#[test]
fn a_frequent_value_that_no_mcv_list_has_is_named() {
    let (_cluster, mut db) = server(&[NO_AUTOVACUUM, NO_PRELOAD]);
    db.run(
        "CREATE TABLE facts AS SELECT g AS id, (ARRAY['a', 'm', 'z'])[1 + g % 3] AS name FROM generate_series(1, 30000) g;
         SELECT pg_stat_force_next_flush()",
    );
    db.run("ANALYZE facts");
    assert!(advice(&mut db).is_empty());
    db.run("INSERT INTO facts SELECT g, 'it''s' FROM generate_series(1, 2400) g");
    assert!(detail(&mut db, "facts", "unlisted value").starts_with("name is 'it''s' in "));
}

#[test]
fn the_unsampled_tables_of_a_slow_statement_are_named_but_not_for_waiting() {
    let (_cluster, mut db) = server(&[NO_AUTOVACUUM]);
    db.run(
        "CREATE TABLE read AS SELECT generate_series(1, 4000) AS id; CREATE TABLE idle AS TABLE read;
         CREATE TABLE sampled AS TABLE read; CREATE TABLE written AS TABLE read; SELECT sample_enable('sampled');
         CREATE FUNCTION nested() RETURNS void LANGUAGE plpgsql AS
         'BEGIN INSERT INTO written SELECT count(*) FROM read r, sampled s WHERE r.id + s.id = 0; END';
         SELECT nested(), pg_sleep(0.3) FROM pg_class LIMIT 1; SELECT pg_sleep(0.3) FROM idle LIMIT 1",
    );
    let named = "SELECT relid::text FROM sample_advice() WHERE reason = 'slow statements'";
    assert_eq!(db.column::<String>(named), ["read"]);
    db.run("SELECT sample_statements_reset()");
    assert!(db.column::<String>(named).is_empty());
}
