//! The test of approximate answers: an interval that has converged holds what the query itself gives.

use std::collections::HashMap;
use std::time::Duration;

use livesample_tests::SqlState;
use serde_json::Value;

use crate::dice::Dice;
use crate::findings::{Finding, Verdict};
use crate::query::Report;
use crate::server::{Crash, Planner, Row, Server};

const MAX_RUN_TIME: Duration = Duration::from_secs(2);
/// What rounding may account for, as a share of a value.
const ROUNDING: f64 = 1e-9;

/// Tables this small would be read in full. Each of these leads to other ways of sampling them.
const COSTS: [(u32, &str); 3] = [
    (6, "SET LOCAL seq_page_cost = 200; SET LOCAL cpu_index_tuple_cost = 5"),
    (3, "SET LOCAL cpu_tuple_cost = 5"),
    (1, "SET LOCAL random_page_cost = 1.1"),
];

/// The values of each group, by the JSON of its keys.
type Truth = HashMap<Vec<String>, Vec<Option<f64>>>;

pub fn check(server: &mut Server, report: &Report, dice: &Dice) -> Result<Verdict, Crash> {
    let mut verdict = Verdict::default();
    let keys = (1..=report.keys).map(|number| format!("coalesce(to_jsonb(k{number}), 'null')"));
    let list: Vec<String> = keys.chain((1..=report.values).map(|number| format!("number(v{number})"))).collect();
    let query = &report.query;
    let exact =
        format!("SET LOCAL application_name = whole; SELECT {} FROM ({}) q", list.join(", "), query.with_arguments());
    let exact = server.run(query, &exact, Planner::Off, MAX_RUN_TIME)?;
    let truth: Truth = match &exact.rows {
        Ok(rows) => rows.iter().map(|row| group(row, report.keys)).collect(),
        Err(_) if exact.timed_out() => return Ok(Verdict::of(Finding::Unfinished)),
        Err(failure) if failure.code.code().starts_with("22") => return Ok(Verdict::of(Finding::Failed)),
        Err(failure) => return Ok(Verdict::fault(format!("the generated query fails: {failure}"))),
    };

    let (costs, max_error) = (dice.pick_weighted(&COSTS), dice.pick(&[0.05, 0.1, 0.2, 0.2, 0.3, 0.3]));
    let estimate = format!(
        "SET LOCAL jit = off; {costs}; DO 'BEGIN PERFORM setseed(0.{}); END';
         SELECT * FROM sample_estimate({}, max_error => {max_error}, time_limit => '1 h')",
        dice.number(1..=999_999),
        query.as_arguments(&report.selection)
    );
    let estimated = server.run(query, &estimate, Planner::On, 10 * MAX_RUN_TIME)?;
    match &estimated.rows {
        Err(_) if estimated.timed_out() => verdict.note(Finding::Unfinished),
        Err(it) if it.code == SqlState::FEATURE_NOT_SUPPORTED && it.message.starts_with("cannot estimate") => {
            verdict.note(Finding::Refused)
        }
        Err(failure) => verdict.add_fault(format!("sample_estimate fails: {failure}")),
        Ok(rows) if rows.is_empty() && !truth.is_empty() && report.selection.is_empty() => {
            verdict.add_fault("sample_estimate gives no row".into())
        }
        Ok(rows) => judge(rows, report.keys, &truth, &mut verdict),
    }
    if !verdict.reports.is_empty() {
        verdict.reports.push(estimate);
    }
    Ok(verdict)
}

fn number(text: &Option<String>) -> Option<f64> {
    text.as_ref().map(|text| text.parse().expect("a number"))
}

fn json(text: &Option<String>) -> Value {
    serde_json::from_str(text.as_deref().expect("JSON")).expect("JSON")
}

fn group(row: &Row, keys: usize) -> (Vec<String>, Vec<Option<f64>>) {
    (row[..keys].iter().map(|key| json(key).to_string()).collect(), row[keys..].iter().map(number).collect())
}

/// The rows are those of `sample_estimate`.
fn judge(rows: &[Row], keys: usize, truth: &Truth, verdict: &mut Verdict) {
    let is_sampled = rows.iter().any(|row| row[3] != row[4]);
    verdict.note(if is_sampled { Finding::Sampled } else { Finding::Exact });
    for row in rows.iter().filter(|row| row[6].as_deref() == Some("t")) {
        let labels = json(&row[0]);
        let group: Vec<String> = (1..=keys).map(|number| labels[format!("k{number}")].to_string()).collect();
        let Some(values) = truth.get(&group) else {
            return verdict.add_fault(format!("the query has no group {labels}"));
        };
        let position: usize = row[1].as_deref().and_then(|name| name[1..].parse().ok()).expect("v and a number");
        let (value, bounds) = (values[position - 1], number(&row[3]).zip(number(&row[4])));
        let (miss, width) = match (value, bounds) {
            (Some(value), Some((low, high))) => ((low - value).max(value - high) - ROUNDING * value.abs(), high - low),
            (None, None) => (0.0, 0.0),
            _ => (f64::INFINITY, 0.0),
        };
        let text = || format!("v{position} of {labels} is {value:?}, and not within {bounds:?}");
        if !is_sampled && miss > 0.0 {
            verdict.add_fault(text());
        } else if is_sampled {
            verdict.note(Finding::Converged);
            (miss > 0.0).then(|| verdict.note(Finding::Missed));
            (miss > width).then(|| verdict.report(Finding::FarMissed, text()));
        }
    }
}
