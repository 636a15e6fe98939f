//! TPC-H's data and queries, from the tpchgen crate.

use crate::servers;
use livesample_tests::{Cluster, Session};
use std::fmt::Display;
use std::io::{BufWriter, Write};
use tpchgen::generators as generate;

/// The values that the specification validates each query with, in the order of their placeholders.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// Query 1 to 22, as one statement.
pub fn query(number: usize) -> String {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("one of 22 queries");
    let values: Vec<&str> = PARAMETERS[number - 1].split(',').collect();
    // From the last, as :1 is the start of :10.
    let fill = |query: String, (at, value): (usize, &&str)| query.replace(&format!(":{}", at + 1), value);
    let query = values.iter().enumerate().rev().fold(template.replace(" (3)", "").replace(":s", ""), fill);
    match query.split(';').map(str::trim).collect::<Vec<_>>()[..] {
        [view, select, ..] if view.starts_with("create view") => {
            format!("with {}) {select}", view["create view".len()..].replacen(") as", ") as (", 1))
        }
        [select, ..] => select.into(),
        [] => unreachable!("splitting gives one part at least"),
    }
}

/// A server with the extension and the data at this scale: indexed, analyzed and sampled.
pub fn server(scale: f64) -> Cluster {
    let mut cluster = servers::stock(include_str!("../sql/tpch.sql"));
    cluster.configure(&["wal_level = minimal", "max_wal_senders = 0", "work_mem = 64MB"]);
    cluster.configure(&[&format!("shared_buffers = {}MB", (2048.0 * scale).max(128.0) as u32)]);
    cluster.restart();
    let db = &mut cluster.connect();
    copy(db, "region", generate::RegionGenerator::new(scale, 1, 1).iter());
    copy(db, "nation", generate::NationGenerator::new(scale, 1, 1).iter());
    copy(db, "supplier", generate::SupplierGenerator::new(scale, 1, 1).iter());
    copy(db, "customer", generate::CustomerGenerator::new(scale, 1, 1).iter());
    copy(db, "part", generate::PartGenerator::new(scale, 1, 1).iter());
    copy(db, "partsupp", generate::PartSuppGenerator::new(scale, 1, 1).iter());
    copy(db, "orders", generate::OrderGenerator::new(scale, 1, 1).iter());
    copy(db, "lineitem", generate::LineItemGenerator::new(scale, 1, 1).iter());
    db.run(include_str!("../sql/tpch_indexes.sql"));
    db.run("ANALYZE");
    servers::add_extension(&mut cluster);
    cluster
}

/// Loads the rows frozen, which spares a VACUUM.
fn copy(db: &mut Session, table: &str, rows: impl Iterator<Item = impl Display>) {
    db.run(&format!("BEGIN; TRUNCATE {table}"));
    let writer = db.client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|', FREEZE)")).expect("COPY");
    let mut writer = BufWriter::with_capacity(1 << 16, writer);
    for row in rows {
        writeln!(writer, "{}", row.to_string().trim_end_matches('|')).expect("COPY");
    }
    writer.into_inner().map_err(|error| error.into_error()).expect("COPY").finish().expect("COPY");
    db.run("COMMIT");
}
