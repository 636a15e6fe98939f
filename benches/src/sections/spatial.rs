//! `sample_draw` and `sample_estimate` in a window of a GiST index, against the queries that they replace.

use crate::figures::{Spread, table, whole};
use crate::page::Page;
use crate::processor_time::Backend;
use livesample_tests::Cluster;

const RUNS: usize = 5;

pub fn measure(page: &Page) -> String {
    let rows = page.effort(2_000_000, 10_000_000);
    let cluster = Cluster::start_with(&["shared_buffers = 1500MB", "max_parallel_workers_per_gather = 0"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "SELECT setseed(0.5); SET maintenance_work_mem = '512MB';
         CREATE UNLOGGED TABLE t AS SELECT g AS id, point(random(), random()) AS p, -ln(1 - random()) AS v
         FROM (SELECT generate_series(1, {rows}) g) s; CREATE INDEX points ON t USING gist (p)"
    ));
    db.run("VACUUM ANALYZE t");
    db.run("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm('t'), pg_prewarm('points')");
    let window = |share: f64| format!("p <@ box '(0.2, 0.2), ({0}, {0})'", 0.2 + share.sqrt());
    let draw = |size: u32, share: f64| Case {
        name: format!("`sample_draw` of {}", whole(size.into())),
        share,
        plain: format!("SELECT * FROM t WHERE {} ORDER BY random() LIMIT {size}", window(share)),
        ours: format!("SELECT * FROM sample_draw(NULL::t, {size}, $${}$$)", window(share)),
    };
    let estimate = |share: f64| {
        let plain = format!("SELECT sum(v) FROM t WHERE {}", window(share));
        let ours = format!("SELECT * FROM sample_estimate($${plain}$$, 0.05)");
        Case { name: "`sample_estimate` of a sum, to 5%".into(), share, plain, ours }
    };
    let cases = [
        draw(100, 0.001),
        draw(100, 0.01),
        draw(100, 0.1),
        draw(1000, 0.1),
        estimate(0.001),
        estimate(0.01),
        estimate(0.1),
    ];
    let mut backend = Backend::open(&cluster, "on");
    let row = |Case { name, share, plain, ours }| {
        let [plain, ours] =
            [plain, ours].map(|sql| (0..RUNS).map(|_| backend.seconds(&sql) * 1e3).collect::<Spread>().median);
        format!("{name} | {} | {plain:.1} | {ours:.1} | {:.1}", whole(share * f64::from(rows)), plain / ours)
    };
    let header = "function | points in the window | plain SQL, ms | function, ms | times faster";
    format!("Of {} points; the medians of {RUNS} runs.\n\n{}", whole(rows.into()), table(header, cases.map(row)))
}

struct Case {
    name: String,
    /// Of the points, those in the window.
    share: f64,
    plain: String,
    ours: String,
}
