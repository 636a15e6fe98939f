//! A filter on the compressed columns, against PostgreSQL's evaluation of it row by row.

use crate::counted::Counted;
use crate::figures::{table, whole};
use crate::page::Page;
use crate::servers;

const FILTER: &str = "quantity < 900 AND price > 10::float8 AND day >= date '2020-03-01'";

/// What the filter costs on 4,096 rows, without what the statement costs anyway and without parsing it.
fn instructions(server: &Counted, statement: fn(&str, &str) -> String) -> f64 {
    let count = |table, filter| server.each(20, "", || vec![statement(table, filter)]);
    let of_filter = |table| count(table, FILTER) - count(table, "true");
    of_filter("whole") - of_filter("single")
}

pub fn measure(_: &Page) -> String {
    let create = |(name, rows)| {
        format!(
            "CREATE TABLE {name} AS SELECT i * 7 % 1000 AS quantity, (i * 13 % 4096)::float8 / 40 AS price,
             date '2020-01-01' + i * 31 % 700 AS day FROM generate_series(1, {rows}) i;"
        )
    };
    let mut cluster = servers::stock(&[("whole", 4096), ("single", 1)].map(create).concat());
    servers::add_extension(&mut cluster);
    let ways: [fn(&str, &str) -> String; 2] = [
        |table, filter| format!("SELECT count(*) FILTER (WHERE {filter}) FROM {table}"),
        |table, filter| format!("SELECT sample_selectivity('{table}', $${filter}$$)"),
    ];
    let server = Counted::restart(&mut cluster);
    let [by_row, compressed] = ways.map(|way| whole(instructions(&server, way)));
    let rows = [format!("instructions | {by_row} | {compressed}")];
    format!("`{FILTER}`\n\n{}", table("measure | row by row | compressed", rows))
}
