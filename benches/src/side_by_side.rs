//! pgbench on the stock and the sampled server at the same moment and on the same core, so that both share the noise.

use crate::processor_time::{cores_allowed, server_ticks};
use crate::servers;
use livesample_tests::{Cluster, PATIENCE, output_of};
use std::process::Command;
use std::time::Duration;

/// What pgbench is to do on each server.
#[derive(Clone, Copy)]
pub struct Load {
    /// Each with its weight. With none, pgbench runs its own.
    pub scripts: &'static [(&'static str, u32)],
    pub prepared: bool,
    /// Of all clients together.
    pub transactions: u32,
    /// A query that one more connection runs every second, given that second.
    pub report: Option<fn(u32) -> String>,
}

pub struct SideBySide {
    servers: [Cluster; 2],
}

impl SideBySide {
    pub fn new(mut servers: [Cluster; 2]) -> SideBySide {
        for server in &mut servers {
            server.configure(&["autovacuum = on"]);
            server.stop();
            server.resume_under(&["taskset", "--cpu-list", &cores_allowed()[0]]);
            servers::wait_live(&mut server.connect());
        }
        SideBySide { servers }
    }

    /// The processor time of all of the second server's processes, over that of the first's.
    pub fn ratio(&self, load: &Load, clients: u32, seed: u32) -> f64 {
        let before = self.servers.each_ref().map(server_ticks);
        let commands = self.servers.each_ref().map(|server| pgbench(server, load, clients, seed));
        std::thread::scope(|scope| {
            let runs = commands.map(|mut command| scope.spawn(move || output_of(&mut command)));
            if let Some(report) = load.report {
                let mut readers = self.servers.each_ref().map(Cluster::connect);
                for second in (0..).take_while(|_| !runs.iter().all(|run| run.is_finished())) {
                    readers.iter_mut().for_each(|reader| reader.run(&report(second)));
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        });
        // What the last writes left for the worker is charged too.
        std::thread::sleep(Duration::from_secs(1));
        for server in &self.servers {
            let db = &mut server.connect();
            db.wait_until(PATIENCE, "SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
            servers::wait_live(db);
        }
        let after = self.servers.each_ref().map(server_ticks);
        (after[1] - before[1]) / (after[0] - before[0])
    }
}

fn pgbench(server: &Cluster, load: &Load, clients: u32, seed: u32) -> Command {
    let mut command = server.client("taskset");
    command.args(["--cpu-list", &cores_allowed()[1]]).arg(server.program("pgbench").get_program()).args([
        "--no-vacuum",
        if load.prepared { "--protocol=prepared" } else { "--protocol=simple" },
        &format!("--client={clients}"),
        &format!("--transactions={}", load.transactions.div_ceil(clients)),
        &format!("--random-seed={seed}"),
    ]);
    for (number, (script, weight)) in load.scripts.iter().enumerate() {
        command.arg(format!("--file={}@{weight}", server.write_file(&format!("script{number}"), script).display()));
    }
    command
}
