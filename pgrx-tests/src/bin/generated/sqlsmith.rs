//! SQLsmith's random statements, which may fail in any way but crash the server or raise an internal error of ours.

use std::process::Stdio;

use crate::findings::Verdict;
use crate::server::Server;

/// It calls any function with any arguments, so it runs as an ordinary role. It sets its own timeout of a second.
pub fn run(server: &mut Server, seed: u32, queries: u32) -> Verdict {
    // PostgreSQL raises internal errors of its own for such arguments. The place in the source tells them from ours.
    server.db.run("ALTER SYSTEM SET log_error_verbosity = verbose");
    server.db.run("SELECT pg_reload_conf()");
    let mut command = server.cluster.client("sqlsmith");
    command.args(["--target=user=app dbname=postgres", "--exclude-catalog"]);
    command.arg(format!("--seed={seed}")).arg(format!("--max-queries={queries}"));
    let output = command.stdout(Stdio::null()).output().expect("sqlsmith, from the package of that name");

    let mut verdict = Verdict::default();
    if !output.status.success() {
        verdict.add_fault(format!("sqlsmith fails: {}", String::from_utf8_lossy(&output.stderr)));
    }
    server.cluster.tolerate("XX000 ERROR:");
    let log = server.cluster.log();
    for (position, _) in log.match_indices("XX000 ERROR:") {
        let message = &log[position..];
        let message = message.split_once("STATEMENT:").map_or(message, |(before, _)| before);
        if message.lines().any(|line| line.contains("LOCATION:") && line.contains(".rs:")) {
            verdict.add_fault(format!("{:.3000}", &log[position..]));
        }
    }
    verdict
}
