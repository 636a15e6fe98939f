//! `stress [SECONDS [SEED]]`: many connections write, roll back and run DDL, while backends are cancelled and
//! terminated, the worker is killed and the server is crashed.
//!
//! The run has four rounds. The first two end in a crash. The last two do not, since a crash wipes shared memory and
//! with it any error or leak, and each ends with a check of every sample.

mod workload;

use std::path::Path;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use livesample_tests::{Cluster, HEALING_TIME, PATIENCE, Session, SqlState, private_memory, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::prelude::*;
use workload::{CONNECTIONS, SCHEMA, TABLES};

/// Memory is short, so that a leak of shared memory soon leaves a table without a sample.
const SETTINGS: &[&str] = &["livesample.max_memory = 8MB", "statement_timeout = 60s"];

/// These connections are never terminated, so that a leak in a backend has time to show.
const SPARED_CONNECTIONS: u32 = 4;

/// Room for caches that are still filling in the last round.
const ALLOWED_GROWTH: i64 = 4 << 20;

const LAUNCHER: &str = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_livesample launcher'";

#[derive(Default)]
struct Progress {
    finished: AtomicBool,
    /// Each transaction holds it for reading, so taking it for writing makes the tables quiet.
    pause: RwLock<()>,
    transactions: AtomicU64,
    interruptions: AtomicU64,
}

fn main() {
    let mut arguments = std::env::args().skip(1).map(|word| word.parse().expect("usage: stress [SECONDS [SEED]]"));
    let duration = Duration::from_secs(arguments.next().unwrap_or(300));
    let seed = arguments.next().unwrap_or_else(|| rand::random::<u32>().into());
    println!("{CONNECTIONS} connections for {duration:?}, seed {seed}");
    // No timeout of the server's ends a wait for a lightweight lock, or for a server that is stuck itself.
    thread::spawn(move || {
        thread::sleep(duration + 2 * PATIENCE);
        eprintln!("the run hangs");
        std::process::exit(1);
    });

    let mut cluster = Cluster::start_with(SETTINGS);
    cluster.tolerate("terminated by signal 9");
    cluster.connect().run(SCHEMA);
    let socket = cluster.directory().to_owned();
    let progress = Progress::default();
    thread::scope(|scope| {
        for connection in 0..CONNECTIONS {
            let socket = &socket;
            let progress = &progress;
            scope.spawn(move || work(socket, progress, connection, seed));
        }
        let director = scope.spawn(|| direct(&mut cluster, &progress, duration, seed)).join();
        progress.finished.store(true, Relaxed);
        director.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    for symptom in ["deadlock detected", "statement timeout"] {
        assert!(!cluster.log().contains(symptom), "{symptom}");
    }
    drop(cluster);
    let transactions = progress.transactions.into_inner();
    let interruptions = progress.interruptions.into_inner();
    println!("stress run passed: {transactions} transactions, {interruptions} interrupted");
}

fn direct(cluster: &mut Cluster, progress: &Progress, duration: Duration, seed: u64) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let mut db = disturb(cluster, rng, duration / 6);
    println!("kill -9 of the worker");
    let launcher = wait_until(PATIENCE, || db.column(LAUNCHER).pop().ok_or("no launcher".into()));
    kill(Pid::from_raw(launcher), Signal::SIGKILL).expect("a running launcher");
    wait_until(PATIENCE, || db.try_run("").err().ok_or("the server has not noticed".into()));

    disturb(cluster, rng, duration / 6);
    println!("kill -9 of the server");
    cluster.kill();
    cluster.resume();

    let before = check(&mut disturb(cluster, rng, duration / 3), progress);
    let after = check(&mut disturb(cluster, rng, duration / 3), progress);
    assert!(after - before < ALLOWED_GROWTH, "a backend grew from {before} to {after} bytes");
}

/// Cancels and terminates backends and workers for a while.
fn disturb(cluster: &Cluster, rng: &mut SmallRng, duration: Duration) -> Session {
    let open = || Session::try_open(cluster.directory(), "postgres").map_err(|error| error.to_string());
    let mut db = wait_until(PATIENCE, open);
    let start = Instant::now();
    while start.elapsed() < duration {
        let (action, victims) = match rng.random_range(0..100) {
            0 => ("terminate", "backend_type = 'pg_livesample launcher'"),
            1..20 => ("terminate", "backend_type = 'pg_livesample worker'"),
            20..40 => ("terminate", "application_name = 'mortal'"),
            _ => ("cancel", "application_name IN ('mortal', 'spared') AND state = 'active'"),
        };
        let victim = format!("SELECT pid FROM pg_stat_activity WHERE {victims} ORDER BY random() LIMIT 1");
        db.run(&format!("SELECT pg_{action}_backend(pid) FROM ({victim}) v"));
        thread::sleep(Duration::from_millis(50));
    }
    db
}

/// Pauses the connections and checks every sample. Returns the private memory of the largest spared backend.
fn check(db: &mut Session, progress: &Progress) -> i64 {
    let _pause = progress.pause.write();
    for table in TABLES.iter().chain(&["parted_0", "parted_1"]) {
        db.assert_heals(table);
    }
    for table in ["plain", "tiny", "unlogged", "parted_0", "parted_1"] {
        let predicate = "hashint8(id * 1000::int8 + v) > 0";
        let stored = format!("sample_selectivity('{table}', '{predicate}')");
        let current = format!("(SELECT avg(({predicate})::int) FROM sample_rows(NULL::{table}))");
        db.wait_until(
            HEALING_TIME,
            &format!("SELECT coalesce(abs({stored} - {current}) < 1e-9, sample_count('{table}') = 0)"),
        );
    }
    db.wait_until(HEALING_TIME, "SELECT sampled = row_count FROM sample_status WHERE relid = 'tiny'::regclass");

    let spared = db.column("SELECT pid FROM pg_stat_activity WHERE application_name = 'spared'");
    let private = spared.into_iter().filter_map(private_memory).max().expect("spared backends");
    let shared: i64 = db.value("SELECT sum(bytes)::int8 FROM sample_status");
    println!("all samples exact; {} kB of samples, {} kB in the largest backend", shared / 1024, private / 1024);
    private
}

fn work(socket: &Path, progress: &Progress, connection: u32, seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed << 8 | u64::from(connection));
    let name = if connection < SPARED_CONNECTIONS { "spared" } else { "mortal" };
    while !progress.finished.load(Relaxed) {
        let Ok(mut db) = Session::try_open(socket, "postgres") else {
            thread::sleep(Duration::from_millis(50));
            continue;
        };
        let mut connected =
            db.try_run(&format!("SET client_min_messages = error; SET application_name = {name}")).is_ok();
        while connected && !progress.finished.load(Relaxed) {
            let _running = progress.pause.read();
            progress.transactions.fetch_add(1, Relaxed);
            for sql in workload::next_messages(&mut rng, connection) {
                if let Err(error) = db.try_run(&sql) {
                    assert!(is_interruption(&error), "{sql}\n{error:?}");
                    progress.interruptions.fetch_add(1, Relaxed);
                    connected = recover(&mut db);
                    break;
                }
            }
        }
    }
}

/// Ends the failed transaction, and returns whether the connection has survived.
fn recover(db: &mut Session) -> bool {
    loop {
        match db.try_run("ROLLBACK") {
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {}
            outcome => return outcome.is_ok(),
        }
    }
}

fn is_interruption(error: &postgres::Error) -> bool {
    error.code().is_none_or(|code| {
        [SqlState::QUERY_CANCELED, SqlState::ADMIN_SHUTDOWN, SqlState::CRASH_SHUTDOWN].contains(code)
    })
}
