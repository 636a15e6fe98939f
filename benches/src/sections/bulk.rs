//! Bulk load, delete and reinsert (thesis 5.6.1), by the clock.

use crate::figures::{Spread, seconds, table, whole};
use crate::page::Page;
use crate::servers;

pub fn measure(page: &Page) -> String {
    let (rows, pairs) = page.effort((50_000, 1), (500_000, 7));
    let insert = |first: u32, count: u32| {
        format!(
            "INSERT INTO people SELECT i, md5(random()::text), floor(random() * 100) + 1, md5(random()::text) || '@example.com'
             FROM generate_series({first}, {first} + {count} - 1) i"
        )
    };
    let steps = [
        ("load", insert(0, rows)),
        ("delete half", "DELETE FROM people WHERE age <= 50".into()),
        ("insert as many again", insert(rows, rows / 2)),
        ("delete all", "DELETE FROM people".into()),
    ];
    let servers = servers::pair("CREATE TABLE people (id int PRIMARY KEY, name text, age int, email text)");
    let times = servers::paired(&servers, pairs, |cluster| {
        let mut db = cluster.connect();
        let times = steps.each_ref().map(|(_, sql)| seconds(|| db.run(sql)));
        db.run("TRUNCATE people; CHECKPOINT");
        servers::wait_live(&mut db);
        times
    });
    let row = |(step, (name, _)): (usize, &(&str, String))| {
        let stock: Spread = times.iter().map(|[stock, _]| stock[step] * 1e3).collect();
        let ratio: Spread = times.iter().map(|[stock, sampled]| sampled[step] / stock[step]).collect();
        format!("{name} | {} | {ratio}", whole(stock.median))
    };
    format!(
        "{} rows; the median and the range of {pairs} pairs of runs.\n\n{}",
        whole(rows.into()),
        table("statement | stock, ms | time against stock", steps.iter().enumerate().map(row))
    )
}
