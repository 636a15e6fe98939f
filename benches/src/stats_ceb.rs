//! The STATS-CEB workload, from the folder that `STATS` names.

use crate::servers;
use livesample_tests::{Cluster, output_of};
use std::fs;
use std::path::PathBuf;

pub struct StatsCeb {
    pub cluster: Cluster,
    folder: PathBuf,
}

pub struct Query {
    pub line: usize,
    pub sql: String,
}

impl StatsCeb {
    /// Runs the folder's `load.sql` on a new server. `None` if no folder is named.
    pub fn load() -> Option<StatsCeb> {
        let folder = PathBuf::from(std::env::var_os("STATS").filter(|folder| !folder.is_empty())?);
        let mut cluster = servers::stock("SELECT");
        // Through a copy, as the server's user may be unable to read the folder.
        for file in fs::read_dir(&folder).expect("the folder that STATS names").flatten() {
            if let Ok(contents) = fs::read(file.path()) {
                cluster.write_file(&file.file_name().to_string_lossy(), contents);
            }
        }
        output_of(cluster.program("psql").args(["--set=ON_ERROR_STOP=1", "--file=load.sql"]));
        servers::add_extension(&mut cluster);
        Some(StatsCeb { cluster, folder })
    }

    /// Those of `filters.tsv` or `joins.tsv`, which have a header, and a query in their last column.
    pub fn queries(&self, name: &str) -> Vec<Query> {
        let text = fs::read_to_string(self.folder.join(format!("{name}.tsv"))).expect("the workload");
        let query = |(text, line): (&str, usize)| Query { line, sql: text.rsplit('\t').next().unwrap_or(text).into() };
        text.lines().zip(1..).skip(1).map(query).collect()
    }
}
