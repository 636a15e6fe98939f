//! `sample_statements`, `sample_savings`, and the trigger of `sample_exclusions`.

use crate::error::{self, Error, Result};
use crate::pg::call::{Call, Returned, Time};
use crate::pg::{Oid, OwnedValue, acl, configuration, server, text};
use crate::shared::statements::{Label, Statement};
use crate::{planner, shared};
use livesample_core::history::{History, Savings};

pub fn statements(call: &mut Call) -> Result<()> {
    shared::require()?;
    let mut result = call.rows();
    let (sees_all, now) = (acl::may_monitor(), server::now());
    for statement @ Statement { key, history, label, .. } in shared::get().statements.all() {
        if history.plans + history.stock_runs.count + history.changed_runs.count == 0 {
            continue;
        }
        // How far estimates were off, and so whether a plan was changed, tells how many rows have a statement's constants.
        let is_shown = sees_all || Oid::from(key.user) == acl::user();
        let shown = |value: OwnedValue| if is_shown { value } else { OwnedValue::NULL };
        let (has_changes, trial) = (history.changed > 0, history.shown_trial());
        let text_id = label.and_then(|label| label.names.text_id);
        let text = if is_shown { label.as_ref().map(text_of) } else { Some("<insufficient privilege>".into()) };
        let first = [
            Oid::from(key.user).into_value(),
            Oid::from(key.database).into_value(),
            shown(statement.shown_id().into_value()),
            (history.plans as i64).into_value(),
            shown((history.changed as i64).into_value()),
            shown(has_changes.then(|| (history.sum_of_log_factors / history.changed as f64).exp()).into_value()),
            shown(has_changes.then_some(history.max_factor).into_value()),
            history.check_time.into_value(),
            shown((trial.with.runs as i64).into_value()),
            shown(trial.with.mean().into_value()),
            shown((trial.without.runs as i64).into_value()),
            shown(trial.without.mean().into_value()),
            shown(trial.gain().map(|[low, _]| low).into_value()),
            shown(trial.gain().map(|[_, high]| high).into_value()),
            shown(history.suspension(now).map(Time).into_value()),
            text.as_deref().into_value(),
            shown(text_id.into_value()),
        ];
        result.push(first.into_iter().chain(plans_and_verdicts(&history).map(shown)));
    }
    Ok(())
}

/// Another database's encoding may have characters that this one lacks.
fn text_of(label: &Label) -> String {
    let is_known = |byte: u8| byte.is_ascii() || label.encoding == server::encoding();
    text::from_bytes(&label.text().iter().map(|&byte| if is_known(byte) { byte } else { b'?' }).collect::<Vec<_>>())
}

fn plans_and_verdicts(history: &History) -> [OwnedValue; 12] {
    let Savings { saved, lost, .. } = history.savings();
    let (verdict, reason) = history.verdict.map(|(verdict, _)| planner::describe(verdict)).unzip();
    [
        (history.changed_plans as i64).into_value(),
        (history.stock_runs.count as i64).into_value(),
        history.stock_runs.time.into_value(),
        (history.changed_runs.count as i64).into_value(),
        history.changed_runs.time.into_value(),
        (saved[0] - lost[0]).into_value(),
        (saved[1] - lost[1]).into_value(),
        (history.cures as i64).into_value(),
        (history.vetoes as i64).into_value(),
        verdict.into_value(),
        reason.as_deref().into_value(),
        history.verdict.map(|(_, at)| Time(at)).into_value(),
    ]
}

pub fn savings(call: &mut Call) -> Result<()> {
    shared::require()?;
    let mut result = call.rows();
    for (database, savings @ Savings { since, saved, lost, check_time }) in shared::get().statements.savings() {
        let times = [savings.net(), saved[0], saved[1], lost[0], lost[1], check_time].map(f64::into_value);
        result.push([Oid::from(database).into_value()].into_iter().chain(times).chain([Time(since).into_value()]));
    }
    Ok(())
}

pub fn reset(_: &mut Call) -> Result<()> {
    forget(None)
}

pub fn reset_database(call: &mut Call) -> Result<()> {
    forget(Some(call.argument::<Oid>(0).ok_or_else(|| Error::null_argument("dbid"))?.into()))
}

fn forget(database: Option<u32>) -> Result<()> {
    shared::require()?;
    shared::get().statements.reset(database);
    shared::get().slow_tables.reset(database);
    Ok(())
}

pub fn exclusions_changed(call: &mut Call) -> Result<()> {
    if !call.is_by_trigger() {
        return Err(error::internal_function());
    }
    configuration::announce_change();
    Ok(())
}
