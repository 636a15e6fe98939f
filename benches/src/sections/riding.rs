//! The pages that a worker's exact count reads, alone and beside others' scans of the table.

use crate::figures::{Spread, table, whole};
use crate::page::Page;
use crate::processor_time::Backend;
use livesample_tests::{Cluster, PATIENCE, Session};

const SCAN: &str = "SELECT sum(v) FROM t";
const IS_EXACT: &str = "SELECT row_count_exact FROM sample_status";

pub fn measure(page: &Page) -> String {
    let rows = page.effort(2_000_000, 6_000_000);
    let runs = page.effort(1, 7);
    let cluster = Cluster::start_with(&["shared_buffers = 32MB", "max_parallel_workers_per_gather = 0"]);
    let mut db = cluster.connect();
    db.run(&format!(
        "CREATE UNLOGGED TABLE t AS SELECT g AS id, g % 100 AS v, 'row ' || g AS note FROM (SELECT generate_series(1, {rows}) g) s"
    ));
    db.run("VACUUM ANALYZE t");
    // An idle connection would add those reads to the table's statistics ten seconds later, in the middle of a run.
    db.run("SELECT pg_stat_force_next_flush()");
    let pages: f64 = db.value("SELECT pg_relation_size('t')::float8 / current_setting('block_size')::int");
    let mut backend = Backend::open(&cluster, "on");
    let counting = reads_of(&mut backend, |backend| backend.db.run("SELECT count(*) FROM t"));
    let mut lines = vec![format!("`SELECT count(*)` | {} | | ", whole(counting))];
    let cases = [
        ("a worker, with no scan running", None),
        ("beside scans with `synchronize_seqscans` off", Some("SET synchronize_seqscans = off")),
        ("beside scans", Some("")),
        ("beside parallel scans", Some("SET max_parallel_workers_per_gather = 2")),
    ];
    for (name, settings) in cases {
        backend.db.run(&format!("RESET ALL; {}", settings.unwrap_or_default()));
        let counts: Vec<Count> = (0..runs).map(|_| count(&mut backend, settings.is_some())).collect();
        let reads: Spread = counts.iter().map(|count| count.reads).collect();
        let times = settings.map(|_| counts.iter().map(|count| count.scan_time).collect::<Spread>().to_string());
        let saved: Spread = counts.iter().map(|count| 100.0 * count.saved).collect();
        let range = format!("{}% ({}% to {}%)", whole(saved.median), whole(saved.low), whole(saved.high));
        lines.push(format!("{name} | {} | {range} | {}", whole(reads.median), times.unwrap_or_default()));
    }
    format!(
        "A table of {} pages, and 32 MB of shared buffers; the medians and ranges of {runs} runs.\n\n{}",
        whole(pages),
        table("counted by | pages read for the count | saved | a scan's processor time, over that alone", lines)
    )
}

struct Count {
    /// What it added to the reads of the scans.
    reads: f64,
    /// The share by which that is less than a scan alone read just before, with as much of the table cached.
    saved: f64,
    /// That of the last scan, during which it ended, over that of one alone.
    scan_time: f64,
}

/// Has a worker count the rows, while scans run one after the other or none does.
fn count(backend: &mut Backend, with_scans: bool) -> Count {
    let mut alone = 0.0;
    let per_scan = reads_of(backend, |backend| alone = backend.seconds(SCAN));
    let mut times = Vec::new();
    let reads = reads_of(backend, |backend| {
        backend.db.run("SELECT sample_enable('t', 16)");
        while with_scans && !backend.db.value::<bool>(IS_EXACT) {
            times.push(backend.seconds(SCAN));
        }
        backend.db.wait_until(PATIENCE, IS_EXACT);
    });
    backend.db.run("SELECT sample_disable('t')");
    let reads = reads - times.len() as f64 * per_scan;
    Count { reads, saved: 1.0 - reads / per_scan, scan_time: times.last().unwrap_or(&alone) / alone }
}

/// The table's pages that all processes read into shared buffers. A worker's are counted when it ends.
fn reads_of(backend: &mut Backend, work: impl FnOnce(&mut Backend)) -> f64 {
    let so_far = |db: &mut Session| -> f64 {
        db.wait_until(PATIENCE, "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type LIKE '% worker'");
        db.run("SELECT pg_stat_force_next_flush()");
        db.value("SELECT heap_blks_read::float8 FROM pg_statio_user_tables WHERE relname = 't'")
    };
    let before = so_far(&mut backend.db);
    work(backend);
    so_far(&mut backend.db) - before
}
