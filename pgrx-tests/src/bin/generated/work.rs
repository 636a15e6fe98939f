//! The hunt for regressions: how much work a query's plan does with the planner on, against the plan with it off.

use std::time::Duration;

use crate::findings::{Finding, Verdict};
use crate::plan::Plan;
use crate::query::Query;
use crate::server::{Crash, Outcome, Planner, Server};

/// What any statement costs besides its plan, in rows: about a tenth of a millisecond. It is added to the work of both
/// plans, so that 60 rows against 5 is no regression.
pub const STATEMENT_WORK: f64 = 1000.0;
/// The time for a first run. Nearly all queries take a small part of it, even on a busy machine.
const MIN_TIME_LIMIT: Duration = Duration::from_secs(3);
/// A plan is given up, and counts as over ten times the work, once it has taken this many times as long as the other.
const MAX_TIME_RATIO: u32 = 20;

pub fn check(server: &mut Server, query: &Query) -> Result<Verdict, Crash> {
    let explain = format!("EXPLAIN (FORMAT JSON) {}", query.statement());
    let limit = MIN_TIME_LIMIT * MAX_TIME_RATIO;
    let off = server.run(query, &explain, Planner::Off, limit)?.plan();
    let on = server.run(query, &explain, Planner::On, limit)?.plan();
    let (off, on) = match (off, on) {
        (Ok(off), Ok(on)) => (off, on),
        (Err(failure), _) | (_, Err(failure)) => return Ok(Verdict::fault(format!("planning fails: {failure}"))),
    };

    let mut verdict = Verdict::default();
    if on.has_jit && !off.has_jit {
        verdict.report(Finding::JitOnlyOn, format!("JIT only with the planner on\noff:\n{off}on:\n{on}"));
    } else if off.has_jit && !on.has_jit {
        verdict.note(Finding::JitOnlyOff);
    }
    if off.is_same_as(&on) {
        verdict.note(Finding::SamePlan);
    } else {
        compare_runs(server, query, [off, on], &mut verdict)?;
    }
    Ok(verdict)
}

fn compare_runs(server: &mut Server, query: &Query, planned: [Plan; 2], verdict: &mut Verdict) -> Result<(), Crash> {
    let explain = format!("EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {}", query.statement());
    let mut off = server.run(query, &explain, Planner::Off, MIN_TIME_LIMIT)?;
    let mut on = server.run(query, &explain, Planner::On, MIN_TIME_LIMIT.max(off.elapsed * MAX_TIME_RATIO))?;
    if off.timed_out() && !on.timed_out() && on.elapsed * MAX_TIME_RATIO > MIN_TIME_LIMIT {
        off = server.run(query, &explain, Planner::Off, on.elapsed * MAX_TIME_RATIO)?;
    } else if on.timed_out() && !off.timed_out() {
        // Once more, in case the machine stalled.
        on = server.run(query, &explain, Planner::On, on.elapsed)?;
    }

    let [planned_off, planned_on] = planned;
    let (Some(off), Some(on)) = (Run::of(&off, planned_off), Run::of(&on, planned_on)) else {
        // Whether it may fail is for the differential test to say.
        verdict.note(Finding::Failed);
        return Ok(());
    };
    if off.work.is_infinite() && on.work.is_infinite() {
        verdict.note(Finding::Unfinished);
        return Ok(());
    }
    verdict.note(Finding::Compared);
    let ratio = (on.work + STATEMENT_WORK) / (off.work + STATEMENT_WORK);
    if ratio > 2.0 {
        let text = format!("{ratio:.1} times the work\noff, {}:\n{}on, {}:\n{}", off.work, off.plan, on.work, on.plan);
        verdict.report(Finding::TwiceWorse, text);
    }
    let bare_ratio = on.work / off.work;
    let findings = [
        (ratio > 10.0, Finding::TenTimesWorse),
        (ratio < 0.5, Finding::TwiceBetter),
        (ratio < 0.1, Finding::TenTimesBetter),
        (bare_ratio > 2.0, Finding::BareTwiceWorse),
        (bare_ratio > 10.0, Finding::BareTenTimesWorse),
    ];
    for (applies, finding) in findings {
        if applies {
            verdict.note(finding);
        }
    }
    Ok(())
}

struct Run {
    plan: Plan,
    /// Infinite for a run that was given up.
    work: f64,
}

impl Run {
    /// `None` if the query failed.
    fn of(outcome: &Outcome, planned: Plan) -> Option<Run> {
        if outcome.timed_out() {
            return Some(Run { plan: planned, work: f64::INFINITY });
        }
        let plan = outcome.plan().ok()?;
        Some(Run { work: plan.work(), plan })
    }
}
