//! Whether costs grow with the table or with the number of sampled tables, and what ANALYZE costs instead.

use super::instructions::{COLUMNS, VALUES, put_back, transaction};
use crate::counted::Counted;
use crate::figures::{table, whole};
use crate::page::Page;
use crate::servers;
use livesample_core::Random;
use livesample_tests::Cluster;
use rand::Rng;

/// The instructions of a transaction that writes, and of a plan. Each of three passes has its own third of the table, so
/// that none pays for pruning the pages of another.
fn costs(server: &Counted, count: u32, (schema, rows): (&str, i64), pass: i64) -> [f64; 2] {
    let explain = |rng: &mut Random| {
        let bound = rng.random_range(0..10_000);
        vec![format!("EXPLAIN SELECT * FROM orders WHERE customer < 500 AND status = 'status 1' AND total > {bound}")]
    };
    let rng = &mut livesample_core::random::seeded(0);
    let plan = server.each(count, &format!("SET search_path = {schema}"), || explain(rng));
    let write = |rng: &mut Random| put_back(pass * (rows / 3) + rng.random_range(1..=rows / 3));
    [transaction(server, count, schema, true, write), plan]
}

fn add_tables(cluster: &Cluster, numbers: std::ops::Range<u32>) {
    let mut db = cluster.connect();
    for number in numbers {
        db.run(&format!(
            "CREATE TABLE other{number} AS SELECT generate_series(1, 100); SELECT sample_enable('other{number}')"
        ));
    }
}

pub fn measure(page: &Page) -> String {
    let (rows, most_tables, count) = page.effort((50_000, 100, 100), (1_000_000, 1000, 300));
    let sizes = [("small", rows), ("large", 10 * rows)];
    let create = |(schema, rows)| {
        format!(
            "CREATE SCHEMA {schema}; CREATE TABLE {schema}.orders {COLUMNS};
             INSERT INTO {schema}.orders SELECT {VALUES} FROM generate_series(1, {rows}) i;"
        )
    };
    let mut cluster = servers::stock(&sizes.map(create).concat());
    let server = Counted::restart(&mut cluster);
    let stock = sizes.map(|size| costs(&server, count, size, 0));
    let analyze = sizes.map(|(schema, _)| server.once("", &format!("ANALYZE {schema}.orders")));

    servers::add_extension(&mut cluster);
    cluster.connect().run("SELECT sample_enable('small.orders'), sample_enable('large.orders')");
    let mut lines = Vec::new();
    let mut added = [0.0; 2];
    for (pass, before, tables, measured) in [(1, 2, 10, &sizes[..]), (2, 10, most_tables, &sizes[..1])] {
        cluster.restart();
        add_tables(&cluster, before..tables);
        let mut db = cluster.connect();
        servers::wait_live(&mut db);
        let bytes = |(schema, _): &(&str, i64)| {
            db.run(&format!("SELECT sample_recompress('{schema}.orders')"));
            db.status(&format!("{schema}.orders"), "bytes::float8")
        };
        let bytes: Vec<f64> = measured.iter().map(bytes).collect();
        let server = Counted::restart(&mut cluster);
        for (at, &size) in measured.iter().enumerate() {
            let costs = costs(&server, count, size, pass);
            let [write, plan] =
                [0, 1].map(|cost| format!("{} + {}", whole(stock[at][cost]), whole(costs[cost] - stock[at][cost])));
            lines.push(format!(
                "{} | {} | {write} | {plan} | {}",
                whole(size.1 as f64),
                whole(tables.into()),
                whole(bytes[at])
            ));
            added[at] = costs[0] - stock[at][0];
        }
    }
    let instead = |at: usize| {
        format!("{} | {} | {}", whole(sizes[at].1 as f64), whole(analyze[at]), whole(analyze[at] / added[at]))
    };
    format!(
        "Instructions, as stock plus added.\n\n{}\n{}",
        table(
            "rows | sampled tables | DELETE + INSERT + COMMIT, prepared | EXPLAIN of three comparisons | shared bytes",
            lines
        ),
        table(
            "rows | instructions of one ANALYZE | transactions that sampling follows for as many",
            [0, 1].map(instead)
        )
    )
}
