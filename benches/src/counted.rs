//! Counting a backend's instructions with Valgrind. Unlike times, these repeat to a fraction of a percent.

use crate::servers::wait_live;
use livesample_tests::{Cluster, PATIENCE, Session, wait_until};
use std::fs;
use std::process::Command;

/// A server that runs under Valgrind.
pub struct Counted<'a> {
    cluster: &'a Cluster,
}

impl<'a> Counted<'a> {
    pub fn restart(cluster: &'a mut Cluster) -> Self {
        assert!(Command::new("valgrind").arg("--version").output().is_ok(), "counting instructions needs valgrind");
        cluster.stop();
        let output = format!("--cachegrind-out-file={}/instructions.%p", cluster.directory().display());
        cluster.resume_under(&["valgrind", "--quiet", "--tool=cachegrind", "--cache-sim=no", &output]);
        wait_live(&mut cluster.connect());
        Counted { cluster }
    }

    /// The instructions that a statement adds to a new connection that has run `prepare`.
    pub fn once(&self, prepare: &str, statement: &str) -> f64 {
        let run = |statements: &[&str]| self.connection(|db| statements.iter().for_each(|statement| db.run(statement)));
        run(&[prepare, statement]) - run(&[prepare])
    }

    /// The instructions of one of `count` statements or transactions, once the caches are filled and the plans settled.
    pub fn each(&self, count: u32, prepare: &str, mut statements: impl FnMut() -> Vec<String>) -> f64 {
        const WARM_UP: u32 = 20;
        let mut run = |count| {
            self.connection(|db| {
                db.run(prepare);
                (0..count).flat_map(|_| statements()).for_each(|statement| db.run(&statement));
            })
        };
        // What only the first connection does, and leaves in shared memory for the others, must not be subtracted.
        run(WARM_UP);
        let before = run(WARM_UP);
        (run(WARM_UP + count) - before) / f64::from(count)
    }

    fn connection(&self, work: impl FnOnce(&mut Session)) -> f64 {
        let mut db = self.cluster.connect();
        let process: i32 = db.value("SELECT pg_backend_pid()");
        work(&mut db);
        drop(db);
        let path = self.cluster.directory().join(format!("instructions.{process}"));
        let total = wait_until(PATIENCE, || {
            let profile = fs::read_to_string(&path).map_err(|error| error.to_string())?;
            let total = profile.rsplit_once("summary: ").and_then(|(_, total)| total.strip_suffix('\n')?.parse().ok());
            total.ok_or("the profile is unfinished".into())
        });
        if let Ok(directory) = std::env::var("PROFILES") {
            fs::copy(&path, format!("{directory}/{process}-{total}")).expect("a writable PROFILES directory");
        }
        total
    }
}
