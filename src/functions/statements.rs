//! `sample_statements`, and the trigger of `sample_exclusions`.

use crate::error::{self, Result};
use crate::pg::call::{Call, Returned, Time};
use crate::pg::{acl, configuration};
use crate::shared;
use crate::shared::statements::{Identifier, Statement};

pub fn statements(call: &mut Call) -> Result<()> {
    shared::require()?;
    let mut result = call.rows();
    let sees_all = acl::may_monitor();
    for Statement { key, counters, .. } in shared::get().statements.all() {
        let (Identifier::QueryId(query), 1..) = (key.query, counters.plans) else { continue };
        // How far estimates were off tells how many rows have a statement's constants.
        let is_shown = sees_all || key.user == acl::user();
        let is_changed = is_shown && counters.changed > 0;
        let trial = counters.trial;
        result.push([
            key.user.into_value(),
            key.database.into_value(),
            is_shown.then_some(query).into_value(),
            (counters.plans as i64).into_value(),
            is_shown.then_some(counters.changed as i64).into_value(),
            is_changed.then(|| (counters.sum_of_log_factors / counters.changed as f64).exp()).into_value(),
            is_changed.then_some(counters.max_factor).into_value(),
            (counters.sample_time.as_secs_f64() * 1000.0).into_value(),
            (trial.with.runs as i64).into_value(),
            trial.with.mean().into_value(),
            (trial.without.runs as i64).into_value(),
            trial.without.mean().into_value(),
            trial.gain().map(|[low, _]| low).into_value(),
            trial.gain().map(|[_, high]| high).into_value(),
            counters.suspended_until.map(Time).into_value(),
        ]);
    }
    Ok(())
}

pub fn reset(_: &mut Call) -> Result<()> {
    shared::require()?;
    shared::get().statements.reset();
    Ok(())
}

pub fn exclusions_changed(call: &mut Call) -> Result<()> {
    if !call.is_by_trigger() {
        return Err(error::internal_function());
    }
    configuration::announce_change();
    Ok(())
}
