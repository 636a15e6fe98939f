//! Processor time as Linux accounts for it, which other programs disturb less than they do the clock.

use crate::figures::{Spread, seconds};
use crate::servers;
use livesample_tests::{Cluster, Session, output_of, processor_seconds};
use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

/// The values of `livesample.planner` on side 0 and side 1.
pub const PLANNER: [&str; 2] = ["off", "on"];

/// A connection whose server process is timed.
pub struct Backend {
    pub db: Session,
    process: i32,
}

impl Backend {
    /// The connection has run no statement: another one looks up its process.
    pub fn open(cluster: &Cluster, planner: &str) -> Backend {
        static OPENED: AtomicU32 = AtomicU32::new(0);
        let name = format!("timed{}", OPENED.fetch_add(1, Ordering::Relaxed));
        let options = format!("-c application_name={name} -c livesample.planner={planner}");
        let db = Session::try_open_with(cluster.directory(), "postgres", &options).expect("a connection");
        let process =
            cluster.connect().value(&format!("SELECT pid FROM pg_stat_activity WHERE application_name = '{name}'"));
        pin_to_first_core(process);
        Backend { db, process }
    }

    /// One with the planner off, and one with it on.
    pub fn pair(cluster: &Cluster) -> [Backend; 2] {
        PLANNER.map(|planner| Backend::open(cluster, planner))
    }

    pub fn seconds(&mut self, sql: &str) -> f64 {
        self.seconds_of(|db| db.run(sql))
    }

    pub fn seconds_of(&mut self, work: impl FnOnce(&mut Session)) -> f64 {
        let before = processor_seconds(self.process);
        work(&mut self.db);
        processor_seconds(self.process) - before
    }
}

/// A backend tends to stay on its core, and one that shares the client's has warmer caches. So all get the same core.
fn pin_to_first_core(process: i32) {
    output_of(Command::new("taskset").args(["--pid", "--cpu-list", &cores_allowed()[0], &process.to_string()]));
}

/// The first and the last of the cores that this program may use.
pub fn cores_allowed() -> [String; 2] {
    let status = fs::read_to_string("/proc/self/status").expect("Linux");
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).expect("a list of cores");
    let cores: Vec<&str> = list.trim().split([',', '-']).collect();
    [cores[0], cores[cores.len() - 1]].map(String::from)
}

/// Side 1's time over side 0's in each of five batches of the `inputs`. Both sides run each input, taking turns.
pub fn ratio<T>(inputs: &[T], mut seconds: impl FnMut(usize, &T) -> f64) -> Spread {
    const BATCHES: usize = 5;
    let mut totals = vec![[0.0; 2]; BATCHES.min(inputs.len())];
    for (round, input) in inputs.iter().enumerate() {
        let times = servers::in_turns(round, |side| seconds(side, input));
        let total = &mut totals[round % BATCHES];
        total[0] += times[0];
        total[1] += times[1];
    }
    totals.iter().map(|total| total[1] / total[0]).collect()
}

// Positions among the fields of `/proc/PID/stat` that follow the program's name.

const PARENT: usize = 1;
/// User and system time: the process's own, and then that of its children that have ended.
const TIMES: std::ops::Range<usize> = 11..15;

fn stat_fields(stat: &str) -> Vec<&str> {
    stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect()
}

/// The clock ticks of the postmaster and of its children, living or not. The extension's workers are among those.
pub fn server_ticks(cluster: &Cluster) -> f64 {
    let lock_file = fs::read_to_string(cluster.data().join("postmaster.pid")).expect("a running server");
    let postmaster = lock_file.lines().next().expect("a process id");
    let mut ticks = 0.0;
    for entry in fs::read_dir("/proc").expect("Linux").flatten() {
        let Ok(stat) = fs::read_to_string(entry.path().join("stat")) else { continue };
        let fields = stat_fields(&stat);
        if entry.file_name() == postmaster || fields.get(PARENT) == Some(&postmaster) {
            ticks += fields[TIMES].iter().filter_map(|field| field.parse::<f64>().ok()).sum::<f64>();
        }
    }
    ticks
}

/// The milliseconds of a statement that may use parallel workers.
#[derive(Clone, Copy)]
pub struct Time {
    /// The median of the runs.
    pub clock: f64,
    /// The mean of the runs, in all the server's processes.
    pub processor: f64,
}

impl Time {
    pub fn of(cluster: &Cluster, runs: u32, mut statement: impl FnMut()) -> Time {
        const MILLISECONDS_PER_TICK: f64 = 10.0;
        let before = server_ticks(cluster);
        let clock: Spread = (0..runs).map(|_| seconds(&mut statement) * 1e3).collect();
        let ticks = server_ticks(cluster) - before;
        Time { clock: clock.median, processor: ticks * MILLISECONDS_PER_TICK / f64::from(runs) }
    }
}
