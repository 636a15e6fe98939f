//! The background processes: a launcher that is connected to no database, and the workers that it starts for a few seconds.
//! A worker that stayed connected would keep its database from being dropped or copied.

mod database;
mod launcher;
mod poller;

use crate::pg::{background, export_worker, server};
use crate::shared;

#[derive(Clone, Copy, PartialEq)]
enum Job {
    /// Refill and recompress what is known to need it.
    Tend,
    /// Compare the entries with the catalogs, and a few rows of each sample with the heap; then tend.
    Check,
    /// The same once writes have ended, with all sampled rows of the tables that were written.
    Verify,
    /// Make estimated row counts exact, and fill sketches.
    Count,
}

/// What a worker is started with.
#[derive(Clone, Copy)]
struct Assignment {
    database: u32,
    job: Job,
    lane: usize,
}

impl Assignment {
    fn encode(self) -> u64 {
        u64::from(self.database) << 32 | (self.job as u64) << 8 | self.lane as u64
    }

    fn decode(bits: u64) -> Assignment {
        let job = [Job::Tend, Job::Check, Job::Verify, Job::Count][usize::from((bits >> 8) as u8)];
        Assignment { database: (bits >> 32) as u32, job, lane: usize::from(bits as u8) }
    }
}

export_worker!(livesample_launcher_main => launcher::main);
export_worker!(livesample_worker_main => database::main);
export_worker!(livesample_poller_main => poller::main);

pub fn install() {
    background::register("pg_livesample launcher", "livesample_launcher_main");
}

fn start(order: Assignment) -> Option<background::Worker> {
    start_process("pg_livesample worker", "livesample_worker_main", order.encode())
}

fn start_poller(database: u32) -> Option<background::Worker> {
    start_process("pg_livesample poller", "livesample_poller_main", database.into())
}

fn start_process(name: &str, function: &str, argument: u64) -> Option<background::Worker> {
    let worker = background::Worker::start(name, function, argument);
    if worker.is_none() {
        shared::get().signals.health.start_failed_at.set(server::now());
    }
    worker
}
