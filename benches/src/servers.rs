//! Two servers that are alike, but for the extension.

use livesample_tests::{Cluster, PATIENCE, Session};

/// No checkpoint and no read from disk falls into one run of a pair and not the other.
const SETTINGS: [&str; 4] =
    ["shared_buffers = 512MB", "max_wal_size = 8GB", "checkpoint_timeout = 1h", "max_parallel_workers_per_gather = 0"];

/// A server that has never heard of the extension, with `setup` run in it.
pub fn stock(setup: &str) -> Cluster {
    let mut cluster = Cluster::stopped(&SETTINGS);
    cluster.configure(&["shared_preload_libraries = ''"]);
    cluster.resume();
    let mut db = cluster.connect();
    db.run(setup);
    db.run("VACUUM (FREEZE, ANALYZE)");
    cluster
}

/// Adds the extension, and samples every table of the schema `public`.
pub fn add_extension(cluster: &mut Cluster) {
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    let mut db = cluster.connect();
    db.run("CREATE EXTENSION pg_livesample");
    db.run("SELECT sample_enable_all('public')");
    wait_live(&mut db);
}

/// The stock server, then the other.
pub fn pair(setup: &str) -> [Cluster; 2] {
    let mut pair = [stock(setup), stock(setup)];
    pair[0].restart();
    add_extension(&mut pair[1]);
    pair
}

/// Waits until every sample is kept, if there is the extension. A sample that is not would flatter it.
pub fn wait_live(db: &mut Session) {
    if db.value("SELECT to_regclass('sample_status') IS NOT NULL") {
        db.wait_until(PATIENCE, "SELECT bool_and(state = 'live' AND row_count_exact) IS NOT FALSE FROM sample_status");
    }
}

/// Runs `measure` on each server in turn, `pairs` times. Which goes first alternates.
pub fn paired<T>(servers: &[Cluster; 2], pairs: usize, mut measure: impl FnMut(&Cluster) -> T) -> Vec<[T; 2]> {
    let pair = |number: usize| {
        let mut results = [0, 1].map(|turn| measure(&servers[(number + turn) % 2]));
        results.rotate_left(number % 2);
        results
    };
    (0..pairs).map(pair).collect()
}

/// The processor time that a statement takes in its backend, which other programs disturb less than they do the clock.
pub fn backend_seconds(db: &mut Session, sql: &str) -> f64 {
    let path = format!("/proc/{}/schedstat", db.value::<i32>("SELECT pg_backend_pid()"));
    let used = || std::fs::read_to_string(&path).ok()?.split(' ').next()?.parse::<f64>().ok();
    let before = used();
    db.run(sql);
    before.zip(used()).map(|(before, after)| (after - before) / 1e9).expect("Linux's scheduler statistics")
}
