//! The differential test: a query gives the same rows, errors, notices and locks with the planner off and on.

use std::collections::BTreeMap;
use std::time::Duration;

use livesample_tests::SqlState;

use crate::findings::{Finding, Verdict};
use crate::query::Query;
use crate::server::{Crash, Outcome, Planner, Row, Server};

/// A slower query is not compared. Whether its plan is to blame is for the comparison of work to say.
const MAX_RUN_TIME: Duration = Duration::from_secs(2);
/// Only planning that hangs takes so long, even on a busy machine.
const MAX_PLANNING_TIME: Duration = Duration::from_secs(60);
/// Estimates are random, so the plan that ran need not be the one that EXPLAIN showed. A difference that another plan
/// would explain must be seen this many times in a row.
const ATTEMPTS: usize = 3;

pub fn check(server: &mut Server, query: &Query) -> Result<Verdict, Crash> {
    let mut verdict = Verdict::default();
    for attempt in 1..=ATTEMPTS {
        let off = observe(server, query, Planner::Off)?;
        let on = observe(server, query, Planner::On)?;
        if let Some(difference) = difference_in_planning(&off.planning, &on.planning) {
            return Ok(Verdict::fault(difference));
        }
        if off.run.timed_out() || on.run.timed_out() {
            verdict.note(Finding::Unfinished);
            break;
        }
        if let Some(difference) = difference_in_rows(query, &off.run, &on.run) {
            return Ok(Verdict::fault(difference));
        }
        match difference_under_one_plan(&off, &on) {
            Some(difference) if attempt == ATTEMPTS => return Ok(Verdict::fault(difference)),
            Some(_) => continue,
            None => {}
        }
        verdict.note(Finding::Compared);
        check_estimate(server, query, &off.run, &mut verdict)?;
        break;
    }
    check_explain(server, query, &mut verdict)?;
    Ok(verdict)
}

struct Observation {
    planning: Outcome,
    run: Outcome,
}

fn observe(server: &mut Server, query: &Query, planner: Planner) -> Result<Observation, Crash> {
    let statement = query.statement();
    let planning = server.run(query, &format!("EXPLAIN (FORMAT JSON) {statement}"), planner, MAX_PLANNING_TIME)?;
    let run = server.run(query, &statement, planner, MAX_RUN_TIME)?;
    Ok(Observation { planning, run })
}

fn difference_in_planning(off: &Outcome, on: &Outcome) -> Option<String> {
    match (&off.rows, &on.rows) {
        (Err(failure), _) => Some(format!("PostgreSQL cannot plan the generated query: {failure}")),
        (_, Err(failure)) => Some(format!("planning fails with the planner on: {failure}")),
        _ => added_effects(off, on).map(|effects| format!("planning {effects}")),
    }
}

/// Fewer are fine: PostgreSQL calls users' operators for its own estimates, which a sample may make needless.
fn added_effects(off: &Outcome, on: &Outcome) -> Option<String> {
    let count = |outcome: &Outcome| {
        let mut counts = BTreeMap::new();
        outcome.notices.iter().for_each(|notice| *counts.entry(notice.clone()).or_insert(0) += 1);
        counts
    };
    let usual = count(off);
    for (notice, times) in count(on) {
        let usual_times = usual.get(&notice).copied().unwrap_or(0);
        if times > usual_times {
            return Some(format!(
                "sends \"{notice}\" {times} times with the planner on, and {usual_times} with it off"
            ));
        }
    }
    let locks: Vec<_> = on.locks.difference(&off.locks).collect();
    (!locks.is_empty()).then(|| format!("takes locks only with the planner on: {locks:?}"))
}

fn difference_in_rows(query: &Query, off: &Outcome, on: &Outcome) -> Option<String> {
    for (planner, outcome) in [(Planner::Off, off), (Planner::On, on)] {
        if let Err(failure) = &outcome.rows
            && !(query.may_fail && is_data_exception(&failure.code))
        {
            return Some(format!("the query fails with the planner {planner}: {failure}"));
        }
    }
    let comparable = |outcome: &Outcome| -> Option<Vec<Row>> {
        let mut rows = outcome.rows.clone().ok()?;
        if !query.is_ordered {
            rows.sort();
        }
        Some(rows)
    };
    let off = comparable(off)?;
    let on = comparable(on)?;
    let position = (0..off.len().max(on.len())).find(|&position| off.get(position) != on.get(position))?;
    Some(format!(
        "row {position} is {:?} with the planner off, and {:?} with it on",
        off.get(position),
        on.get(position)
    ))
}

fn is_data_exception(code: &SqlState) -> bool {
    code.code().starts_with("22")
}

/// The plan decides which rows meet a condition first, and so what it sends, locks or fails on. In a parallel plan
/// chance does too.
fn difference_under_one_plan(off: &Observation, on: &Observation) -> Option<String> {
    let plan = off.planning.plan().ok()?;
    if plan.is_parallel() || !plan.is_same_as(&on.planning.plan().ok()?) {
        return None;
    }
    let failures = [&off.run, &on.run].map(|run| run.rows.as_ref().err());
    if failures[0] != failures[1] {
        return Some(format!("the same plan ends differently with the planner off and on: {failures:?}"));
    }
    added_effects(&off.run, &on.run).map(|effects| format!("running the same plan {effects}"))
}

fn check_explain(server: &mut Server, query: &Query, verdict: &mut Verdict) -> Result<(), Crash> {
    let sql = format!(
        "SELECT to_json(e) FROM sample_explain({}) e
         WHERE NOT (rows >= 0 AND rows < 'Infinity' AND stock_rows >= 0 AND stock_rows < 'Infinity')",
        query.literal()
    );
    match server.run(query, &sql, Planner::On, MAX_PLANNING_TIME)?.rows {
        Err(failure) => verdict.add_fault(format!("sample_explain fails: {failure}")),
        Ok(rows) if !rows.is_empty() => verdict.add_fault(format!("sample_explain gives {:?}", rows[0])),
        Ok(_) => {}
    }
    Ok(())
}

/// `sample_estimate` refuses a query or answers it. Where the query is a count, the answer is held against it.
fn check_estimate(server: &mut Server, query: &Query, exact: &Outcome, verdict: &mut Verdict) -> Result<(), Crash> {
    let sql = format!(
        "SELECT low, estimate, high FROM sample_estimate({}, 0.1, 0.99, '50 ms') WHERE aggregate = 'n'",
        query.literal()
    );
    let outcome = server.run(query, &sql, Planner::On, MAX_RUN_TIME)?;
    let rows = match &outcome.rows {
        Ok(rows) => rows,
        Err(failure) => {
            // Under row security the query itself is run, however long it takes.
            let is_expected = failure.code == SqlState::FEATURE_NOT_SUPPORTED
                || outcome.timed_out()
                || query.may_fail && is_data_exception(&failure.code);
            if !is_expected {
                verdict.add_fault(format!("sample_estimate fails: {failure}"));
            }
            return Ok(());
        }
    };
    let (Some(row), Ok(exact_rows)) = (rows.first(), &exact.rows) else { return Ok(()) };
    let number = |value: &Option<String>| value.as_ref().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN);
    let [low, estimate, high] = [0, 1, 2].map(|column| number(&row[column]));
    let count = number(&exact_rows[0][0]);
    let is_covered = (low..=high).contains(&count);
    verdict.note(Finding::Estimated);
    if !(low..=high).contains(&estimate) || low == high && !is_covered {
        verdict.add_fault(format!("sample_estimate gives {estimate}, from {low} to {high}, for {count}"));
    } else if !is_covered {
        verdict.note(Finding::IntervalMissed);
    }
    Ok(())
}
