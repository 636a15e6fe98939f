//! The hunt for regressions in real runs: their processor time with the planner on and off, planning included.

use std::time::Duration;

use crate::findings::{Finding, Verdict};
use crate::query::Query;
use crate::server::{Crash, Outcome, Planner, Server};

/// In seconds. It is added to both times, as a loss of less than this is within the noise of one run.
const SPARE: f64 = 0.002;
/// A query that PostgreSQL does not finish in this time is left out, as it would be run five times.
const STOCK_LIMIT: Duration = Duration::from_secs(1);

pub fn check(server: &mut Server, query: &Query) -> Result<Verdict, Crash> {
    let mut verdict = Verdict::default();
    let statement = query.statement();
    let warming = server.run(query, &statement, Planner::Off, STOCK_LIMIT)?;
    if warming.rows.is_err() {
        verdict.note(if warming.timed_out() { Finding::Unfinished } else { Finding::Failed });
        return Ok(verdict);
    }
    let limit = STOCK_LIMIT.max(warming.elapsed * 20);
    let mut runs = Vec::new();
    for planner in [Planner::On, Planner::Off, Planner::On, Planner::On] {
        runs.push(server.run(query, &statement, planner, limit)?);
    }
    if runs.iter().any(|run| run.rows.is_err() && !run.timed_out()) {
        // Whether it may fail is for the differential test to say.
        verdict.note(Finding::Failed);
        return Ok(verdict);
    }
    verdict.note(Finding::Compared);
    let [first, stock, second, third] = [0, 1, 2, 3].map(|at| runs[at].processor);
    let ratio = |time: f64| (time + SPARE) / (stock + SPARE);
    for (applies, finding) in
        [(ratio(third) < 0.5, Finding::TwiceFaster), (ratio(third) < 0.1, Finding::TenTimesFaster)]
    {
        if applies {
            verdict.note(finding);
        }
    }
    for (applies, finding) in
        [(ratio(first) > 10.0, Finding::FirstTenTimesSlower), (ratio(third) > 2.0, Finding::ThirdTwiceSlower)]
    {
        if applies {
            let [stock, first, second, third] = [stock, first, second, third].map(|seconds| seconds * 1000.0);
            let times = format!("off: {stock:.1} ms, on: {first:.1}, {second:.1} and {third:.1} ms");
            verdict.report(finding, format!("{times}\n{}", plans(server, query, limit)?));
        }
    }
    Ok(verdict)
}

/// Both plans with their actual rows. The record is emptied, so that no veto hides the one that was slow.
fn plans(server: &mut Server, query: &Query, limit: Duration) -> Result<String, Crash> {
    server.db.run("SELECT sample_statements_reset()");
    let explain = format!("EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {}", query.statement());
    let shown =
        |outcome: Outcome| outcome.plan().map_or_else(|failure| format!("{failure}\n"), |plan| plan.to_string());
    let off = shown(server.run(query, &explain, Planner::Off, limit)?);
    Ok(format!("off:\n{off}on:\n{}", shown(server.run(query, &explain, Planner::On, limit)?)))
}
