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

/// One server with the extension, on which `livesample.planner` makes the two sides.
pub fn sampled(setup: &str) -> Cluster {
    let mut cluster = stock(setup);
    add_extension(&mut cluster);
    cluster
}

/// The stock server, then the other.
pub fn pair(setup: &str) -> [Cluster; 2] {
    let mut pair = [stock(setup), stock(setup)];
    pair[0].restart();
    add_extension(&mut pair[1]);
    pair
}

pub fn has_extension(db: &mut Session) -> bool {
    db.value("SELECT to_regclass('sample_status') IS NOT NULL")
}

/// Waits until every sample is kept, if there is the extension. A sample that is not would flatter it.
pub fn wait_live(db: &mut Session) {
    if has_extension(db) {
        db.wait_until(PATIENCE, "SELECT bool_and(state = 'live' AND row_count_exact) IS NOT FALSE FROM sample_status");
    }
}

/// Measures side 0 and side 1. Which goes first alternates with the `round`, so that neither always finds warm caches.
pub fn in_turns<T>(round: usize, mut measure: impl FnMut(usize) -> T) -> [T; 2] {
    if round.is_multiple_of(2) {
        [measure(0), measure(1)]
    } else {
        let second_side = measure(1);
        [measure(0), second_side]
    }
}

/// Runs `measure` on each server in turn, `pairs` times.
pub fn paired<T>(servers: &[Cluster; 2], pairs: usize, mut measure: impl FnMut(&Cluster) -> T) -> Vec<[T; 2]> {
    (0..pairs).map(|round| in_turns(round, |side| measure(&servers[side]))).collect()
}
