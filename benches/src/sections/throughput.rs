//! pgbench on both servers, in pairs of short runs.

use crate::figures::{Spread, table, verdict, whole};
use crate::page::Page;
use crate::processor_time::{server_ticks, settled_ticks};
use crate::servers;
use livesample_tests::{Cluster, output_of};
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_CLIENTS: u32 = 64;
const TOP_WAITS: usize = 4;

struct Workload {
    name: &'static str,
    setup: &'static str,
    /// Each with its weight. With none, pgbench runs its own.
    scripts: &'static [(&'static str, u32)],
    clients: &'static [u32],
    /// The length of a run. Each starts with new connections, whose first plans are the dearest.
    seconds: u32,
    /// The least throughput against stock.
    target: f64,
}

const WORKLOADS: [Workload; 3] = [
    Workload {
        name: "contention",
        setup: include_str!("../../sql/contention.sql"),
        scripts: &[("CALL slide(:client_id)", 1)],
        clients: &[1, 4, 16, MAX_CLIENTS],
        seconds: 2,
        target: 0.90,
    },
    Workload {
        name: "TPC-B",
        setup: include_str!("../../sql/tpcb.sql"),
        scripts: &[],
        clients: &[2, MAX_CLIENTS],
        seconds: 2,
        target: 0.95,
    },
    Workload {
        name: "TPC-C style",
        setup: include_str!("../../sql/tpcc.sql"),
        scripts: &[
            ("CALL place_order(:d, :c)", 45),
            ("CALL pay(:d, :c)", 43),
            ("CALL order_status(:d, :c)", 4),
            ("CALL deliver(:d, :c)", 4),
            ("CALL stock_level(:d, :c)", 4),
        ],
        clients: &[8, MAX_CLIENTS],
        seconds: 6,
        target: 0.95,
    },
];

struct Run {
    per_second: f64,
    /// The processor time of a transaction in all the server's processes, in clock ticks.
    ticks: f64,
}

impl Workload {
    fn run(&self, cluster: &Cluster, clients: u32, seconds: u32, planner: &str) -> Run {
        let mut pgbench = cluster.program("pgbench");
        pgbench.env("PGOPTIONS", format!("-c livesample.planner={planner}"));
        pgbench.args(["--no-vacuum", &format!("--client={clients}"), &format!("--time={seconds}")]);
        for (number, (call, weight)) in self.scripts.iter().enumerate() {
            let script = format!("\\set d random(0, 79)\n\\set c random(1, 300)\n{call}\n");
            pgbench
                .arg(format!("--file={}@{weight}", cluster.write_file(&format!("script{number}"), script).display()));
        }
        let mut db = cluster.connect();
        db.run("VACUUM");
        let before = server_ticks(cluster);
        let report = output_of(&mut pgbench);
        let figure = |label| -> f64 {
            let figure = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
            figure.unwrap_or_else(|| panic!("no {label:?} in {report}"))
        };
        db.wait_until(
            Duration::from_secs(10),
            "SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'",
        );
        let ticks = settled_ticks(cluster) - before;
        Run { per_second: figure("tps = "), ticks: ticks / figure("actually processed: ") }
    }

    /// What active backends were seen doing, the most frequent first, and the share of our own locks.
    fn waits(&self, cluster: &Cluster, seconds: u32) -> String {
        const WAITS: &str = "SELECT coalesce(wait_event_type || ' ' || wait_event, 'running') FROM pg_stat_activity
                             WHERE application_name = 'pgbench' AND state = 'active'";
        let mut db = cluster.connect();
        let mut seen = BTreeMap::<String, f64>::new();
        std::thread::scope(|scope| {
            let run = scope.spawn(|| self.run(cluster, MAX_CLIENTS, seconds, "on"));
            while !run.is_finished() {
                db.column(WAITS).into_iter().for_each(|wait| *seen.entry(wait).or_default() += 1.0);
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let total: f64 = seen.values().sum();
        let mut shares: Vec<(String, f64)> =
            seen.into_iter().map(|(wait, seen)| (wait, 100.0 * seen / total)).collect();
        shares.sort_by(|left, right| right.1.total_cmp(&left.1));
        let top: Vec<String> =
            shares.iter().take(TOP_WAITS).map(|(wait, share)| format!("{wait} {share:.1}%")).collect();
        let ours = shares.iter().filter(|(wait, _)| wait.contains("livesample")).fold(0.0, |sum, it| sum + it.1);
        format!("{} | {} | {ours:.2}%", self.name, top.join(", "))
    }
}

pub fn measure(page: &Page) -> String {
    let pairs = page.effort(1, 7);
    let mut rows = Vec::new();
    let mut waits = Vec::new();
    for workload in WORKLOADS {
        let servers = servers::pair(workload.setup);
        let seconds = page.effort(1, workload.seconds);
        let cases = workload.clients.iter().map(|&clients| (clients, "on")).chain([(MAX_CLIENTS, "off")]);
        for (clients, planner) in cases {
            let runs = servers::paired(&servers, pairs, |cluster| workload.run(cluster, clients, seconds, planner));
            let stock: Spread = runs.iter().map(|[stock, _]| stock.per_second).collect();
            let speed: Spread = runs.iter().map(|[stock, sampled]| sampled.per_second / stock.per_second).collect();
            let cost: Spread = runs.iter().map(|[stock, sampled]| sampled.ticks / stock.ticks).collect();
            let name = workload.name;
            let stock = whole(stock.median);
            let target = verdict(format!("{:.2}", workload.target), speed.median >= workload.target);
            rows.push(format!("{name}, {seconds} s | {clients} | {planner} | {stock} | {speed} | {target} | {cost}"));
        }
        waits.push(workload.waits(&servers[1], 2 * seconds));
    }
    let header = "workload | clients | `livesample.planner` | stock, a second | throughput against stock | at least \
                  | processor time against stock";
    format!(
        "The median and the range of {pairs} pairs of runs.\n\n{}\n{}",
        table(header, rows),
        table(&format!("workload | what {MAX_CLIENTS} clients were doing | waiting for our locks"), waits)
    )
}
