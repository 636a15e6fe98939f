//! A filter on the compressed columns, against PostgreSQL's evaluation of it row by row.

use crate::counted::Counted;
use crate::figures::{table, whole};
use crate::page::Page;
use crate::servers;

const FILTER: &str = "quantity < 900 AND price > 10::float8 AND day >= date '2020-03-01'";

/// What the filter costs on 4,096 rows, without what the statement costs anyway and without parsing it.
fn cost(statement: fn(&str, &str) -> String, mut measure: impl FnMut(&str) -> f64) -> f64 {
    let mut of_filter = |table| measure(&statement(table, FILTER)) - measure(&statement(table, "true"));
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
    let instructions = ways.map(|way| cost(way, |sql| server.each(20, "", || vec![sql.into()])));
    let rows = [format!("instructions | {} | {}", whole(instructions[0]), whole(instructions[1]))];
    format!("`{FILTER}`\n\n{}", table("measure | row by row | compressed", rows))
}
