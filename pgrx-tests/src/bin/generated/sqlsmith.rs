//! SQLsmith's random statements, which may fail in any way but crash the server or raise an internal error of ours.

use livesample_tests::SqlState;

use crate::findings::{Finding, Verdict};
use crate::server::Server;

const INTERNAL_ERROR: &str = "client backend XX000 ERROR:";

/// It calls any function with any arguments, so it runs as an ordinary role. It sets its own timeout of a second.
pub fn run(server: &mut Server, seed: u32, queries: u32) -> Verdict {
    // Has the log name the source file of each error.
    server.db.run("ALTER SYSTEM SET log_error_verbosity = verbose");
    server.db.run("SELECT pg_reload_conf()");
    let mut command = server.cluster.client("sqlsmith");
    command.args(["--target=user=app dbname=postgres", "--exclude-catalog", "--verbose"]);
    command.arg(format!("--seed={seed}")).arg(format!("--max-queries={queries}"));
    let output = command.output().expect("sqlsmith, from the package of that name");
    let progress = String::from_utf8_lossy(&output.stderr);

    // It prints a character for each statement, which is a dot for one that succeeded.
    let marks = progress.lines().filter(|line| line.chars().all(|mark| ".etSC".contains(mark))).flat_map(str::chars);
    let successes = marks.filter(|&mark| mark == '.').count();
    let mut verdict = Verdict::default();
    (0..successes).for_each(|_| verdict.note(Finding::Succeeded));
    if !output.status.success() || successes == 0 {
        verdict.add_fault(format!("sqlsmith fails: {progress:.2000}"));
    }

    server.cluster.tolerate(INTERNAL_ERROR);
    let log = server.cluster.log();
    for entry in log.split(INTERNAL_ERROR).skip(1) {
        let (error, rest) = entry.split_once("STATEMENT:").unwrap_or((entry, ""));
        // The log indents a statement's later lines.
        let end = rest.match_indices('\n').map(|(end, _)| end).find(|&end| !rest[end + 1..].starts_with('\t'));
        let statement = &rest[..end.unwrap_or(rest.len())];
        if error.contains(".rs:") || !fails_without_planner(server, statement) {
            verdict.add_fault(format!("an internal error:{error:.1000}\n{statement}"));
        }
    }
    verdict
}

/// PostgreSQL has internal errors of its own for such arguments.
fn fails_without_planner(server: &Server, statement: &str) -> bool {
    let mut db = server.cluster.connect();
    db.run("BEGIN; SET SESSION AUTHORIZATION app; SET livesample.planner = off; SET statement_timeout = '10s'");
    db.try_run(statement).is_err_and(|error| error.code() == Some(&SqlState::INTERNAL_ERROR))
}
