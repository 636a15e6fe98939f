//! `sample_draw` and `sample_weighted`, against the queries that they replace.

use crate::figures::{Spread, table, whole};
use crate::page::Page;
use crate::processor_time::Backend;
use livesample_tests::Cluster;

pub fn measure(page: &Page) -> String {
    let rows = page.effort(500_000, 10_000_000);
    let cluster = Cluster::start_with(&["shared_buffers = 1GB", "max_parallel_workers_per_gather = 0"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "CREATE UNLOGGED TABLE t AS SELECT g AS id, g % 1000 AS k, (1 + g % 97)::float8 AS w, 'row ' || g AS note
         FROM (SELECT generate_series(1, {rows}) g) s; CREATE INDEX ON t (k)"
    ));
    db.run("VACUUM ANALYZE t");
    db.run("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm('t')");
    let draw = |predicate: &str| {
        let ours = format!("SELECT * FROM sample_draw(NULL::t, 1000, '{predicate}')");
        (format!("SELECT * FROM t WHERE {predicate} ORDER BY random() LIMIT 1000"), ours)
    };
    let weighted = "SELECT id FROM t ORDER BY -ln(random()) / w LIMIT 1000".into();
    let cases = [
        ("`sample_draw`", draw("true")),
        ("the same of 2% of the rows, by index", draw("k < 20")),
        ("the same of 10%, without one", draw("id % 10 = 0")),
        ("`sample_weighted`", (weighted, "SELECT sample_weighted(id, w, 1000) FROM t".into())),
    ];
    let mut backend = Backend::open(&cluster, "on");
    let row = |(name, (sorting, ours)): (&str, (String, String))| {
        let [sorting, ours] =
            [sorting, ours].map(|sql| (0..3).map(|_| backend.seconds(&sql) * 1e3).collect::<Spread>().median);
        format!("{name} | {} | {ours:.1} | {:.1}", whole(sorting), sorting / ours)
    };
    let header = "function | `ORDER BY ... LIMIT`, ms | function, ms | times faster";
    format!("1,000 of {} rows; the medians of 3 runs.\n\n{}", whole(rows.into()), table(header, cases.map(row)))
}
