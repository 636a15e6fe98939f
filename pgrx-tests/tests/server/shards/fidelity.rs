//! Whether the copy says what postgres_fdw reads. Each table is small enough to be sampled whole.

use std::time::Duration;

use livesample_tests::SqlState;

use super::*;

/// A sampled foreign table `t` with these columns, over a table that `remote` creates.
fn foreign_table(remote: &str, columns: &str, local_types: &str) -> (Fleet, Session) {
    // Polls are a second apart, so that the thirtieth comes too late for any wait.
    let (fleet, mut db) = fleet(&[0], &["livesample.shard_poll_interval = 1s", "timezone = 'UTC'"]);
    fleet.shards[0].run(&format!("{remote}; ALTER TABLE t OWNER TO app; SELECT sample_enable('t')"));
    db.run(&format!("{local_types}; CREATE FOREIGN TABLE t ({columns}) SERVER shard0; SELECT sample_enable('t')"));
    (fleet, db)
}

const SAME_ROWS: &str = "SELECT (SELECT array_agg(r::text ORDER BY r::text) FROM sample_rows(NULL::t) r)
                         IS NOT DISTINCT FROM (SELECT array_agg(t::text ORDER BY t::text) FROM t)";

#[track_caller]
fn assert_catches_up(db: &mut Session) {
    db.wait_until(Duration::from_secs(10), SAME_ROWS);
}

#[test]
fn every_change_on_a_small_shard_reaches_the_copy() {
    let remote = "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (m mood, n int);
        CREATE TABLE t (id int, a int, b int, unanalyzed int, wide text, m mood, ms mood[], p pair);
        ALTER TABLE t ALTER unanalyzed SET STATISTICS 0;
        INSERT INTO t SELECT g, g, -g, 0, CASE g WHEN 1 THEN repeat('x', 3000) END, 'sad', '{glad}', ('sad', g)::pair
            FROM generate_series(1, 1000) g";
    let columns = "id int, a int, b int, unanalyzed int, wide text, m text, ms text, p text";
    let (fleet, mut db) = foreign_table(remote, columns, "");
    for change in [
        "UPDATE t SET a = 0 WHERE id = 7",
        "UPDATE t SET unanalyzed = 1",
        "UPDATE t SET wide = repeat('x', 2999) || 'y' WHERE id = 1",
        "ALTER TABLE t RENAME a TO c; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME c TO b",
        "ALTER TYPE mood RENAME VALUE 'glad' TO 'happy'",
        "ALTER TYPE pair ADD ATTRIBUTE extra int",
        "ALTER TABLE t DROP a, ADD a int DEFAULT 5",
    ] {
        println!("{change}");
        fleet.shards[0].run(change);
        assert_catches_up(&mut db);
    }
}

#[test]
fn a_value_that_the_local_type_rejects_fails_only_its_readers() {
    let remote = "CREATE TABLE t AS SELECT g AS id, g % 10 AS a, g % 10 AS b,
        CASE WHEN g <= 300 THEN 'new' WHEN g <= 400 THEN 'sad' ELSE 'glad' END AS m,
        CASE g WHEN 1 THEN 100000 ELSE 1 END AS small FROM generate_series(1, 1000) g";
    let types = "CREATE TYPE mood AS ENUM ('sad', 'glad')";
    let (_fleet, mut db) = foreign_table(remote, "id int, a int, b int, m mood, small int2", types);
    assert!(db.status::<bool>("t", "state = 'live' AND shard_error LIKE '%enum%\"new\"'"));
    assert_eq!(db.estimate("SELECT id FROM t WHERE a = 1 AND b = 1"), 100.0);
    assert_eq!(count(&mut db, "t"), 1000);
    assert_eq!(selectivity(&mut db, "t", "a = 1"), Some(0.1));
    for reader in ["SELECT m FROM t", "SELECT sample_rows(NULL::t)", "SELECT sample_selectivity('t', 'm IS NULL')"] {
        db.fails(reader, SqlState::INVALID_TEXT_REPRESENTATION);
    }

    db.run("ALTER TYPE mood ADD VALUE 'new'; ALTER FOREIGN TABLE t ALTER small TYPE int");
    wait_for_status(&mut db, "t", "recompressions > 1 AND state = 'live' AND shard_error IS NULL");
    db.run(
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'was'; ALTER TYPE mood RENAME VALUE 'new' TO 'sad';
         ALTER TYPE mood RENAME VALUE 'was' TO 'new'",
    );
    assert_eq!(selectivity(&mut db, "t", "m = 'sad'"), Some(0.1));
    assert!(db.value::<bool>(SAME_ROWS));
}

#[test]
fn times_are_parsed_in_the_readers_time_zone() {
    let remote = "CREATE TABLE t AS SELECT timestamp '2024-01-01' + g * interval '1 min' AS at,
        timestamptz '2024-01-01 00:00Z' + g * interval '1 min' AS zoned FROM generate_series(1, 1000) g";
    let (_fleet, mut db) = foreign_table(remote, "at timestamptz, zoned timestamptz", "");
    let query = "SELECT * FROM t WHERE at = zoned";
    assert_eq!(db.estimate(query), 1000.0);
    for zone in ["Asia/Tokyo", "UTC", "America/Lima"] {
        db.run(&format!("SET timezone = '{zone}'"));
        assert!(db.value::<bool>(SAME_ROWS), "{zone}");
    }
    assert_eq!(db.estimate(query), stock_estimate(&mut db, query));

    // With the shard's own types, the copy serves every time zone.
    db.run("ALTER FOREIGN TABLE t ALTER at TYPE timestamp; SELECT sample_rebuild('t'); SET timezone = 'Asia/Tokyo'");
    assert_eq!(db.estimate("SELECT * FROM t WHERE zoned > '2024-01-01 15:00Z'"), 100.0);
}

#[test]
fn a_local_precision_counts_for_sketches_and_weights() {
    let remote = "CREATE TABLE t AS SELECT g / 1000.0 AS rounded, g / 1000.0 AS by_domain, g AS widened,
            CASE WHEN g <= 10 THEN 1 ELSE 0.4 END AS weight FROM generate_series(1, 20000) g;
        SELECT sample_enable('t'), sample_sketch('t', '{rounded, by_domain, widened}')";
    let columns = "rounded numeric(10, 0), by_domain whole, widened int8, weight numeric(10, 0)";
    let (fleet, mut db) = foreign_table(remote, columns, "CREATE DOMAIN whole AS numeric(10, 0)");
    fleet.shards[0].cluster.connect().wait_until(HEALING_TIME, "SELECT count(*) = 3 FROM livesample_sketches('t')");
    db.run("SELECT sample_rebuild('t')");
    for column in ["rounded", "by_domain", "widened"] {
        let truth: i64 = db.value(&format!("SELECT count(DISTINCT {column}) FROM (TABLE t OFFSET 0) fetched"));
        let distinct: f64 = db.value(&format!("SELECT sample_distinct('t', '{column}')"));
        assert!((distinct / truth as f64 - 1.0).abs() < 0.07, "{distinct} for {truth} in {column}");
    }
    assert_eq!(db.value::<i64>("SELECT count(*) FROM sample_weighted_rows(NULL::t, 'weight', 100)"), 10);
}

#[test]
fn a_shard_that_was_just_truncated_leaves_the_others_rows() {
    let (fleet, mut db) = fleet(&[1000, 30_000], &["livesample.shard_poll_interval = 1h"]);
    db.run("ALTER FOREIGN TABLE orders_0 ALTER note SET STATISTICS 0; SELECT sample_enable('orders')");
    fleet.shards[0].run("TRUNCATE orders");
    assert_eq!(sampled_ids(&mut db, "orders").len(), 4096);

    // Here the copy has all columns, but too few rows for a sample of the partition alone.
    fleet.shards[0].run(&livesample_tests::add_orders(0, 1, 1000));
    db.run("ALTER FOREIGN TABLE orders_0 ALTER note SET STATISTICS -1; SELECT sample_rebuild('orders')");
    fleet.shards[0].run("DELETE FROM orders WHERE id > 600");
    assert_eq!(sampled_ids(&mut db, "orders_0"), db.column::<i32>("SELECT id FROM orders_0 ORDER BY id"));
}

#[test]
fn a_weighted_sample_sees_the_transactions_own_writes() {
    let (_fleet, mut db) = fleet(&[100, 5], &["livesample.shard_timeout = 2s"]);
    db.run("CREATE FOREIGN TABLE alias (total float8) SERVER shard0 OPTIONS (table_name 'orders')");
    db.run(
        "SET statement_timeout = '30s'; BEGIN; TRUNCATE orders_0; INSERT INTO orders VALUES (0, -1, 0, 0, 1, 'own')",
    );
    assert_eq!(
        db.column::<String>("SELECT r::text FROM sample_weighted_rows(NULL::orders, 'total', 99) r ORDER BY id"),
        db.column::<String>("SELECT orders::text FROM orders ORDER BY id")
    );
    // Nothing tells that this is the table whose lock the transaction holds.
    db.refuses("SELECT sample_weighted_rows(NULL::alias, 'total', 1)", SqlState::LOCK_NOT_AVAILABLE);
}
