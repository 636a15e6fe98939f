//! TPC-DS's data and queries, from DuckDB's `tpcds` extension.

use crate::servers;
use livesample_tests::{Cluster, output_of};
use serde_json::Value;
use std::fs;
use std::process::Command;

pub struct TpcDs {
    pub cluster: Cluster,
    /// Query 1 to 99.
    pub queries: Vec<String>,
}

impl TpcDs {
    /// A server with the extension and the data at this scale: indexed, analyzed and sampled. `None` unless `DUCKDB` names
    /// that program.
    pub fn load(scale: f64) -> Option<TpcDs> {
        let duckdb = std::env::var_os("DUCKDB").filter(|program| !program.is_empty())?;
        let mut cluster = servers::stock("SELECT");
        cluster.configure(&["wal_level = minimal", "max_wal_senders = 0", "shared_buffers = 2GB"]);
        cluster.restart();
        let folder = cluster.directory().to_owned();
        let generate = format!(
            "LOAD tpcds; CALL dsdgen(sf = {scale}); EXPORT DATABASE '.' (FORMAT csv); COPY (FROM tpcds_queries()) TO 'queries.json'"
        );
        output_of(Command::new(duckdb).args(["-c", &generate]).current_dir(&folder));

        let read = |name| fs::read_to_string(folder.join(name)).expect("what DuckDB wrote");
        let db = &mut cluster.connect();
        db.run(&read("schema.sql"));
        for table in db.column::<String>("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'") {
            db.run(&format!("COPY {table} FROM '{}/{table}.csv' (FORMAT csv, HEADER)", folder.display()));
        }
        db.run(include_str!("../sql/tpcds_indexes.sql"));
        db.run("VACUUM (FREEZE, ANALYZE)");
        servers::add_extension(&mut cluster);

        let query = |line: &str| {
            let row: Value = serde_json::from_str(line).expect("a line of JSON");
            row["query"].as_str().expect("a query").trim().trim_end_matches(';').to_owned()
        };
        Some(TpcDs { cluster, queries: read("queries.json").lines().map(query).collect() })
    }
}
