//! What the connections of a stress run do.
//!
//! A transaction touches one table, takes its strongest lock first and keeps to its own connection's rows, or skips
//! locked ones. The workload therefore cannot deadlock, and any deadlock is the extension's.

use rand::prelude::*;

pub const CONNECTIONS: u32 = 32;

/// `tiny` always fits in its sample. The others turn theirs over all the time.
pub const TABLES: [&str; 4] = ["plain", "tiny", "unlogged", "parted"];

pub const SCHEMA: &str = "
    CREATE TABLE plain (id int, v int, PRIMARY KEY (id));
    CREATE TABLE tiny (LIKE plain INCLUDING ALL);
    CREATE UNLOGGED TABLE unlogged (LIKE plain INCLUDING ALL);
    CREATE TABLE parted (LIKE plain INCLUDING ALL) PARTITION BY HASH (id);
    CREATE TABLE parted_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE parted_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    SELECT sample_enable('plain', 256), sample_enable('tiny'), sample_enable('unlogged', 64), sample_enable('parted', 256)";

/// The messages of one transaction or maintenance command.
pub fn next_messages(rng: &mut SmallRng, connection: u32) -> Vec<String> {
    let table = *TABLES.choose(rng).expect("tables");
    match rng.random_range(0..1000) {
        0..4 => vec![format!("VACUUM {table}")],
        4 => vec![format!("VACUUM FULL {table}")],
        5..8 => vec![format!("SELECT sample_{}('{table}')", pick(rng, &["rebuild", "recompress"]))],
        8..14 => vec![format!(
            "CREATE TEMP TABLE scratch ON COMMIT DROP AS SELECT generate_series(1, 200) AS id;
             SELECT sample_enable('scratch', 50); DELETE FROM scratch WHERE id < {connection}"
        )],
        14..22 => {
            let change = ddl(rng, table);
            transaction(rng, table, connection, format!("BEGIN; LOCK {table}; {change}"))
        }
        // The lock keeps the row type as it is.
        22..30 => vec![
            format!("TABLE {table} LIMIT 0; SELECT count(*) FROM sample_rows(NULL::{table})"),
            "TABLE sample_status".into(),
        ],
        30..100 => vec![format!("SELECT sample_selectivity('{table}', 'v % 3 = 0'), sample_count('{table}')")],
        _ => transaction(rng, table, connection, "BEGIN".into()),
    }
}

fn ddl(rng: &mut SmallRng, table: &str) -> String {
    match rng.random_range(0..7) {
        0 => format!("TRUNCATE {table}"),
        1 => format!("ALTER TABLE {table} ALTER v TYPE {}", pick(rng, &["int", "bigint"])),
        2 => format!("ALTER TABLE {table} ADD IF NOT EXISTS extra text DEFAULT 'x'"),
        3 => format!("ALTER TABLE {table} DROP IF EXISTS extra"),
        4 => format!("ALTER TABLE {table} DISABLE TRIGGER USER; ALTER TABLE {table} ENABLE TRIGGER USER"),
        _ if table == "tiny" => "SELECT sample_disable('tiny'); SELECT sample_enable('tiny')".into(),
        _ => format!("SELECT sample_enable('{table}', {})", rng.random_range(32..512)),
    }
}

fn transaction(rng: &mut SmallRng, table: &str, connection: u32, begin: String) -> Vec<String> {
    let mut messages = vec![begin];
    for _ in 0..rng.random_range(1..5) {
        let write = write(rng, table, connection);
        messages.push(match rng.random_range(0..6) {
            0 => format!("SAVEPOINT s; {write}; ROLLBACK TO s"),
            1 => format!("SAVEPOINT s; {write}; RELEASE s"),
            _ => write,
        });
    }
    messages.push(pick(rng, &["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]).into());
    messages
}

fn write(rng: &mut SmallRng, table: &str, connection: u32) -> String {
    let keys = if table == "tiny" { 100 } else { 400 };
    let own = connection * 1000 + rng.random_range(0..keys - 20);
    let anyones = rng.random_range(0..CONNECTIONS) * 1000 + rng.random_range(0..keys);
    let span = rng.random_range(0..20);
    let unlocked = format!(
        "id IN (SELECT id FROM {table} WHERE id BETWEEN {anyones} AND {anyones} + {span} FOR UPDATE SKIP LOCKED)"
    );
    match rng.random_range(0..5) {
        0 | 1 => format!(
            "INSERT INTO {table} (id, v) SELECT g, {span} FROM generate_series({own}, {own} + {span}) g
             WHERE NOT EXISTS (SELECT FROM {table} WHERE id = g) ON CONFLICT DO NOTHING"
        ),
        2 => format!("UPDATE {table} SET v = v + 1 WHERE {unlocked}"),
        3 => format!("DELETE FROM {table} WHERE {unlocked}"),
        _ => format!("EXPLAIN SELECT * FROM {table} WHERE v > {span} AND id % 2 = 0"),
    }
}

fn pick<'a>(rng: &mut SmallRng, choices: &[&'a str]) -> &'a str {
    choices.choose(rng).expect("choices")
}
