//! What a sketched column gains in distinct counts, and costs a write.

use super::instructions::{COLUMNS, VALUES, delete_and_insert, transaction};
use crate::counted::Counted;
use crate::figures::{table, whole};
use crate::page::Page;
use livesample_tests::Cluster;

pub fn accuracy(page: &Page) -> String {
    let rows = page.effort(100_000, 1_000_000);
    let cluster = Cluster::start();
    let mut db = cluster.connect();
    db.run(&format!(
        "SELECT setseed(0.5); CREATE UNLOGGED TABLE t AS SELECT g AS unique_int, g % 20000 AS even_int,
             floor(1e7 ^ random())::int AS zipf_int, md5(floor(1e6 * random() ^ 4)::text) AS skewed_text
         FROM generate_series(1, {rows}) g; SELECT sample_enable('t')"
    ));
    let columns = ["unique_int", "even_int", "zipf_int", "skewed_text"];
    db.run(&format!("SELECT sample_sketch('t', '{{{}}}')", columns.join(",")));
    db.run("DELETE FROM t WHERE random() < 0.5");
    let mut figures = |select: &str| columns.map(|column| db.value::<f64>(&select.replace("COLUMN", column)));
    let truth = figures("SELECT count(DISTINCT COLUMN)::float8 FROM t");
    let sketched = figures("SELECT sample_distinct('t', 'COLUMN')");
    let sampled = figures("SELECT sample_distinct('t', 'COLUMN') FROM sample_sketch('t', '{}')");
    let row = |at: usize| {
        let [sampled, sketched] = [sampled, sketched].map(|found| 100.0 * (found[at] / truth[at] - 1.0));
        let sketched = format!("{sketched:+.1}%");
        format!("{} | {} | {sampled:+.1}% | {sketched}", columns[at].replace('_', " "), whole(truth[at]))
    };
    let header = "column | distinct values | error from the sample | from the sketch";
    format!("After a random half of {} rows is deleted.\n\n{}", whole(rows.into()), table(header, (0..4).map(row)))
}

pub fn cost(page: &Page) -> String {
    const SCHEMAS: [(&str, &str); 3] = [("plain", ""), ("number", "customer"), ("string", "status")];
    let (rows, transactions) = page.effort((5_000, 50), (20_000, 200));
    let mut cluster = Cluster::start();
    let fill = format!("SELECT {VALUES} FROM generate_series(1, {rows}) i");
    for (schema, column) in SCHEMAS {
        cluster.connect().run(&format!(
            "CREATE SCHEMA {schema}; CREATE TABLE {schema}.orders {COLUMNS}; INSERT INTO {schema}.orders {fill};
             SELECT sample_enable('{schema}.orders'), sample_sketch('{schema}.orders', '{{{column}}}')"
        ));
    }
    let server = Counted::restart(&mut cluster);
    let [plain, number, string] = SCHEMAS.map(|(schema, _)| {
        let bulk = |sql: &str| server.once(&format!("SET search_path = {schema}"), sql) / rows as f64;
        let small = transaction(&server, transactions, schema, true, |rng| delete_and_insert(rows, rng));
        [
            bulk("UPDATE orders SET total = total + 1"),
            bulk("DELETE FROM orders"),
            bulk(&format!("INSERT INTO orders {fill}")),
            small,
        ]
    });
    let names = ["bulk UPDATE of another column", "bulk DELETE", "bulk INSERT", "prepared DELETE + INSERT + COMMIT"];
    let row = |at: usize| {
        format!(
            "{} | {} | {} | {}",
            names[at],
            whole(plain[at]),
            whole(number[at] - plain[at]),
            whole(string[at] - plain[at])
        )
    };
    let header = "work | sampled table | added by an `int` sketch | by a `text` sketch";
    format!("Instructions a row for bulk statements, otherwise a transaction.\n\n{}", table(header, (0..4).map(row)))
}
