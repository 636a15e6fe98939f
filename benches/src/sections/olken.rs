//! The pages that Olken's method reads for each row that it accepts.

use crate::figures::table;
use crate::page::Page;
use crate::servers;

/// A little more than the extension would rather scan.
const PAGES: u32 = 9000;
const SIZE: u32 = 128;

/// A name, the columns, the values, and how many such rows fit a page.
const TABLES: [(&str, &str, &str, u32); 4] = [
    ("one integer", "a int", "i", 226),
    ("100 bytes of text", "a int, b text", "i, repeat('x', 99)", 61),
    (
        "96 bytes, fixed and NOT NULL",
        "a box NOT NULL, b box NOT NULL, c box NOT NULL",
        "'0,0,1,1', '0,0,1,1', '0,0,1,1'",
        65,
    ),
    ("750 bytes of text", "a int, b text", "i, repeat('x', 750)", 10),
];

pub fn measure(page: &Page) -> String {
    let mut cluster = servers::stock("");
    servers::add_extension(&mut cluster);
    let mut db = cluster.connect();
    let draws = page.effort(2, 20);
    let row = |(name, columns, values, per_page): (&str, &str, &str, u32)| {
        let rows = PAGES * per_page;
        db.run(&format!(
            "CREATE UNLOGGED TABLE t ({columns}); INSERT INTO t SELECT {values} FROM generate_series(1, {rows}) i"
        ));
        let mut draw = |_| {
            let fetched = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass)";
            db.run("BEGIN");
            let before: i64 = db.value(fetched);
            db.run(&format!("SELECT sample_enable('t', {SIZE})"));
            let reads = db.value::<i64>(fetched) - before;
            db.run("ROLLBACK");
            reads as f64
        };
        let reads = (0..draws).map(&mut draw).sum::<f64>() / f64::from(draws * SIZE);
        let pages: f64 = db.value("SELECT pg_relation_size('t')::float8 / current_setting('block_size')::int");
        db.run("DROP TABLE t");
        format!("{name} | {:.0} | {reads:.1}", f64::from(rows) / pages)
    };
    let rows = TABLES.map(row);
    format!(
        "The mean of {draws} draws of {SIZE} rows.\n\n{}",
        table("row | rows a page | page reads a sampled row", rows)
    )
}
