//! A read-write mix of point reads, short ranges and updates, against a server without the extension.

use crate::figures::{table, verdict, whole};
use crate::page::Page;
use crate::processor_time::{Backend, ratio, server_ticks, settled_ticks};
use crate::servers;
use livesample_core::random::{self, Random};
use livesample_tests::{Cluster, Session};
use postgres::Statement;
use postgres::types::Type;
use rand::Rng;

const TARGET: f64 = 1.05;
const ROWS: i32 = 100_000;

/// Each takes a key as `$1`. The number is how often a transaction runs it.
const STATEMENTS: [(&str, usize); 9] = [
    ("SELECT note FROM items WHERE id = $1", 10),
    ("SELECT note FROM items WHERE id BETWEEN $1 AND $1 + 99", 1),
    ("SELECT sum(rank) FROM items WHERE id BETWEEN $1 AND $1 + 99", 1),
    ("SELECT note FROM items WHERE id BETWEEN $1 AND $1 + 99 ORDER BY note", 1),
    ("SELECT DISTINCT note FROM items WHERE id BETWEEN $1 AND $1 + 99 ORDER BY note", 1),
    ("UPDATE items SET rank = rank + 1 WHERE id = $1", 1),
    ("UPDATE items SET note = reverse(note) WHERE id = $1", 1),
    ("DELETE FROM items WHERE id = $1", 1),
    ("INSERT INTO items VALUES ($1, $1 / 2, repeat(md5($1::text), 3), 'put back')", 1),
];

/// One of [`STATEMENTS`], by its position, and its key.
struct Call {
    statement: usize,
    key: i32,
}

fn draw_transaction(rng: &mut Random) -> Vec<Call> {
    let mut calls = Vec::new();
    for (statement, &(_, times)) in STATEMENTS.iter().enumerate() {
        calls.extend((0..times).map(|_| Call { statement, key: rng.random_range(1..=ROWS) }));
    }
    // The insert puts back the row that was deleted.
    let insert = calls.len() - 1;
    calls[insert].key = calls[insert - 1].key;
    calls
}

#[derive(Clone, Copy)]
enum Protocol {
    Text,
    Prepared,
}

fn run(db: &mut Session, protocol: Protocol, prepared: &[Statement], transaction: &[Call]) {
    db.run("BEGIN");
    for &Call { statement, key } in transaction {
        match protocol {
            Protocol::Text => db.run(&STATEMENTS[statement].0.replace("$1", &key.to_string())),
            Protocol::Prepared => _ = db.client.execute(&prepared[statement], &[&key]).expect("a valid statement"),
        }
    }
    db.run("COMMIT");
}

fn compare(servers: &[Cluster; 2], protocol: Protocol, count: u32) -> String {
    let rng = &mut random::seeded(protocol as u64);
    let transactions: Vec<Vec<Call>> = (0..count).map(|_| draw_transaction(rng)).collect();
    let mut backends = servers.each_ref().map(|cluster| Backend::open(cluster, "on"));
    let prepared = backends.each_mut().map(|backend| {
        STATEMENTS.map(|(sql, _)| backend.db.client.prepare_typed(sql, &[Type::INT4]).expect("a valid statement"))
    });
    let before = servers.each_ref().map(server_ticks);
    let backend = ratio(&transactions, |side, transaction| {
        backends[side].seconds_of(|db| run(db, protocol, &prepared[side], transaction))
    });
    let after = servers.each_ref().map(settled_ticks);
    let all = (after[1] - before[1]) / (after[0] - before[0]);
    format!("{backend} | {all:.2} | {}", verdict(TARGET, all <= TARGET))
}

pub fn measure(page: &Page) -> String {
    let servers = servers::pair(&format!(
        "CREATE TABLE items (id int PRIMARY KEY, rank int NOT NULL, note char(120) NOT NULL, filler char(60) NOT NULL);
         INSERT INTO items SELECT id, abs(hashint4(id) % {ROWS}), repeat(md5(id::text), 3), md5((-id)::text)
         FROM generate_series(1, {ROWS}) id;
         CREATE INDEX ON items (rank)"
    ));
    let count = page.effort(200, 1000);
    let rows = [("as text", Protocol::Text), ("prepared", Protocol::Prepared)]
        .map(|(name, protocol)| format!("{name} | {}", compare(&servers, protocol, count)));
    format!(
        "Processor time against stock, over {} transactions on {} rows.\n\n{}",
        whole(count.into()),
        whole(ROWS.into()),
        table("statements | the backend | all processes | at most", rows)
    )
}
