//! The hunt for regressions in real runs: their processor time with the planner on and off, planning included.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::findings::{Finding, Verdict};
use crate::query::Query;
use crate::server::{Crash, Outcome, Planner, Server};

/// In seconds. It is added to both times, as a loss of less than this is within the noise of one run.
const SPARE: f64 = 0.002;
/// A query that PostgreSQL does not finish in this time is left out, as it would be run five times.
const STOCK_LIMIT: Duration = Duration::from_secs(1);

/// A loss counts if it shows so many times in a row, each from an empty record. Other programs can slow any one run down.
const ATTEMPTS: usize = 3;

pub fn check(server: &mut Server, query: &Query) -> Result<Verdict, Crash> {
    let mut verdict = Verdict::default();
    let statement = query.statement();
    let warming = server.run(query, &statement, Planner::Off, STOCK_LIMIT)?;
    if warming.rows.is_err() {
        verdict.note(if warming.timed_out() { Finding::Unfinished } else { Finding::Failed });
        return Ok(verdict);
    }
    let limit = STOCK_LIMIT.max(warming.elapsed * 20);
    let Some(mut times) = Times::of(server, query, limit, |run| run.processor)? else {
        // Whether it may fail is for the differential test to say.
        verdict.note(Finding::Failed);
        return Ok(verdict);
    };
    verdict.note(Finding::Compared);
    for (least, finding) in [(0.5, Finding::TwiceFaster), (0.1, Finding::TenTimesFaster)] {
        if times.ratio(2) < least {
            verdict.note(finding);
        }
    }
    if times.losses().is_empty() {
        return Ok(verdict);
    }
    let plans = plans(server, query, limit)?;
    // A leader's own time says little where workers do a part of its work.
    let time = if plans.contains("Gather") {
        |run: &Outcome| run.elapsed.as_secs_f64()
    } else {
        |run: &Outcome| run.processor
    };
    let mut losses = times.losses();
    for _ in 1..ATTEMPTS {
        server.db.run("SELECT sample_statements_reset()");
        times = Times::of(server, query, limit, time)?.unwrap_or(times);
        losses.retain(|loss| times.losses().contains(loss));
    }
    losses.into_iter().for_each(|loss| verdict.report(loss, format!("{times}\n{plans}")));
    Ok(verdict)
}

/// In seconds.
#[derive(Clone, Copy)]
struct Times {
    off: f64,
    on: [f64; 3],
}

impl Times {
    /// `None` if a run fails.
    fn of(
        server: &mut Server,
        query: &Query,
        limit: Duration,
        time: fn(&Outcome) -> f64,
    ) -> Result<Option<Times>, Crash> {
        let mut runs = Vec::new();
        for planner in [Planner::On, Planner::Off, Planner::On, Planner::On] {
            runs.push(server.run(query, &query.statement(), planner, limit)?);
        }
        let times = Times { off: time(&runs[1]), on: [0, 2, 3].map(|at| time(&runs[at])) };
        Ok(runs.iter().all(|run| run.rows.is_ok() || run.timed_out()).then_some(times))
    }

    fn ratio(&self, run: usize) -> f64 {
        (self.on[run] + SPARE) / (self.off + SPARE)
    }

    fn losses(&self) -> Vec<Finding> {
        let limits = [(0, 10.0, Finding::FirstTenTimesSlower), (2, 2.0, Finding::ThirdTwiceSlower)];
        limits.into_iter().filter(|&(run, most, _)| self.ratio(run) > most).map(|(_, _, finding)| finding).collect()
    }
}

impl Display for Times {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (off, [first, second, third]) = (self.off * 1000.0, self.on.map(|seconds| seconds * 1000.0));
        write!(out, "off: {off:.1} ms, on: {first:.1}, {second:.1} and {third:.1} ms")
    }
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
